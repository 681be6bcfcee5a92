//! `m-mem hoard`

use anyhow::bail;
use bytesize::ByteSize;

use super::progress::{self, Measure};
use super::{counted, say};
use crate::control::Client;
use crate::control::messages::{Request, Status};
use crate::hoard::Report;
use crate::state::State;

pub fn run(state: &State) -> anyhow::Result<()> {
    let report: Report = progress::ask(state, &Request::Hoard, Measure::Bytes)?;
    let status: Status = Client(state).ask(&Request::Status)?;
    let (used, budget, fetched) =
        (ByteSize(status.hoard_bytes), ByteSize(status.budget_bytes), ByteSize(report.fetched_bytes));
    say(format!(
        "{} hoarded; {used} of {budget} in use; fetched {fetched}.",
        counted(report.files - report.missing, "file")
    ))?;
    if report.pinned_bytes > status.budget_bytes {
        eprintln!(
            "Pins alone take {}, more than the budget. Unpin some, or raise --budget.",
            ByteSize(report.pinned_bytes)
        );
    }
    if report.missing > 0 {
        bail!("the server could not supply {}; ask its admin to check the store", counted(report.missing, "file"));
    }
    Ok(())
}
