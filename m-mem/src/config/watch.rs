//! The `[watch]` table: how much `watch` may publish, and for how long.

use std::time::Duration;

use serde::Deserialize;
use ubidata_traces::Timestamp;

use super::values::{Period, Size};

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Watch {
    pub max_files: u16,
    pub max_size: Size,
    pub retire_after: Period,
}

impl Default for Watch {
    fn default() -> Self {
        Self { max_files: 1000, max_size: Size(1 << 30), retire_after: Period(Duration::from_secs(14 * 24 * 60 * 60)) }
    }
}

impl Watch {
    /// A file that was last used then, or before, has aged out.
    pub fn oldest_use(&self, now: Timestamp) -> Timestamp {
        Timestamp(now.0 - self.retire_after.0.as_secs() as i64)
    }
}
