//! `hoard-analyzer stats`: the studies of a trace, as tables, as JSON or as a page of figures.

use std::path::PathBuf;

use clap::Args;
use hoard_analyzer::report;
use hoard_analyzer::stats::{Studies, Survey};
use serde::Serialize;

use super::config::Config;
use super::input::{self, Tally};
use super::table;

pub const EXAMPLES: &str = "\
Examples:
  See which programs open the most files, and what the filters remove:
    hoard-analyzer stats trace.1 trace

  Try your own rules on a build, and draw the figures:
    strace -f -ttt -o build.strace make
    hoard-analyzer stats build.strace --config config.toml --report build.html";

#[derive(Args)]
pub struct Arguments {
    /// Traces of any format; plain, gzip or zstd. Several are studied as one, in order
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    #[command(flatten)]
    config: Config,

    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,

    /// Also write the figures, as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

#[derive(Serialize)]
struct Output {
    #[serde(flatten)]
    tally: Tally,
    #[serde(flatten)]
    studies: Studies,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<String> {
    let mut survey = Survey::new(arguments.config.filters()?);
    let tally = input::read(&arguments.traces, |event| Ok(survey.feed(event)?))?;
    let output = Output { tally, studies: survey.finish()? };
    if let Some(path) = &arguments.report {
        report::write(path, &output.studies, &[])?;
    }
    if arguments.json {
        return Ok(serde_json::to_string_pretty(&output)? + "\n");
    }
    let Output { tally: Tally { records, unreadable }, studies } = output;
    let mut text = format!("Records: {records} read, {unreadable} unreadable.\n{}\n", studies.summary());
    for study in studies.tables() {
        text += &format!("\n{}\n{}", study.title, table::render(study.headings, study.rows));
    }
    Ok(text)
}
