//! The files that hold content. A file is always the plain, current content of its version, edited in place; older
//! states of it are read through an undo file. So what a user wrote never depends on anything but that one file.

mod file;
mod undo;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};

use crate::disk::{Disk, FileKey};

pub use file::{CacheFile, Snapshot};

pub struct Cache {
    disk: Arc<dyn Disk>,
    /// One object a file, so that an edit knows of every snapshot.
    in_use: BTreeMap<FileKey, Weak<CacheFile>>,
    tidy_at: usize,
    /// Files that no row refers to any more. They stay until that is durable, or power loss would bring back a row
    /// without its file.
    trash: Vec<FileKey>,
    first_key: u64,
    keys_made: u64,
}

impl Cache {
    pub fn new(disk: Arc<dyn Disk>, random: u64) -> Self {
        // SQLite's integers are signed.
        let first_key = (random >> 2) + 1;
        Self { disk, in_use: BTreeMap::new(), tidy_at: 0, trash: Vec::new(), first_key, keys_made: 0 }
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    pub fn new_key(&mut self) -> FileKey {
        self.keys_made += 1;
        FileKey(self.first_key + self.keys_made)
    }

    pub fn made_in_this_run(&self, key: FileKey) -> bool {
        (self.first_key..=self.first_key + self.keys_made).contains(&key.0)
    }

    /// Opens nothing yet.
    pub fn file(&mut self, key: FileKey) -> Arc<CacheFile> {
        if let Some(file) = self.in_use.get(&key).and_then(Weak::upgrade) {
            return file;
        }
        if self.in_use.len() >= self.tidy_at {
            self.in_use.retain(|_, file| file.strong_count() > 0);
            self.tidy_at = 2 * self.in_use.len() + 64;
        }
        let file = Arc::new(CacheFile::new(self.disk.clone(), key));
        self.in_use.insert(key, Arc::downgrade(&file));
        file
    }

    pub fn is_in_use(&self, key: FileKey) -> bool {
        self.in_use.get(&key).is_some_and(|file| file.strong_count() > 0)
    }

    pub fn snapshot(&mut self, key: FileKey) -> io::Result<Snapshot> {
        let undo = self.new_key();
        self.file(key).snapshot(undo)
    }

    pub fn discard(&mut self, key: FileKey) {
        self.trash.push(key);
    }

    /// The discarded files that nobody has open.
    pub fn take_trash(&mut self) -> Trash {
        let (busy, keys) = std::mem::take(&mut self.trash).into_iter().partition(|key| self.is_in_use(*key));
        self.trash = busy;
        Trash { disk: self.disk.clone(), keys }
    }
}

/// Emptying it is slow, so it is done without the replica's lock.
#[must_use]
pub struct Trash {
    disk: Arc<dyn Disk>,
    keys: Vec<FileKey>,
}

impl Trash {
    /// Returns whether there was anything in it.
    pub fn empty(self) -> io::Result<bool> {
        if self.keys.is_empty() {
            return Ok(false);
        }
        self.disk.sync_database()?;
        for key in self.keys {
            match self.disk.remove(key) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(true)
    }
}
