//! SEER's text form. Paths are printed raw, so a record is taken apart from both ends and may span lines.
//!
//! ```text
//! [FILE:]OFFSET UID 500 PID 101 /usr/bin/vi A 850000009.009000 open("notes.txt", O_RDONLY, 1234) = 3
//! ```

use super::{Machine, Observation, change_to_descriptor, exec};
use crate::event::{Action, Event, Timestamp};
use crate::format::scan::{contains, is_digits, split_first, split_last, word};
use crate::format::{Parser, mostly, number};
use crate::processes::Call;
use crate::unreadable::Cause;

const UNKNOWN_PROGRAM: &[u8] = b"??";

#[derive(Default)]
pub(crate) struct SeerText(Machine);

pub(crate) fn recognises(sample: &[&[u8]]) -> bool {
    !sample.is_empty() && mostly(sample, |line| kind(line).is_some())
}

/// The word after the offset, and the rest.
fn kind(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (offset, rest) = word(line);
    let (kind, rest) = word(rest);
    let has_offset = is_digits(split_last(offset, b":").map_or(offset, |(_, offset)| offset));
    (has_offset && matches!(kind, b"UID" | b"RESTART" | b"TIMESTAMP")).then_some((kind, rest))
}

impl Parser for SeerText {
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        let rest =
            match kind(line).ok_or_else(|| Cause::unexpected("an offset, then UID, RESTART or TIMESTAMP", line))? {
                (b"RESTART", _) => return Ok(self.0.observe(0, Timestamp(0), Observation::Restart)),
                (b"TIMESTAMP", _) => return Ok(self.0.observe(0, Timestamp(0), Observation::Other)),
                (_, rest) => rest,
            };
        let (b"PID", rest) = word(word(rest).1) else { return Err(Cause::Missing("process id")) };
        let (pid, rest) = word(rest);
        let pid = number(pid, "a process id")?;
        let (program, time, call) = program_time_and_call(rest)?;
        let observation = observation(call)?;
        // A trace that was cut down to its opens has no other sign of the program.
        self.0.processes.name_program(pid, if program == UNKNOWN_PROGRAM { b"" } else { program });
        Ok(self.0.observe(pid, time, observation))
    }

    fn is_unfinished(&self, text: &[u8]) -> bool {
        call_and_result(text).is_err() && kind(text).is_some() && contains(text, b"(\"")
    }

    fn continues(&self, line: &[u8]) -> bool {
        kind(line).is_none()
    }

    fn passed_over(&self) -> u64 {
        self.0.passed_over
    }
}

/// A program's path may hold spaces, so it runs up to the flags before the first word that is a time.
fn program_time_and_call(text: &[u8]) -> Result<(&[u8], Timestamp, &[u8]), Cause> {
    let mut rest = word(text).1;
    let mut program_bytes = text.len() - rest.len();
    while !rest.is_empty() {
        let (next, after) = word(rest);
        if let Some((seconds, _)) = split_first(next, b".").filter(|(whole, part)| is_digits(whole) && is_digits(part))
        {
            return Ok((text[..program_bytes].trim_ascii_end(), Timestamp(number(seconds, "a time")?), after));
        }
        if !next.iter().all(|flag| b"BASG".contains(flag)) {
            program_bytes = text.len() - after.len();
        }
        rest = after;
    }
    Err(Cause::Missing("time"))
}

fn call_and_result(text: &[u8]) -> Result<(&[u8], i64), Cause> {
    let (call, result) = split_last(text, b"=").ok_or(Cause::Missing("result"))?;
    Ok((call.trim_ascii_end(), number(word(result.trim_ascii()).0, "the call's result")?))
}

fn observation(text: &[u8]) -> Result<Observation, Cause> {
    let (call, result) = call_and_result(text)?;
    if call.starts_with(b"??") {
        return Ok(Observation::Other);
    }
    let parts = call.strip_suffix(b")").and_then(|call| split_first(call, b"("));
    let (name, arguments) = parts.ok_or_else(|| Cause::unexpected("a call with its arguments", call))?;
    let bad_arguments = || Cause::unexpected("a path in double quotes", arguments);
    let quoted = || split_last(arguments.strip_prefix(b"\"")?, b"\"");
    let path = || quoted().map(|(path, _)| path).ok_or_else(bad_arguments);
    let first = split_first(arguments, b",").map_or(arguments, |(first, _)| first);
    let descriptor = || number(first, "a file descriptor");
    Ok(Observation::Call(match name {
        b"exit" => Call::Exit,
        _ if result < 0 => return Ok(Observation::Other),
        b"fork" | b"vfork" => return Ok(Observation::Fork { parent: number(first, "a process id")? }),
        b"execve" | b"execv" => return Ok(exec(path()?)),
        b"open" => {
            let (path, rest) = quoted().ok_or_else(bad_arguments)?;
            let mut rest = rest.split(|&byte| byte == b',').skip(1).map(<[u8]>::trim_ascii);
            let flags = rest.next().ok_or(Cause::Missing("open flags"))?;
            let size = rest.next().map(|size| number::<i64>(size, "a size in bytes")).transpose()?;
            let reads = flags.ends_with(b"O_RDONLY") && !contains(flags, b"O_TRUNC");
            let action = Some(if reads { Action::Read } else { Action::Write });
            let size_bytes = size.and_then(|size| size.try_into().ok());
            Call::Open { name: path.into(), action, size_bytes, descriptor: result }
        }
        b"creat" => {
            Call::Open { name: path()?.into(), action: Some(Action::Write), size_bytes: None, descriptor: result }
        }
        b"truncate" => Call::Truncate(path()?.into()),
        b"unlink" => Call::Unlink(path()?.into()),
        b"rename" => {
            let (from, to) = split_first(path()?, b"\", \"").ok_or(Cause::Missing("new path"))?;
            Call::Rename(from.into(), to.into())
        }
        b"chdir" => Call::ChangeFolder(path()?.into()),
        b"fchdir" => change_to_descriptor(descriptor()?),
        b"dup" | b"dup2" => Call::Duplicate { from: descriptor()?, to: result },
        b"close" => Call::Close(descriptor()?),
        _ => return Ok(Observation::Other),
    }))
}
