//! `hoard-analyzer replay`: scores each policy at each capacity, as a table or as JSON.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use hoard_analyzer::{Capacity, CapacityError, Parameters, Policy, Replay, Score, Totals};
use indicatif::{ProgressBar, ProgressFinish, ProgressIterator, ProgressStyle};
use serde::Serialize;
use ubidata_filters::Filters;

use super::input::{self, Tally};
use super::table::{self, percent};

pub const EXAMPLES: &str = "\
Examples:
  Compare the policies on a mount's trace, older file first:
    hoard-analyzer replay trace.1 trace --policy lru,opt,hp --capacity 100,1GiB

  Score a file of one key a line, for a script:
    hoard-analyzer replay keys.gz --policy hp --capacity 50,200 --no-filters --json";

#[derive(Args)]
pub struct Arguments {
    /// Traces recorded by m-mem, or of one key a line; plain, gzip or zstd. Several are replayed as one, in order
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    /// Policies to compare, separated by commas
    #[arg(long, required = true, value_delimiter = ',', ignore_case = true)]
    policy: Vec<PolicyName>,

    /// Hoard sizes, separated by commas: a number of files (100) or a size (500MB, 2GiB)
    #[arg(long, required = true, value_delimiter = ',', value_parser = TypedCapacity::parse)]
    capacity: Vec<TypedCapacity>,

    /// How to score
    #[arg(long, default_value = "cache")]
    mode: Mode,

    /// Count every access, also those of search tools and those to caches and temporary files
    #[arg(long)]
    no_filters: bool,

    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Mode {
    /// Start empty, admit the file at every miss, and evict by the policy
    Cache,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    /// Evict the file used least recently
    Lru,
    /// Evict the file needed last; it knows the future, and for a number of files no policy does better
    Opt,
    /// Hybrid priority, which weighs recency, frequency and active period
    Hp,
}

impl PolicyName {
    fn policy(self) -> Policy {
        match self {
            Self::Lru => Policy::LeastRecent,
            Self::Opt => Policy::Optimal,
            Self::Hp => Policy::HybridPriority(Parameters::default()),
        }
    }

    fn text(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

/// Results name a capacity as it was typed.
#[derive(Clone)]
struct TypedCapacity {
    text: String,
    value: Capacity,
}

impl TypedCapacity {
    fn parse(text: &str) -> Result<Self, CapacityError> {
        Ok(Self { text: text.trim().to_owned(), value: text.parse()? })
    }
}

#[derive(Serialize)]
struct Report {
    mode: Mode,
    #[serde(flatten)]
    tally: Tally,
    #[serde(flatten)]
    totals: Totals,
    results: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    policy: String,
    capacity: String,
    #[serde(flatten)]
    score: Score,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<String> {
    let report = score(arguments)?;
    let Totals { references, without_size, .. } = report.totals;
    if without_size > 0 && arguments.capacity.iter().any(|capacity| matches!(capacity.value, Capacity::Bytes(_))) {
        eprintln!(
            "warning: {without_size} of {references} references have no size and count as one byte each; \
             a number of files, such as --capacity 100, needs no sizes"
        );
    }
    Ok(if arguments.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_text() })
}

fn score(arguments: &Arguments) -> anyhow::Result<Report> {
    let asked: Vec<(PolicyName, &TypedCapacity)> =
        arguments.policy.iter().flat_map(|&name| arguments.capacity.iter().map(move |size| (name, size))).collect();
    let runs: Vec<_> = asked.iter().map(|(name, capacity)| (name.policy(), capacity.value)).collect();
    let mut replay = Replay::new(&runs, (!arguments.no_filters).then(Filters::defaults));
    let tally = input::read(&arguments.traces, |event| Ok(replay.feed(event)?))?;
    let totals = replay.totals();

    let style = ProgressStyle::with_template("scoring {wide_bar} {pos}/{len}")?;
    let progress = ProgressBar::new(runs.len() as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    progress.tick();
    let results = (replay.finish().progress_with(progress).zip(asked))
        .map(|(score, (name, capacity))| Row { policy: name.text(), capacity: capacity.text.clone(), score })
        .collect();
    Ok(Report { mode: arguments.mode, tally, totals, results })
}

impl Report {
    fn to_text(&self) -> String {
        let has_sizes = self.totals.without_size < self.totals.references;
        let rows = self.results.iter().map(|Row { policy, capacity, score }| {
            [
                policy.clone(),
                capacity.clone(),
                score.references.to_string(),
                score.hits.to_string(),
                percent(score.hits, score.references),
                percent(score.hit_bytes, if has_sizes { score.referenced_bytes } else { 0 }),
            ]
        });
        let headings = ["policy", "capacity", "references", "hits", "hit ratio", "byte hit ratio"];
        format!(
            "{}\nRecords: {} read, {} unreadable, {} filtered out.\n",
            table::render(headings, rows.collect()),
            self.tally.records,
            self.tally.unreadable,
            self.totals.filtered
        )
    }
}
