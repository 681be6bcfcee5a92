//! All that devices must agree on about a tree, in a form that compares and prints briefly.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ubidata_delta::ChunkHash;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Entry {
    File { mode: u32, modified: SystemTime, size_bytes: usize, hash: ChunkHash },
    Folder { mode: u32 },
    Symlink { target: PathBuf },
    Special,
}

/// Entries by their path from the root.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Snapshot(pub BTreeMap<PathBuf, Entry>);

impl Snapshot {
    pub fn of(root: &Path) -> Self {
        let mut entries = BTreeMap::new();
        let mut folders = vec![root.to_owned()];
        while let Some(folder) = folders.pop() {
            for child in fs::read_dir(&folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display())) {
                let path = child.unwrap().path();
                let entry = entry(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
                if matches!(entry, Entry::Folder { .. }) {
                    folders.push(path.clone());
                }
                entries.insert(path.strip_prefix(root).unwrap().to_owned(), entry);
            }
        }
        Self(entries)
    }

    pub fn paths(&self) -> Vec<String> {
        self.0.keys().map(|path| path.display().to_string()).collect()
    }

    /// Names the first path that differs, where `assert_eq` would print both trees.
    #[track_caller]
    pub fn assert_same(&self, other: &Self) {
        for path in self.0.keys().chain(other.0.keys()) {
            assert_eq!(self.0.get(path), other.0.get(path), "the trees differ at {}", path.display());
        }
    }
}

fn entry(path: &Path) -> io::Result<Entry> {
    let metadata = fs::symlink_metadata(path)?;
    let mode = metadata.mode() & 0o7777;
    Ok(if metadata.is_file() {
        let content = fs::read(path)?;
        Entry::File { mode, modified: metadata.modified()?, size_bytes: content.len(), hash: ChunkHash::of(&content) }
    } else if metadata.is_dir() {
        Entry::Folder { mode }
    } else if metadata.is_symlink() {
        Entry::Symlink { target: fs::read_link(path)? }
    } else {
        Entry::Special
    })
}
