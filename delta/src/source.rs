//! Content that can be read by range, wherever it is kept.

use std::io;

/// Content of a fixed size. It must not change while it is being read.
pub trait Source {
    fn size(&self) -> u64;

    /// Fills all of `into`, or fails.
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;

    /// How many bytes from `offset` on are sure to be zero, as in a hole. Those need not be read.
    fn known_zeros(&self, _offset: u64) -> u64 {
        0
    }
}

impl Source for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let bytes = usize::try_from(offset).ok().and_then(|start| self.get(start..)?.get(..into.len()));
        into.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}
