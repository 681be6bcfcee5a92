//! The clock and the dice. They are passed in, so that a simulator can run the real engine from a seed.

use std::time::{Duration, Instant, SystemTime};

use ubidata_protocol::Moment;

pub trait Host: Send + Sync {
    fn now(&self) -> Moment;
    /// Never goes back.
    fn uptime(&self) -> Duration;
    fn random(&self) -> u64;
}

pub struct SystemHost {
    started: Instant,
}

impl Default for SystemHost {
    fn default() -> Self {
        Self { started: Instant::now() }
    }
}

impl Host for SystemHost {
    fn now(&self) -> Moment {
        SystemTime::now().into()
    }

    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    fn random(&self) -> u64 {
        rand::random()
    }
}
