//! The adaptive ranker as a cache's policy. Ranking at every miss would be too slow, and a trace may have no clock,
//! so here a "day" also ends after a number of references, and the files are ranked once for each.

use ubidata_traces::Timestamp;

use super::Adaptive;
use crate::capacity::Capacity;
use crate::rank::order::Order;
use crate::rank::{Evictor, FileId, Ranker, Reference};

/// A round has one reference for this many files held, which fixes the cost of ranking for each reference.
const FILES_PER_REFERENCE: usize = 8;
/// Fewer would spend all the time in training.
const MIN_ROUND_REFERENCES: usize = 32;

pub(crate) struct AdaptiveEvictor {
    ranker: Adaptive,
    /// The last ranking, with the files used since on top of it.
    order: Order<u64>,
    clock: u64,
    round_references: usize,
}

impl AdaptiveEvictor {
    pub fn new(capacity: Capacity) -> Self {
        Self { ranker: Adaptive::new(capacity), order: Order::default(), clock: 0, round_references: 0 }
    }

    fn put_on_top(&mut self, file: FileId) {
        self.clock += 1;
        self.order.set(file, self.clock);
    }
}

impl Ranker for AdaptiveEvictor {
    fn observe(&mut self, reference: &Reference) {
        if self.round_references >= MIN_ROUND_REFERENCES.max(self.order.len() / FILES_PER_REFERENCE) {
            self.round_references = 0;
            self.ranker.start_day(self.ranker.today.number);
            self.ranker.ranking(reference.time).into_iter().rev().for_each(|file| self.put_on_top(file));
        }
        if reference.count > 0 {
            self.round_references += 1;
            self.ranker.observe(reference);
            self.put_on_top(reference.file);
        }
    }

    fn forget(&mut self, file: FileId) {
        self.ranker.forget(file);
        self.order.remove(file);
    }

    fn ranking(&mut self, _now: Timestamp) -> Vec<FileId> {
        self.order.best_first()
    }
}

impl Evictor for AdaptiveEvictor {
    fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.order.worst_except(spared)
    }
}
