//! Reads the traces named on the command line as one, with a progress bar and a warning for what is unreadable.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use ubidata_traces::{Event, Reader, Record};

/// Of each trace. Enough to see the pattern; the rest are counted.
const MAX_UNREADABLE_SHOWN: u64 = 10;

#[derive(Default, Serialize)]
pub struct Tally {
    /// The unreadable ones included.
    pub records: u64,
    pub unreadable: u64,
}

pub fn read(traces: &[PathBuf], mut on_event: impl FnMut(&Event) -> anyhow::Result<()>) -> anyhow::Result<Tally> {
    // A mistyped last name should not cost the time it takes to read the others.
    let mut total_bytes = 0;
    for path in traces {
        total_bytes += path.metadata().with_context(|| format!("cannot open {path:?}; check the path"))?.len();
    }
    let style = ProgressStyle::with_template("reading {wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    let progress = ProgressBar::new(total_bytes).with_style(style).with_finish(ProgressFinish::AndClear);
    let mut total = Tally::default();
    for path in traces {
        let tally = read_one(path, &progress, &mut on_event).with_context(|| format!("cannot read {path:?}"))?;
        total.records += tally.records;
        total.unreadable += tally.unreadable;
    }
    Ok(total)
}

fn read_one(
    path: &Path,
    progress: &ProgressBar,
    on_event: &mut impl FnMut(&Event) -> anyhow::Result<()>,
) -> anyhow::Result<Tally> {
    ensure!(!path.is_dir(), "it is a folder; name the trace files inside it");
    // The path is printed with `{:?}`, which escapes anything that could drive a terminal.
    let warn = |warning: String| progress.suspend(|| eprintln!("warning: {path:?}: {warning}"));
    let mut tally = Tally::default();
    let mut reader = Reader::new(progress.wrap_read(File::open(path)?))?;
    for record in &mut reader {
        tally.records += 1;
        match record? {
            Record::Event(event) => on_event(&event)?,
            Record::Unreadable(unreadable) => {
                tally.unreadable += 1;
                if tally.unreadable <= MAX_UNREADABLE_SHOWN {
                    warn(unreadable.to_string());
                }
            }
        }
    }
    tally.records += reader.passed_over();
    if tally.records == 0 {
        warn("it holds no records".to_owned());
    } else if tally.unreadable == tally.records {
        anyhow::bail!("none of its records is readable; check that it is a trace, and that it is whole");
    } else if tally.unreadable > MAX_UNREADABLE_SHOWN {
        warn(format!("{} more records are unreadable", tally.unreadable - MAX_UNREADABLE_SHOWN));
    }
    Ok(tally)
}
