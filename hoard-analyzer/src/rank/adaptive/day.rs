//! The uses of the day in progress, in memory that grows with the files used and not with their uses.

use std::collections::BTreeMap;

use ubidata_traces::Timestamp;

use crate::rank::{FileId, Reference};

const DAY_SECONDS: i64 = 86_400;

/// Uses with no longer a pause between them are one act: a commit, a build, an unpacked archive.
const BURST_GAP_SECONDS: u64 = 2;

/// Further bursts in a day say little more about a file.
const MAX_TIMES: usize = 8;

pub(super) fn number(time: Timestamp) -> i64 {
    time.0.div_euclid(DAY_SECONDS)
}

pub(super) struct Day {
    pub number: i64,
    visits: BTreeMap<FileId, Visit>,
}

/// All of one file's uses in a day.
#[derive(Default)]
pub(super) struct Visit {
    /// Empty, with a size of zero, while the file is unknown.
    pub path: Vec<u8>,
    pub size_bytes: u64,
    pub count: u32,
    /// One for each burst, in order, and never empty.
    times: Vec<Timestamp>,
}

impl Visit {
    pub fn last_time(&self) -> Timestamp {
        self.times.last().copied().unwrap_or_default()
    }
}

impl Day {
    pub fn new(number: i64) -> Self {
        Self { number, visits: BTreeMap::new() }
    }

    pub fn add(&mut self, reference: &Reference) {
        let visit = self.visits.entry(reference.file).or_default();
        visit.count = visit.count.saturating_add(reference.count);
        if !reference.path.is_empty() {
            reference.path.clone_into(&mut visit.path);
        }
        if !reference.path.is_empty() || reference.size_bytes > 0 {
            visit.size_bytes = reference.size_bytes;
        }
        if visit.times.iter().all(|time| time.0.abs_diff(reference.time.0) > BURST_GAP_SECONDS) {
            visit.times.insert(visit.times.partition_point(|&time| time < reference.time), reference.time);
            if visit.times.len() > MAX_TIMES {
                visit.times.remove(0);
            }
        }
    }

    pub fn forget(&mut self, file: FileId) {
        self.visits.remove(&file);
    }

    pub fn is_empty(&self) -> bool {
        self.visits.is_empty()
    }

    pub fn has(&self, file: FileId) -> bool {
        self.visits.contains_key(&file)
    }

    pub fn start(&self) -> Timestamp {
        Timestamp(self.number.saturating_mul(DAY_SECONDS))
    }

    pub fn visits(&self) -> impl Iterator<Item = (FileId, &Visit)> {
        self.visits.iter().map(|(&file, visit)| (file, visit))
    }

    /// How many days before this one a use happened. Another device's may arrive weeks later.
    pub fn late_days(&self, time: Timestamp) -> u32 {
        self.number.saturating_sub(number(time)).clamp(0, u32::MAX.into()) as u32
    }

    /// In order of time, each with the time at which it began and its distinct files.
    pub fn bursts(&self) -> Vec<(Timestamp, Vec<FileId>)> {
        let mut uses: Vec<_> =
            self.visits().flat_map(|(file, visit)| visit.times.iter().map(move |&time| (time, file))).collect();
        uses.sort_unstable();
        let bursts = uses.chunk_by(|a, b| a.0.0.abs_diff(b.0.0) <= BURST_GAP_SECONDS).map(|burst| {
            let mut files: Vec<_> = burst.iter().map(|&(_, file)| file).collect();
            files.sort_unstable();
            files.dedup();
            (burst[0].0, files)
        });
        bursts.collect()
    }
}
