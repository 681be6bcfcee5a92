//! `m-mem watch` and `m-mem unwatch`

use std::path::{Path, PathBuf};

use bytesize::ByteSize;

use super::{counted, say};
use crate::control::Client;
use crate::control::messages::Request;
use crate::paths::printable;
use crate::publish::{Candidate, Listing, Role};
use crate::state::State;

/// Publish the files that are in use in a folder outside the mount, and retire them when they no longer are
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  m-mem watch ~/Documents --dry-run\n  m-mem watch ~/Documents")]
pub struct Watch {
    dir: PathBuf,
    /// Only show what it would take now
    #[arg(long)]
    dry_run: bool,
}

impl Watch {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let folder = Client::path(&self.dir)?;
        if self.dry_run {
            let files: Vec<Candidate> = Client(state).ask(&Request::PreviewWatch(folder))?;
            files.iter().try_for_each(|file| {
                say(format!("{:>10}  {}", ByteSize(file.bytes).to_string(), printable(&file.path)))
            })?;
            let bytes = ByteSize(files.iter().map(|file| file.bytes).sum());
            return say(format!("Would publish {} ({bytes}).", counted(files.len() as u64, "file")));
        }
        Client(state).ask::<()>(&Request::Watch(folder))?;
        let listing: Listing = Client(state).ask(&Request::Published)?;
        listing.problems.iter().for_each(|problem| eprintln!("{}", printable(problem)));
        let files = listing.files.iter().filter(|file| file.role == Role::Watched).count() as u64;
        say(format!(
            "Watching. Published from watched folders: {}; `m-mem published` lists them.",
            counted(files, "file")
        ))
    }
}

pub fn unwatch(state: &State, folder: &Path) -> anyhow::Result<()> {
    Client(state).ask::<()>(&Request::Unwatch(Client::path(folder)?))?;
    say("No longer watched. Its files are retired, and stay as they are.")
}
