//! Fetching ahead for a program that reads file after file, such as `grep -r`: after a few misses in a row, the small
//! files that follow come in the same request. They are spare, so they push out nothing that was chosen.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A longer pause between one fetch's end and the next miss is a person, not a program.
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Once files come ahead, the program has those to work through before it misses again.
const LONGEST_PAUSE_AHEAD: Duration = Duration::from_secs(3);
const MISSES_BEFORE_AHEAD: u32 = 3;
/// It doubles with each further miss, so a short run wastes little.
const FIRST_AHEAD_BYTES: u64 = 128 << 10;
const BUDGET_DIVISOR: u64 = 8;

#[derive(Default)]
pub struct Ahead {
    /// How many misses came in a row, and when the last was served.
    run: Mutex<Option<(u32, Instant)>>,
}

impl Ahead {
    /// Notes a miss of a whole small file. Returns how many bytes of its neighbours to fetch with it.
    pub fn note_miss(&self, budget_bytes: u64) -> u64 {
        let mut run = self.run.lock();
        let longest = |misses| if misses > MISSES_BEFORE_AHEAD { LONGEST_PAUSE_AHEAD } else { LONGEST_PAUSE };
        let before = run.filter(|(misses, served)| served.elapsed() < longest(*misses)).map_or(0, |(misses, _)| misses);
        *run = Some((before.saturating_add(1), Instant::now()));
        let bytes = before.checked_sub(MISSES_BEFORE_AHEAD).map_or(0, |extra| FIRST_AHEAD_BYTES << extra.min(16));
        bytes.min(budget_bytes / BUDGET_DIVISOR)
    }

    pub fn note_served(&self) {
        if let Some((_, served)) = self.run.lock().as_mut() {
            *served = Instant::now();
        }
    }
}
