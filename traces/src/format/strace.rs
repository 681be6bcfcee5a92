//! The output of `strace -f`, to a file or to stderr, with or without `-t`, `-tt`, `-ttt` and `-y`.
//! Processes interleave, so a call may come in two halves, and a child may run before its parent's fork returns.

mod call;

use std::collections::BTreeMap;

use super::scan::{is_digits, split_first, split_last, word};
use super::{Parser, mostly, number};
use crate::event::{Event, Timestamp};
use crate::processes::{Call, Processes};
use crate::unreadable::Cause;

const DAY_SECONDS: i64 = 86_400;
const MAX_UNFINISHED: usize = 1024;
/// On stderr, lines have no process id while only the first process lives.
const FIRST_PROCESS: u32 = 0;
const NOTICE: &[u8] = b"strace: ";

#[derive(Default)]
pub(crate) struct Strace {
    processes: Processes,
    /// The first half of each process's call.
    unfinished: BTreeMap<u32, Vec<u8>>,
    /// What `FIRST_PROCESS` is called while it has company.
    first_pid: Option<u32>,
    last_attached: Option<u32>,
    time: Timestamp,
    passed_over: u64,
}

pub(crate) fn recognises(sample: &[&[u8]]) -> bool {
    let is_record = |line: &[u8]| {
        let body = prefix(line).2;
        is_remark(body) || body.starts_with(b"<... ") || call::is_whole(body) || first_half(body).is_some()
    };
    !sample.is_empty() && mostly(sample, is_record)
}

/// The process id, the clock, and the rest.
fn prefix(line: &[u8]) -> (Option<&[u8]>, Option<&[u8]>, &[u8]) {
    let (pid, rest) = match line.strip_prefix(b"[pid").and_then(|rest| split_first(rest, b"]")) {
        Some((pid, rest)) => (Some(pid.trim_ascii()), rest.trim_ascii_start()),
        None if is_digits(word(line).0) => (Some(word(line).0), word(line).1),
        None => (None, line),
    };
    match word(rest) {
        (clock @ [b'0'..=b'9', ..], rest) => (pid, Some(clock), rest),
        _ => (pid, None, rest),
    }
}

/// A signal, an exit, or a word from strace itself.
fn is_remark(body: &[u8]) -> bool {
    body.starts_with(b"--- SIG")
        || body.starts_with(b"--- stopped")
        || body.starts_with(b"+++ ")
        || body.starts_with(NOTICE)
}

fn first_half(body: &[u8]) -> Option<&[u8]> {
    let half = body.strip_suffix(b"<unfinished ...>").or_else(|| body.strip_suffix(b"<detached ...>"))?;
    call::name(half).map(|_| half.trim_ascii_end())
}

impl Parser for Strace {
    fn parse(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        let event = match self.without_notice(line) {
            Some(line) if line.is_empty() => None,
            Some(line) => self.parse_record(&line)?,
            None => self.parse_record(line)?,
        };
        self.passed_over += u64::from(event.is_none());
        Ok(event)
    }

    fn is_unfinished(&self, text: &[u8]) -> bool {
        text.ends_with(b" attached") && !text.starts_with(NOTICE)
    }

    fn continues(&self, _line: &[u8]) -> bool {
        true
    }

    fn passed_over(&self) -> u64 {
        self.passed_over
    }
}

impl Strace {
    /// On stderr, the news of a child breaks into whatever line is being written.
    fn without_notice(&mut self, line: &[u8]) -> Option<Vec<u8>> {
        let (before, rest) = split_last(line, b"strace: Process ")?;
        let (pid, after) = split_first(rest, b" attached").filter(|(_, after)| matches!(after, [] | [b'\n', ..]))?;
        self.last_attached = Some(number(pid, "a process id").ok()?);
        Some([before, after.trim_ascii_start()].concat())
    }

    fn parse_record(&mut self, line: &[u8]) -> Result<Option<Event>, Cause> {
        let (pid, clock, body) = prefix(line);
        let pid = pid.map(|pid| number(pid, "a process id")).transpose()?.unwrap_or(FIRST_PROCESS);
        let pid = self.identify(pid, line.starts_with(b"[pid"));
        if let Some(clock) = clock {
            self.set_time(clock).ok_or_else(|| Cause::unexpected("a time", clock))?;
        }
        if body.starts_with(b"+++ ") {
            self.unfinished.remove(&pid);
            return Ok(self.processes.apply(pid, self.time, Call::Exit));
        }
        if is_remark(body) {
            return Ok(None);
        }
        if let Some(half) = first_half(body) {
            if self.unfinished.len() >= MAX_UNFINISHED {
                self.unfinished.pop_first();
            }
            self.unfinished.insert(pid, half.to_vec());
            return Ok(None);
        }
        let Some(resumed) = body.strip_prefix(b"<... ") else { return self.complete(pid, body) };
        let (name, rest) = split_first(resumed, b" resumed>").ok_or(Cause::Missing("result"))?;
        match self.unfinished.remove(&pid).filter(|half| call::name(half) == Some(name)) {
            Some(half) => self.complete(pid, &[&half, rest].concat()),
            None if call::is_access(name) => Err(Cause::unexpected("the start of this call on an earlier line", body)),
            None => Ok(None),
        }
    }

    /// A process that is new here is the first one under its own id, or the child of a fork that has not returned.
    fn identify(&mut self, pid: u32, on_stderr: bool) -> u32 {
        if self.first_pid == Some(pid) {
            return FIRST_PROCESS;
        }
        if self.processes.knows(pid) {
            return pid;
        }
        let first_is_unnamed = on_stderr && self.first_pid.is_none() && self.processes.knows(FIRST_PROCESS);
        if first_is_unnamed && self.last_attached != Some(pid) {
            self.first_pid = Some(pid);
            return FIRST_PROCESS;
        }
        let forking = self.unfinished.iter().find(|(_, half)| call::name(half).is_some_and(call::is_fork));
        self.processes.fork(forking.map_or(pid, |(&parent, _)| parent), pid);
        pid
    }

    fn complete(&mut self, pid: u32, text: &[u8]) -> Result<Option<Event>, Cause> {
        let Some((name, arguments, result)) = call::succeeded(text)? else { return Ok(None) };
        if call::is_fork(name) {
            if let Some(child) = u32::try_from(result).ok().filter(|&child| !self.processes.knows(child)) {
                self.processes.fork(pid, child);
            }
            return Ok(None);
        }
        Ok(call::parse(name, arguments, result)?.and_then(|call| self.processes.apply(pid, self.time, call)))
    }

    /// A time of day has no date, so days are counted from 1970 as midnights pass.
    fn set_time(&mut self, clock: &[u8]) -> Option<()> {
        let whole = split_first(clock, b".").map_or(clock, |(whole, _)| whole);
        let parts: Result<Vec<u32>, _> = whole.split(|&byte| byte == b':').map(|part| number(part, "")).collect();
        self.time.0 = match parts.ok()?[..] {
            [seconds] => seconds.into(),
            [hours @ ..24, minutes @ ..60, seconds @ ..=60] => {
                let time = self.time.0 - self.time.0 % DAY_SECONDS + i64::from(hours * 3600 + minutes * 60 + seconds);
                if time < self.time.0 - DAY_SECONDS / 2 { time + DAY_SECONDS } else { time }
            }
            _ => return None,
        };
        Some(())
    }
}
