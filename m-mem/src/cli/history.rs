//! `m-mem history`

use std::path::PathBuf;

use bytesize::ByteSize;

use super::{local_time, say, say_json};
use crate::control::Client;
use crate::control::messages::{PastVersion, Request};
use crate::state::State;

/// List a file's versions, newest first. The file may have been deleted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  m-mem history ~/UbiData/notes.txt")]
pub struct History {
    path: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl History {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let versions: Vec<PastVersion> = Client(state).ask(&Request::History(Client::path(&self.path)?))?;
        if self.json {
            return say_json(&versions);
        }
        versions.iter().try_for_each(|PastVersion { version, time, device, size, current }| {
            let (size, current) = (ByteSize(*size).to_string(), if *current { "  (current)" } else { "" });
            say(format!("{version}  {}  {size:>10}  {device}{current}", local_time(time)))
        })
    }
}
