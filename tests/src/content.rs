//! File content for tests.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Bytes that do not compress. The same seed gives the same bytes, so a failure repeats.
pub fn noise(seed: u64, size_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; size_bytes];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
