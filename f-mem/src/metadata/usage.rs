//! How much each user stores, and may store. A chunk counts once, at its length before compression.

use ubidata_delta::ChunkHash;

use super::{Transaction, UserKey, Volume};
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Usage {
    pub quota_bytes: Option<u64>,
    /// The chunks of whole contents, old versions among them.
    pub content_bytes: u64,
    /// Chunks that were sent ahead, and are in no content yet.
    pub loose_bytes: u64,
}

impl Transaction<'_> {
    pub fn usage(&self, user: UserKey) -> Result<Usage> {
        let sql = "SELECT quota_bytes, content_bytes, loose_bytes FROM users WHERE key = ?";
        let found = self.one(sql, [user.0], |row| {
            Ok(Usage { quota_bytes: row.get(0)?, content_bytes: row.get(1)?, loose_bytes: row.get(2)? })
        })?;
        found.ok_or(Error::Damaged("user"))
    }

    pub fn set_usage(&self, user: UserKey, usage: Usage) -> Result<()> {
        let sql = "UPDATE users SET quota_bytes = ?, content_bytes = ?, loose_bytes = ? WHERE key = ?";
        self.run(sql, (usage.quota_bytes.map(super::clamped), usage.content_bytes, usage.loose_bytes, user.0)).map(drop)
    }

    /// `None` if the volume does not hold the chunk.
    pub fn is_loose(&self, volume: Volume, hash: ChunkHash) -> Result<Option<bool>> {
        let sql = "SELECT loose FROM chunks WHERE volume = ? AND hash = ?";
        self.one(sql, (volume.key, hash.as_bytes()), |row| Ok(row.get(0)?))
    }

    pub fn mark_in_content(&self, volume: Volume, hash: ChunkHash) -> Result<()> {
        let sql = "UPDATE chunks SET loose = FALSE WHERE volume = ? AND hash = ? AND loose";
        self.run(sql, (volume.key, hash.as_bytes())).map(drop)
    }
}
