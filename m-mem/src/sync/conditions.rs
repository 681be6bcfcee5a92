//! What is known of the link: what was measured, what the system says, and what the user has set.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ubidata_protocol::limits::PAGE_BYTES;

use super::Pace;
use super::gauge::{Direction, Gauge};
use crate::config;

/// An upload, and any request on a weak or capped link, is sized to take about this long, so that a more urgent one
/// soon has its turn.
const PAGE_SECONDS: u64 = 2;
const MIN_PAGE_BYTES: u64 = 64 << 10;
/// Until an upload has been measured.
const GUESSED_BYTES_PER_SECOND: u64 = 128 << 10;
const NEGLIGIBLE_DELAY: Duration = Duration::from_millis(50);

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

    /// A call that mostly waited for our own cap says only that the link is about that fast, or faster.
    pub(super) fn note_call(&self, up_bytes: usize, down_bytes: usize, took: Duration) {
        let is_held_up = |&(direction, bytes): &(Direction, usize)| {
            let delay = self.cap(direction).map(|cap| Duration::from_secs_f64(bytes as f64 / cap as f64));
            delay > Some(NEGLIGIBLE_DELAY.max(took * 4 / 5))
        };
        match [(Direction::Up, up_bytes), (Direction::Down, down_bytes)].into_iter().find(is_held_up) {
            Some((direction, _)) => self.gauge.lock().forget_rate(direction),
            None => self.gauge.lock().note_call(up_bytes, down_bytes, took),
        }
    }

    pub fn pace(&self) -> Pace {
        let is_weak = self.gauge.lock().is_weak();
        let page_bytes = |direction, measured: Option<u64>, otherwise: u64| {
            let rate = measured.into_iter().chain(self.cap(direction)).min().unwrap_or(otherwise);
            rate.saturating_mul(PAGE_SECONDS).clamp(MIN_PAGE_BYTES, PAGE_BYTES as u64) as usize
        };
        let [up, down] = [Direction::Up, Direction::Down].map(|direction| self.bytes_per_second(direction));
        Pace {
            is_weak,
            is_metered: self.settings().metered.unwrap_or(self.metered_by_system.load(Ordering::Relaxed)),
            upload_page_bytes: page_bytes(Direction::Up, up, GUESSED_BYTES_PER_SECOND),
            fetch_page_bytes: page_bytes(Direction::Down, down.filter(|_| is_weak), u64::MAX),
        }
    }
}
