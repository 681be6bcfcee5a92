//! The text formats, and how each is told from the others by its first lines.

mod edits;
pub(crate) mod keys;
pub(crate) mod mount;
mod scan;
pub(crate) mod seer;
mod strace;

use std::str::FromStr;

use crate::event::Event;
use crate::unreadable::Cause;

/// Reads one format line by line, keeping whatever state the format needs.
pub(crate) trait Parser {
    /// `None` for a line that holds no record, such as a header.
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause>;

    /// Whether the record in `text` may go on in the next line.
    fn is_unfinished(&self, _text: &[u8]) -> bool {
        false
    }

    /// Whether `line` belongs to the unfinished record before it.
    fn continues(&self, _line: &[u8]) -> bool {
        false
    }

    /// How many records so far were sound but no access to a file.
    fn passed_over(&self) -> u64 {
        0
    }
}

/// Keys come last, because that format has the least structure to recognise.
pub(crate) fn detect(sample: &[&[u8]]) -> Option<Box<dyn Parser>> {
    if mount::recognises(sample) {
        return Some(Box::new(mount::Mount));
    }
    if edits::recognises(sample) {
        return Some(Box::new(edits::Edits));
    }
    if seer::text::recognises(sample) {
        return Some(Box::<seer::text::SeerText>::default());
    }
    if strace::recognises(sample) {
        return Some(Box::<strace::Strace>::default());
    }
    Some(Box::new(keys::Keys::detect(sample)?))
}

/// A majority is enough, so that a title or a damaged line does not hide the format.
fn mostly(sample: &[&[u8]], fits: impl Fn(&[u8]) -> bool) -> bool {
    2 * sample.iter().filter(|line| fits(line)).count() >= sample.len()
}

fn number<T: FromStr>(field: &[u8], expected: &'static str) -> Result<T, Cause> {
    let parsed = str::from_utf8(field).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| Cause::unexpected(expected, field))
}
