//! Keeps the page cache true while one handle writes past it and others go through it. The kernel drops the pages
//! before such a write, but a reader or a mapping can bring the old bytes back before the write is done.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::replica::Ino;

/// Writes whose pages have not been dropped again yet. The kernel sends one at a time for each file.
#[derive(Default)]
pub(super) struct Unsettled(Mutex<BTreeMap<Ino, Written>>);

struct Written {
    offset: u64,
    bytes: Vec<u8>,
}

impl Unsettled {
    pub fn begin(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        self.0.lock().insert(ino, Written { offset, bytes: bytes.to_vec() });
    }

    pub fn end(&self, ino: Ino) {
        self.0.lock().remove(&ino);
    }

    /// Pages that the kernel writes back, with what they have missed. `None` if that is nothing.
    pub fn amend(&self, ino: Ino, offset: u64, pages: &[u8]) -> Option<Vec<u8>> {
        let writes = self.0.lock();
        let written = writes.get(&ino)?;
        let start = offset.max(written.offset);
        let newer = written.bytes.get((start - written.offset) as usize..)?;
        let mut pages = pages.to_vec();
        pages.get_mut((start - offset) as usize..)?.iter_mut().zip(newer).for_each(|(old, new)| *old = *new);
        Some(pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_page_does_not_undo_a_write() {
        let unsettled = Unsettled::default();
        let page_at = |offset| unsettled.amend(Ino(2), offset, b"....").unwrap_or(b"....".into());
        unsettled.begin(Ino(2), 6, b"abcd");
        assert_eq!([0, 4, 8, 12].map(page_at).concat(), b"......abcd......");
        unsettled.end(Ino(2));
        assert_eq!(page_at(8), b"....");
    }
}
