//! After a start, makes the cache's files and their rows agree again, where a crash has parted them.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use ubidata_protocol::Version;

use super::reserve::RESERVE;
use super::{Replica, Result};
use crate::disk::FileKey;

const BLOBS_AT_ONCE: usize = 256;

/// Discards files that have no row, and mends rows that have no file.
pub fn sweep(replica: &Mutex<Replica>) -> Result<()> {
    let disk = replica.lock().disk();
    let mut keys = disk.keys()?;
    keys.sort_unstable();
    if seems_whole(replica, &keys)? {
        return Ok(());
    }
    let mut replica = replica.lock();
    replica.mend_missing(&keys)?;
    let mut strays = BTreeSet::from_iter(keys);
    replica.store.file_keys()?.iter().chain([&RESERVE]).for_each(|key| _ = strays.remove(key));
    strays.retain(|key| !replica.cache.made_in_this_run(*key));
    strays.into_iter().for_each(|key| replica.cache.discard(key));
    Ok(())
}

/// A look that lets the mount go on between pages. Rows move meanwhile, so it can only say whether to look properly.
fn seems_whole(replica: &Mutex<Replica>, keys: &[FileKey]) -> Result<bool> {
    let mut known = vec![false; keys.len()];
    let mut find = |key| keys.binary_search(&key).map(|at| known[at] = true).is_ok();
    let mut after = Some(Version::NONE);
    while let Some(version) = after {
        let replica = replica.lock();
        let blobs = replica.store.blobs_after(version, BLOBS_AT_ONCE)?;
        let mut absent = blobs.iter().filter(|blob| !find(blob.file));
        if absent.any(|blob| !blob.state.is_evictable() && !replica.cache.made_in_this_run(blob.file)) {
            return Ok(false);
        }
        after = blobs.last().map(|blob| blob.version);
    }
    let replica = replica.lock();
    let bases = replica.store.bases()?.into_iter().flat_map(|base| [Some(base.file), base.undo]).flatten();
    bases.chain([RESERVE]).for_each(|key| _ = find(key));
    let no_strays = keys.iter().zip(known).all(|(key, known)| known || replica.cache.made_in_this_run(*key));
    Ok(no_strays && replica.standing()?.flight.is_none())
}
