//! Replays events against several policies and capacities in one pass: filters, then the catalog, then each hoard.
//! Memory grows with the live files, and with the trace only for `opt`.

mod cache;
mod catalog;
mod future;

use ubidata_filters::{Filters, Verdict};
use ubidata_traces::{Action, Event};

use crate::capacity::Capacity;
use crate::rank::{FileId, HybridPriority, LeastRecent, Parameters, Reference};
use cache::Cache;
use catalog::Catalog;
use future::Future;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    LeastRecent,
    Optimal,
    HybridPriority(Parameters),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayError {
    #[error("the trace has more than {0} live files; replay a part of it")]
    TooManyFiles(usize),
    #[error("opt holds the trace in memory, and takes at most {0} events; leave it out, or replay a part")]
    TooLongForOptimal(usize),
}

/// How one policy did at one capacity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Score {
    pub references: u64,
    pub hits: u64,
    pub referenced_bytes: u64,
    pub hit_bytes: u64,
}

/// What became of the reads and writes, whatever the policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Totals {
    pub references: u64,
    /// Excluded by the filters, and so not among the references.
    pub filtered: u64,
    /// References to a file of unknown size, which counts as one byte.
    pub without_size: u64,
}

/// A replay in cache mode. Reads and writes are references; deletes and renames are followed, filtered or not.
pub struct Replay {
    filters: Option<Filters>,
    catalog: Catalog,
    runs: Vec<Run>,
    /// Kept only if a run waits for it.
    future: Option<Future>,
    totals: Totals,
}

enum Run {
    Online(Cache),
    /// `opt` starts once the whole trace is known.
    Waiting(Capacity),
}

impl Replay {
    pub fn new(runs: &[(Policy, Capacity)], filters: Option<Filters>) -> Self {
        let future = runs.iter().any(|&(policy, _)| policy == Policy::Optimal).then(Future::default);
        let runs = runs.iter().map(|&(policy, capacity)| match policy {
            Policy::LeastRecent => Run::Online(Cache::new(LeastRecent::default(), capacity)),
            Policy::HybridPriority(parameters) => {
                Run::Online(Cache::new(HybridPriority::new(parameters, capacity), capacity))
            }
            Policy::Optimal => Run::Waiting(capacity),
        });
        Self { filters, catalog: Catalog::default(), runs: runs.collect(), future, totals: Totals::default() }
    }

    pub fn feed(&mut self, event: &Event) -> Result<(), ReplayError> {
        let verdict = self.filters.as_mut().map_or(Verdict::Counts, |filters| filters.judge(event));
        let gone = match &event.action {
            Action::Read | Action::Write if verdict == Verdict::Counts => return self.reference(event),
            Action::Read | Action::Write => {
                self.totals.filtered += 1;
                return Ok(());
            }
            Action::Delete => self.catalog.delete(&event.path),
            Action::Rename { to } => self.catalog.rename(&event.path, to),
        };
        gone.into_iter().try_for_each(|file| self.delete(file))
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// A score for each run, in the order given to [`Replay::new`]. Those of `opt` are computed as they are taken.
    pub fn finish(self) -> impl Iterator<Item = Score> {
        let foresight = self.future.unwrap_or_default().complete();
        self.runs.into_iter().map(move |run| match run {
            Run::Online(cache) => cache.score(),
            Run::Waiting(capacity) => foresight.optimal_score(capacity),
        })
    }

    fn reference(&mut self, event: &Event) -> Result<(), ReplayError> {
        let (file, size_bytes) = self.catalog.touch(&event.path, event.size_bytes)?;
        self.totals.references += 1;
        self.totals.without_size += u64::from(size_bytes.is_none());
        let size_bytes = size_bytes.unwrap_or(0).max(1);
        let reference = Reference { file, path: &event.path, size_bytes, time: event.time, count: 1 };
        self.caches().for_each(|cache| cache.reference(&reference));
        self.future.as_mut().map_or(Ok(()), |future| future.reference(&reference))
    }

    fn delete(&mut self, file: FileId) -> Result<(), ReplayError> {
        self.caches().for_each(|cache| cache.remove(file));
        self.future.as_mut().map_or(Ok(()), |future| future.delete(file))
    }

    fn caches(&mut self) -> impl Iterator<Item = &mut Cache> {
        self.runs.iter_mut().filter_map(|run| match run {
            Run::Online(cache) => Some(cache),
            Run::Waiting(_) => None,
        })
    }
}
