//! One watched folder: looks through it, and judges what happens in it by the mount's own filters.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use ubidata_filters::{Filters, Rules, Surroundings, Verdict};
use ubidata_protocol::{Moment, RawText};
use ubidata_traces::{Action, Event, Process, Timestamp};

use super::Bounds;
use super::end::Stamp;
use super::notifications::{Happened, Notice};
use super::outside::Outside;
use super::tie::{path, raw};
use crate::replica::Record;

pub(super) const MAX_FOLDERS: usize = 200_000;
/// What marks a device's state folder, and a server's data folder.
const OWN_DATA: [&[&str]; 2] = [&["membership.xml", "replica.db"], &["metadata.sqlite", "packs"]];

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename = "watched")]
pub(super) struct Root {
    #[serde(rename = "@path")]
    path: RawText,
}

impl Record for Root {
    const KIND: &'static str = "watch";

    fn key(&self) -> &[u8] {
        &self.path.0
    }
}

impl Root {
    pub fn new(folder: &Path) -> Self {
        Self { path: raw(folder) }
    }

    pub fn path(&self) -> &Path {
        path(&self.path)
    }

    /// Changes when a disk comes or goes. `None` if it is not a folder there.
    pub fn identity(&self, bounds: &Bounds) -> Option<Stamp> {
        let folder = (!bounds.is_ours(self.path())).then(|| Outside::at(&self.path().join("file")).ok())???;
        folder.folder_stamp().ok()
    }
}

pub(super) struct Use {
    pub file: PathBuf,
    pub size_bytes: u64,
    pub at: Timestamp,
}

pub(super) struct Watch {
    pub root: Root,
    /// Of the root, when it was last looked through.
    pub identity: Option<Stamp>,
    pub is_too_large: bool,
    filters: Filters,
}

/// Filters see paths from the watched folder, which they judge as a home.
struct Below<'a> {
    root: &'a Path,
    device: Option<u64>,
    bounds: &'a Bounds,
}

impl Watch {
    pub fn new(root: Root, rules: &Rules) -> Self {
        Self { root, identity: None, is_too_large: false, filters: Filters::new(rules) }
    }

    /// Whether it would look into a folder below its root.
    pub fn reaches(&self, folder: &Path, bounds: &Bounds) -> bool {
        Below::new(self.root.path(), bounds).is_within_reach(&folder.join("file"))
    }

    /// Gives each file's last change as a use. It stays on the root's file system, and follows no symlink.
    /// `enter` is told of each folder before it is read.
    pub fn scan(&mut self, top: &Path, bounds: &Bounds, enter: &mut dyn FnMut(&Path), found: &mut dyn FnMut(Use)) {
        let below = Below::new(self.root.path(), bounds);
        let counts = |file: &Path, size| self.filters.judge_file(below.relative(file), size, &below) == Verdict::Counts;
        let (mut folders, mut entered) = (Vec::from_iter(below.is_within_reach(top).then(|| top.to_owned())), 0);
        while let Some(folder) = folders.pop().filter(|_| entered < MAX_FOLDERS) {
            let is_ours_to_read =
                below.metadata(&folder).is_some_and(|it| it.is_dir() && Some(it.dev()) == below.device);
            if !is_ours_to_read
                || !bounds.may_watch(&folder, true)
                || below.is_closed(&folder)
                || !counts(&folder.join("file"), None)
            {
                continue;
            }
            enter(&folder);
            entered += 1;
            for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
                let file = entry.path();
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push(file);
                } else if let Some(it) = below.plain_file(&file).filter(|it| counts(&file, Some(it.size()))) {
                    found(Use { size_bytes: it.size(), at: Timestamp(it.mtime()), file });
                }
            }
        }
        self.is_too_large |= entered == MAX_FOLDERS;
    }

    /// The uses that count, among a few seconds' notices from below the root. A file counts once.
    pub fn judge(&mut self, notices: &[&Notice], bounds: &Bounds) -> Vec<Use> {
        let below = Below::new(self.root.path(), bounds);
        let (mut events, mut files) = (Vec::new(), Vec::new());
        for Notice { path, happened, at } in notices {
            let Some(metadata) = below.plain_file(path).filter(|_| *happened != Happened::Went) else { continue };
            events.push(Event {
                time: Timestamp(Moment::from(*at).seconds()),
                action: if *happened == Happened::Read { Action::Read } else { Action::Write },
                path: below.relative(path).to_vec(),
                size_bytes: Some(metadata.size()),
                // The kernel does not say who it was. As one program, a backup or `grep -r` still shows as a sweep.
                process: Some(Process { pid: 0, program: Vec::new() }),
            });
            files.push((path, metadata.size()));
        }
        self.filters.foresee(&events, &below);
        let counted =
            events.iter().zip(files).filter(|(event, _)| self.filters.judge_in(event, &below) == Verdict::Counts);
        let mut uses: Vec<Use> =
            counted.map(|(event, (file, size_bytes))| Use { file: file.clone(), size_bytes, at: event.time }).collect();
        uses.sort_by(|one, other| one.file.cmp(&other.file));
        uses.dedup_by(|one, other| one.file == other.file);
        uses.retain(|used| below.is_within_reach(&used.file));
        uses
    }
}

