//! `m-mem status`

use bytesize::ByteSize;

use super::{counted, say, say_json};
use crate::control::Client;
use crate::control::messages::{self, Request};
use crate::paths::printable;
use crate::state::State;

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
        let to_fetch =
            (status.to_fetch_bytes > 0).then(|| format!(", {} still to fetch", ByteSize(status.to_fetch_bytes)));
        row(
            "Hoard",
            format!(
                "{} of {}{}",
                ByteSize(status.hoard_bytes),
                ByteSize(status.budget_bytes),
                to_fetch.unwrap_or_default()
            ),
        )
    }
}
