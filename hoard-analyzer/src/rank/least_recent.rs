//! LRU, the baseline: the most recently used file ranks first.

use ubidata_traces::Timestamp;

use super::order::Order;
use super::{Evictor, FileId, Ranker, Reference};

#[derive(Default)]
pub(crate) struct LeastRecent {
    clock: u64,
    order: Order<u64>,
}

impl Ranker for LeastRecent {
    fn observe(&mut self, reference: &Reference) {
        if reference.count > 0 {
            self.clock += 1;
            self.order.set(reference.file, self.clock);
        }
    }

    fn forget(&mut self, file: FileId) {
        self.order.remove(file);
    }

    fn ranking(&mut self, _now: Timestamp) -> Vec<FileId> {
        self.order.best_first()
    }
}

impl Evictor for LeastRecent {
    fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.order.worst_except(spared)
    }
}
