//! A device's content files in memory. The disk can fill, lose what was not synced, and kill its process at any call.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use m_mem::simulation::{Allocation, Disk, DiskFile, FileKey, FileStat, Seek, Space};
use parking_lot::Mutex;
use ubidata_protocol::Moment;

use super::Dice;
use super::journal::Journal;

/// Only the size of the replica's reserve depends on it.
const TOTAL_BYTES: u64 = 8 << 10;

/// Unwinds out of the engine, which so gets no chance to tidy up.
pub(super) struct Killed;

#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

struct State {
    files: BTreeMap<FileKey, Arc<Mutex<Stored>>>,
    journal: Journal,
    capacity: Option<u64>,
    /// How many more changes the process lives to make.
    fuse: Option<usize>,
    dead: bool,
    writes: u32,
}

#[derive(Default)]
struct Stored {
    now: Image,
    synced: Image,
    name_is_durable: bool,
}

#[derive(Default, Clone)]
struct Image {
    bytes: Vec<u8>,
    modified: Moment,
}

struct File(MemoryDisk, Arc<Mutex<Stored>>);

impl MemoryDisk {
    pub fn new(database: PathBuf) -> Self {
        let (files, journal) = (BTreeMap::new(), Journal::new(database));
        Self(Arc::new(Mutex::new(State { files, journal, capacity: None, fuse: None, dead: false, writes: 0 })))
    }

    pub(super) fn leave_free(&self, bytes: Option<u64>) {
        let mut state = self.0.lock();
        state.capacity = bytes.map(|bytes| state.used() + bytes);
    }

    pub(super) fn kill_after(&self, changes: Option<usize>) {
        self.0.lock().fuse = changes;
    }

    /// A moment at which the process may die.
    pub(super) fn tick(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        match state.fuse {
            _ if state.dead => return Err(ErrorKind::BrokenPipe.into()),
            // Destructors remove files, and must not start a second unwinding.
            Some(0) if !std::thread::panicking() => {
                state.dead = true;
                std::panic::resume_unwind(Box::new(Killed));
            }
            fuse => state.fuse = fuse.map(|left| left.saturating_sub(1)),
        }
        Ok(())
    }

    /// Ends the `process`. With dice, the power goes too, and they say what had reached the disk unasked.
    pub(super) fn crash<T>(&self, process: T, mut power_loss: Option<Dice>) {
        self.0.lock().dead = true;
        let remains = self.0.lock().journal.remains(power_loss.as_mut());
        drop(process);
        let mut state = self.0.lock();
        state.journal.put_back(remains);
        (state.dead, state.fuse) = (false, None);
        let Some(mut dice) = power_loss else { return };
        state.journal.sync();
        state.files.retain(|_, file| {
            let mut file = file.lock();
            let image = if dice.one_in(3) { file.now.clone() } else { file.synced.clone() };
            (file.now, file.synced) = (image.clone(), image);
            std::mem::replace(&mut file.name_is_durable, true) || !dice.one_in(3)
        });
    }

    fn stored(&self, key: FileKey) -> io::Result<Arc<Mutex<Stored>>> {
        self.0.lock().files.get(&key).cloned().ok_or(ErrorKind::NotFound.into())
    }
}

impl State {
    fn used(&self) -> u64 {
        self.files.values().map(|file| file.lock().now.bytes.len() as u64).sum()
    }

    fn free(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used()))
    }
}

impl Disk for MemoryDisk {
    fn create(&self, key: FileKey) -> io::Result<Arc<dyn DiskFile>> {
        self.tick()?;
        if self.stored(key).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        } else if self.0.lock().free() == 0 {
            return Err(ErrorKind::StorageFull.into());
        }
        self.0.lock().files.insert(key, Arc::default());
        self.open(key)
    }

    fn open(&self, key: FileKey) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(File(self.clone(), self.stored(key)?)))
    }

    fn stat(&self, key: FileKey) -> io::Result<FileStat> {
        self.open(key)?.stat()
    }

    fn remove(&self, key: FileKey) -> io::Result<()> {
        self.tick()?;
        self.0.lock().files.remove(&key).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn keys(&self) -> io::Result<Vec<FileKey>> {
        Ok(self.0.lock().files.keys().copied().collect())
    }

    fn space(&self) -> io::Result<Space> {
        let free_bytes = self.0.lock().free().min(TOTAL_BYTES);
        Ok(Space { total_bytes: TOTAL_BYTES, free_bytes, total_files: 0, free_files: 0 })
    }

    fn sync_name(&self, key: FileKey) -> io::Result<()> {
        self.tick()?;
        self.stored(key)?.lock().name_is_durable = true;
        Ok(())
    }

    fn sync_database(&self) -> io::Result<()> {
        self.tick()?;
        self.0.lock().journal.sync();
        self.tick()
    }
}

impl File {
    fn change(&self, size: u64, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        self.0.tick()?;
        let mut state = self.0.0.lock();
        let growth = size.saturating_sub(self.1.lock().now.bytes.len() as u64);
        if growth > state.free() {
            return Err(ErrorKind::StorageFull.into());
        }
        state.writes += 1;
        let image = &mut self.1.lock().now;
        image.bytes.resize(image.bytes.len() + growth as usize, 0);
        image.modified = Moment::new(state.writes.into(), 0);
        change(&mut image.bytes);
        Ok(())
    }
}

impl DiskFile for File {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let stored = self.1.lock();
        let rest = stored.now.bytes.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(into.len());
        into[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        self.change(offset + new.len() as u64, |bytes| bytes[offset as usize..][..new.len()].copy_from_slice(new))
    }

    fn set_len(&self, size: u64) -> io::Result<()> {
        self.change(size, |bytes| bytes.truncate(size as usize))
    }

    fn allocate(&self, range: Range<u64>, how: Allocation) -> io::Result<()> {
        match how {
            Allocation::Reserve { keep_size: false } => self.change(range.end, |_| {}),
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }

    fn seek(&self, offset: u64, to: Seek) -> io::Result<Option<u64>> {
        let size = self.stat()?.size;
        Ok((offset < size).then_some(if to == Seek::Data { offset } else { size }))
    }

    fn stat(&self) -> io::Result<FileStat> {
        let image = &self.1.lock().now;
        let size = image.bytes.len() as u64;
        Ok(FileStat { size, allocated_bytes: size, modified: image.modified })
    }

    fn set_modified(&self, time: Moment) -> io::Result<()> {
        self.0.tick()?;
        self.1.lock().now.modified = time;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.tick()?;
        let mut stored = self.1.lock();
        stored.synced = stored.now.clone();
        Ok(())
    }
}
