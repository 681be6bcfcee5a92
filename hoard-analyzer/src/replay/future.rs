//! Keeps a whole trace, without its names, so that `opt` can be replayed knowing each file's next use.

use std::sync::Arc;

use ubidata_traces::Timestamp;

use super::cache::Cache;
use super::{ReplayError, Score};
use crate::capacity::Capacity;
use crate::rank::{FileId, NEVER, Optimal, Reference};

/// About 2 GB, and well within the `u32` that a position is kept in.
const MAX_STEPS: usize = 100_000_000;

enum Step {
    Reference { file: FileId, size_bytes: u64 },
    Delete(FileId),
}

#[derive(Default)]
pub(super) struct Future {
    steps: Vec<Step>,
}

/// A trace that has ended.
pub(super) struct Foresight {
    steps: Vec<Step>,
    next_uses: Arc<[u32]>,
}

impl Future {
    pub fn reference(&mut self, reference: &Reference) -> Result<(), ReplayError> {
        self.push(Step::Reference { file: reference.file, size_bytes: reference.size_bytes })
    }

    pub fn delete(&mut self, file: FileId) -> Result<(), ReplayError> {
        self.push(Step::Delete(file))
    }

    fn push(&mut self, step: Step) -> Result<(), ReplayError> {
        if self.steps.len() >= MAX_STEPS {
            return Err(ReplayError::TooLongForOptimal(MAX_STEPS));
        }
        self.steps.push(step);
        Ok(())
    }

    pub fn complete(self) -> Foresight {
        let mut upcoming = Vec::new();
        let mut next_uses = Vec::with_capacity(self.steps.len());
        for (position, step) in self.steps.iter().enumerate().rev() {
            match step {
                Step::Reference { file, .. } => {
                    next_uses.push(file.slot(&mut upcoming).replace(position as u32).unwrap_or(NEVER));
                }
                // Later uses of this id belong to another file.
                Step::Delete(file) => *file.slot(&mut upcoming) = None,
            }
        }
        Foresight { steps: self.steps, next_uses: next_uses.into_iter().rev().collect() }
    }
}

impl Foresight {
    pub fn optimal_score(&self, capacity: Capacity) -> Score {
        let mut cache = Cache::new(Optimal::new(self.next_uses.clone()), capacity);
        for step in &self.steps {
            match *step {
                Step::Reference { file, size_bytes } => {
                    cache.reference(&Reference { file, path: b"", size_bytes, time: Timestamp(0), count: 1 });
                }
                Step::Delete(file) => cache.delete(file),
            }
        }
        cache.score()
    }
}
