//! Goes through a whole replica, a page at a time, whether or not it is mounted.

pub mod name_list;

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;
use ubidata_protocol::Version;

use crate::disk::Folder;
use crate::paths::printable;
use crate::replica::{self, Ino, Replica, Unsent};
use crate::state::State;
use crate::sync::{Fetcher, SyncError};

pub use name_list::NameList;

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Checked {
    pub files: u64,
    /// Of the database.
    pub faults: Vec<String>,
    /// Damaged copies of what the server has.
    pub dropped: Vec<String>,
    /// Unsent files whose content is gone.
    pub missing: Vec<String>,
}

/// Damaged copies of what the server has are dropped on the way, to be fetched again.
pub fn check(replica: &Arc<Mutex<Replica>>, fetcher: &Fetcher) -> Result<Checked, SyncError> {
    let mut checked = Checked { faults: replica.lock().faults()?, ..Checked::default() };
    let mut after = Version::NONE;
    while checked.faults.is_empty() {
        let page = replica.lock().cached_after(after)?;
        let Some(last) = page.last() else { break };
        after = last.version;
        for cached in page {
            let name = || cached.path.as_ref().map_or_else(|| format!("version {}", cached.version), printable);
            checked.files += 1;
            if cached.missing {
                checked.missing.push(name());
            } else if cached.whole_and_sent && !fetcher.verify(cached.version)? {
                checked.dropped.push(name());
            }
        }
    }
    Ok(checked)
}

pub fn unsent(replica: &Mutex<Replica>) -> replica::Result<Vec<Unsent>> {
    let (mut all, mut next) = (Vec::new(), Some(Ino(0)));
    while let Some(after) = next {
        let page;
        (page, next) = replica.lock().unsent_after(after)?;
        all.extend(page);
    }
    Ok(all)
}

/// A database that lost its last transactions looks sound. The unsent files that it has forgotten must not be swept
/// up as litter. Files that were deleted just before a crash end up here too.
pub fn set_aside_forgotten(state: &State, replica: &Replica) -> anyhow::Result<()> {
    let names = name_list::read(&state.name_list());
    if names.paths.is_empty() {
        return Ok(());
    }
    let known: BTreeSet<_> = replica.known_files()?.into_iter().collect();
    let cache = Folder::new(state.content(), &state.database())?;
    for (key, path) in names.paths.into_iter().filter(|(key, _)| !known.contains(key) && cache.path(*key).exists()) {
        let name = printable(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default());
        let kept = state.lost_and_found().join(format!("{key}-{}", &name[..name.floor_char_boundary(200)]));
        fs::create_dir_all(state.lost_and_found())
            .and_then(|()| fs::rename(cache.path(key), &kept))
            .context("cannot set a file aside")?;
        tracing::warn!(
            "the database does not know an unsent copy of {}; it is kept as {}",
            printable(&path),
            kept.display()
        );
    }
    Ok(())
}
