//! `m-mem resolve`. It replaces or deletes only what the server has, so all of that stays in history.

use std::ffi::OsStr;
use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ubidata_protocol::{COMPANION_SUFFIXES, RawText};

use super::say;
use crate::control::Client;
use crate::control::messages::{Conflict, FileState, Listed, MAX_MERGED_BYTES, Request, Status};
use crate::replica::IncidentKind;
use crate::state::State;

const SQLITE_HEADER: &[u8; 16] = b"SQLite format 3\0";

/// Close a conflict. With no option, it says what the choices are
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  m-mem resolve notes.txt --keep mine\n  m-mem resolve notes.txt --merge")]
pub struct Resolve {
    /// The file, or its conflict copy
    path: PathBuf,
    /// Whose version to keep under the file's name
    #[arg(long, value_enum, conflicts_with = "merge")]
    keep: Option<Keep>,
    /// Merge two texts, if they changed different lines
    #[arg(long)]
    merge: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Keep {
    /// This device's. On a device that made neither, the one that has the name
    Mine,
    Theirs,
    /// Leave the files as they are
    Both,
}

/// The two sides of a conflict, in the mount.
struct Sides<'a> {
    state: &'a State,
    conflict: &'a Conflict,
    original: PathBuf,
    copy: PathBuf,
}

impl Resolve {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let root = PathBuf::from(Client(state).ask::<Status>(&Request::Status)?.mount);
        let full = |path: &RawText| root.join(OsStr::from_bytes(&path.0));
        let (conflicts, path): (Vec<Conflict>, _) =
            (Client(state).ask(&Request::Conflicts)?, crate::paths::resolve(&self.path)?);
        let (beside, notices): (Vec<_>, Vec<_>) = conflicts
            .iter()
            .filter(|conflict| full(&conflict.raw_path) == path || full(&conflict.raw_wanted) == path)
            .partition(|conflict| conflict.kind == IncidentKind::KeptBeside);
        let dismiss = |conflict: &&Conflict| Client(state).ask::<()>(&Request::Dismiss(conflict.id));

        match (&beside[..], self.keep) {
            ([], _) if notices.is_empty() => {
                bail!("{} has no open conflict; `m-mem conflicts` lists them", path.display())
            }
            (_, Some(Keep::Both)) => {}
            ([], None) if !self.merge => {}
            ([], _) => bail!(
                "there is only one version of {}; move or delete it as you like, or use --keep both",
                path.display()
            ),
            ([conflict], keep) => {
                // The folder may have been renamed since.
                let copy = full(&conflict.raw_path);
                let original = match full(&conflict.raw_wanted) {
                    wanted if wanted.exists() => wanted,
                    wanted => copy.with_file_name(wanted.file_name().unwrap_or_default()),
                };
                Sides { state, conflict, original, copy }.resolve(keep, self.merge)?;
            }
            _ => bail!("{} has several conflict copies; name one of them", path.display()),
        }
        beside.iter().chain(&notices).try_for_each(dismiss)?;
        say("Resolved.")
    }
}

impl Sides<'_> {
    fn resolve(&self, keep: Option<Keep>, merge: bool) -> anyhow::Result<()> {
        if [&self.original, &self.copy].iter().any(|side| side.symlink_metadata().is_ok_and(|side| side.is_dir())) {
            bail!("one side is a folder; move what you want by hand, then use --keep both");
        }
        if let Some(missing) = [&self.original, &self.copy].iter().find(|side| side.symlink_metadata().is_err()) {
            bail!("{} is gone; rename the other as you like, or use --keep both", missing.display());
        } else if keep.is_some() || merge {
            self.require_sent()?;
        }
        match keep {
            Some(keep) if (keep == Keep::Mine) == self.conflict.own => self.promote_copy(),
            Some(_) => self.remove_copy(),
            None if merge => {
                let merged = self.merged().context("cannot merge; edit one by hand, then use --keep")?;
                let mut file = fs::File::create(&self.copy)?;
                file.write_all(merged.as_bytes()).and_then(|()| file.sync_all())?;
                Ok(fs::rename(&self.copy, &self.original)?)
            }
            None => {
                let offer = if self.merged().is_ok() { ", or --merge: the two changed different lines" } else { "" };
                bail!("{} Choose --keep mine, --keep theirs or --keep both{offer}", self.conflict.message)
            }
        }
    }

    fn require_sent(&self) -> anyhow::Result<()> {
        let suffixes = [""].iter().chain(self.companions());
        let paths = suffixes.flat_map(|suffix| [&self.original, &self.copy].map(|side| suffixed(side, suffix)));
        for path in paths.filter(|path| path.is_file() && !path.is_symlink()) {
            let listed: Vec<Listed> = Client(self.state).ask(&Request::List(Client::path(&path)?))?;
            if listed.iter().any(|file| matches!(file.state, FileState::Pending)) {
                let synced = Client(self.state).ask::<()>(&Request::Sync { timeout: None });
                return synced
                    .with_context(|| format!("{} has changes that must reach the server first", path.display()));
            }
        }
        Ok(())
    }

    /// None, unless it is a database: `trip-journal` may well be a file in its own right.
    fn companions(&self) -> &'static [&'static str] {
        let is_database = |side: &&PathBuf| {
            let mut header = [0; SQLITE_HEADER.len()];
            fs::File::open(side).and_then(|mut file| file.read_exact(&mut header)).is_ok() && header == *SQLITE_HEADER
        };
        let is_paired = COMPANION_SUFFIXES.iter().any(|suffix| suffixed(&self.copy, suffix).exists());
        if is_paired || [&self.original, &self.copy].iter().any(is_database) { &COMPANION_SUFFIXES } else { &[] }
    }

    fn remove_copy(&self) -> anyhow::Result<()> {
        let mut suffixes = [""].iter().chain(self.companions());
        let removed = suffixes.try_for_each(|suffix| unless_missing(fs::remove_file(suffixed(&self.copy, suffix))));
        removed.with_context(|| format!("cannot delete {}", self.copy.display()))
    }

    /// A database's journal must never stay beside another database.
    fn promote_copy(&self) -> anyhow::Result<()> {
        let context = || format!("cannot put {} in place", self.copy.display());
        let companions = self.companions();
        for suffix in companions {
            unless_missing(fs::remove_file(suffixed(&self.original, suffix))).with_context(context)?;
        }
        fs::rename(&self.copy, &self.original).with_context(context)?;
        companions.iter().try_for_each(|suffix| {
            unless_missing(fs::rename(suffixed(&self.copy, suffix), suffixed(&self.original, suffix)))
                .with_context(context)
        })
    }

    fn merged(&self) -> anyhow::Result<String> {
        let (first, second) = (read_text(&self.original)?, read_text(&self.copy)?);
        let base: String = Client(self.state).ask(&Request::MergeBase(self.conflict.id))?;
        diffy::merge(&base, &first, &second).ok().context("both changed the same lines")
    }
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let context = || format!("cannot read {}", path.display());
    if fs::metadata(path).with_context(context)?.len() > MAX_MERGED_BYTES {
        bail!("it is too large to merge");
    }
    String::from_utf8(fs::read(path).with_context(context)?)
        .ok()
        .filter(|text| !text.contains('\0'))
        .context("it is not text")
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

fn unless_missing(outcome: std::io::Result<()>) -> std::io::Result<()> {
    outcome.or_else(|error| {
        if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) { Ok(()) } else { Err(error) }
    })
}
