//! How much a hoard may hold.

use std::str::FromStr;

use crate::size::parse_size;

pub(crate) const MILLION: u32 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capacity {
    Files(u64),
    Bytes(u64),
    /// Of the bytes of the live files.
    Share {
        millionths: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a capacity; write a number of files, such as 100, a size, such as 500MB or 2GiB, \
     or a share of the live bytes up to 100%, such as 10%, above zero"
)]
pub struct CapacityError(String);

impl Capacity {
    pub fn counts_bytes(self) -> bool {
        !matches!(self, Self::Files(_))
    }

    /// In files or bytes, as [`Self::cost`] is.
    pub(crate) fn limit(self, live_bytes: u128) -> u64 {
        match self {
            Self::Files(limit) | Self::Bytes(limit) => limit,
            Self::Share { millionths } => {
                u64::try_from(live_bytes * u128::from(millionths) / u128::from(MILLION)).unwrap_or(u64::MAX)
            }
        }
    }

    pub(crate) fn cost(self, size_bytes: u64) -> u64 {
        if self.counts_bytes() { size_bytes } else { 1 }
    }
}

impl FromStr for Capacity {
    type Err = CapacityError;

    /// A bare number counts files; one with a unit is a size; one with `%` is a share.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let capacity = if let Some(percent) = text.trim().strip_suffix('%') {
            let percent = percent.trim().parse().ok().filter(|percent: &f64| (0.0..=100.0).contains(percent));
            percent.map(|percent| Self::Share { millionths: (percent / 100.0 * f64::from(MILLION)).round() as u32 })
        } else if text.contains(char::is_alphabetic) {
            parse_size(text).ok().map(Self::Bytes)
        } else {
            text.trim().parse().ok().map(Self::Files)
        };
        match capacity {
            Some(Self::Files(0) | Self::Bytes(0) | Self::Share { millionths: 0 }) | None => {
                Err(CapacityError(text.to_owned()))
            }
            Some(capacity) => Ok(capacity),
        }
    }
}
