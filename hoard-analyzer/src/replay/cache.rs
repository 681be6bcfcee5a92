//! Cache mode, as in the paper: start empty, admit at every miss, and evict by the policy, which forgets the victim.

use super::Score;
use crate::capacity::Capacity;
use crate::rank::{Evictor, FileId, Reference};

pub(super) struct Cache {
    policy: Box<dyn Evictor>,
    capacity: Capacity,
    /// What each held file takes up, in the capacity's unit.
    held: Vec<Option<u64>>,
    used: u64,
    score: Score,
}

impl Cache {
    pub fn new(policy: impl Evictor + 'static, capacity: Capacity) -> Self {
        Self { policy: Box::new(policy), capacity, held: Vec::new(), used: 0, score: Score::default() }
    }

    pub fn reference(&mut self, reference: &Reference) {
        let file = reference.file;
        let (limit, cost) = match self.capacity {
            Capacity::Files(files) => (files, 1),
            Capacity::Bytes(bytes) => (bytes, reference.size_bytes),
        };
        let is_hit = self.release(file);
        self.count(reference.size_bytes, is_hit);
        self.policy.observe(reference);
        if cost > limit {
            // Emptying the hoard would still not make room for it.
            return self.policy.forget(file);
        }
        while self.used > limit - cost
            && let Some(victim) = self.policy.worst_except(file)
        {
            self.remove(victim);
        }
        *file.slot(&mut self.held) = Some(cost);
        self.used += cost;
    }

    pub fn remove(&mut self, file: FileId) {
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

    fn count(&mut self, size_bytes: u64, is_hit: bool) {
        let score = &mut self.score;
        score.references += 1;
        score.referenced_bytes = score.referenced_bytes.saturating_add(size_bytes);
        if is_hit {
            score.hits += 1;
            score.hit_bytes = score.hit_bytes.saturating_add(size_bytes);
        }
    }
}
