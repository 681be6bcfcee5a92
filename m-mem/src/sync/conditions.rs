//! What is known of the link: what was measured, what the system says, and what the user has set.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ubidata_protocol::limits::PAGE_BYTES;

use super::Pace;
use super::gauge::{Direction, Gauge};
use crate::config;

/// On a weak or capped link a request is sized to take about this long, so that a more urgent one soon has its turn.
const PAGE_SECONDS: u64 = 2;
const MIN_PAGE_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub struct Conditions {
    pub(super) gauge: Mutex<Gauge>,
    settings: Mutex<config::Link>,
    metered_by_system: AtomicBool,
}

impl Conditions {
    pub fn settings(&self) -> config::Link {
        *self.settings.lock()
    }

    pub fn set(&self, settings: config::Link) {
        *self.settings.lock() = settings;
    }

    /// Returns whether that is news.
    pub fn set_metered_by_system(&self, metered: bool) -> bool {
        self.metered_by_system.swap(metered, Ordering::Relaxed) != metered
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.gauge.lock().round_trip()
    }

    pub fn bytes_per_second(&self, direction: Direction) -> Option<u64> {
        self.gauge.lock().bytes_per_second(direction)
    }

    /// In bytes a second.
    pub(super) fn cap(&self, direction: Direction) -> Option<u64> {
        let config::Link { max_upload, max_download, .. } = self.settings();
        [max_upload, max_download][direction as usize].map(|rate| rate.0)
    }

    pub fn pace(&self) -> Pace {
        let is_weak = self.gauge.lock().is_weak();
        let page_bytes = |direction| {
            let rate =
                self.bytes_per_second(direction).filter(|_| is_weak).into_iter().chain(self.cap(direction)).min();
            let bytes = rate.map_or(u64::MAX, |rate| rate.saturating_mul(PAGE_SECONDS));
            bytes.clamp(MIN_PAGE_BYTES, PAGE_BYTES as u64) as usize
        };
        Pace {
            is_weak,
            is_metered: self.settings().metered.unwrap_or(self.metered_by_system.load(Ordering::Relaxed)),
            upload_page_bytes: page_bytes(Direction::Up),
            fetch_page_bytes: page_bytes(Direction::Down),
        }
    }
}
