//! The size of each live file, and their sum, of which a capacity may be a share.

use crate::rank::FileId;

#[derive(Clone, Default)]
pub(super) struct Sizes {
    bytes: Vec<Option<u64>>,
    total_bytes: u128,
}

impl Sizes {
    /// `None` ends the file's life.
    pub fn set(&mut self, file: FileId, size_bytes: Option<u64>) {
        let old = std::mem::replace(file.slot(&mut self.bytes), size_bytes);
        self.total_bytes = self.total_bytes - u128::from(old.unwrap_or(0)) + u128::from(size_bytes.unwrap_or(0));
    }

    pub fn get(&self, file: FileId) -> Option<u64> {
        self.bytes.get(file.0 as usize).copied().flatten()
    }

    pub fn total_bytes(&self) -> u128 {
        self.total_bytes
    }
}
