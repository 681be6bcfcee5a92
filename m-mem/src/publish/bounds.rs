//! What is never published: the mount and our own state at all, and keys and credentials unless they are named by hand.

use std::path::{Path, PathBuf};

use anyhow::bail;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use ubidata_delta::Source;

use crate::paths::shown;

const NEVER: &str = include_str!("never.txt");
/// What a private key in PEM, OpenSSH, PGP, PuTTY or age form has near its start.
const KEY_MARKS: [&str; 4] = ["PRIVATE KEY-----", "PRIVATE KEY BLOCK-----", "PuTTY-User-Key-File", "AGE-SECRET-KEY-"];
const SNIFFED_BYTES: u64 = 16 << 10;

pub struct Bounds {
    pub(super) mount: PathBuf,
    state: PathBuf,
    never: Gitignore,
}

impl Bounds {
    pub fn new(mount: PathBuf, state: PathBuf) -> anyhow::Result<Self> {
        let mut never = GitignoreBuilder::new("/");
        never.case_insensitive(true)?;
        NEVER.lines().try_for_each(|line| never.add_line(None, line).map(drop))?;
        Ok(Self { mount, state, never: never.build()? })
    }

    /// By its path alone, so that asking touches nothing.
    pub(super) fn is_ours(&self, path: &Path) -> bool {
        path.starts_with(&self.mount) || path.starts_with(&self.state)
    }

    pub(super) fn refuse_state(&self, path: &Path) -> anyhow::Result<()> {
        if path.starts_with(&self.state) {
            bail!("{} is in UbiData's own state folder; name a path outside it", shown(path));
        }
        Ok(())
    }

    pub(super) fn may_watch(&self, path: &Path, is_folder: bool) -> bool {
        !self.is_ours(path) && !self.never.matched_path_or_any_parents(path, is_folder).is_ignore()
    }
}

pub(super) fn holds_private_key(file: &dyn Source) -> std::io::Result<bool> {
    let mut start = vec![0; file.size().min(SNIFFED_BYTES) as usize];
    file.read_at(0, &mut start)?;
    let start = String::from_utf8_lossy(&start);
    Ok(KEY_MARKS.iter().any(|mark| start.contains(mark)))
}
