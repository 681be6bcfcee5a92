//! Finds the project that a file belongs to. Half a project is of little use offline: `git status` reads every file.

use std::collections::HashMap;
use std::ops::ControlFlow;

use parking_lot::Mutex;
use ubidata_filters::Verdict;

use super::{Collector, children};
use crate::replica::{self, Holding, Replica};

/// What marks a project's top folder. Those with a dot are repositories, which win over a build file further down.
const MARKS: &str = include_str!("projects.txt");
/// A larger project is hoarded file by file, so that a pass stays short.
const MAX_FILES: usize = 50_000;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Project {
    /// Empty for the mount's root, and otherwise ends in a slash.
    pub folder: Vec<u8>,
    pub repository: Option<&'static str>,
}

pub(super) struct Projects<'a> {
    replica: &'a Mutex<Replica>,
    collector: &'a Collector,
    by_folder: HashMap<Vec<u8>, Option<Project>>,
}

impl<'a> Projects<'a> {
    pub fn new(replica: &'a Mutex<Replica>, collector: &'a Collector) -> Self {
        Self { replica, collector, by_folder: HashMap::new() }
    }

    pub fn of(&mut self, path: &[u8]) -> Option<Project> {
        let mut project = None;
        let slashes = path.iter().enumerate().filter(|(_, byte)| **byte == b'/').map(|(at, _)| at + 1);
        for folder in [0].into_iter().chain(slashes).map(|end| &path[..end]) {
            if !self.by_folder.contains_key(folder) {
                self.by_folder.insert(folder.to_vec(), self.marked(folder, project));
            }
            project = self.by_folder[folder].clone();
        }
        project
    }

    /// A whole home is no project, though it may have a repository of dotfiles.
    fn marked(&self, folder: &[u8], above: Option<Project>) -> Option<Project> {
        let replica = self.replica.lock();
        let in_repository = above.as_ref().is_some_and(|above| above.repository.is_some() && !above.folder.is_empty());
        let mut marks = MARKS.lines().filter(|mark| mark.starts_with('.') || !(in_repository || folder.is_empty()));
        let mark = marks.find(|mark| replica.resolve(&[folder, mark.as_bytes()].concat()).is_ok());
        mark.map(|mark| Project { folder: folder.to_vec(), repository: mark.starts_with('.').then_some(mark) })
            .or(above)
    }

    /// The files under `folder`, but for caches and build output. `None` if they `cost` more than `room_bytes`.
    pub fn files(
        &self,
        folder: &[u8],
        room_bytes: u64,
        cost: &dyn Fn(&Holding) -> u64,
    ) -> replica::Result<Option<Vec<Holding>>> {
        let Ok(top) = self.replica.lock().resolve(folder) else { return Ok(None) };
        let (mut folders, mut files, mut bytes) = (vec![(top, folder.to_vec())], Vec::new(), 0);
        while let Some((ino, path)) = folders.pop() {
            let in_repository = path
                .split(|&byte| byte == b'/')
                .any(|name| name.starts_with(b".") && MARKS.lines().any(|mark| mark.as_bytes() == name));
            if !in_repository && self.collector.judge_file(&[&path, &b"file"[..]].concat(), None) != Verdict::Counts {
                continue;
            }
            let flow = children(self.replica, ino, |name, holding| {
                if holding.is_folder {
                    folders.push((holding.ino, [&path, name.as_bytes(), b"/"].concat()));
                } else {
                    bytes += cost(&holding);
                    files.push(holding);
                }
                if bytes > room_bytes || files.len() + folders.len() > MAX_FILES {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            match flow {
                Ok(ControlFlow::Continue(())) => {}
                // A submodule's `.git` is a file.
                Ok(ControlFlow::Break(())) | Err(replica::Error::NotFolder) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(Some(files))
    }
}
