//! LFU: the most often used file ranks first, and ties go to the more recent.

use ubidata_traces::Timestamp;

use super::order::Order;
use super::{Evictor, FileId, Ranker, Reference};

#[derive(Default)]
pub(crate) struct LeastFrequent {
    clock: u64,
    order: Order<(u64, u64)>,
}

impl Ranker for LeastFrequent {
    fn observe(&mut self, reference: &Reference) {
        if reference.count > 0 {
            self.clock += 1;
            let (uses, _) = self.order.key(reference.file).unwrap_or_default();
            self.order.set(reference.file, (uses + u64::from(reference.count), self.clock));
        }
    }

    fn forget(&mut self, file: FileId) {
        self.order.remove(file);
    }

    fn ranking(&mut self, _now: Timestamp) -> Vec<FileId> {
        self.order.best_first()
    }
}

impl Evictor for LeastFrequent {
    fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.order.worst_except(spared)
    }
}
