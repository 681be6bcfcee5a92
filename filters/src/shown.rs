//! The surroundings as far as a trace has shown them. Events name no parents, modes or owners.

use std::collections::{HashMap, HashSet};

use ubidata_traces::{Action, Event};

use crate::path::{Fingerprint, split};
use crate::surroundings::{FOLDER, Surroundings};

/// Some tens of megabytes. Later names stay unknown, which only makes the filters more lenient.
const MAX_NAMES: usize = 2_000_000;
const NOBODY: u32 = u32::MAX;

#[derive(Clone, Debug, Default)]
pub(crate) struct Shown {
    files: HashSet<Fingerprint>,
    files_by_folder: HashMap<Fingerprint, u64>,
}

impl Shown {
    pub fn learn(&mut self, event: &Event) {
        match &event.action {
            Action::Read | Action::Write => self.add(&event.path),
            Action::Delete => self.remove(&event.path),
            Action::Rename { to } => {
                self.remove(&event.path);
                self.add(to);
            }
        }
    }

    fn add(&mut self, path: &[u8]) {
        if self.files.len() + self.files_by_folder.len() < MAX_NAMES && self.files.insert(Fingerprint::of(path)) {
            *self.files_by_folder.entry(Fingerprint::of(split(path).0)).or_default() += 1;
        }
    }

    fn remove(&mut self, path: &[u8]) {
        let folder = Fingerprint::of(split(path).0);
        if self.files.remove(&Fingerprint::of(path))
            && let Some(files) = self.files_by_folder.get_mut(&folder)
        {
            *files -= 1;
            if *files == 0 {
                self.files_by_folder.remove(&folder);
            }
        }
    }
}

impl Surroundings for Shown {
    fn exists(&self, path: &[u8]) -> bool {
        self.files.contains(&Fingerprint::of(path))
    }

    fn files_in(&self, folder: &[u8]) -> Option<u64> {
        self.files_by_folder.get(&Fingerprint::of(folder)).copied()
    }

    fn ancestors(&self, _pid: u32) -> Vec<Vec<u8>> {
        Vec::new()
    }

    fn mode_and_owner(&self, path: &[u8]) -> Option<(u32, u32)> {
        self.files_in(path).map(|_| (FOLDER, NOBODY))
    }
}
