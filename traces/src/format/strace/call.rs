//! One whole call as strace prints it: `name(arguments) = result`, with strings escaped as in C.

use crate::event::Action;
use crate::format::number;
use crate::format::scan::{contains, split_first, split_last};
use crate::processes::{Call, Name};
use crate::unreadable::Cause;

pub(super) fn name(text: &[u8]) -> Option<&[u8]> {
    let (name, _) = split_first(text, b"(")?;
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_?".contains(byte));
    (is_name && !name.is_empty()).then_some(name)
}

pub(super) fn is_fork(name: &[u8]) -> bool {
    matches!(name, b"fork" | b"vfork" | b"clone" | b"clone3")
}

pub(super) fn is_access(name: &[u8]) -> bool {
    ["open", "creat", "truncate", "unlink", "rename"].iter().any(|start| name.starts_with(start.as_bytes()))
}

pub(super) fn is_whole(text: &[u8]) -> bool {
    succeeded(text).is_ok()
}

/// A call's name, its arguments and its result.
type Parts<'a> = (&'a [u8], &'a [u8], i64);

/// `None` if the call failed, never returned, or returned an address.
pub(super) fn succeeded(text: &[u8]) -> Result<Option<Parts<'_>>, Cause> {
    let name = name(text).ok_or_else(|| Cause::unexpected("a system call", text))?;
    let mut rest = &text[name.len() + 1..];
    // With `-y` the result is followed by a path, which may hold anything.
    let (arguments, result) = loop {
        let (before, result) = split_last(rest, b" = ").ok_or(Cause::Missing("result"))?;
        match before.trim_ascii_end().strip_suffix(b")") {
            Some(arguments) => break (arguments, result.trim_ascii_start()),
            None => rest = before,
        }
    };
    let result = result.split(|byte| b" <".contains(byte)).next().unwrap_or(result);
    Ok(number(result, "").ok().filter(|&result| result >= 0).map(|result| (name, arguments, result)))
}

pub(super) fn parse(name: &[u8], arguments: &[u8], result: i64) -> Result<Option<Call>, Cause> {
    let mut arguments = Arguments(arguments);
    let at = matches!(name, b"openat" | b"openat2" | b"unlinkat" | b"renameat" | b"renameat2" | b"execveat");
    Ok(Some(match name {
        b"open" | b"open64" | b"openat" | b"openat2" | b"creat" => {
            let path = arguments.name(at)?;
            let has = |flags: &[&str]| flags.iter().any(|flag| contains(arguments.0, flag.as_bytes()));
            let writes = name == b"creat" || has(&["O_WRONLY", "O_RDWR", "O_TRUNC"]);
            let action = if writes { Action::Write } else { Action::Read };
            let action = (!has(&["O_DIRECTORY", "O_PATH", "O_TMPFILE"])).then_some(action);
            Call::Open { name: path, action, size_bytes: None, descriptor: result }
        }
        b"truncate" | b"truncate64" => Call::Truncate(arguments.name(at)?),
        b"unlinkat" if arguments.0.ends_with(b"AT_REMOVEDIR") => return Ok(None),
        b"unlink" | b"unlinkat" => Call::Unlink(arguments.name(at)?),
        b"rename" | b"renameat" | b"renameat2" => Call::Rename(arguments.name(at)?, arguments.name(at)?),
        b"execve" | b"execveat" => Call::Exec(arguments.name(at)?),
        b"chdir" => Call::ChangeFolder(arguments.name(at)?),
        b"fchdir" => Call::ChangeFolder(arguments.descriptor()?),
        b"fcntl" | b"fcntl64" if !contains(arguments.0, b"F_DUPFD") => return Ok(None),
        b"dup" | b"dup2" | b"dup3" | b"fcntl" | b"fcntl64" => Call::Duplicate { from: arguments.number()?, to: result },
        b"close" => Call::Close(arguments.number()?),
        _ => return Ok(None),
    }))
}

/// Those not yet taken.
struct Arguments<'a>(&'a [u8]);

impl Arguments<'_> {
    fn number(&self) -> Result<i64, Cause> {
        let digits = self.0.split(|byte| b",<".contains(byte)).next().unwrap_or(self.0);
        number(digits.trim_ascii(), "a file descriptor")
    }

    /// What a descriptor stands for, with its path if `-y` gave it.
    fn descriptor(&mut self) -> Result<Name, Cause> {
        let within = if self.0.starts_with(b"AT_FDCWD") { None } else { Some(self.number()?) };
        self.0 = &self.0[self.0.iter().position(|byte| b",<".contains(byte)).unwrap_or(self.0.len())..];
        let path = if self.0.starts_with(b"<") { self.string(b'<', b'>')? } else { Vec::new() };
        Ok(Name { within, path })
    }

    fn name(&mut self, after_descriptor: bool) -> Result<Name, Cause> {
        self.skip_comma();
        let start = if after_descriptor { self.descriptor()? } else { b"".as_slice().into() };
        self.skip_comma();
        let path = self.string(b'"', b'"')?;
        let stands_alone = start.path.is_empty() || path.starts_with(b"/");
        Ok(Name { within: start.within, path: if stands_alone { path } else { [start.path, path].join(&b'/') } })
    }

    fn skip_comma(&mut self) {
        self.0 = self.0.strip_prefix(b",").unwrap_or(self.0).trim_ascii_start();
    }

    fn string(&mut self, open: u8, close: u8) -> Result<Vec<u8>, Cause> {
        let unescaped = self.0.strip_prefix(&[open]).and_then(|text| unescape(text, close));
        let (string, rest) = unescaped.ok_or_else(|| Cause::unexpected("a whole path in double quotes", self.0))?;
        self.0 = rest;
        Ok(string)
    }
}

/// The bytes up to `close`, and the text after it.
fn unescape(mut text: &[u8], close: u8) -> Option<(Vec<u8>, &[u8])> {
    let mut string = Vec::new();
    loop {
        let byte;
        (byte, text) = match text {
            [] => return None,
            [first, rest @ ..] if *first == close => return Some((string, rest)),
            [b'\\', b'x', rest @ ..] => digits(rest, 16, 2)?,
            [b'\\', b'0'..=b'7', ..] => digits(&text[1..], 8, 3)?,
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', b'v', rest @ ..] => (0x0b, rest),
            [b'\\', b'f', rest @ ..] => (0x0c, rest),
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal, rest),
        };
        string.push(byte);
    }
}

fn digits(text: &[u8], radix: u32, at_most: usize) -> Option<(u8, &[u8])> {
    let count = text.iter().take(at_most).take_while(|&&byte| char::from(byte).is_digit(radix)).count();
    let (digits, rest) = text.split_at(count);
    Some((u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?, rest))
}
