//! Which new names stay on this device. It is decided when a node is made or renamed, never behind the user's back.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use ubidata_protocol::{Name, Place};

use super::store::Inode;
use super::{Replica, Result};

const DEFAULT_PATTERNS: &str = include_str!("local-only.txt");

#[derive(Clone)]
pub struct LocalOnly(Gitignore);

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct BadPattern {
    line: usize,
    cause: Box<ignore::Error>,
}

impl LocalOnly {
    /// The defaults, then the user's `patterns`, which may undo them with `!`.
    pub fn new(patterns: &str) -> Result<Self, BadPattern> {
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        for (index, pattern) in DEFAULT_PATTERNS.lines().enumerate().chain(patterns.lines().enumerate()) {
            builder.add_line(None, pattern).map_err(|cause| BadPattern { line: index + 1, cause: cause.into() })?;
        }
        builder.build().map(Self).map_err(|cause| BadPattern { line: 1, cause: cause.into() })
    }

    pub(super) fn covers(&self, path: &[u8], is_folder: bool) -> bool {
        self.0.matched_path_or_any_parents(OsStr::from_bytes(path), is_folder).is_ignore()
    }
}

impl Replica {
    pub(super) fn stays_local(&mut self, folder: &Inode, place: &Place, is_folder: bool) -> Result<bool> {
        if !folder.is_synced() || (!is_folder && self.is_database_index(place)?) {
            return Ok(true);
        }
        let Some(path) = self.path_at(place)? else { return Ok(false) };
        Ok(self.local_only.covers(&path, is_folder))
    }

    /// SQLite's `-shm` is memory that the processes of one machine share. It is rebuilt from the `-wal`.
    fn is_database_index(&self, place: &Place) -> Result<bool> {
        let Some(Ok(database)) = place.name.as_bytes().strip_suffix(b"-shm").map(Name::new) else { return Ok(false) };
        let Some(name) = database.with_suffix("-wal") else { return Ok(false) };
        Ok(self.store.entry(&Place { parent: place.parent, name })?.is_some())
    }
}
