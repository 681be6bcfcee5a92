//! `m-mem publish` and `m-mem unpublish`

use std::path::{Path, PathBuf};

use super::say;
use crate::control::Client;
use crate::control::messages::Request;
use crate::publish::Untied;
use crate::state::State;

pub fn publish(state: &State, files: &[PathBuf]) -> anyhow::Result<()> {
    files.iter().try_for_each(|file| say(Client(state).ask::<String>(&Request::Publish(Client::path(file)?))?))
}

pub fn unpublish(state: &State, files: &[PathBuf]) -> anyhow::Result<()> {
    files.iter().try_for_each(|file| {
        say(match Client(state).ask(&Request::Unpublish(unfollowed(file)?))? {
            Untied::Withdrawn => "Unpublished. The file itself stays as it is.",
            Untied::CopyStays => "Unpublished. Its copy under Published/ stays, since it may differ from the file.",
            Untied::Import => "No longer kept in step. Both files stay as they are.",
        })
    })
}

/// A symlink may have taken the place of the file or of its folder, and the tie still goes by the old path.
fn unfollowed(file: &Path) -> anyhow::Result<[ubidata_protocol::RawText; 2]> {
    let typed = std::path::absolute(file)?.into_os_string().into_encoded_bytes();
    Ok([ubidata_protocol::RawText(typed), Client::path(file)?])
}