/// Whether a folder is a device's state folder or a server's data folder.
pub(super) fn is_own_data(folder: &Path) -> bool {
    OWN_DATA.iter().any(|names| names.iter().all(|name| fs::symlink_metadata(folder.join(name)).is_ok()))
}

impl<'a> Below<'a> {
    fn new(root: &'a Path, bounds: &'a Bounds) -> Self {
        let below = Self { root, device: None, bounds };
        Self { device: below.metadata(root).map(|it| it.dev()), ..below }
    }

    fn relative<'p>(&self, file: &'p Path) -> &'p [u8] {
        file.strip_prefix(self.root).unwrap_or(file).as_os_str().as_bytes()
    }

    fn absolute(&self, file: &[u8]) -> PathBuf {
        self.root.join(OsStr::from_bytes(file))
    }

    fn metadata(&self, file: &Path) -> Option<Metadata> {
        (!self.bounds.is_ours(file)).then(|| fs::symlink_metadata(file).ok())?
    }

    /// Programs keep their log-ins in hidden folders, under more names than a list could hold. The data of a server or
    /// another device holds secrets too, and may change with each upload.
    fn is_closed(&self, folder: &Path) -> bool {
        let is_hidden = folder != self.root && folder.file_name().is_some_and(|name| name.as_bytes().starts_with(b"."));
        is_hidden || self.bounds.is_ours(folder) || is_own_data(folder)
    }

    fn is_within_reach(&self, path: &Path) -> bool {
        let mut folders = path.ancestors().skip(1).take_while(|above| above.starts_with(self.root));
        folders.all(|it| !self.is_closed(it) && self.metadata(it).is_none_or(|it| Some(it.dev()) == self.device))
    }

    fn plain_file(&self, file: &Path) -> Option<Metadata> {
        self.metadata(file).filter(|it| it.is_file() && self.bounds.may_watch(file, false))
    }
}

impl Surroundings for Below<'_> {
    fn exists(&self, path: &[u8]) -> bool {
        self.metadata(&self.absolute(path)).is_some()
    }

    fn files_in(&self, folder: &[u8]) -> Option<u64> {
        let entries = fs::read_dir(self.absolute(folder)).ok()?.flatten();
        Some(entries.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_dir())).count() as u64)
    }

    fn ancestors(&self, _: u32) -> Vec<Vec<u8>> {
        Vec::new()
    }

    fn mode_and_owner(&self, path: &[u8]) -> Option<(u32, u32)> {
        self.metadata(&self.absolute(path)).map(|it| (it.mode(), it.uid()))
    }
}
