//! Filling a hoard by worth per byte wastes room when some files are a large part of it: one that nearly fits is
//! passed over for many of little worth. This tries a few other fillings, and takes the best.

/// On each side of the first file that does not fit. Each trial is a pass over the files.
const TRIALS: usize = 6;

/// Moving a file that is a smaller part of the hoard than this can gain next to nothing.
const LARGE_PART: u64 = 50;

pub(super) struct Item {
    pub worth: f32,
    pub size_bytes: u64,
}

struct Filling {
    worth: f64,
    taken: Vec<bool>,
}

/// Which items to take, given in order of worth per byte.
pub(super) fn pack(items: &[Item], budget_bytes: u64) -> Vec<bool> {
    let plain = fill(items, budget_bytes, None);
    let edge = (0..items.len()).find(|&place| !plain.taken[place] && items[place].size_bytes <= budget_bytes);
    let Some(edge) = edge else { return plain.taken };
    let is_large = |&place: &usize| (budget_bytes / LARGE_PART..=budget_bytes).contains(&items[place].size_bytes);
    let left_out = (0..edge).rev().filter(is_large).take(TRIALS).map(|place| (place, false));
    let let_in = (edge..items.len()).filter(is_large).take(TRIALS).map(|place| (place, true));
    let trials = left_out.chain(let_in).map(|forced| fill(items, budget_bytes, Some(forced)));
    trials.fold(plain, |best, trial| if trial.worth > best.worth { trial } else { best }).taken
}

/// Takes each item that still fits, but for one that is forced in or out.
fn fill(items: &[Item], budget_bytes: u64, forced: Option<(usize, bool)>) -> Filling {
    let mut room = budget_bytes - forced.map_or(0, |(place, taken)| items[place].size_bytes * u64::from(taken));
    let mut filling = Filling { worth: 0.0, taken: Vec::with_capacity(items.len()) };
    for (place, item) in items.iter().enumerate() {
        let is_taken = match forced {
            Some((forced, is_taken)) if forced == place => is_taken,
            _ => room.checked_sub(item.size_bytes).inspect(|&left| room = left).is_some(),
        };
        filling.worth += if is_taken { f64::from(item.worth) } else { 0.0 };
        filling.taken.push(is_taken);
    }
    filling
}
