//! The calls of the model test, over so few names that they collide.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, FallocateFlags, OFlag, RenameFlags, fallocate, renameat2};
use nix::sys::stat::Mode;
use proptest::prelude::*;
use proptest::sample::select;
use ubidata_delta::ChunkHash;
use ubidata_tests::{Snapshot, noise};

const PATHS: &[&str] = &["a", "a", "b", "b", "a-wal", "d", "d", "e", "d/a", "d/a", "d/b", "d/d", "d/d/a", "e/a"];
const HANDLES: usize = 3;

type Name = &'static str;

#[derive(Debug, Clone)]
pub enum Call {
    Save(Name, usize),
    Look(Name),
    MakeFolder(Name),
    MakeFifo(Name),
    RemoveFolder(Name),
    Unlink(Name),
    Rename(Name, Name, RenameFlags),
    Link(Name, Name),
    Symlink(Name, Name),
    Chmod(Name, u32),
    Truncate(Name, u64),
    Open(usize, Name, OFlag),
    Close(usize),
    Write(usize, u64, usize),
    Read(usize, u64, usize),
    Resize(usize, u64),
    Allocate(usize, FallocateFlags, u64, usize),
    Fsync(usize),
}

pub fn any() -> impl Strategy<Value = Call> {
    let (name, handle) = (|| select(PATHS), || 0..HANDLES);
    let (offset, len) = (|| prop_oneof![0..100_u64, 0..400_000_u64], || prop_oneof![0..100_usize, 0..200_000_usize]);
    let renames =
        [RenameFlags::empty(), RenameFlags::empty(), RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE];
    let access = select(vec![OFlag::O_RDONLY, OFlag::O_WRONLY, OFlag::O_RDWR, OFlag::O_RDWR]);
    let extras =
        select(vec![OFlag::empty(), OFlag::O_CREAT, OFlag::O_CREAT | OFlag::O_EXCL, OFlag::O_TRUNC, OFlag::O_APPEND]);
    let keep = FallocateFlags::FALLOC_FL_KEEP_SIZE;
    let allocations = select(vec![FallocateFlags::empty(), keep, keep | FallocateFlags::FALLOC_FL_PUNCH_HOLE]);
    prop_oneof![
        5 => (name(), len()).prop_map(|(name, len)| Call::Save(name, len)),
        4 => name().prop_map(Call::Look),
        3 => select(&["d", "d", "e", "d/d", "a"][..]).prop_map(Call::MakeFolder),
        1 => select(&["b", "d/b"][..]).prop_map(Call::MakeFifo),
        2 => name().prop_map(Call::RemoveFolder),
        4 => name().prop_map(Call::Unlink),
        6 => (name(), name(), select(renames.to_vec())).prop_map(|(from, to, flags)| Call::Rename(from, to, flags)),
        2 => (name(), name()).prop_map(|(from, to)| Call::Link(from, to)),
        1 => (name(), name()).prop_map(|(target, name)| Call::Symlink(target, name)),
        1 => (name(), 0..0o100_u32).prop_map(|(name, mode)| Call::Chmod(name, 0o700 | mode)),
        2 => (name(), offset()).prop_map(|(name, size)| Call::Truncate(name, size)),
        6 => (handle(), name(), access, extras).prop_map(|(handle, name, access, extras)| Call::Open(handle, name, access | extras)),
        1 => handle().prop_map(Call::Close),
        7 => (handle(), offset(), len()).prop_map(|(handle, offset, len)| Call::Write(handle, offset, len)),
        4 => (handle(), offset(), len()).prop_map(|(handle, offset, len)| Call::Read(handle, offset, len)),
        2 => (handle(), prop_oneof![Just(0), offset()]).prop_map(|(handle, size)| Call::Resize(handle, size)),
        1 => (handle(), allocations, offset(), len()).prop_map(|(handle, how, offset, len)| Call::Allocate(handle, how, offset, len)),
        1 => handle().prop_map(Call::Fsync),
    ]
}

/// A folder, and the handles that are open in it.
pub struct Side {
    root: PathBuf,
    handles: [Option<File>; HANDLES],
    writes: u64,
}

