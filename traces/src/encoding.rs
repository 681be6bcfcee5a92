//! Turns UTF-16 text into UTF-8. Any other text passes unchanged, since names are bytes.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

use crate::compression::{Source, peek};

/// `None` if the source starts like binary data.
pub(crate) fn decode(source: Source<'_>) -> io::Result<Option<Source<'_>>> {
    let (head, source) = peek(source)?;
    let unit = match head[..] {
        [0xff, 0xfe, 0, 0] => return Ok(None),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => u16::from_be_bytes,
        _ if head.contains(&0) => return Ok(None),
        _ => return Ok(Some(source)),
    };
    Ok(Some(Box::new(Utf16 { source: BufReader::new(source), unit, decoded: VecDeque::new() })))
}

struct Utf16<'a> {
    source: BufReader<Source<'a>>,
    unit: fn([u8; 2]) -> u16,
    /// What is left of the current character.
    decoded: VecDeque<u8>,
}

impl Utf16<'_> {
    fn next_unit(&mut self) -> io::Result<u16> {
        let mut pair = [0; 2];
        self.source.read_exact(&mut pair)?;
        Ok((self.unit)(pair))
    }
}

impl Read for Utf16<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.is_empty() && !self.source.fill_buf()?.is_empty() {
            let first = self.next_unit()?;
            let is_high_surrogate = (0xd800..0xdc00).contains(&first);
            let second = if is_high_surrogate { Some(self.next_unit()?) } else { None };
            for character in char::decode_utf16([first].into_iter().chain(second)) {
                let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
                self.decoded.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        self.decoded.read(buffer)
    }
}
