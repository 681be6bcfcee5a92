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
    Window { rule: Arc<str> },
    ShortLived,
    Derived { rule: Arc<str> },
    FileType,
    MetaInfo { rule: Arc<str> },
    Sweep,
}

impl Reason {
    /// The name of the filter that gave this reason.
    pub fn filter(&self) -> &'static str {
        match self {
            Self::Location { .. } => "location",
            Self::Program { .. } => "program",
            Self::Extension { .. } => "extension",
            Self::Window { .. } | Self::ShortLived => "time",
            Self::Derived { .. } => "derived",
            Self::FileType => "file type",
            Self::MetaInfo { .. } => "meta-info",
            Self::Sweep => "sweep",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (words, rule) = match self {
            Self::Location { rule } => ("it is in a system, cache or temporary folder", rule),
            Self::Program { rule } => ("it was opened by a search, indexing, thumbnail or backup tool", rule),
            Self::Extension { rule } => ("it is named like a swap, lock, temporary or partly downloaded file", rule),
            Self::Window { rule } => ("it was opened at a time of day that does not count", rule),
            Self::Derived { rule } => ("it can be rebuilt from other files", rule),
            Self::MetaInfo { rule } => ("files of its size, owner or mode do not count", rule),
            Self::ShortLived => return formatter.write_str("it lived only seconds"),
            Self::FileType => return formatter.write_str("it is not a regular file"),
            Self::Sweep => return formatter.write_str("it was read by a process that read folder after folder"),
        };
        write!(formatter, "{words} (rule `{rule}`)")
    }
}
