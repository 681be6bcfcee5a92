//! SEER's binary form: no file header, and records of a fixed head followed by a counted number of 4-byte words.
//! Nothing marks the start of a record, so reading ends at a damaged head.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use super::{Machine, Observation, change_to_descriptor, exec};
use crate::compression::Source;
use crate::event::{Action, Event, Timestamp};
use crate::processes::Call;
use crate::unreadable::{Cause, Unreadable};

const HEAD_BYTES: usize = 16;
/// Seconds and microseconds, which version 0 lacks.
const CLOCK_BYTES: usize = 8;
const WORD_BYTES: usize = 4;
/// SEER's own limit.
const MAX_RECORD_BYTES: usize = 8192;

const RESTART: u16 = 0x04;
const TIMESTAMP: u16 = 0x08;

/// BSD's values for the access mode and `O_TRUNC`.
const OPEN_WRITES: i32 = 0x403;

mod code {
    pub const EXIT: u8 = 1;
    pub const FORK: u8 = 2;
    pub const OPEN: u8 = 5;
    pub const CLOSE: u8 = 6;
    pub const CREAT: u8 = 8;
    pub const UNLINK: u8 = 10;
    pub const EXECV: u8 = 11;
    pub const CHDIR: u8 = 12;
    pub const DUP: u8 = 41;
    pub const EXECVE: u8 = 59;
    pub const VFORK: u8 = 66;
    pub const DUP2: u8 = 90;
    pub const RENAME: u8 = 128;
    pub const TRUNCATE: u8 = 129;
    pub const FCHDIR: u8 = 176;
}

/// A file starts with a restart or a timestamp, whose flags no text has.
pub(crate) fn recognises(head: &[u8]) -> bool {
    matches!(head, [_, 0 | 1 | 3, 4 | 8, 0] | [_, 0 | 1 | 3, 0, 4 | 8])
}

pub(crate) struct SeerBinary<'a> {
    source: BufReader<Source<'a>>,
    machine: Machine,
    version: u8,
    big_endian: bool,
    /// Of the last restart or timestamp.
    time: Timestamp,
    records: u64,
    offset: u64,
    ended: bool,
}

impl<'a> SeerBinary<'a> {
    pub fn new(source: Source<'a>) -> Self {
        let (source, machine, time) = (BufReader::new(source), Machine::default(), Timestamp(0));
        Self { source, machine, version: 3, big_endian: false, time, records: 0, offset: 0, ended: false }
    }

    pub fn passed_over(&self) -> u64 {
        self.machine.passed_over
    }

    fn read_record(&mut self) -> io::Result<Result<Option<Event>, Cause>> {
        if self.source.fill_buf()?.is_empty() {
            self.ended = true;
            return Ok(Ok(None));
        }
        let mut head = [0; HEAD_BYTES];
        self.source.read_exact(&mut head)?;
        let is_restart = matches!(head[2..4], [4, 0] | [0, 4]);
        if is_restart || self.offset == 0 {
            self.big_endian = head[2] == 0;
            self.version = if !is_restart && head[1] == 0 { 3 } else { head[1] };
        }
        let order = if self.big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
        let half = |at: usize| order([head[at], head[at + 1]]);
        let (flags, pid) = (half(2), half(8).into());
        let clock_bytes = if self.version == 0 { 0 } else { CLOCK_BYTES };
        let record_bytes = HEAD_BYTES + clock_bytes + WORD_BYTES * usize::from(half(4));
        if record_bytes > MAX_RECORD_BYTES || flags == 0 || flags > 0xff || !matches!(self.version, 0 | 1 | 3) {
            self.ended = true;
            return Ok(Err(Cause::Damaged { offset: self.offset }));
        }
        let mut body = vec![0; record_bytes - HEAD_BYTES];
        self.source.read_exact(&mut body)?;
        self.offset += record_bytes as u64;

        let words = |bytes| Words { bytes, big_endian: self.big_endian };
        let (clock, arguments) = body.split_at(clock_bytes);
        let time = words(clock).number().map_or(self.time, |seconds| Timestamp(seconds.into()));
        let observation = if flags & (RESTART | TIMESTAMP) != 0 {
            self.time = words(arguments).number().map_or(time, |seconds| Timestamp(seconds.into()));
            Ok(if flags & RESTART != 0 { Observation::Restart } else { Observation::Other })
        } else {
            words(&head[12..]).number().and_then(|result| observation(head[0], result.into(), words(arguments)))
        };
        Ok(observation.map(|observation| self.machine.observe(pid, time, observation)))
    }
}

impl Iterator for SeerBinary<'_> {
    type Item = io::Result<Result<Event, Unreadable>>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.ended {
            self.records += 1;
            let cause = match self.read_record() {
                Ok(Ok(None)) => continue,
                Ok(Ok(Some(event))) => return Some(Ok(Ok(event))),
                Ok(Err(cause)) => cause,
                Err(error) => {
                    self.ended = true;
                    if error.kind() != ErrorKind::UnexpectedEof {
                        return Some(Err(error));
                    }
                    Cause::CutShort
                }
            };
            // Record N is line N of the text form.
            return Some(Ok(Err(Unreadable { line: self.records, cause })));
        }
        None
    }
}

struct Words<'a> {
    bytes: &'a [u8],
    big_endian: bool,
}

impl<'a> Words<'a> {
    fn number(&mut self) -> Result<i32, Cause> {
        let (&word, rest) = self.bytes.split_first_chunk().ok_or(Cause::Missing("arguments"))?;
        self.bytes = rest;
        Ok(if self.big_endian { i32::from_be_bytes(word) } else { i32::from_le_bytes(word) })
    }

    /// Ended by a zero, and padded to whole words.
    fn path(&mut self) -> Result<&'a [u8], Cause> {
        let length = self.bytes.iter().position(|&byte| byte == 0).ok_or(Cause::Missing("path"))?;
        let path = &self.bytes[..length];
        self.bytes = &self.bytes[(length + 1).next_multiple_of(WORD_BYTES)..];
        Ok(path)
    }
}

fn observation(code: u8, result: i64, mut arguments: Words) -> Result<Observation, Cause> {
    Ok(Observation::Call(match code {
        code::EXIT => Call::Exit,
        _ if result < 0 => return Ok(Observation::Other),
        code::FORK | code::VFORK => return Ok(Observation::Fork { parent: arguments.number()?.cast_unsigned() }),
        code::EXECV | code::EXECVE => return Ok(exec(arguments.path()?)),
        code::OPEN | code::CREAT => {
            let name = arguments.path()?.into();
            let reads = code == code::OPEN && arguments.number()? & OPEN_WRITES == 0;
            let size = arguments.number().ok().filter(|_| code == code::OPEN);
            let action = Some(if reads { Action::Read } else { Action::Write });
            Call::Open { name, action, size_bytes: size.and_then(|size| size.try_into().ok()), descriptor: result }
        }
        code::TRUNCATE => Call::Truncate(arguments.path()?.into()),
        code::UNLINK => Call::Unlink(arguments.path()?.into()),
        code::RENAME => Call::Rename(arguments.path()?.into(), arguments.path()?.into()),
        code::CHDIR => Call::ChangeFolder(arguments.path()?.into()),
        code::FCHDIR => change_to_descriptor(arguments.number()?.into()),
        code::DUP | code::DUP2 => Call::Duplicate { from: arguments.number()?.into(), to: result },
        code::CLOSE => Call::Close(arguments.number()?.into()),
        _ => return Ok(Observation::Other),
    }))
}
