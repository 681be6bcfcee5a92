//! Wakes a thread. Rings that come while it is busy count as one, so there is no queue to grow.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    rung: AtomicBool,
    sleeper: Mutex<()>,
    wake: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        if !self.rung.swap(true, Ordering::AcqRel) {
            let _sleeper = self.sleeper.lock();
            self.wake.notify_all();
        }
    }

    /// Whether it has rung since this was last asked.
    pub fn take(&self) -> bool {
        self.rung.swap(false, Ordering::AcqRel)
    }

    /// Returns whether it rang. `None` waits for as long as that takes.
    pub fn wait(&self, timeout: Option<Duration>) -> bool {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let mut sleeper = self.sleeper.lock();
        while !self.take() {
            match deadline {
                Some(deadline) if self.wake.wait_until(&mut sleeper, deadline).timed_out() => return self.take(),
                Some(_) => {}
                None => self.wake.wait(&mut sleeper),
            }
        }
        true
    }
}
