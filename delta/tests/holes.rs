//! Skipping a hole gives the same chunks as reading it.

use std::cell::Cell;
use std::ops::Range;

use ubidata_delta::{Manifest, Source};

struct Sparse {
    bytes: Vec<u8>,
    hole: Range<u64>,
    read: Cell<usize>,
}

impl Source for Sparse {
    fn size(&self) -> u64 {
        self.bytes.size()
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> std::io::Result<()> {
        self.read.set(self.read.get() + into.len());
        self.bytes.read_at(offset, into)
    }

    fn known_zeros(&self, offset: u64) -> u64 {
        if self.hole.contains(&offset) { self.hole.end - offset } else { 0 }
    }
}

#[test]
fn a_hole_is_cut_as_its_zeros_would_be_and_mostly_not_read() {
    for (before, after) in [(0, 0), (700_001, 0), (0, 5), (3_000_017, 1_500_003)] {
        let data = |len: usize| (0..len).map(|at| (at.wrapping_mul(at) >> 7) as u8 | 1).collect::<Vec<u8>>();
        let bytes = [data(before), vec![0; (24 << 20) + 11], data(after)].concat();
        let sparse = Sparse { hole: before as u64..(bytes.len() - after) as u64, bytes, read: Cell::new(0) };
        assert_eq!(Manifest::of(&sparse).unwrap().chunks(), Manifest::of(&sparse.bytes).unwrap().chunks());
        assert!(sparse.read.get() < 16 << 20);
    }
}
