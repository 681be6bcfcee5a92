//! Each FUSE request, as a call on the replica. The kernel has checked permissions already, and keeps file locks itself.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use nix::libc;
use ubidata_protocol::limits::MAX_NAME_BYTES;
use ubidata_traces::Action;

use super::convert::{self, Mounter, NO_ENTRY};
use super::slow::Slow;
use super::{Parts, errno};
use crate::disk::Seek;
use crate::replica::{
    self, Access, AttributeChange, Attributes, CacheFile, Error, Ino, NewNode, RenameMode, Replica, XattrMode,
};

/// Every change that the kernel did not make itself is pushed to it.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);
const GENERATION: Generation = Generation(0);
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
/// About what fits in the kernel's buffer.
const LISTED_AT_ONCE: usize = 32;
const BLOCK_BYTES: u64 = 4096;

pub(super) struct Adapter {
    parts: Arc<Parts>,
    slow: Arc<Slow>,
    mounter: Mounter,
}

impl Adapter {
    pub fn new(parts: Arc<Parts>) -> std::io::Result<Self> {
        Ok(Self { slow: Slow::start(parts.clone())?, parts, mounter: Mounter::current() })
    }

    /// For calls that never wait.
    fn ask<T>(&self, call: impl FnOnce(&mut Replica) -> replica::Result<T>) -> Result<T, Errno> {
        call(&mut self.parts.replica.lock()).map_err(|error| errno::of_replica(&error))
    }

    /// For calls that change something, and may have to wait first.
    fn change<T>(
        &self,
        call: impl Fn(&mut Replica) -> replica::Result<T> + Send + 'static,
        answer: impl FnOnce(Result<T, Errno>) + Send + 'static,
    ) {
        let (first, parts) = (call(&mut self.parts.replica.lock()), self.parts.clone());
        self.slow.settle(
            first,
            || call,
            move |outcome| {
                answer(outcome);
                parts.worker.note_change();
            },
        );
    }

    fn make(&self, parent: INodeNo, name: &OsStr, new: NewNode<'static>, mode: u32, owner: Owner, reply: ReplyEntry) {
        let (name, owner) = (name.as_bytes().to_vec(), self.mounter.owner(owner));
        self.change(move |replica| replica.make(Ino(parent.0), &name, new, mode as u16, owner), self.entry(reply));
    }

    fn entry(&self, reply: ReplyEntry) -> impl FnOnce(Result<Attributes, Errno>) + use<> {
        let mounter = self.mounter;
        move |outcome| match outcome {
            Ok(attributes) => reply.entry(&TTL, &mounter.attr(&attributes), GENERATION),
            Err(errno) => reply.error(errno),
        }
    }

    fn attr(&self, reply: ReplyAttr) -> impl FnOnce(Result<Attributes, Errno>) + use<> {
        let mounter = self.mounter;
        move |outcome| match outcome {
            Ok(attributes) => reply.attr(&TTL, &mounter.attr(&attributes)),
            Err(errno) => reply.error(errno),
        }
    }
}

fn empty(reply: ReplyEmpty) -> impl FnOnce(Result<(), Errno>) {
    move |outcome| match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

fn sized(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

fn send_bytes(reply: ReplyData, file: &CacheFile, offset: u64, size: u32) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        buffer.resize(buffer.len().max(size as usize), 0);
        match file.handle().and_then(|handle| handle.read_at(offset, &mut buffer[..size as usize])) {
            Ok(count) => reply.data(&buffer[..count]),
            Err(error) => reply.error(errno::of_replica(&error.into())),
        }
    });
}

