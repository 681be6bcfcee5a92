//! Reads sizes as people type them.

use bytesize::ByteSize;

const HOW_TO_WRITE: &str = "write a number and a unit, such as 500MB, 2GiB or 1.5 gb";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    #[error("{0:?} is not a size; {HOW_TO_WRITE}")]
    Malformed(String),
    #[error("{0:?} is more than any disk holds; {HOW_TO_WRITE}")]
    TooLarge(String),
}

/// The bytes in `500MB`, `2GiB` or `2 gb`. MB is a power of 1000, MiB of 1024, and a bare number is bytes.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    match text.trim().parse() {
        // The parser saturates. The limit also lets callers store a size as a signed integer.
        Ok(ByteSize(bytes)) if i64::try_from(bytes).is_err() => Err(SizeError::TooLarge(text.to_owned())),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err(SizeError::Malformed(text.to_owned())),
    }
}
