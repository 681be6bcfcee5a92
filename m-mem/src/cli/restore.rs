//! `m-mem restore`

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::bail;
use chrono::{DateTime, Local, NaiveDateTime};
use ubidata_protocol::{Moment, Version};

use super::progress::{self, Measure};
use super::{counted, say};
use crate::control::Client;
use crate::control::messages::{Request, Restoration, When};
use crate::state::State;

const EXAMPLES: &str = "Examples:
  m-mem restore thesis                     what was last deleted at or under thesis
  m-mem restore notes.txt                  the version before this one
  m-mem restore notes.txt --version 5e11c0ffee000042
  m-mem restore thesis --as-of '2026-12-20 18:00'";

/// Bring back a version, a deleted file or a whole folder. What it replaces stays in history
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Restore {
    path: PathBuf,
    /// A version that `m-mem history` listed
    #[arg(long, value_name = "V", conflicts_with = "as_of")]
    version: Option<Version>,
    /// As it was at a time, or so long ago, such as 2h. Files made since then stay
    #[arg(long, value_name = "TIME", value_parser = time)]
    as_of: Option<Moment>,
}

fn time(text: &str) -> Result<Moment, &'static str> {
    let ago = || SystemTime::now().checked_sub(humantime::parse_duration(text.trim_end_matches(" ago")).ok()?);
    let exact = || DateTime::parse_from_rfc3339(text).ok().map(SystemTime::from);
    let local = || {
        let completed = ["", ":00", " 00:00:00"].map(|rest| format!("{}{rest}", text.replace('T', " ")));
        let naive = completed.iter().find_map(|text| NaiveDateTime::parse_from_str(text, "%Y-%m-%d %H:%M:%S").ok())?;
        naive.and_local_timezone(Local).earliest().map(SystemTime::from)
    };
    let time = ago().or_else(exact).or_else(local).map(Moment::from);
    let time = time.ok_or("write a time such as '2026-12-20 18:00', or how long ago, such as 2h")?;
    // `history` shows whole seconds, so a time copied from it means the end of that second.
    Ok(if time.nanos() == 0 { Moment::new(time.seconds(), u32::MAX) } else { time })
}

impl Restore {
    pub fn run(self, state: &State) -> anyhow::Result<()> {
        let when = self.version.map(When::Version).or(self.as_of.map(When::AsOf)).unwrap_or(When::Last);
        let Restoration { files, folders, obstructed } =
            progress::ask(state, &Request::Restore(Client::path(&self.path)?, when), Measure::Changes)?;
        say(format!("Restored {} and {}.", counted(files, "file"), counted(folders, "folder")))?;
        if let Some(first) = obstructed.first() {
            let count = counted(obstructed.len() as u64, "path");
            bail!(
                "left {count}, such as {first}: what is there now is open, unsent, of another kind, or part of a database in another state; move it away and try again"
            );
        }
        Ok(())
    }
}
