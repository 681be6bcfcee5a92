//! What the filters say of an event, and why.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Counts,
    Excluded(Reason),
}

/// The filter that excluded an event, with the pattern that matched. It never holds a name from the event.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    Location { rule: Arc<str> },
    Program { rule: Arc<str> },
    Extension { rule: Arc<str> },
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (words, rule) = match self {
            Self::Location { rule } => ("it is in a system, cache or temporary folder", rule),
            Self::Program { rule } => ("it was opened by a search, indexing, thumbnail or backup tool", rule),
            Self::Extension { rule } => ("it is named like a swap, lock, temporary or partly downloaded file", rule),
        };
        write!(formatter, "{words} (rule `{rule}`)")
    }
}