impl Side {
    pub fn new(root: PathBuf) -> Self {
        Self { root, handles: Default::default(), writes: 0 }
    }

    pub fn close_all(&mut self) {
        self.handles = Default::default();
    }

    pub fn close_unlinked(&mut self) {
        self.handles.iter_mut().for_each(|handle| drop(handle.take_if(|file| file.metadata().unwrap().nlink() == 0)));
    }

    pub fn tree(&self) -> Vec<(String, String)> {
        let paths = Snapshot::of(&self.root).paths().into_iter();
        paths.map(|path| (look(&self.root.join(&path)).unwrap(), path)).collect()
    }

    /// What a program would see of the call: a value, or an errno.
    pub fn call(&mut self, call: &Call) -> Result<String, Option<i32>> {
        self.try_call(call).map_err(|error| error.raw_os_error())
    }

    fn try_call(&mut self, call: &Call) -> io::Result<String> {
        let path = |name| self.root.join(name);
        // Opening a FIFO would wait for its other end.
        let not_fifo = |name| match fs::metadata(path(name)) {
            Ok(found) if !found.is_file() && !found.is_dir() => Err(io::Error::other("a FIFO")),
            _ => Ok(path(name)),
        };
        let file = |handle: usize| self.handles[handle].as_ref().ok_or(io::Error::other("not open"));
        self.writes += 1;
        match *call {
            Call::Save(name, len) => fs::write(not_fifo(name)?, noise(self.writes, len))?,
            Call::Look(name) => return look(&path(name)),
            Call::MakeFolder(name) => fs::create_dir(path(name))?,
            Call::MakeFifo(name) => nix::unistd::mkfifo(&path(name), Mode::S_IRWXU)?,
            Call::RemoveFolder(name) => fs::remove_dir(path(name))?,
            Call::Unlink(name) => fs::remove_file(path(name))?,
            Call::Rename(from, to, flags) => renameat2(AT_FDCWD, &path(from), AT_FDCWD, &path(to), flags)?,
            Call::Link(from, to) => fs::hard_link(path(from), path(to))?,
            Call::Symlink(target, name) => std::os::unix::fs::symlink(target, path(name))?,
            Call::Chmod(name, mode) => fs::set_permissions(path(name), Permissions::from_mode(mode))?,
            Call::Truncate(name, size) => nix::unistd::truncate(&path(name), size as i64)?,
            Call::Open(handle, name, flags) => {
                let opened = File::from(nix::fcntl::open(&not_fifo(name)?, flags | OFlag::O_CLOEXEC, Mode::S_IRWXU)?);
                self.handles[handle] = Some(opened).filter(|file| file.metadata().is_ok_and(|found| found.is_file()));
            }
            Call::Close(handle) => self.handles[handle] = None,
            Call::Write(handle, offset, len) => file(handle)?.write_all_at(&noise(self.writes, len), offset)?,
            Call::Read(handle, offset, len) => {
                let (file, mut bytes) = (file(handle)?, vec![0; len]);
                let read = file.read_at(&mut bytes, offset)?;
                return Ok(format!("{} {read} {}", describe(&file.metadata()?), ChunkHash::of(&bytes)));
            }
            Call::Resize(handle, size) => file(handle)?.set_len(size)?,
            Call::Allocate(handle, how, offset, len) => fallocate(file(handle)?, how, offset as i64, len as i64)?,
            Call::Fsync(handle) => file(handle)?.sync_all()?,
        }
        Ok(String::new())
    }
}

/// A folder's size and link count differ between local file systems too.
fn describe(found: &fs::Metadata) -> String {
    let (size, links) = if found.is_dir() { (0, 0) } else { (found.len(), found.nlink()) };
    format!("mode {:o}, {size} bytes, {links} links", found.mode())
}

fn look(path: &Path) -> io::Result<String> {
    let found = fs::symlink_metadata(path)?;
    let inside = if found.is_file() {
        ChunkHash::of(&fs::read(path)?).to_string()
    } else if found.is_dir() {
        let mut names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort();
        format!("{names:?}")
    } else {
        format!("{:?}", fs::read_link(path).ok())
    };
    Ok(format!("{}: {inside}", describe(&found)))
}
