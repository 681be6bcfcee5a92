//! The `[link]` table: what the network may be used for, and how fresh the view must be.

use std::time::Duration;

use serde::Deserialize;

use super::values::{Period, Size};

/// A server takes a slower request for one that has stalled.
const MIN_BYTES_PER_SECOND: u64 = 4000;

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Link {
    /// `None` leaves it to NetworkManager.
    pub metered: Option<bool>,
    pub max_upload: Option<Rate>,
    pub max_download: Option<Rate>,
    /// The Δ within which a change made elsewhere shows.
    pub max_staleness: Period,
    pub min_refresh: Period,
    pub push: bool,
}

impl Default for Link {
    fn default() -> Self {
        let [max_staleness, min_refresh] = [60, 1].map(|seconds| Period(Duration::from_secs(seconds)));
        Self { metered: None, max_upload: None, max_download: None, max_staleness, min_refresh, push: true }
    }
}

/// Bytes a second.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Rate(pub u64);

impl TryFrom<String> for Rate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match Size::try_from(text.trim().trim_end_matches("/s").to_owned())? {
            Size(..MIN_BYTES_PER_SECOND) => Err(format!("{text:?} is too slow to sync; allow at least 4kB a second")),
            Size(bytes) => Ok(Self(bytes)),
        }
    }
}
