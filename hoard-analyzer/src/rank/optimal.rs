//! Belady's rule: the file needed soonest ranks first. It is optimal for a count of files, though not for bytes.

use std::cmp::Reverse;
use std::sync::Arc;

use ubidata_traces::Timestamp;

use super::order::Order;
use super::{Evictor, FileId, Ranker, Reference};

/// The next use of a file that is not used again.
pub(crate) const NEVER: u32 = u32::MAX;

pub(crate) struct Optimal {
    next_uses: Arc<[u32]>,
    observed: usize,
    order: Order<Reverse<u32>>,
}

impl Optimal {
    /// `next_uses` says, for each call of `observe` to come, when that file will be used again.
    pub fn new(next_uses: Arc<[u32]>) -> Self {
        Self { next_uses, observed: 0, order: Order::default() }
    }
}

impl Ranker for Optimal {
    fn observe(&mut self, reference: &Reference) {
        let next_use = self.next_uses.get(self.observed).copied().unwrap_or(NEVER);
        self.observed += 1;
        self.order.set(reference.file, Reverse(next_use));
    }

    fn forget(&mut self, file: FileId) {
        self.order.remove(file);
    }

    fn ranking(&mut self, _now: Timestamp) -> Vec<FileId> {
        self.order.best_first()
    }
}

impl Evictor for Optimal {
    fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.order.worst_except(spared)
    }
}
