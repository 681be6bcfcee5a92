//! What commands ask of a mount, and its answers. Those that `--json` prints are part of the public interface.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ubidata_protocol::RawText;

/// Paths are absolute, with their symlinks resolved.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Sync {
        timeout: Option<Duration>,
    },
    Hoard,
    SetOffline(bool),
    Pin(RawText),
    Unpin(RawText),
    Evict(RawText),
    List(RawText),
    Invite,
    /// The device has joined again, and has a new credential.
    Rejoined,
    Unmount,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub connected: bool,
    /// Why the device is not in step with its server.
    pub problem: Option<String>,
    pub pending: u64,
    pub stuck: Vec<StuckFile>,
    pub conflicts: u64,
    pub hoard_bytes: u64,
    pub budget_bytes: u64,
    /// What the hoarder has chosen and not yet fetched.
    pub to_fetch_bytes: u64,
    pub mount: String,
    pub server: String,
    pub user: String,
    pub device: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StuckFile {
    pub path: String,
    pub reason: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    pub state: FileState,
    pub folder: bool,
    pub pinned: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FileState {
    Hoarded,
    Partial,
    Remote,
    Pending,
    Local,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Evicted {
    pub freed_bytes: u64,
    /// Files that are unsent, open or pinned.
    pub stayed: u64,
}
