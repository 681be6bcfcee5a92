//! The byte ranges that a partly fetched file has.

use std::ops::Range;

/// Sorted, and with gaps between.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ranges(Vec<Range<u64>>);

impl Ranges {
    pub fn add(&mut self, mut new: Range<u64>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        if first < end {
            new = new.start.min(self.0[first].start)..new.end.max(self.0[end - 1].end);
        }
        self.0.splice(first..end, [new]);
    }

    pub fn absorb(&mut self, other: &Self) {
        other.0.iter().for_each(|range| self.add(range.clone()));
    }

    /// The first stretch of `within` that is missing.
    pub fn first_gap(&self, within: Range<u64>) -> Option<Range<u64>> {
        let mut later = self.0.iter().skip_while(|range| range.end <= within.start).peekable();
        let start = later.next_if(|range| range.start <= within.start).map_or(within.start, |range| range.end);
        let gap = start..later.next().map_or(within.end, |range| range.start.min(within.end));
        (!gap.is_empty()).then_some(gap)
    }

    /// How far the bytes just before `offset` reach back without a gap.
    pub fn run_before(&self, offset: u64) -> u64 {
        self.0.iter().find(|range| range.start < offset && offset <= range.end).map_or(0, |range| offset - range.start)
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|range| range.end - range.start).sum()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|range| [range.start, range.end]).flat_map(u64::to_le_bytes).collect()
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut ranges = Self::default();
        for [start, end] in bytes.as_chunks::<8>().0.as_chunks::<2>().0 {
            ranges.add(u64::from_le_bytes(*start)..u64::from_le_bytes(*end));
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_a_bitmap(added in prop::collection::vec((0..40_u64, 0..40_u64), 0..8), from in 0..40_u64, to in 0..40_u64) {
            let mut ranges = Ranges::default();
            added.iter().for_each(|&(start, end)| ranges.add(start..end));
            let has = |at: &u64| added.iter().any(|&(start, end)| (start..end).contains(at));

            let gap: Vec<u64> = (from..to).skip_while(has).take_while(|at| !has(at)).collect();
            prop_assert_eq!(ranges.first_gap(from..to).into_iter().flatten().collect::<Vec<_>>(), gap);
            prop_assert_eq!(ranges.bytes(), (0..40).filter(has).count() as u64);
            prop_assert_eq!(Ranges::from_bytes(&ranges.to_bytes()), ranges);
        }
    }
}
