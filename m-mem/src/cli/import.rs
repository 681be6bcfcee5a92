//! `m-mem import`

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ubidata_protocol::parse_node_uri;

use super::say;
use crate::control::Client;
use crate::control::messages::Request;
use crate::paths::printable;
use crate::state::State;

/// Bring a published file to a place inside or outside the mount, and keep the two in step
#[derive(clap::Args)]
#[command(after_help = "Example:\n  m-mem import ubidata://ada/Published/desktop/srv/plan.txt ~/Documents")]
pub struct Import {
    /// As `m-mem publish` printed it
    uri: String,
    /// A new file, or a folder to put it in
    #[arg(value_name = "DEST", default_value = ".")]
    destination: PathBuf,
}

impl Import {
    pub fn run(mut self, state: &State) -> anyhow::Result<()> {
        let (_, source) = parse_node_uri(&self.uri)?;
        if self.destination.is_dir() || self.destination.as_os_str().as_bytes().ends_with(b"/") {
            self.destination.extend(Path::new(OsStr::from_bytes(&source)).file_name());
        }
        let destination = Client::path(&self.destination)?;
        Client(state).ask::<()>(&Request::Import(self.uri, destination.clone()))?;
        say(format!("Imported as {}", printable(destination.0)))
    }
}
