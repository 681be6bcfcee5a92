//! `m-mem offline` and `m-mem online`

use super::say;
use crate::control::Client;
use crate::control::messages::Request;
use crate::state::State;

pub fn run(state: &State, offline: bool) -> anyhow::Result<()> {
    Client(state).ask::<()>(&Request::SetOffline(offline))?;
    say(if offline { "Offline. Changes wait here until `m-mem online`." } else { "Online." })
}
