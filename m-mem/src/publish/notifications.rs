//! What the kernel says has happened in folders outside the mount. Each folder is named on its own, so that none of
//! those that are off limits is entered.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

use crate::bell::Bell;

/// Past half of this, reads are dropped. Past all of it, so are changes, and every folder is looked through again.
const MAX_QUEUED: usize = 32_768;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Happened {
    Read,
    Written,
    /// It was made, or moved here.
    Came,
    Went,
}

pub(super) struct Notice {
    pub path: PathBuf,
    pub happened: Happened,
    pub at: SystemTime,
}

#[derive(Default)]
pub(super) struct Batch {
    pub notices: Vec<Notice>,
    pub overflowed: bool,
}

pub(super) struct Notifications {
    /// Made when it is first needed, since a user may have only so many.
    watcher: Option<RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    queue: Arc<Mutex<Batch>>,
    bell: Arc<Bell>,
    /// The setting of the kernel that kept a folder from being followed.
    pub limit_reached: Option<&'static str>,
}

impl Notifications {
    pub fn new(bell: Arc<Bell>) -> Self {
        Self { watcher: None, folders: BTreeSet::new(), queue: Arc::default(), bell, limit_reached: None }
    }

    pub fn take(&mut self) -> Batch {
        let batch = std::mem::take(&mut *self.queue.lock());
        // A folder that moves is still followed, under a name that it no longer has.
        for notice in batch.notices.iter().filter(|notice| notice.happened == Happened::Went) {
            self.forget(&notice.path);
        }
        batch
    }

    /// A folder that is not there, or cannot be read, is tried again at the next call.
    pub fn follow(&mut self, folder: &Path) {
        if self.folders.contains(folder) || self.limit_reached.is_some() {
            return;
        }
        if self.watcher.is_none() {
            self.watcher =
                self.start().inspect_err(|_| self.limit_reached = Some("fs.inotify.max_user_instances")).ok();
        }
        match self.watcher.as_mut().map(|watcher| watcher.watch(folder, RecursiveMode::NonRecursive)) {
            Some(Ok(())) => drop(self.folders.insert(folder.to_owned())),
            Some(Err(notify::Error { kind: notify::ErrorKind::MaxFilesWatch, .. })) => {
                self.limit_reached = Some("fs.inotify.max_user_watches");
            }
            _ => {}
        }
    }

    /// Stops following `top` and all below it.
    pub fn forget(&mut self, top: &Path) {
        let below = self.folders.range(top.to_owned()..).take_while(|folder| folder.starts_with(top));
        for folder in below.cloned().collect::<Vec<_>>() {
            // The kernel has dropped the watch on a folder that was deleted.
            let _ = self.watcher.as_mut().map(|watcher| watcher.unwatch(&folder));
            self.folders.remove(&folder);
        }
    }

    /// Before every folder is named again.
    pub fn start_afresh(&mut self) {
        (self.watcher, self.folders, self.limit_reached) = Default::default();
    }

    fn start(&self) -> notify::Result<RecommendedWatcher> {
        let (queue, bell) = (self.queue.clone(), self.bell.clone());
        let handler = move |event: notify::Result<notify::Event>| {
            let mut queue = queue.lock();
            match event {
                Ok(event) if !event.need_rescan() => queue.push(event),
                _ => queue.overflowed = true,
            }
            bell.ring();
        };
        let kinds = EventKindMask::ALL - EventKindMask::ACCESS_OPEN - EventKindMask::MODIFY_META;
        RecommendedWatcher::new(handler, notify::Config::default().with_event_kinds(kinds))
    }
}

impl Batch {
    fn push(&mut self, event: notify::Event) {
        let happened = match event.kind {
            EventKind::Access(AccessKind::Close(AccessMode::Write)) | EventKind::Modify(ModifyKind::Data(_)) => {
                Happened::Written
            }
            EventKind::Access(_) if self.notices.len() < MAX_QUEUED / 2 => Happened::Read,
            EventKind::Create(_) | EventKind::Modify(ModifyKind::Name(RenameMode::To)) => Happened::Came,
            EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(RenameMode::From)) => Happened::Went,
            _ => return,
        };
        for path in event.paths {
            if self.notices.len() == MAX_QUEUED {
                self.overflowed = true;
            } else if self.notices.last().is_none_or(|last| (&last.path, last.happened) != (&path, happened)) {
                self.notices.push(Notice { path, happened, at: SystemTime::now() });
            }
        }
    }
}
