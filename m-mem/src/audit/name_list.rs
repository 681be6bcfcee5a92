//! A plain list of the cache's unsent files and their paths, for when the database is lost.
//!
//! Its first line is the time at which nothing was last unsent. Each other is a file's key, a space and its path.
//! It is written a moment after the change, off the mount's path, so the newest files may be missing from it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;
use ubidata_protocol::{Moment, RawText};

use crate::disk::FileKey;
use crate::replica::{self, Bookmark, Replica};

/// A longer list is written afresh from the pending log.
const MAX_APPENDED_BYTES: usize = 64 << 20;

pub struct NameList {
    path: PathBuf,
    /// `None` until the first update, and while the list has no files.
    appended: Mutex<Option<(Bookmark, usize)>>,
}

#[derive(Default)]
pub struct Names {
    /// A file that last changed before this, and is not named, is on the server.
    pub since: Moment,
    pub paths: BTreeMap<FileKey, Vec<u8>>,
}

impl NameList {
    pub fn new(path: PathBuf) -> Self {
        Self { path, appended: Mutex::new(Some(Default::default())) }
    }

    pub fn update(&self, replica: &Mutex<Replica>) -> replica::Result<()> {
        let (mut appended, now) = (self.appended.lock(), Moment::from(SystemTime::now()));
        if replica.lock().pending_span()?.is_none() {
            return if appended.take().is_some() { Ok(fs::write(&self.path, format!("{now}\n"))?) } else { Ok(()) };
        }
        let (bookmark, bytes) = appended.get_or_insert_default();
        if *bytes > MAX_APPENDED_BYTES {
            fs::write(&self.path, format!("{}\n", read(&self.path).since))?;
            (*bookmark, *bytes) = Default::default();
        }
        loop {
            let Some(files) = replica.lock().newly_unsent(bookmark)? else { return Ok(()) };
            let lines: String = files.into_iter().map(|(key, path)| format!("{key} {}\n", RawText(path))).collect();
            *bytes += lines.len();
            append(&self.path, &lines)?;
        }
    }
}

fn append(path: &Path, lines: &str) -> io::Result<()> {
    File::options().append(true).create(true).open(path)?.write_all(lines.as_bytes())
}

/// As much as can be read.
pub fn read(path: &Path) -> Names {
    let text = String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let named = |line: &str| {
        let (key, path) = line.split_once(' ')?;
        Some((FileKey(u64::from_str_radix(key, 16).ok()?), path.parse::<RawText>().ok()?.0))
    };
    let since = text.lines().next().and_then(|line| line.parse().ok()).unwrap_or_default();
    Names { since, paths: text.lines().filter_map(named).collect() }
}
