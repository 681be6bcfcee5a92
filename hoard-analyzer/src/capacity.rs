//! How much a hoard may hold.

use std::str::FromStr;

use crate::size::parse_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capacity {
    Files(u64),
    Bytes(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a capacity; write a number of files, such as 100, or a size, such as 500MB or 2GiB, above zero")]
pub struct CapacityError(String);

impl FromStr for Capacity {
    type Err = CapacityError;

    /// A bare number counts files; one with a unit is a size.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let has_unit = text.contains(char::is_alphabetic);
        let capacity =
            if has_unit { parse_size(text).ok().map(Self::Bytes) } else { text.trim().parse().ok().map(Self::Files) };
        match capacity {
            Some(Self::Files(0) | Self::Bytes(0)) | None => Err(CapacityError(text.to_owned())),
            Some(capacity) => Ok(capacity),
        }
    }
}
