//! Who goes first on a weak link.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Work is a run of calls. A shorter gap between two lets nobody else in.
const GAP: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(50);
/// This long after its start, the less urgent call goes on anyway.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// Most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Errand {
    /// A program waits for it.
    Miss,
    Changes,
    Hoarding,
}

/// For each errand, how many calls are under way, and when one last ended.
#[derive(Default)]
pub(super) struct Turns(Mutex<[(usize, Option<Instant>); 3]>);

pub(super) struct Turn<'a> {
    turns: &'a Turns,
    pub errand: Errand,
    taken: Instant,
}

impl Turns {
    pub fn take(&self, errand: Errand) -> Turn<'_> {
        self.0.lock()[errand as usize].0 += 1;
        Turn { turns: self, errand, taken: Instant::now() }
    }
}

impl Turn<'_> {
    /// Returns whether it had to wait.
    pub async fn let_more_urgent_pass(&self) -> bool {
        let is_busy =
            |(calls, ended): &(usize, Option<Instant>)| *calls > 0 || ended.is_some_and(|at| at.elapsed() < GAP);
        let start = Instant::now();
        while self.turns.0.lock()[..self.errand as usize].iter().any(is_busy) && self.taken.elapsed() < LONGEST_WAIT {
            tokio::time::sleep(POLL).await;
        }
        start.elapsed() >= POLL
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (calls, ended) = &mut self.turns.0.lock()[self.errand as usize];
        (*calls, *ended) = (*calls - 1, Some(Instant::now()));
    }
}
