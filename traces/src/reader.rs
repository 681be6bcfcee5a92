//! Streams the records of a trace in constant memory, detecting compression, encoding and format from its content.

use std::io::{self, Read};

use crate::event::Event;
use crate::format::{self, Parser, keys, mount};
use crate::lines::{Line, Lines};
use crate::unreadable::{Unreadable, excerpt};
use crate::{compression, encoding};

/// Enough for real records to outnumber a title and a few comments.
const SAMPLE_LINES: usize = 64;

const KNOWN_FORMATS: &str =
    "give a trace recorded by m-mem, or one key a line with no quotes or separators (plain, gzip or zstd)";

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
pub struct Reader<'a> {
    sample: std::vec::IntoIter<Line>,
    rest: Lines<'a>,
    parser: Box<dyn Parser>,
}

impl<'a> Reader<'a> {
    pub fn new(source: impl Read + 'a) -> Result<Self, ReadError> {
        let plain = compression::decompress(Box::new(source))?;
        let mut rest = Lines::new(encoding::decode(plain)?.ok_or(ReadError::Binary)?);
        let sample = rest.by_ref().take(SAMPLE_LINES).collect::<io::Result<Vec<_>>>()?;
        let texts: Vec<&[u8]> = sample.iter().filter_map(|line| line.text.as_deref().ok()).collect();
        let first = texts.first().copied().unwrap_or_default();
        if let Some(version) = mount::foreign_version(first) {
            return Err(ReadError::UnknownVersion { version: excerpt(version) });
        }
        let parser = format::detect(&texts).ok_or_else(|| unknown_format(&sample))?;
        Ok(Self { sample: sample.into_iter(), rest, parser })
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Record, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let Line { number, text } = match self.sample.next().map(Ok).or_else(|| self.rest.next())? {
                Ok(line) => line,
                Err(error) => return Some(Err(error.into())),
            };
            match text.and_then(|text| self.parser.parse(&text)) {
                Ok(None) => {}
                Ok(Some(event)) => return Some(Ok(Record::Event(event))),
                Err(cause) => return Some(Ok(Record::Unreadable(Unreadable { line: number, cause }))),
            }
        }
    }
}

/// Points at the first line that even the loosest format cannot take.
fn unknown_format(sample: &[Line]) -> ReadError {
    let mut texts = sample.iter().filter_map(|line| Some((line.number, line.text.as_deref().ok()?)));
    let (line, text) = texts.find(|(_, text)| !keys::is_word(text)).unwrap_or((1, b""));
    ReadError::UnknownFormat { line, found: excerpt(text) }
}
