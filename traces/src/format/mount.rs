//! The mount's own trace: a version line, then one event a line, in ASCII with tabs between the fields.
//!
//! ```text
//! ubidata-trace 1
//! TIME  read|write|delete|rename  SIZE|-  PID|-  "PROGRAM"|-  "PATH"  ["TO"]
//! ```
//!
//! Names are quoted and use `\xNN`, `\t`, `\r`, `\n`, `\\`, `\'` and `\"`. A record always ends in a closing
//! quote, so one that was cut cannot pass for a shorter name.

use super::{Parser, mostly, number};
use crate::event::{Action, Event, Process, Timestamp};
use crate::unreadable::Cause;

pub(crate) const HEADER: &str = "ubidata-trace 1\n";
const SIGNATURE: &[u8] = b"ubidata-trace ";
const ABSENT: &[u8] = b"-";

pub(crate) struct Mount;

/// Records are recognised without their header too, as `tail` or `grep` leaves them.
pub(crate) fn recognises(sample: &[&[u8]]) -> bool {
    sample.iter().any(|line| line.starts_with(SIGNATURE)) || mostly(sample, |line| parse_event(line).is_ok())
}

/// The version that `line` declares, if it is a header of a version other than this one.
pub(crate) fn foreign_version(line: &[u8]) -> Option<&[u8]> {
    line.strip_prefix(SIGNATURE).filter(|_| !is_header(line))
}

fn is_header(line: &[u8]) -> bool {
    line == HEADER.trim_end().as_bytes()
}

impl Parser for Mount {
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        if is_header(line) { Ok(None) } else { parse_event(line).map(Some) }
    }
}

/// The event as one line, with its newline.
pub(crate) fn to_line(event: &Event) -> String {
    let (action, to) = match &event.action {
        Action::Read => ("read", String::new()),
        Action::Write => ("write", String::new()),
        Action::Delete => ("delete", String::new()),
        Action::Rename { to } => ("rename", format!("\t\"{}\"", to.escape_ascii())),
    };
    let size = event.size_bytes.map_or_else(|| "-".to_owned(), |size| size.to_string());
    let process = match &event.process {
        Some(Process { pid, program }) => format!("{pid}\t\"{}\"", program.escape_ascii()),
        None => "-\t-".to_owned(),
    };
    format!("{}\t{action}\t{size}\t{process}\t\"{}\"{to}\n", event.time.0, event.path.escape_ascii())
}

fn parse_event(line: &[u8]) -> Result<Event, Cause> {
    let mut fields = line.split(|&byte| byte == b'\t');
    let mut field = |name| fields.next().ok_or(Cause::Missing(name));
    let time = Timestamp(number(field("time")?, "a time in Unix seconds")?);
    let action = field("action")?;
    let size_bytes = match field("size")? {
        ABSENT => None,
        size => Some(number(size, "a size in bytes")?),
    };
    let process = match (field("process id")?, field("program")?) {
        (ABSENT, ABSENT) => None,
        (pid, program) => Some(Process { pid: number(pid, "a process id")?, program: name(program)? }),
    };
    let path = name(field("path")?)?;
    let action = match action {
        b"read" => Action::Read,
        b"write" => Action::Write,
        b"delete" => Action::Delete,
        b"rename" => Action::Rename { to: name(field("new path")?)? },
        other => return Err(Cause::unexpected("read, write, delete or rename", other)),
    };
    match fields.next() {
        Some(extra) => Err(Cause::unexpected("the end of the line", extra)),
        None => Ok(Event { time, action, path, size_bytes, process }),
    }
}

fn name(field: &[u8]) -> Result<Vec<u8>, Cause> {
    unquote(field).ok_or_else(|| Cause::unexpected("a whole name in double quotes", field))
}

fn unquote(field: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = field.strip_prefix(b"\"")?.iter().copied();
    let mut name = Vec::with_capacity(field.len());
    loop {
        name.push(match bytes.next()? {
            b'"' => return bytes.next().is_none().then_some(name),
            b'\\' => match bytes.next()? {
                b't' => b'\t',
                b'r' => b'\r',
                b'n' => b'\n',
                b'x' => hex_digit(bytes.next()?)? << 4 | hex_digit(bytes.next()?)?,
                literal @ (b'\\' | b'\'' | b'"') => literal,
                _ => return None,
            },
            byte => byte,
        });
    }
}

fn hex_digit(byte: u8) -> Option<u8> {
    char::from(byte).to_digit(16).map(|digit| digit as u8)
}
