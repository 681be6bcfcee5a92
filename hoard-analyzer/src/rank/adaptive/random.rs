//! SplitMix64 from a fixed seed. It is written out so that no new release of a library can change a ranking.

#[derive(Default)]
pub(super) struct Random(u64);

impl Random {
    /// Uniform in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((u128::from(bits ^ (bits >> 31)) * bound as u128) >> 64) as usize
    }

    /// Uniform from -1 to 1.
    pub fn signed(&mut self) -> f32 {
        const STEPS: usize = 1 << 20;
        2.0 * self.below(STEPS) as f32 / STEPS as f32 - 1.0
    }
}
