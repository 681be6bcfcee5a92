//! Rows that say which contents and chunks a volume holds, and where in which pack each chunk lies.

use ubidata_delta::{Chunk, ChunkHash, ContentHash, Manifest};

use super::{Transaction, Volume};
use crate::error::{Error, Result};

/// A chunk's hash and length in a stored list.
const LISTED_BYTES: usize = 36;

#[derive(Debug, Clone, Copy)]
pub(crate) struct PackName(pub [u8; 16]);

/// One chunk's place in a pack.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extent {
    pub chunk: Chunk,
    pub packed_at: u64,
    pub packed_len: u64,
}

/// Every volume holds the empty content, so that an empty file takes no upload.
fn is_empty(hash: ContentHash) -> bool {
    hash == Manifest::default().hash()
}

impl Transaction<'_> {
    pub fn content_size(&self, volume: Volume, hash: ContentHash) -> Result<Option<u64>> {
        if is_empty(hash) {
            return Ok(Some(0));
        }
        let sql = "SELECT size FROM contents WHERE volume = ? AND hash = ?";
        self.one(sql, (volume.key, hash.as_bytes()), |row| Ok(row.get(0)?))
    }

    /// `None` too if the stored list is damaged.
    pub fn manifest(&self, volume: Volume, hash: ContentHash) -> Result<Option<Manifest>> {
        let sql = "SELECT chunks FROM contents WHERE volume = ? AND hash = ?";
        let list: Option<Vec<u8>> = self.one(sql, (volume.key, hash.as_bytes()), |row| Ok(row.get(0)?))?;
        let list = list.unwrap_or_default();
        let chunks = list.as_chunks::<LISTED_BYTES>().0.iter().map(|&[hash @ .., a, b, c, d]| Chunk {
            hash: ChunkHash::from_bytes(hash),
            len: u32::from_le_bytes([a, b, c, d]),
        });
        Ok(Some(Manifest::from_chunks(chunks.collect())).filter(|manifest| manifest.hash() == hash))
    }

    pub fn add_content(&self, volume: Volume, manifest: &Manifest, now: i64) -> Result<()> {
        let mut list = Vec::with_capacity(manifest.chunks().len() * LISTED_BYTES);
        for chunk in manifest.chunks() {
            list.extend_from_slice(chunk.hash.as_bytes());
            list.extend_from_slice(&chunk.len.to_le_bytes());
        }
        let row = (volume.key, *manifest.hash().as_bytes(), manifest.size(), now, list);
        self.run("INSERT OR REPLACE INTO contents VALUES (?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn chunk(&self, volume: Volume, hash: ChunkHash) -> Result<Option<Chunk>> {
        let sql = "SELECT len FROM chunks WHERE volume = ? AND hash = ?";
        self.one(sql, (volume.key, hash.as_bytes()), |row| Ok(Chunk { hash, len: row.get(0)? }))
    }

    pub fn locate(&self, volume: Volume, hash: ChunkHash) -> Result<Option<(PackName, Extent)>> {
        let sql = "SELECT name, len, packed_at, packed_len FROM chunks JOIN packs ON packs.key = pack
            WHERE chunks.volume = ? AND hash = ?";
        self.one(sql, (volume.key, hash.as_bytes()), |row| {
            let chunk = Chunk { hash, len: row.get(1)? };
            Ok((PackName(row.get(0)?), Extent { chunk, packed_at: row.get(2)?, packed_len: row.get(3)? }))
        })
    }

    /// Makes the chunks of a pack visible. The pack must be durable by now.
    pub fn add_pack<'e>(
        &self,
        volume: Volume,
        name: PackName,
        size: usize,
        extents: impl IntoIterator<Item = &'e Extent>,
        now: i64,
    ) -> Result<()> {
        let sql = "INSERT INTO packs (volume, name, size, stored_at) VALUES (?, ?, ?, ?) RETURNING key";
        let pack: Option<i64> = self.one(sql, (volume.key, name.0, size, now), |row| Ok(row.get(0)?))?;
        let pack = pack.ok_or(Error::Damaged("pack"))?;
        for Extent { chunk, packed_at, packed_len } in extents {
            // Two uploads may bring the same chunk at once. Either copy will do.
            let row = (volume.key, chunk.hash.as_bytes(), chunk.len, pack, packed_at, packed_len);
            let sql = "INSERT INTO chunks VALUES (?1, ?2, ?3, ?4, ?5, ?6, TRUE)
                ON CONFLICT DO UPDATE SET pack = ?4, packed_at = ?5, packed_len = ?6";
            self.run(sql, row)?;
        }
        Ok(())
    }
}
