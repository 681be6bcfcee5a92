//! The seven parameters of hybrid priority. The defaults are table 3 of the UbiData paper.

use serde::Deserialize;
use serde::de::{Deserializer, Error, Unexpected};

/// Far beyond any useful setting, and small enough that no priority overflows.
const MAX_VALUE: f64 = 1e12;

/// A parameter left out of a configuration keeps its default.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// The paper's α₁.
    #[serde(deserialize_with = "in_range")]
    pub recency_weight: f64,
    /// α₂.
    #[serde(deserialize_with = "in_range")]
    pub frequency_weight: f64,
    /// α₃.
    #[serde(deserialize_with = "in_range")]
    pub active_period_weight: f64,
    /// H₀: the recency of a file just used, and the most that an active period can score.
    #[serde(deserialize_with = "in_range")]
    pub starting_height: f64,
    /// The recency lost at each reference to another file, as a multiple of `C`.
    #[serde(deserialize_with = "in_range")]
    pub aging: f64,
    /// FA: the score of each reference, as a multiple of `C`.
    #[serde(deserialize_with = "in_range")]
    pub frequency_accelerator: f64,
    /// AA: the score of each tick between a file's first and last reference.
    #[serde(deserialize_with = "in_range")]
    pub active_period_accelerator: f64,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            recency_weight: 0.5,
            frequency_weight: 0.3,
            active_period_weight: 0.2,
            starting_height: 1000.0,
            aging: 1.0 / 128.0,
            frequency_accelerator: 0.25,
            active_period_accelerator: 1.0,
        }
    }
}

fn in_range<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    let value = f64::deserialize(deserializer)?;
    if (0.0..=MAX_VALUE).contains(&value) {
        Ok(value)
    } else {
        Err(D::Error::invalid_value(Unexpected::Float(value), &format!("a number from 0 to {MAX_VALUE:e}").as_str()))
    }
}
