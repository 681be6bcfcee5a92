//! One key a line, as in cache research: block numbers or names, with no clock, sizes or programs.

use super::{Parser, mostly, number};
use crate::event::{Action, Event, Timestamp};
use crate::unreadable::Cause;

/// Marks a checkpoint in the LIRS traces.
const CHECKPOINT: &[u8] = b"*";

pub(crate) enum Keys {
    /// Knowing that keys are numbers lets a header or a damaged line be reported, not taken for a key.
    Numbers,
    Names,
}

impl Keys {
    pub fn detect(sample: &[&[u8]]) -> Option<Self> {
        if mostly(sample, |line| line == CHECKPOINT || line.iter().all(u8::is_ascii_digit)) {
            Some(Self::Numbers)
        } else {
            mostly(sample, is_word).then_some(Self::Names)
        }
    }
}

/// Separators suggest a table, whose rows would all pass for different keys.
pub(crate) fn is_word(line: &[u8]) -> bool {
    line.iter().all(|byte| !byte.is_ascii_control() && !b" ,;\"".contains(byte))
}

impl Parser for Keys {
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        let path = match self {
            _ if line == CHECKPOINT => return Ok(None),
            Self::Numbers => number::<u128>(line, "a whole number, like the other keys")?.to_string().into_bytes(),
            Self::Names if line.iter().any(u8::is_ascii_control) => return Err(Cause::unexpected("one key", line)),
            Self::Names => line.to_vec(),
        };
        Ok(Some(Event { time: Timestamp(0), action: Action::Read, path, size_bytes: None, process: None }))
    }
}
