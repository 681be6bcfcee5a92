//! Sees through gzip and zstd by their magic numbers. Never seeks, so pipes work.

use std::io::{self, Cursor, Read};

pub(crate) type Source<'a> = Box<dyn Read + 'a>;

/// As long as the longest magic number or byte-order mark.
const HEAD_BYTES: u64 = 4;

pub(crate) fn decompress(source: Source<'_>) -> io::Result<Source<'_>> {
    let (head, source) = peek(source)?;
    Ok(match head[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(source)),
        // The second is a skippable frame, with which pzstd starts its files.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(zstd::Decoder::new(source)?),
        _ => source,
    })
}

/// The first few bytes, and a source that still starts with them.
pub(crate) fn peek(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    source.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}
