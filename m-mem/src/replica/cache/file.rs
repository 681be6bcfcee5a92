//! One file in the cache, and snapshots of it that later edits do not show in.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use ubidata_delta::Source;

use super::undo::Undo;
use crate::disk::{Disk, DiskFile, FileKey, FileStat, Seek};

pub struct CacheFile {
    disk: Arc<dyn Disk>,
    key: FileKey,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    handle: Option<Arc<dyn DiskFile>>,
    undos: Vec<Weak<Undo>>,
    /// The undo file of the delta base, which must see every edit even while nobody reads it.
    base: Option<Arc<Undo>>,
    edited: bool,
    name_is_durable: bool,
}

impl CacheFile {
    pub(super) fn new(disk: Arc<dyn Disk>, key: FileKey) -> Self {
        Self { disk, key, state: Mutex::default() }
    }

    pub fn key(&self) -> FileKey {
        self.key
    }

    pub fn create(&self) -> io::Result<()> {
        self.state.lock().handle = Some(self.disk.create(self.key)?);
        Ok(())
    }

    /// For reading, and for changes that leave the bytes alone.
    pub fn handle(&self) -> io::Result<Arc<dyn DiskFile>> {
        self.open(&mut self.state.lock())
    }

    fn open(&self, state: &mut State) -> io::Result<Arc<dyn DiskFile>> {
        match &state.handle {
            Some(handle) => Ok(handle.clone()),
            None => Ok(state.handle.insert(self.disk.open(self.key)?).clone()),
        }
    }

    /// Gives back the file descriptor until it is next needed.
    pub fn rest(&self) {
        self.state.lock().handle = None;
    }

    pub fn stat(&self) -> io::Result<FileStat> {
        self.state.lock().handle.as_ref().map_or_else(|| self.disk.stat(self.key), |handle| handle.stat())
    }

    /// Runs `change`, which may alter the bytes in `range` and no others.
    pub fn edit(&self, range: Range<u64>, change: impl FnOnce(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        let handle = self.open(&mut state)?;
        state.edited = true;
        state.undos.retain(|undo| undo.upgrade().inspect(|undo| undo.preserve(&*handle, range.clone())).is_some());
        change(&*handle)
    }

    /// Writes fetched bytes. A fetch that another overtook must not undo what the user has written since.
    pub fn fill(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.edited { Ok(()) } else { self.open(&mut state)?.write_at(offset, bytes) }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.handle()?.sync()?;
        if !self.state.lock().name_is_durable {
            self.disk.sync_name(self.key)?;
            self.state.lock().name_is_durable = true;
        }
        Ok(())
    }

    /// Whether an edit would have to copy the bytes that it overwrites.
    pub fn has_snapshots(&self) -> bool {
        self.state.lock().undos.iter().any(|undo| undo.strong_count() > 0)
    }

    pub(super) fn snapshot(self: Arc<Self>, undo: FileKey) -> io::Result<Snapshot> {
        let stat = self.stat()?;
        let undo = Arc::new(Undo::temporary(self.disk.clone(), undo, stat.size));
        self.state.lock().undos.push(Arc::downgrade(&undo));
        Ok(Snapshot { file: self, undo, stat: Some(stat) })
    }

    /// The first `size` bytes as they were when `undo` was begun, perhaps in an earlier run.
    pub fn base(self: Arc<Self>, undo: FileKey, size: u64) -> Snapshot {
        let mut state = self.state.lock();
        let undo = state.base.clone().filter(|base| base.key() == undo).unwrap_or_else(|| {
            let undo = Arc::new(Undo::lasting(self.disk.clone(), undo, size));
            state.undos.push(Arc::downgrade(&undo));
            state.base.insert(undo).clone()
        });
        drop(state);
        Snapshot { file: self, undo, stat: None }
    }

    pub fn forget_base(&self) {
        self.state.lock().base = None;
    }
}

/// A file's bytes at one moment.
pub struct Snapshot {
    file: Arc<CacheFile>,
    undo: Arc<Undo>,
    stat: Option<FileStat>,
}

impl Snapshot {
    pub fn file(&self) -> &CacheFile {
        &self.file
    }

    /// Of that moment. `None` for a delta base.
    pub fn stat(&self) -> Option<FileStat> {
        self.stat
    }
}

impl Source for Snapshot {
    fn size(&self) -> u64 {
        self.undo.size()
    }

    fn known_zeros(&self, offset: u64) -> u64 {
        let mut state = self.file.state.lock();
        match self.file.open(&mut state).and_then(|handle| handle.seek(offset, Seek::Data)) {
            Ok(data) if self.undo.is_unused() => data.unwrap_or(u64::MAX).min(self.size()).saturating_sub(offset),
            _ => 0,
        }
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(into.len() as u64) > self.size() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let mut state = self.file.state.lock();
        let read = self.file.open(&mut state)?.read_at(offset, into)?;
        self.undo.restore(offset, into, read)
    }
}
