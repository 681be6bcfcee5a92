//! What the hoarder and the filters ask about the tree, and the files that were missed offline.

use ubidata_protocol::messages::Use;
use ubidata_protocol::{Moment, NodeId};

use super::store::{Ino, Keep};
use super::{Error, Holding, Presence, Replica, Result};

const MISS_KEPT_SECONDS: i64 = 3 * 24 * 60 * 60;
const BLOBS_AT_ONCE: usize = 256;

impl Replica {
    /// `None` if the folder has gone or is local-only.
    pub fn path_in(&mut self, folder: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.place_in(folder, name) {
            Ok((folder, place)) if folder.is_synced() => self.path_at(&place),
            Ok(_) | Err(Error::NotFound | Error::Stale) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn count_files(&self, folder: Ino) -> Result<u64> {
        self.store.count_files(self.folder(folder)?.node.id)
    }

    /// The files that are not here, among the `limit` nodes that came last.
    pub fn newest_remote(&self, limit: usize) -> Result<Vec<Ino>> {
        self.store.newest_remote(limit)
    }

    pub fn uses_of(&self, lineage: NodeId) -> Result<Vec<Use>> {
        self.store.uses_of(lineage)
    }

    pub fn note_misses(&mut self, missed: &[(NodeId, Moment)]) -> Result<()> {
        self.transact(|replica| missed.iter().try_for_each(|(lineage, at)| replica.store.put_miss(*lineage, *at)))
    }

    /// Latest first.
    pub fn misses(&self) -> Result<Vec<NodeId>> {
        self.store.misses()
    }

    /// Call once the misses have been fetched. Their rank alone might have them evicted again before they are used.
    pub fn forget_old_misses(&mut self) -> Result<()> {
        let before = Moment::new(self.host.now().seconds() - MISS_KEPT_SECONDS, 0);
        self.transact(|replica| replica.store.drop_misses_before(before))
    }

    /// The paths of the missed files that are still not here, latest first.
    pub fn open_misses(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        for lineage in self.store.misses()? {
            let absent = |holding: &Holding| matches!(holding.presence, Presence::Partial | Presence::Remote);
            if let Some(holding) = self.holdings(lineage)?.into_iter().rfind(absent) {
                paths.extend(self.describe_file(holding.ino)?.map(|file| file.path));
            }
        }
        Ok(paths)
    }

    /// The files, with their sizes, that trimming to `target_bytes` would evict.
    pub fn would_evict(&mut self, target_bytes: u64) -> Result<Vec<(Vec<u8>, u64)>> {
        let (mut over, mut skip, mut files) = (self.store.hoard_bytes()?.saturating_sub(target_bytes), 0, Vec::new());
        while let blobs @ [_, ..] = &self.store.evictable(Keep::Spare, skip, BLOBS_AT_ONCE)?[..] {
            for blob in blobs {
                if over == 0 {
                    return Ok(files);
                }
                over = over.saturating_sub(blob.bytes);
                files.extend(self.describe_lineage(blob.lineage)?.map(|file| (file.path, blob.bytes)));
            }
            skip += blobs.len();
        }
        Ok(files)
    }
}
