//! `m-mem programs`

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};

use anyhow::Context;
use serde::Serialize;
use ubidata_filters::{Filters, Verdict};
use ubidata_traces::{Action, Reader, Record, Recorder};

use super::{say, say_json};
use crate::config::Config;
use crate::control::Client;
use crate::paths::printable;
use crate::state::State;

const SHOWN: usize = 20;

/// Show which programs open the most files, or stop one from counting as use
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  m-mem programs\n  m-mem programs --filter my-backup")]
pub struct Programs {
    /// Add this program, or a glob of names, to the filters in config.toml
    #[arg(long, value_name = "PROGRAM", conflicts_with = "json")]
    filter: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Program {
    program: String,
    files: usize,
    opens: u64,
    /// The opens that pass today's filters.
    counted: u64,
}

impl Programs {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        if let Some(program) = &self.filter {
            Config::filter_program(&state.config(), program)?;
        }
        // This also writes out the latest events.
        Client(state).reload_settings()?;
        if let Some(program) = &self.filter {
            return say(format!(
                "What {} opens no longer counts as use. To undo that, edit {}.",
                printable(program),
                state.config().display()
            ));
        }
        let programs = busiest(state)?;
        if self.json {
            return say_json(&programs);
        }
        say(format!("{:>8} {:>8} {:>8}  program", "files", "opens", "counted"))?;
        programs
            .iter()
            .try_for_each(|row| say(format!("{:>8} {:>8} {:>8}  {}", row.files, row.opens, row.counted, row.program)))
    }
}

fn busiest(state: &State) -> anyhow::Result<Vec<Program>> {
    let (mut filters, hasher) = (Filters::new(&Config::read(&state.config())?.filters), RandomState::new());
    let mut programs: HashMap<Vec<u8>, (Program, HashSet<u64>)> = HashMap::new();
    for path in [Recorder::older_path(&state.trace()), state.trace()] {
        let Ok(file) = File::open(&path) else { continue };
        for record in Reader::new(file).with_context(|| format!("cannot read {}", path.display()))? {
            let Record::Event(event) = record? else { continue };
            let counts = filters.judge(&event) == Verdict::Counts;
            if let (Action::Read | Action::Write, Some(process)) = (&event.action, event.process) {
                let (row, files) = programs.entry(process.program).or_default();
                files.insert(hasher.hash_one(&event.path));
                (row.opens, row.counted) = (row.opens + 1, row.counted + u64::from(counts));
            }
        }
    }
    let rows = programs.into_iter().map(|(name, (row, files))| Program {
        program: printable(name),
        files: files.len(),
        ..row
    });
    let mut rows: Vec<Program> = rows.collect();
    rows.sort_by(|one, other| (other.files, &one.program).cmp(&(one.files, &other.program)));
    rows.truncate(SHOWN);
    Ok(rows)
}
