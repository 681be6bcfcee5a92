//! The kinds of file handle. A handle's number is its kind, and nothing else has to be remembered of it.

use fuser::{FileHandle, FopenFlags};
use nix::libc;

use crate::replica::Access;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Handle {
    Reading = 0,
    Writing = 1,
    /// Fills a new or emptied file, past the kernel's page cache. Through the cache each byte is copied once more and
    /// held twice, and a write that starts inside a page takes two requests.
    Filling = 2,
}

impl Handle {
    /// `may_fill` if the file is now empty, and nobody else has it open.
    pub fn opened_with(flags: i32, may_fill: bool) -> Self {
        match flags & libc::O_ACCMODE {
            libc::O_WRONLY if may_fill => Self::Filling,
            libc::O_RDONLY if flags & libc::O_TRUNC == 0 => Self::Reading,
            _ => Self::Writing,
        }
    }

    pub fn access(self) -> Access {
        if self == Self::Reading { Access::Read } else { Access::Write }
    }

    pub fn flags(self) -> FopenFlags {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self == Self::Filling);
        flags
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> Self {
        Self(handle as u64)
    }
}

impl From<FileHandle> for Handle {
    fn from(handle: FileHandle) -> Self {
        match handle.0 {
            0 => Self::Reading,
            1 => Self::Writing,
            _ => Self::Filling,
        }
    }
}