fn write(replica: &mut Replica, ino: Ino, offset: u64, bytes: &[u8], flags: WriteFlags) -> replica::Result<()> {
    replica.write(ino, offset, bytes)?;
    if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
        replica.drop_privileges(ino)?;
    }
    Ok(())
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|_| std::io::Error::other("FUSE refused its own flags"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.ask(|replica| replica.lookup(Ino(parent.0), name.as_bytes())) {
            Err(Errno::ENOENT) => reply.entry(&TTL, &NO_ENTRY, GENERATION),
            outcome => self.entry(reply)(outcome),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply)(self.ask(|replica| replica.attributes(Ino(ino.0))));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let change = AttributeChange {
            mode: mode.map(|mode| mode as u16),
            uid: uid.map(|uid| self.mounter.uid(uid)),
            gid: gid.map(|gid| self.mounter.gid(gid)),
            size,
            accessed: accessed.map(convert::moment),
            modified: modified.map(convert::moment),
            drop_privileges,
        };
        self.change(move |replica| replica.set_attributes(Ino(ino.0), change), self.attr(reply));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.ask(|replica| replica.read_link(Ino(ino.0))) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, convert::new_node(mode, device), mode, owner, reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, owner: Owner, reply: ReplyEntry) {
        self.make(parent, name, NewNode::Folder, mode, owner, reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let (name, target, owner) =
            (name.as_bytes().to_vec(), target.as_os_str().as_bytes().to_vec(), self.mounter.owner(owner));
        self.change(
            move |replica| replica.make(Ino(parent.0), &name, NewNode::Symlink(&target), 0o777, owner),
            self.entry(reply),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.as_bytes().to_vec();
        self.change(move |replica| replica.link(Ino(ino.0), Ino(parent.0), &name), self.entry(reply));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.change(move |replica| replica.remove_file(Ino(parent.0), &name), empty(reply));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.change(move |replica| replica.remove_folder(Ino(parent.0), &name), empty(reply));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            RenameFlags::RENAME_NOREPLACE => RenameMode::NoReplace,
            RenameFlags::RENAME_EXCHANGE => RenameMode::Exchange,
            _ if flags.is_empty() => RenameMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, new_name) = (name.as_bytes().to_vec(), new_name.as_bytes().to_vec());
        let (parts, thread) = (self.parts.clone(), request.pid());
        self.change(
            move |replica| replica.rename((Ino(parent.0), &name), (Ino(new_parent.0), &new_name), mode),
            move |outcome| empty(reply)(outcome.map(|ino| parts.collector.note(ino, Action::Write, thread))),
        );
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let (name, owner, access) =
            (name.as_bytes().to_vec(), self.mounter.owner(owner), convert::access(flags & !libc::O_TRUNC));
        let (parts, thread, mounter) = (self.parts.clone(), request.pid(), self.mounter);
        let call =
            move |replica: &mut Replica| match replica.make(Ino(parent.0), &name, NewNode::File, mode as u16, owner) {
                // Another device made it a moment ago. On this error the kernel looks again, and opens that file.
                Err(Error::Exists) if flags & libc::O_EXCL == 0 => Err(Error::Stale),
                made => made.and_then(|attributes| replica.open_handle(attributes.ino, access).map(|()| attributes)),
            };
        self.change(call, move |outcome| match outcome {
            Ok(attributes) => {
                parts.collector.note(attributes.ino, Action::Write, thread);
                reply.created(&TTL, &mounter.attr(&attributes), GENERATION, convert::handle(access), OPENED);
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, drop_privileges: bool, reply: ReplyOpen) {
        let (ino, access) = (Ino(ino.0), convert::access(flags.0));
        self.parts.collector.note(
            ino,
            if access == Access::Read { Action::Read } else { Action::Write },
            request.pid(),
        );
        let call = move |replica: &mut Replica| {
            if drop_privileges {
                replica.drop_privileges(ino)?;
            }
            replica.open_handle(ino, access)
        };
        let first = call(&mut self.parts.replica.lock());
        self.slow.settle(
            first,
            || call,
            move |outcome| match outcome {
                Ok(()) => reply.opened(convert::handle(access), OPENED),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let call =
            move |replica: &mut Replica| replica.readable(Ino(ino.0), offset..offset.saturating_add(size.into()));
        let first = call(&mut self.parts.replica.lock());
        self.slow.settle(
            first,
            || call,
            move |outcome| match outcome {
                Ok(Some(file)) => send_bytes(reply, &file, offset, size),
                Ok(None) => reply.data(&[]),
                Err(errno) => reply.error(errno),
            },
        );
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (ino, len, parts) = (Ino(ino.0), bytes.len() as u32, self.parts.clone());
        let first = write(&mut self.parts.replica.lock(), ino, offset, bytes, flags);
        let again = || {
            let bytes = bytes.to_vec();
            move |replica: &mut Replica| write(replica, ino, offset, &bytes, flags)
        };
        self.slow.settle(first, again, move |outcome| match outcome {
            Ok(()) => {
                reply.written(len);
                parts.worker.note_change();
            }
            Err(errno) => reply.error(errno),
        });
    }

    fn fallocate(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let Some(how) = convert::allocation(mode) else { return reply.error(Errno::EOPNOTSUPP) };
        self.change(move |replica| replica.allocate(Ino(ino.0), offset, len, how), empty(reply));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        match self.ask(|replica| replica.seek(Ino(ino.0), offset, to)) {
            Ok(Some(found)) => reply.offset(found as i64),
            Ok(None) => reply.error(Errno::ENXIO),
            Err(errno) => reply.error(errno),
        }
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let access = convert::handle_access(handle);
        empty(reply)(self.ask(|replica| replica.close_handle(Ino(ino.0), access)));
        if access != Access::Read {
            self.parts.worker.note_change();
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.ask(|replica| Ok((replica.unsynced(Ino(ino.0))?, replica.disk()))) {
            Ok((file, disk)) => self.slow.disk.run(move || {
                let synced = file.map_or(Ok(()), |file| file.sync()).and_then(|()| disk.sync_database());
                empty(reply)(synced.map_err(|error| errno::of_replica(&error.into())));
            }),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, INodeNo(Ino::ROOT.0), handle, data_only, reply);
    }

    /// A listing needs no handle. Told so once, the kernel stops asking, and caches listings.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let listed = self.ask(|replica| {
            let dots =
                [(1, ".", ino), (2, "..", if offset < 2 { INodeNo(replica.parent(Ino(ino.0))?.0) } else { ino })];
            for (cookie, name, ino) in dots.into_iter().filter(|(cookie, ..)| *cookie > offset) {
                _ = reply.add(ino, cookie, name, &TTL, &fuser::FileAttr { ino, ..NO_ENTRY }, GENERATION);
            }
            let mut after = offset;
            while let children @ [.., last] = &replica.list(Ino(ino.0), after, LISTED_AT_ONCE)?[..] {
                let full = children.iter().any(|child| {
                    let attr = self.mounter.attr(&child.attributes);
                    reply.add(attr.ino, child.cookie, OsStr::from_bytes(child.name.as_bytes()), &TTL, &attr, GENERATION)
                });
                if full || children.len() < LISTED_AT_ONCE {
                    break;
                }
                after = last.cookie;
            }
            Ok(())
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    /// Writes land on the disk that holds the state, so its figures are the true ones.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.ask(|replica| Ok(replica.disk().space()?)) {
            Ok(space) => {
                let (blocks, free, block) =
                    (space.total_bytes / BLOCK_BYTES, space.free_bytes / BLOCK_BYTES, BLOCK_BYTES as u32);
                reply.statfs(
                    blocks,
                    free,
                    free,
                    space.total_files,
                    space.free_files,
                    block,
                    MAX_NAME_BYTES as u32,
                    block,
                );
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn setxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Either,
        };
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        self.change(move |replica| replica.set_xattr(Ino(ino.0), &name, Some(&value), mode), empty(reply));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.change(move |replica| replica.set_xattr(Ino(ino.0), &name, None, XattrMode::Replace), empty(reply));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        sized(reply, room, self.ask(|replica| replica.xattr(Ino(ino.0), name.as_bytes())));
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let names = self.ask(|replica| replica.xattr_names(Ino(ino.0)));
        sized(reply, room, names.map(|names| names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect()));
    }
}
