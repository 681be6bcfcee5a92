//! `m-mem conflicts`

use super::{local_time, say, say_json};
use crate::control::Client;
use crate::control::messages::{Conflict, Request};
use crate::state::State;

/// List the changes that clashed with another device's, and what became of them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  m-mem conflicts")]
pub struct Conflicts {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Conflicts {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let conflicts: Vec<Conflict> = Client(state).ask(&Request::Conflicts)?;
        if self.json {
            return say_json(&conflicts);
        }
        conflicts
            .iter()
            .try_for_each(|conflict| say(format!("{}  {}", local_time(&conflict.time), conflict.message)))?;
        say(if conflicts.is_empty() { "No conflicts." } else { "Close each with `m-mem resolve PATH`." })
    }
}
