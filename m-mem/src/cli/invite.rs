//! `m-mem invite`

use super::say;
use crate::control::Client;
use crate::control::messages::Request;
use crate::state::State;

pub fn run(state: &State) -> anyhow::Result<()> {
    let invite: String = Client(state).ask(&Request::Invite)?;
    if invite.contains("://127.") && state.membership()?.is_some_and(|membership| membership.embedded) {
        eprintln!(
            "This invite works only on this machine. For another, mount with --listen 0.0.0.0:7700 and ask again."
        );
    }
    say(invite)
}
