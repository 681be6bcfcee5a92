//! An end of a tie that is a file outside the mount. Its path is followed through no symlink, so whatever is swapped
//! in along it, nothing is read or written but the file that the user named.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::fcntl::{OFlag, RenameFlags, open, openat, renameat, renameat2};
use nix::libc;
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{UnlinkatFlags, fsync, unlinkat};
use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr};
use ubidata_delta::Source;
use ubidata_protocol::{COMPANION_SUFFIXES, Moment};

use super::end::{Busy, End, Look, Parcel, Stamp, content_of, copy};
use crate::paths::shown;

/// `O_NONBLOCK`, or a FIFO that was put in the file's place would never open.
const CAREFULLY: OFlag = OFlag::O_NOFOLLOW.union(OFlag::O_CLOEXEC).union(OFlag::O_NONBLOCK);
/// Linux's limit on an attribute, and on the list of their names.
const MAX_XATTR_BYTES: usize = 64 << 10;

pub(super) struct Outside {
    folder: OwnedFd,
    name: OsString,
}

struct Opened(File, u64);

impl Source for Opened {
    fn size(&self) -> u64 {
        self.1
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(into, offset)
    }
}

impl Outside {
    /// `None` if its folder is not there.
    pub fn at(path: &Path) -> anyhow::Result<Option<Self>> {
        let (above, name) = path.parent().zip(path.file_name()).context("it is not a file; name one")?;
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | CAREFULLY;
        let step = |folder: OwnedFd, name| openat(&folder, name, flags, Mode::empty());
        match above.iter().skip(1).try_fold(open("/", flags, Mode::empty())?, step) {
            Ok(folder) => Ok(Some(Self { folder, name: name.into() })),
            Err(Errno::ENOENT) => Ok(None),
            Err(Errno::ENOTDIR | Errno::ELOOP) => {
                bail!(
                    "{} now leads through a symlink or a file, which is not followed; put the folder back",
                    shown(above)
                )
            }
            Err(errno) => bail!("cannot reach {}: {}", shown(above), errno.desc()),
        }
    }

    /// Another disk in the same socket gets the same device number, but mostly has another id.
    pub fn folder_stamp(&self) -> anyhow::Result<Stamp> {
        let (folder, disk) = (fstat(&self.folder)?, nix::sys::statvfs::fstatvfs(&self.folder)?.filesystem_id());
        Ok(Stamp::of(&[folder.st_dev as i64, folder.st_ino as i64, disk as i64]))
    }

    /// Where a replaced original stays, until it is known to have held nothing new.
    pub fn displaced(&self) -> anyhow::Result<Self> {
        Ok(Self { folder: self.folder.try_clone()?, name: self.own_name("old") })
    }

    /// Only for [`Self::displaced`].
    pub fn remove(&self) -> anyhow::Result<()> {
        Ok(unlinkat(&self.folder, &*self.name, UnlinkatFlags::NoRemoveDir)?)
    }

    fn own_name(&self, suffix: &str) -> OsString {
        format!(".ubidata-{}.{suffix}", &blake3::hash(self.name.as_bytes()).to_hex()[..16]).into()
    }

    fn open_as(&self, name: &OsStr, flags: OFlag) -> io::Result<File> {
        Ok(openat(&self.folder, name, flags | CAREFULLY, Mode::S_IRUSR | Mode::S_IWUSR)?.into())
    }

