//! Messages as bytes: XML or binary, then zstd. Reading is bounded, whoever wrote them.

use std::io::Read;

use quick_xml::events::Event;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::limits::{MAX_MESSAGE_BYTES, MAX_XML_DEPTH};

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const ZSTD_LEVEL: i32 = 3;
/// Below this, compressing saves less than it costs to set up.
const MIN_COMPRESSED_BYTES: usize = 512;
/// 8 MiB: a sender cannot make the reader reserve more.
const MAX_WINDOW_LOG: u32 = 23;

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("the message is larger than {} MiB", MAX_MESSAGE_BYTES >> 20)]
    TooLarge,
    #[error("the XML nests deeper than {MAX_XML_DEPTH} levels")]
    TooDeep,
    #[error("the XML has a document type, which is not allowed")]
    DocumentType,
    #[error("the message is malformed: {0}")]
    Malformed(String),
}

/// A parser's message can quote its input, at any length.
fn malformed(cause: impl ToString) -> WireError {
    WireError::Malformed(cause.to_string().chars().take(200).flat_map(char::escape_debug).collect())
}

/// The body of a request or reply.
pub trait Message: Serialize + DeserializeOwned {
    /// Content travels as postcard, everything else as XML.
    const BINARY: bool = false;

    fn encode(&self) -> Result<Vec<u8>, WireError> {
        let plain =
            if Self::BINARY { postcard::to_stdvec(self).map_err(malformed)? } else { to_xml(self)?.into_bytes() };
        match plain.len() {
            ..MIN_COMPRESSED_BYTES if !Self::BINARY => Ok(plain),
            ..=MAX_MESSAGE_BYTES => zstd::bulk::compress(&plain, ZSTD_LEVEL).map_err(malformed),
            _ => Err(WireError::TooLarge),
        }
    }

    fn decode(body: &[u8]) -> Result<Self, WireError> {
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(WireError::TooLarge);
        }
        let plain = if body.starts_with(&ZSTD_MAGIC) { &decompress(body)? } else { body };
        if Self::BINARY {
            postcard::from_bytes(plain).map_err(malformed)
        } else {
            from_xml(std::str::from_utf8(plain).map_err(malformed)?)
        }
    }
}

fn decompress(body: &[u8]) -> Result<Vec<u8>, WireError> {
    let mut decoder = zstd::Decoder::with_buffer(body).map_err(malformed)?;
    decoder.window_log_max(MAX_WINDOW_LOG).map_err(malformed)?;
    let mut plain = Vec::new();
    decoder.take(MAX_MESSAGE_BYTES as u64 + 1).read_to_end(&mut plain).map_err(malformed)?;
    if plain.len() > MAX_MESSAGE_BYTES { Err(WireError::TooLarge) } else { Ok(plain) }
}

pub fn to_xml<T: Serialize>(value: &T) -> Result<String, WireError> {
    quick_xml::se::to_string(value).map_err(malformed)
}

pub fn from_xml<T: DeserializeOwned>(xml: &str) -> Result<T, WireError> {
    let mut reader = quick_xml::Reader::from_str(xml);
    let mut depth = 0_usize;
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(_) if depth == MAX_XML_DEPTH => return Err(WireError::TooDeep),
            Event::Start(_) => depth += 1,
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::DocType(_) => return Err(WireError::DocumentType),
            Event::Eof => return quick_xml::de::from_str(xml).map_err(malformed),
            _ => {}
        }
    }
}
