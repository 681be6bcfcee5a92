//! The sweep filter: knows a process that quickly reads most of what is in folder after folder, whatever its name.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Deserialize;
use ubidata_traces::{Event, Process};

use crate::path::{Fingerprint, split};
use crate::patterns::Patterns;
use crate::surroundings::Surroundings;

/// A sweep has read at least this many files, in this many folders of which it read three quarters.
const MIN_FILES: u64 = 32;
const MIN_FOLDERS: usize = 3;
/// So many files are a sweep even within one folder, however large it is.
const FLOOD_FILES: u64 = 512;

/// Each read prolongs a burst by a second, so one ends when its process slows to the pace of a person.
const FIRST_SECONDS: i64 = 5;
const MAX_SECONDS_IN_HAND: i64 = 30;

const MAX_BURSTS: usize = 128;
/// A burst that has read this many files without covering folders is weighed afresh.
const MAX_FILES_WEIGHED: usize = 2048;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sweeps {
    builders: Patterns,
    libraries: Patterns,
    /// By program too, since an exec starts other work under the same process id.
    #[serde(skip)]
    bursts: BTreeMap<(u32, Fingerprint), Burst>,
}

/// One process's run of quick reads.
#[derive(Clone, Debug)]
struct Burst {
    start: i64,
    end: i64,
    finding: Finding,
}

#[derive(Clone, Debug)]
enum Finding {
    Open(Evidence),
    Sweep,
    Build,
}

impl Sweeps {
    /// Whether `read` is part of a sweep. A read may be shown twice: when it is foreseen and when it is judged.
    pub fn observe(&mut self, read: &Event, more_builders: &Patterns, surroundings: &dyn Surroundings) -> bool {
        let Some(Process { pid, program }) = &read.process else { return false };
        let (key, now) = ((*pid, Fingerprint::of(program)), read.time.0);
        let builds = |program: &[u8]| self.builders.matches(program) || more_builders.matches(program);
        if builds(program) {
            return false;
        }
        if self.bursts.len() >= MAX_BURSTS && !self.bursts.contains_key(&key) {
            let stalest = self.bursts.iter().min_by_key(|(_, burst)| burst.end).map(|(&key, _)| key);
            stalest.and_then(|key| self.bursts.remove(&key));
        }
        let burst = self.bursts.entry(key).or_insert_with(|| Burst::new(now));
        // The second case is a clock that was set back.
        if now > burst.end || now < burst.start.saturating_sub(MAX_SECONDS_IN_HAND) {
            *burst = Burst::new(now);
        } else if now < burst.start {
            return false;
        }
        if let Finding::Open(evidence) = &mut burst.finding {
            if self.libraries.matches(&read.path) || !evidence.add(&read.path, surroundings) {
                return false;
            }
            if evidence.shows_a_sweep() {
                let is_build = surroundings.ancestors(*pid).iter().any(|parent| builds(parent));
                burst.finding = if is_build { Finding::Build } else { Finding::Sweep };
            }
        }
        burst.end = burst.end.saturating_add(1).min(now.saturating_add(MAX_SECONDS_IN_HAND)).max(burst.end);
        matches!(burst.finding, Finding::Sweep)
    }
}

impl Burst {
    fn new(now: i64) -> Self {
        Self { start: now, end: now.saturating_add(FIRST_SECONDS), finding: Finding::Open(Evidence::default()) }
    }
}

#[derive(Clone, Debug, Default)]
struct Evidence {
    files: HashSet<Fingerprint>,
    folders: HashMap<Fingerprint, Folder>,
    covered_folders: usize,
    files_in_covered_folders: u64,
}

#[derive(Clone, Debug, Default)]
struct Folder {
    read: u64,
    /// Asked for at the second read: one file says nothing, and most processes read no more.
    total: Option<u64>,
    covered: bool,
}

impl Evidence {
    /// Returns whether the file is new to this burst.
    fn add(&mut self, path: &[u8], surroundings: &dyn Surroundings) -> bool {
        if self.files.len() >= MAX_FILES_WEIGHED {
            *self = Self::default();
        }
        if !self.files.insert(Fingerprint::of(path)) {
            return false;
        }
        let name = split(path).0;
        let folder = self.folders.entry(Fingerprint::of(name)).or_default();
        folder.read += 1;
        if folder.read == 2 {
            folder.total = surroundings.files_in(name);
        }
        if folder.covered {
            self.files_in_covered_folders += 1;
        } else if folder.read >= FLOOD_FILES || folder.total.is_some_and(|total| folder.read >= total - total / 4) {
            folder.covered = true;
            self.covered_folders += 1;
            self.files_in_covered_folders += folder.read;
        }
        true
    }

    fn shows_a_sweep(&self) -> bool {
        self.files_in_covered_folders >= if self.covered_folders >= MIN_FOLDERS { MIN_FILES } else { FLOOD_FILES }
    }
}
