//! The UbiData paper's ranker, which weighs recency, frequency and active period.
//! Its clock counts references in order of arrival, so timestamps play no part.

use ubidata_traces::Timestamp;

use super::order::Order;
use super::{Evictor, FileId, Parameters, Ranker, Reference};
use crate::capacity::Capacity;

/// With the default [`Parameters`], in a hoard of `C` files, a file used `f` times from `first` to `last` has
///
/// ```text
/// priority = 0.5 · (1000 − C/128 · (now − last))  +  0.3 · C/4 · f  +  0.2 · min(1000, last − first)
/// ```
///
/// `now` is common to all files, so a reference moves only its own file: one O(log n) update. Ties go to the more
/// recent file.
///
/// Under a byte budget, `C` is how many files of the mean size fit: the budget over the mean size of the files
/// ranked, and at least 1. It is estimated again once there have been as many references as there were files, and
/// the files are sorted again only if it has halved or doubled, so an update stays O(log n), amortised.
#[derive(Clone, Debug)]
pub struct HybridPriority {
    parameters: Parameters,
    capacity: Capacity,
    /// `C`.
    hoard_files: f64,
    next_estimate: u64,
    clock: u64,
    histories: Vec<Option<History>>,
    total_bytes: u128,
    order: Order<(Priority, u64)>,
}

#[derive(Clone, Copy, Debug)]
struct History {
    first: u64,
    last: u64,
    references: u64,
    size_bytes: u64,
}

/// A float's bits, arranged so that integers sort as the floats do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Priority(u64);

impl From<f64> for Priority {
    fn from(value: f64) -> Self {
        Self(if value.is_sign_negative() { !value.to_bits() } else { value.to_bits() | 1 << 63 })
    }
}

impl HybridPriority {
    pub fn new(parameters: Parameters, capacity: Capacity) -> Self {
        let hoard_files = match capacity {
            Capacity::Files(files) => files.max(1) as f64,
            // Estimated at the first reference.
            Capacity::Bytes(_) | Capacity::Share { .. } => 1.0,
        };
        Self {
            parameters,
            capacity,
            hoard_files,
            next_estimate: 0,
            clock: 0,
            histories: Vec::new(),
            total_bytes: 0,
            order: Order::default(),
        }
    }

    /// Sorts the file by its priority, less the terms that all files share.
    fn place(&mut self, file: FileId, history: History) {
        let parameters = &self.parameters;
        let recency = parameters.aging * self.hoard_files * history.last as f64;
        let frequency = parameters.frequency_accelerator * self.hoard_files * history.references as f64;
        let active_period = parameters.active_period_accelerator * (history.last - history.first) as f64;
        let priority = parameters.recency_weight * recency
            + parameters.frequency_weight * frequency
            + parameters.active_period_weight * active_period.min(parameters.starting_height);
        self.order.set(file, (priority.into(), history.last));
    }

    fn estimate_hoard_files(&mut self) {
        let budget_bytes = self.capacity.limit(self.total_bytes);
        self.next_estimate = self.clock + self.order.len() as u64;
        let mean_bytes = (self.total_bytes as f64 / self.order.len() as f64).max(1.0);
        let estimate = (budget_bytes as f64 / mean_bytes).max(1.0);
        if estimate > self.hoard_files / 2.0 && estimate < self.hoard_files * 2.0 {
            return;
        }
        self.hoard_files = estimate;
        for file in self.order.best_first() {
            if let Some(history) = self.histories[file.0 as usize] {
                self.place(file, history);
            }
        }
    }
}

impl Ranker for HybridPriority {
    fn observe(&mut self, reference: &Reference) {
        let &Reference { file, size_bytes, count, .. } = reference;
        if count == 0 {
            return;
        }
        let slot = file.slot(&mut self.histories);
        let old = slot.unwrap_or(History { first: self.clock + 1, last: 0, references: 0, size_bytes: 0 });
        self.clock += u64::from(count);
        let new = History { last: self.clock, references: old.references + u64::from(count), size_bytes, ..old };
        *slot = Some(new);
        self.total_bytes = self.total_bytes - u128::from(old.size_bytes) + u128::from(size_bytes);
        self.place(file, new);
        if self.capacity.counts_bytes() && self.clock >= self.next_estimate {
            self.estimate_hoard_files();
        }
    }

    fn forget(&mut self, file: FileId) {
        if let Some(history) = self.histories.get_mut(file.0 as usize).and_then(Option::take) {
            self.total_bytes -= u128::from(history.size_bytes);
            self.order.remove(file);
        }
    }

    fn ranking(&mut self, _now: Timestamp) -> Vec<FileId> {
        self.order.best_first()
    }
}

impl Evictor for HybridPriority {
    fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.order.worst_except(spared)
    }
}
