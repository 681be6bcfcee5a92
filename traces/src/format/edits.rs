//! Edits taken from a version history, one a line, with tabs between the fields: `TIME  A|M|D  SIZE  PATH`.

use super::{Parser, mostly, number};
use crate::event::{Action, Event, Timestamp};
use crate::unreadable::Cause;

pub(crate) struct Edits;

pub(crate) fn recognises(sample: &[&[u8]]) -> bool {
    !sample.is_empty() && mostly(sample, |line| parse_edit(line).is_ok())
}

impl Parser for Edits {
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        if is_header(line) { Ok(None) } else { parse_edit(line).map(Some) }
    }
}

/// Four column names. A damaged record still has digits in its time or its size.
fn is_header(line: &[u8]) -> bool {
    line.split(|&byte| byte == b'\t').count() == 4 && !line.iter().any(u8::is_ascii_digit)
}

fn parse_edit(line: &[u8]) -> Result<Event, Cause> {
    let mut fields = line.splitn(4, |&byte| byte == b'\t');
    let mut field = |name| fields.next().ok_or(Cause::Missing(name));
    let time = Timestamp(number(field("time")?, "a time in Unix seconds")?);
    let action = match field("action")? {
        b"A" | b"M" => Action::Write,
        b"D" => Action::Delete,
        other => return Err(Cause::unexpected("A, M or D", other)),
    };
    let size_bytes = number(field("size")?, "a size in bytes")?;
    let size_bytes = (action == Action::Write).then_some(size_bytes);
    Ok(Event { time, action, path: field("path")?.to_vec(), size_bytes, process: None })
}
