//! `m-mem status`

use bytesize::ByteSize;

use super::{counted, say, say_json};
use crate::control::Client;
use crate::control::messages::{self, Request};
use crate::paths::printable;
use crate::state::State;

const MISSES_SHOWN: usize = 10;

/// Show the connection, the changes that wait, and the hoard
#[derive(clap::Args)]
#[command(after_help = "Example:\n  m-mem status --json")]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let status: messages::Status = Client(state).ask(&Request::Status)?;
        if self.json {
            return say_json(&status);
        }
        let row = |label: &str, text: String| say(format!("{label:<10} {}", printable(text)));
        row("Mount", format!("{} ({} on {})", status.mount, status.user, status.device))?;
        row(
            "Server",
            match (status.connected, status.problem) {
                (true, None) => format!("connected to {}", status.server),
                (true, Some(problem)) => format!("connected to {}, but {problem}", status.server),
                (false, None) => format!("connecting to {}", status.server),
                (false, Some(problem)) => format!("offline: {problem}"),
            },
        )?;
        row(
            "Changes",
            match status.pending {
                0 => "all on the server".into(),
                pending => format!("{} waiting", counted(pending, "change")),
            },
        )?;
        for file in status.stuck {
            row("Stuck", format!("{}: {}", file.path, file.reason))?;
        }
        if status.conflicts > 0 {
            row("Conflicts", format!("{}; run `m-mem conflicts`", status.conflicts))?;
        }
        row("Hoard", format!("{} of {}", ByteSize(status.hoard_bytes), ByteSize(status.budget_bytes)))?;
        let readiness = match status.to_fetch_bytes {
            0 => "to go offline: all that was chosen is here".into(),
            bytes => {
                format!("{}%: {} still to fetch; `m-mem hoard` waits for it", status.ready_percent, ByteSize(bytes))
            }
        };
        row("Ready", readiness)?;
        status.misses.iter().take(MISSES_SHOWN).try_for_each(|path| row("Missed", path.clone()))?;
        match status.misses.len().saturating_sub(MISSES_SHOWN) {
            0 => Ok(()),
            more => row("Missed", format!("and {more} more; --json lists them")),
        }
    }
}
