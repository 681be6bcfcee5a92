//! Counts that fade, each at several speeds. Their clock is active days, so a holiday cools nothing.

use std::array::from_fn;
use std::sync::LazyLock;

pub(super) const SPEEDS: usize = 5;

/// From "yesterday" to "this year".
pub(super) const HALF_LIVES_DAYS: [f32; SPEEDS] = [1.0, 4.0, 16.0, 64.0, 256.0];

/// Sixteen of the longest half-lives, after which nothing is left to speak of.
const MAX_AGE_DAYS: usize = 4096;

/// Below this a share counts as nothing, since arithmetic on subnormal floats is very slow.
const NEGLIGIBLE: f32 = 1e-9;

static LEFT_AFTER: LazyLock<Vec<[f32; SPEEDS]>> = LazyLock::new(|| {
    let left = |days: usize, half_life: f32| (-(days as f32) / half_life).exp2().max(NEGLIGIBLE);
    (0..=MAX_AGE_DAYS).map(|days| HALF_LIVES_DAYS.map(|half_life| left(days, half_life))).collect()
});

#[derive(Clone, Copy, Default)]
pub(super) struct Heat {
    levels: [f32; SPEEDS],
    day: u32,
}

impl Heat {
    pub fn on(&self, day: u32) -> [f32; SPEEDS] {
        let left = left_after(day - self.day);
        from_fn(|speed| self.levels[speed] * left[speed])
    }

    /// Adds an amount that arose `late_days` before `day`.
    pub fn add(&mut self, day: u32, amount: f32, late_days: u32) {
        let (levels, left) = (self.on(day), left_after(late_days));
        *self = Self { levels: from_fn(|speed| levels[speed] + amount * left[speed]), day };
    }
}

fn left_after(days: u32) -> &'static [f32; SPEEDS] {
    &LEFT_AFTER[(days as usize).min(MAX_AGE_DAYS)]
}
