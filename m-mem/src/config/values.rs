//! Sizes and periods as people write them. Each is checked as it is read, so that a mistake has its line.

use std::time::Duration;

use serde::Deserialize;

const SHORTEST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        hoard_analyzer::parse_size(&text).map(Self).map_err(|error| error.to_string())
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Period(pub Duration);

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let period = humantime::parse_duration(text.trim()).ok().filter(|period| (SHORTEST..=LONGEST).contains(period));
        period
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a period of a second or more; write it like 30s, 5m or 14d"))
    }
}
