//! Streams the records of a trace in constant memory, detecting compression, encoding and format from its content.

use std::collections::VecDeque;
use std::io::{self, Read};

use crate::event::Event;
use crate::format::seer::binary::{self, SeerBinary};
use crate::format::{self, Parser, keys, mount};
use crate::lines::{Line, Lines};
use crate::unreadable::{Unreadable, excerpt};
use crate::{compression, encoding};

/// Enough for real records to outnumber a title and a few comments.
const SAMPLE_LINES: usize = 64;

/// Only a name with line breaks in it makes a record longer than two lines.
const MAX_RECORD_LINES: usize = 8;

const KNOWN_FORMATS: &str = "give a trace from m-mem, SEER or `strace -f`, an edit list with tabs between its fields, \
     or one key a line with no quotes or separators (plain, gzip or zstd)";

/// Why a whole trace cannot be read. One bad record is a [`Record::Unreadable`] instead.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it holds binary data; {KNOWN_FORMATS}")]
    Binary,
    #[error("its format is unknown (line {line} is `{found}`); {KNOWN_FORMATS}")]
    UnknownFormat { line: u64, found: String },
    #[error("it is a version {version} trace; read it with the UbiData release that recorded it")]
    UnknownVersion { version: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Event(Event),
    Unreadable(Unreadable),
}

/// Yields every record of a trace in order, the unreadable ones too.
pub struct Reader<'a>(Form<'a>);

enum Form<'a> {
    Text(Text<'a>),
    Binary(SeerBinary<'a>),
}

struct Text<'a> {
    /// Read already, to detect the format or to see whether a record goes on.
    ahead: VecDeque<Line>,
    rest: Lines<'a>,
    parser: Box<dyn Parser>,
}

impl<'a> Reader<'a> {
    pub fn new(source: impl Read + 'a) -> Result<Self, ReadError> {
        let (head, plain) = compression::peek(compression::decompress(Box::new(source))?)?;
        if binary::recognises(&head) {
            return Ok(Self(Form::Binary(SeerBinary::new(plain))));
        }
        let mut rest = Lines::new(encoding::decode(plain)?.ok_or(ReadError::Binary)?);
        let sample = rest.by_ref().take(SAMPLE_LINES).collect::<io::Result<Vec<_>>>()?;
        let texts: Vec<&[u8]> = sample.iter().filter_map(|line| line.text.as_deref().ok()).collect();
        let first = texts.first().copied().unwrap_or_default();
        if let Some(version) = mount::foreign_version(first) {
            return Err(ReadError::UnknownVersion { version: excerpt(version) });
        }
        let parser = format::detect(&texts).ok_or_else(|| unknown_format(&sample))?;
        Ok(Self(Form::Text(Text { ahead: sample.into(), rest, parser })))
    }

    /// How many records so far were not yielded because they are no access, such as a fork or a failed open.
    pub fn passed_over(&self) -> u64 {
        match &self.0 {
            Form::Text(text) => text.parser.passed_over(),
            Form::Binary(binary) => binary.passed_over(),
        }
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Record, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        let record = match &mut self.0 {
            Form::Text(text) => text.next_record().transpose()?,
            Form::Binary(binary) => binary.next()?.map(|read| read.map_or_else(Record::Unreadable, Record::Event)),
        };
        Some(record.map_err(ReadError::from))
    }
}

impl Text<'_> {
    fn next_record(&mut self) -> io::Result<Option<Record>> {
        while let Some(Line { number, mut text }) = self.next_line()? {
            if let Ok(text) = &mut text {
                self.finish(text)?;
            }
            match text.and_then(|text| self.parser.parse(&text)) {
                Ok(None) => {}
                Ok(Some(event)) => return Ok(Some(Record::Event(event))),
                Err(cause) => return Ok(Some(Record::Unreadable(Unreadable { line: number, cause }))),
            }
        }
        Ok(None)
    }

    fn next_line(&mut self) -> io::Result<Option<Line>> {
        self.ahead.pop_front().map(Ok).or_else(|| self.rest.next()).transpose()
    }

    /// Adds the further lines of a record that has several.
    fn finish(&mut self, text: &mut Vec<u8>) -> io::Result<()> {
        for _ in 1..MAX_RECORD_LINES {
            if !self.parser.is_unfinished(text) {
                break;
            }
            match self.next_line()? {
                Some(Line { text: Ok(more), .. }) if self.parser.continues(&more) => {
                    text.push(b'\n');
                    text.extend(more);
                }
                other => {
                    other.into_iter().for_each(|line| self.ahead.push_front(line));
                    break;
                }
            }
        }
        Ok(())
    }
}

/// Points at the first line that even the loosest format cannot take.
fn unknown_format(sample: &[Line]) -> ReadError {
    let mut texts = sample.iter().filter_map(|line| Some((line.number, line.text.as_deref().ok()?)));
    let (line, text) = texts.find(|(_, text)| !keys::is_word(text)).unwrap_or((1, b""));
    ReadError::UnknownFormat { line, found: excerpt(text) }
}
