//! What a ranker is told and what it answers. Rankers see only references that passed the filters.

mod adaptive;
mod hybrid_priority;
mod least_frequent;
mod least_recent;
mod optimal;
mod order;
mod parameters;

use ubidata_traces::Timestamp;

pub use adaptive::Adaptive;
pub(crate) use adaptive::AdaptiveEvictor;
pub use hybrid_priority::HybridPriority;
pub(crate) use least_frequent::LeastFrequent;
pub(crate) use least_recent::LeastRecent;
pub(crate) use optimal::{NEVER, Optimal};
pub use parameters::Parameters;

/// Chosen by the caller, densely from zero: rankers index arrays with it. It may be reused once forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

impl FileId {
    /// This file's place in a table indexed by id, which grows to hold it.
    pub(crate) fn slot<T>(self, table: &mut Vec<Option<T>>) -> &mut Option<T> {
        let index = self.0 as usize;
        if table.len() <= index {
            table.resize_with(index + 1, || None);
        }
        &mut table[index]
    }
}

/// A use of a file, or several in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference<'a> {
    pub file: FileId,
    pub path: &'a [u8],
    pub size_bytes: u64,
    /// May be slightly out of order, as other devices' use arrives late.
    pub time: Timestamp,
    /// How many references in a row. Zero changes nothing.
    pub count: u32,
}

pub trait Ranker: Send {
    fn observe(&mut self, reference: &Reference);

    /// Erases the file's history, if it has any.
    fn forget(&mut self, file: FileId);

    /// Every file observed and not forgotten, best first.
    fn ranking(&mut self, now: Timestamp) -> Vec<FileId>;
}

/// A ranker that can name its worst file without listing them all, as a cache needs at every miss.
pub(crate) trait Evictor: Ranker {
    fn worst_except(&self, spared: FileId) -> Option<FileId>;
}
