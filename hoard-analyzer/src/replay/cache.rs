//! Cache mode, as in the paper: start empty, admit at every miss, and evict by the policy, which forgets the victim.

use super::Score;
use super::sizes::Sizes;
use crate::capacity::Capacity;
use crate::rank::{Evictor, FileId, Reference};

pub(super) struct Cache {
    policy: Box<dyn Evictor>,
    capacity: Capacity,
    /// What each held file takes up, in the capacity's unit.
    held: Vec<Option<u64>>,
    used: u64,
    live: Sizes,
    score: Score,
}

impl Cache {
    pub fn new(policy: impl Evictor + 'static, capacity: Capacity) -> Self {
        Self {
            policy: Box::new(policy),
            capacity,
            held: Vec::new(),
            used: 0,
            live: Sizes::default(),
            score: Score::default(),
        }
    }

    pub fn reference(&mut self, reference: &Reference) {
        let file = reference.file;
        self.live.set(file, Some(reference.size_bytes));
        let (limit, cost) = (self.capacity.limit(self.live.total_bytes()), self.capacity.cost(reference.size_bytes));
        let is_hit = self.release(file);
        self.score.count(reference.size_bytes, is_hit);
        self.policy.observe(reference);
        if cost > limit {
            // Emptying the hoard would still not make room for it.
            return self.policy.forget(file);
        }
        while self.used > limit - cost
            && let Some(victim) = self.policy.worst_except(file)
        {
            self.evict(victim);
        }
        *file.slot(&mut self.held) = Some(cost);
        self.used += cost;
    }

    pub fn delete(&mut self, file: FileId) {
        self.live.set(file, None);
        self.evict(file);
    }

    fn evict(&mut self, file: FileId) {
        self.release(file);
        self.policy.forget(file);
    }

    pub fn score(&self) -> Score {
        self.score
    }

    /// Frees the file's room, and says whether it had any.
    fn release(&mut self, file: FileId) -> bool {
        let cost = file.slot(&mut self.held).take();
        self.used -= cost.unwrap_or(0);
        cost.is_some()
    }
}
