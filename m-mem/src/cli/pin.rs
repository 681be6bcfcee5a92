//! `m-mem pin` and `m-mem unpin`

use std::path::PathBuf;

use super::say;
use crate::control::Client;
use crate::control::messages::Request;
use crate::state::State;

pub fn pin(state: &State, paths: &[PathBuf]) -> anyhow::Result<()> {
    paths.iter().try_for_each(|path| Client(state).ask::<()>(&Request::Pin(Client::path(path)?)))?;
    say("Pinned. What is missing comes in the background; `m-mem hoard` waits for it.")
}

pub fn unpin(state: &State, paths: &[PathBuf]) -> anyhow::Result<()> {
    paths.iter().try_for_each(|path| Client(state).ask::<()>(&Request::Unpin(Client::path(path)?)))?;
    say("Unpinned.")
}
