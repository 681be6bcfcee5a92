//! `m-mem published`

use super::{say, say_json};
use crate::control::Client;
use crate::control::messages::Request;
use crate::paths::printable;
use crate::publish::{Condition, Listing, Role};
use crate::state::State;

/// List what this device has published or imported, and why
#[derive(clap::Args)]
#[command(after_help = "Example:\n  m-mem published --json")]
pub struct Published {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Published {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let listing: Listing = Client(state).ask(&Request::Published)?;
        if self.json {
            return say_json(&listing);
        } else if listing.files.is_empty() && listing.watched.is_empty() {
            return say("Nothing is published. Try `m-mem publish FILE` or `m-mem watch DIR`.");
        }
        listing.watched.iter().try_for_each(|folder| say(format!("Watching {}", printable(folder))))?;
        for file in &listing.files {
            let state = describe(file.state, file.role);
            say(format!("{}\n  {}\n  {}; {state}", printable(&file.path), file.uri, printable(&file.why)))?;
        }
        listing.problems.iter().try_for_each(|problem| say(format!("Problem: {}", printable(problem))))
    }
}

fn describe(condition: Condition, role: Role) -> &'static str {
    match condition {
        Condition::InStep => "in step",
        Condition::Busy => "being written",
        Condition::Away => "its folder is away, and it catches up when that is back",
        Condition::OriginalDeleted => "deleted here",
        Condition::CopyDeleted if role == Role::Imported => "no longer published, so edits stay here",
        Condition::CopyDeleted => "deleted in the mount, and published again at its next change",
        Condition::Failing => "not in step; see the problem below",
    }
}
