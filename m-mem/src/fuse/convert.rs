//! Between fuser's types and the replica's.

use std::time::{SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo, TimeOrNow};
use nix::libc;
use ubidata_protocol::Moment;

use crate::disk::Allocation;
use crate::replica::{Access, Attributes, Kind, NewNode, Owner};

/// What tools take as the best size for a read or write. Each is a round trip through the kernel.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// Whoever mounted: the owner of every node that has no other.
#[derive(Clone, Copy)]
pub(super) struct Mounter {
    uid: u32,
    gid: u32,
}

impl Mounter {
    pub fn current() -> Self {
        Self { uid: nix::unistd::geteuid().as_raw(), gid: nix::unistd::getegid().as_raw() }
    }

    pub fn uid(self, uid: u32) -> Option<u32> {
        Some(uid).filter(|uid| *uid != self.uid)
    }

    pub fn gid(self, gid: u32) -> Option<u32> {
        Some(gid).filter(|gid| *gid != self.gid)
    }

    pub fn owner(self, owner: fuser::Owner) -> Owner {
        Owner { uid: self.uid(owner.uid), gid: self.gid(owner.gid) }
    }

    pub fn attr(self, attributes: &Attributes) -> FileAttr {
        FileAttr {
            ino: INodeNo(attributes.ino.0),
            size: attributes.size,
            blocks: attributes.allocated_bytes.div_ceil(512),
            atime: attributes.accessed.into(),
            mtime: attributes.modified.into(),
            ctime: attributes.status_changed.into(),
            kind: file_type(attributes.kind),
            perm: attributes.mode,
            nlink: attributes.links as u32,
            uid: attributes.uid.unwrap_or(self.uid),
            gid: attributes.gid.unwrap_or(self.gid),
            rdev: if let Kind::Special { device, .. } = attributes.kind { device } else { 0 },
            ..NO_ENTRY
        }
    }
}

/// Inode 0 tells the kernel to remember that a name is free.
pub(super) const NO_ENTRY: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::Directory,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: PREFERRED_IO_BYTES,
    flags: 0,
};

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Folder => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Special { format: libc::S_IFIFO, .. } => FileType::NamedPipe,
        Kind::Special { format: libc::S_IFCHR, .. } => FileType::CharDevice,
        Kind::Special { format: libc::S_IFBLK, .. } => FileType::BlockDevice,
        Kind::Special { .. } => FileType::Socket,
    }
}

pub(super) fn new_node(mode: u32, device: u32) -> NewNode<'static> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => NewNode::File,
        format => NewNode::Special { format, device },
    }
}

pub(super) fn moment(time: TimeOrNow) -> Moment {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => SystemTime::now().into(),
    }
}

pub(super) fn access(open_flags: i32) -> Access {
    match open_flags & libc::O_ACCMODE {
        _ if open_flags & libc::O_TRUNC != 0 => Access::Overwrite,
        libc::O_RDONLY => Access::Read,
        libc::O_RDWR => Access::Update,
        _ => Access::Write,
    }
}

pub(super) fn allocation(mode: i32) -> Option<Allocation> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Some(Allocation::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Some(Allocation::Zero { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE => Some(Allocation::PunchHole),
        _ => None,
    }
}