    fn open_plain(&self, flags: OFlag) -> anyhow::Result<Option<(File, Metadata)>> {
        let file = match self.open_as(&self.name, flags) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.context("cannot read it")?,
        };
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            bail!("it is not a plain file, and a symlink is not followed; put the file back");
        }
        Ok(Some((file, metadata)))
    }

    /// SQLite would replay it onto whatever file it finds under this name. One that it has done with starts with zeros.
    fn has_journal(&self) -> bool {
        COMPANION_SUFFIXES.iter().any(|suffix| {
            let (name, mut first) = ([self.name.as_bytes(), suffix.as_ref()].concat(), [0]);
            let read = self.open_as(OsStr::from_bytes(&name), OFlag::O_RDONLY).and_then(|it| it.read_at(&mut first, 0));
            read.is_ok() && first != [0]
        })
    }

    fn stage(&self, parcel: &Parcel, name: &OsStr) -> anyhow::Result<()> {
        let file = self.open_as(name, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL)?;
        file.set_len(parcel.content.size)?;
        copy(&*parcel.source, |offset, bytes| file.write_all_at(bytes, offset))?;
        let old = self.open_plain(OFlag::O_RDONLY)?;
        // Not every file system has owners and modes, and only root may give a file away.
        if let Some((old, metadata)) = &old {
            let _ = fchown(&file, None, Some(metadata.gid()));
            let _ = fchown(&file, Some(metadata.uid()), None);
            copy_attributes(old, &file);
        }
        let mode = old.map_or(Permissions::from_mode(parcel.look.mode.into()), |(_, metadata)| metadata.permissions());
        let _ = file.set_permissions(mode);
        file.sync_all()?;
        if content_of(&Opened(file, parcel.content.size))? != parcel.content {
            bail!(Busy);
        }
        Ok(())
    }

    /// The old file takes the name `staged`, so that a change which slips in after the last look is not lost.
    fn put_in_place(&self, staged: &OsStr, over: Option<Stamp>) -> anyhow::Result<()> {
        if self.look()?.map(|look| look.stamp) != over || self.has_writer()? {
            bail!(Busy);
        }
        let how = if over.is_some() { RenameFlags::RENAME_EXCHANGE } else { RenameFlags::RENAME_NOREPLACE };
        match renameat2(&self.folder, staged, &self.folder, &*self.name, how) {
            Err(Errno::ENOENT | Errno::EEXIST) => bail!(Busy),
            // A file system that has only the plain rename.
            Err(Errno::EINVAL) => Ok(renameat(&self.folder, staged, &self.folder, &*self.name)?),
            renamed => Ok(renamed?),
        }
    }
}

impl End for Outside {
    fn look(&self) -> anyhow::Result<Option<Look>> {
        Ok(self.open_plain(OFlag::O_PATH)?.map(|(_, file)| Look {
            stamp: Stamp::of(&[
                file.ino() as i64,
                file.size() as i64,
                file.mtime(),
                file.mtime_nsec(),
                file.ctime(),
                file.ctime_nsec(),
            ]),
            mode: file.mode() as u16 & 0o777,
            modified: Moment::new(file.mtime(), file.mtime_nsec() as u32),
            status_changed: Moment::new(file.ctime(), file.ctime_nsec() as u32),
            content: None,
            version: None,
        }))
    }

    /// The kernel refuses a read lease on such a file. It tells only the file's owner, and not on every file system.
    #[allow(unsafe_code)]
    fn has_writer(&self) -> anyhow::Result<bool> {
        let Some((file, _)) = self.open_plain(OFlag::O_RDONLY)? else { return Ok(false) };
        // SAFETY: it takes no pointers. The lease ends with `file`, and the daemon blocks the signal for a broken one.
        let leased = Errno::result(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) });
        // NFS gives the same answer whenever it holds no delegation.
        let is_nfs = || {
            nix::sys::statfs::fstatfs(&file).is_ok_and(|at| at.filesystem_type() == nix::sys::statfs::NFS_SUPER_MAGIC)
        };
        Ok(leased == Err(Errno::EAGAIN) && !is_nfs())
    }

    fn open(&self) -> anyhow::Result<Box<dyn Source>> {
        let (file, metadata) = self.open_plain(OFlag::O_RDONLY)?.ok_or(Busy)?;
        Ok(Box::new(Opened(file, metadata.size())))
    }

    /// Call only while nothing is displaced.
    fn write(&self, parcel: &Parcel, over: Option<Stamp>) -> anyhow::Result<()> {
        if self.has_writer()? {
            bail!(Busy);
        } else if self.has_journal() {
            bail!("the -wal or -journal beside it may hold changes; open and close the database in its program");
        }
        let (partial, whole) = (self.own_name("new"), self.own_name("old"));
        let discard = |name: &OsStr| _ = unlinkat(&self.folder, name, UnlinkatFlags::NoRemoveDir);
        discard(&partial);
        let staged =
            self.stage(parcel, &partial).and_then(|()| Ok(renameat(&self.folder, &*partial, &self.folder, &*whole)?));
        let written = staged.and_then(|()| self.put_in_place(&whole, over).inspect_err(|_| discard(&whole)));
        discard(&partial);
        written.context("cannot write it")?;
        Ok(fsync(self.open_as(".".as_ref(), OFlag::O_RDONLY)?)?)
    }
}

/// Among them are the file's ACL and its security label. Those that this user may not set are left out.
fn copy_attributes(from: &File, to: &File) {
    let (mut names, mut value) = (vec![0; MAX_XATTR_BYTES], vec![0; MAX_XATTR_BYTES]);
    let len = flistxattr(from, &mut names[..]).unwrap_or(0);
    for name in names[..len].split(|&byte| byte == 0).filter(|name| !name.is_empty() && *name != b"security.capability")
    {
        let _ = fgetxattr(from, name, &mut value[..])
            .and_then(|len| fsetxattr(to, name, &value[..len], XattrFlags::empty()));
    }
}
