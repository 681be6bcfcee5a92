//! `m-mem check`

use std::sync::Arc;

use anyhow::{Context, bail};
use parking_lot::Mutex;

use super::{counted, progress, say};
use crate::audit::{self, Checked};
use crate::control::Client;
use crate::control::messages::Request;
use crate::host::SystemHost;
use crate::state::State;
use crate::sync::{Fetcher, Https};

pub fn run(state: &State) -> anyhow::Result<()> {
    let membership = state.membership()?;
    let membership =
        membership.with_context(|| format!("{} holds no state; name another with --state", state.root().display()))?;
    let checked: Checked = progress::spin("checking", || match state.try_lock()? {
        None => Client(state).ask(&Request::Check),
        Some(_lock) => {
            let replica =
                Arc::new(Mutex::new(state.open_replica(&membership.enrolment, Arc::new(SystemHost::default()))?));
            let fetcher = Fetcher::new(replica.clone(), Arc::new(Https::new(membership.endpoint())?));
            Ok(audit::check(&replica, &fetcher)?)
        }
    })?;

    checked
        .dropped
        .iter()
        .try_for_each(|path| say(format!("{path}: the cached copy was damaged, and will be fetched again")))?;
    checked
        .missing
        .iter()
        .try_for_each(|path| say(format!("{path}: its unsent content is gone from the state folder")))?;
    if state.lost_and_found().exists() {
        say(format!("{} holds unsent files that a crash left without a name.", state.lost_and_found().display()))?;
    }
    if !checked.faults.is_empty() {
        bail!(crate::replica::Error::Damaged(checked.faults.join("; ")));
    } else if !checked.missing.is_empty() {
        bail!("{} cannot be read; delete each, then `m-mem restore` it", counted(checked.missing.len() as u64, "file"));
    } else if !checked.dropped.is_empty() {
        bail!("dropped {}; nothing is lost, but check the disk", counted(checked.dropped.len() as u64, "damaged file"));
    }
    say(format!("The database and {} are sound.", counted(checked.files, "cached file")))
}
