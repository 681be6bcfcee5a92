//! The blocks that edits have overwritten since some moment. Losing them costs bytes on the wire and nothing else,
//! so they are never synced to disk, and a failure here never fails the user's write.
//!
//! The file is a row of slots: the block's number plus one as eight bytes, then the block.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Disk, DiskFile, FileKey};

const BLOCK_BYTES: u64 = 32 << 10;
const HEADER_BYTES: u64 = 8;
/// The mount waits while blocks are copied. Past this much for one call, as for a large truncate, they are given up.
const MAX_COPIED_BYTES: u64 = 16 << 20;
const SLOT_BYTES: u64 = HEADER_BYTES + BLOCK_BYTES;

pub struct Undo {
    disk: Arc<dyn Disk>,
    key: FileKey,
    size: u64,
    temporary: bool,
    /// `None` once a block could not be kept.
    saved: Mutex<Option<Saved>>,
}

#[derive(Default)]
struct Saved {
    file: Option<Arc<dyn DiskFile>>,
    /// Block number to slot number.
    slots: BTreeMap<u64, u64>,
    slots_used: u64,
}

impl Undo {
    pub fn temporary(disk: Arc<dyn Disk>, key: FileKey, size: u64) -> Self {
        Self { disk, key, size, temporary: true, saved: Mutex::new(Some(Saved::default())) }
    }

    /// Picks up what the file already has. After power loss that may be wrong, so check the result by hash.
    pub fn lasting(disk: Arc<dyn Disk>, key: FileKey, size: u64) -> Self {
        let saved = match disk.open(key) {
            Err(error) if error.kind() == ErrorKind::NotFound => Some(Saved::default()),
            file => file.and_then(Saved::load).ok(),
        };
        Self { disk, key, size, temporary: false, saved: Mutex::new(saved) }
    }

    pub fn key(&self) -> FileKey {
        self.key
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether the live file still has all the old bytes.
    pub fn is_unused(&self) -> bool {
        self.saved.lock().as_ref().is_some_and(|saved| saved.slots.is_empty())
    }

    /// Call before `range` of `live` changes.
    pub fn preserve(&self, live: &dyn DiskFile, range: Range<u64>) {
        let mut saved = self.saved.lock();
        if let Some(kept) = saved.as_mut()
            && self.copy_blocks(kept, live, range.start..range.end.min(self.size)).is_err()
        {
            let _ = kept.file.as_ref().map(|file| file.set_len(0));
            *saved = None;
        }
    }

    fn copy_blocks(&self, saved: &mut Saved, live: &dyn DiskFile, range: Range<u64>) -> io::Result<()> {
        if range.end.saturating_sub(range.start) > MAX_COPIED_BYTES {
            return Err(ErrorKind::FileTooLarge.into());
        }
        for block in blocks(&range) {
            if saved.slots.contains_key(&block) {
                continue;
            }
            let start = block * BLOCK_BYTES;
            let mut slot = (block + 1).to_le_bytes().to_vec();
            slot.resize((HEADER_BYTES + BLOCK_BYTES.min(self.size - start)) as usize, 0);
            if live.read_at(start, &mut slot[HEADER_BYTES as usize..])? < slot.len() - HEADER_BYTES as usize {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let file = match &saved.file {
                Some(file) => file,
                None => saved.file.insert(self.disk.create(self.key)?),
            };
            file.write_at(saved.slots_used * SLOT_BYTES, &slot)?;
            saved.slots.insert(block, saved.slots_used);
            saved.slots_used += 1;
        }
        Ok(())
    }

    /// Puts the old bytes over `bytes`, of which the first `read` came from the live file at `offset`.
    pub fn restore(&self, offset: u64, bytes: &mut [u8], read: usize) -> io::Result<()> {
        let lost = || io::Error::other("the file changed while it was being read");
        let saved = self.saved.lock();
        let saved = saved.as_ref().ok_or_else(lost)?;
        let range = offset..offset + bytes.len() as u64;
        for block in blocks(&range) {
            let start = (block * BLOCK_BYTES).max(range.start);
            let part = (start - offset) as usize..(((block + 1) * BLOCK_BYTES).min(range.end) - offset) as usize;
            let whole = match (saved.slots.get(&block), &saved.file) {
                (Some(slot), Some(file)) => {
                    let at = slot * SLOT_BYTES + HEADER_BYTES + start % BLOCK_BYTES;
                    file.read_at(at, &mut bytes[part.clone()])? == part.len()
                }
                _ => part.end <= read,
            };
            if !whole {
                return Err(lost());
            }
        }
        Ok(())
    }
}

fn blocks(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) }
}

impl Saved {
    fn load(file: Arc<dyn DiskFile>) -> io::Result<Self> {
        let slots_used = file.stat()?.size.div_ceil(SLOT_BYTES);
        let mut slots = BTreeMap::new();
        for slot in 0..slots_used {
            let mut header = [0; HEADER_BYTES as usize];
            file.read_at(slot * SLOT_BYTES, &mut header)?;
            slots.extend(u64::from_le_bytes(header).checked_sub(1).map(|block| (block, slot)));
        }
        Ok(Self { file: Some(file), slots, slots_used })
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if self.temporary && self.saved.get_mut().as_ref().is_none_or(|saved| saved.file.is_some()) {
            // What stays is swept up after the next start.
            let _ = self.disk.remove(self.key);
        }
    }
}
