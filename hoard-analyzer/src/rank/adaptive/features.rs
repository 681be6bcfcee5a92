//! Describes a file to the model: logarithms, near zero for an ordinary file, and mostly relative to the user's own
//! mean, so that what is learned holds as the collection grows.

use ubidata_traces::Timestamp;

use super::groups::{FOLDER, KIND_IN_FOLDER, NAME_KINDS, STEM};
use super::heat::SPEEDS;
use super::history::{History, Past};

/// A file's own heats: days, attention, uses and company.
const HEATS: usize = 4;
/// The half-lives at which a group's heat is read, by their places.
const GROUP_SPEEDS: [usize; 3] = [0, 2, 4];
const FACTS: usize = 14;
/// Places among the facts.
const IDLE_TIME: usize = 2;
const RATE: usize = 6;
/// The features that come first are heats.
pub(super) const ALL_HEATS: usize = HEATS * SPEEDS + (NAME_KINDS + 1) * GROUP_SPEEDS.len();
pub(super) const FEATURES: usize = ALL_HEATS + FACTS;

pub(super) type Features = [f32; FEATURES];

/// Brings the logarithms to about the range -1 to 1, where the model learns best.
pub(super) const SCALE: f32 = 0.5;

/// Added to a relative heat, so that all files far colder than the mean look alike.
const COLD: f32 = 0.1;

const ONE_BITS: i32 = 1f32.to_bits() as i32;
const PER_BIT: f32 = std::f32::consts::LN_2 / (1 << 23) as f32;

const DAY_SECONDS: f32 = 86_400.0;

/// Exponents, which sum to about one: chance of use starts out roughly proportional to heat.
const OWN_PRIOR: [f32; HEATS] = [0.3, 0.2, 0.2, 0.1];
const GROUPS_PRIOR: f32 = 0.4;
const FACT_PRIOR: f32 = 0.2;

/// What is believed before anything is learned: chance of use goes with a file's recent days of use, with the
/// attention and the uses that it had, and a little with those of its neighbours. It rises with its lifelong rate of use,
/// and falls with idle time.
pub(super) fn prior() -> Features {
    let mut weights = [0.0; FEATURES];
    let (own, rest) = weights.split_at_mut(HEATS * SPEEDS);
    for (heat, weight) in own.chunks_mut(SPEEDS).zip(OWN_PRIOR) {
        heat.fill(weight / SPEEDS as f32 / SCALE);
    }
    rest[..NAME_KINDS * GROUP_SPEEDS.len()].fill(GROUPS_PRIOR / (NAME_KINDS * GROUP_SPEEDS.len()) as f32 / SCALE);
    weights[ALL_HEATS + IDLE_TIME] = -FACT_PRIOR / SCALE;
    weights[ALL_HEATS + RATE] = FACT_PRIOR / SCALE;
    weights
}

/// The history at one moment.
pub(super) struct View<'a> {
    history: &'a History,
    now: Timestamp,
    /// One over the mean file's days of use, at each speed.
    per_mean: [f32; SPEEDS],
    mean_log_size: f32,
    /// After a long absence, the last days say less.
    absence: f32,
}

impl<'a> View<'a> {
    pub fn new(history: &'a History, now: Timestamp) -> Self {
        let files = history.live().len() as f32;
        let per_mean = history.all_days.on(history.day).map(|days| files / days.max(1.0));
        let absence = 0.5 + now.0.saturating_sub(history.last_time.0).max(0) as f32 / DAY_SECONDS / 4.0;
        Self { history, now, per_mean, absence, mean_log_size: history.mean_log_size() }
    }

    /// A file of unknown size is taken to be a typical one.
    pub fn log_size(&self, past: &Past) -> f32 {
        past.size_bytes.map_or(self.mean_log_size, |bytes| log(1.0 + bytes as f32))
    }

    pub fn describe(&self, past: &Past) -> Features {
        let day = self.history.day;
        let mut features = [1.0; FEATURES];
        let (own, rest) = features.split_at_mut(HEATS * SPEEDS);
        let (shared, facts) = rest.split_at_mut(rest.len() - FACTS);
        let heats: [_; HEATS] = [&past.days, &past.attention, &past.uses, &past.company];
        for (out, heat) in own.as_chunks_mut::<SPEEDS>().0.iter_mut().zip(heats) {
            let levels = heat.on(day);
            *out = std::array::from_fn(|speed| COLD + levels[speed] * self.per_mean[speed]);
        }
        let groups = past.name_groups.into_iter().chain(past.cohort);
        for (out, group) in shared.as_chunks_mut().0.iter_mut().zip(groups) {
            let group = self.history.groups.get(group);
            let (levels, members) = (group.days.on(day), group.members as f32);
            // One imagined member of mean heat keeps a small group from looking extreme.
            *out = GROUP_SPEEDS.map(|speed| COLD + (levels[speed] * self.per_mean[speed] + 1.0) / (members + 1.0));
        }
        facts.copy_from_slice(&self.facts(past));
        features.map(|value| SCALE * log(value))
    }

    /// Each is divided by a round, ordinary value.
    fn facts(&self, past: &Past) -> [f32; FACTS] {
        let day = self.history.day;
        let members = |kind: usize| self.history.groups.get(past.name_groups[kind]).members as f32;
        let age_days = (1 + day - past.first_day) as f32;
        [
            (self.log_size(past) - self.mean_log_size).exp(),
            (1 + day - past.last_day) as f32 / 16.0,
            (0.1 + past.idle_seconds(self.now) / DAY_SECONDS) / 32.0,
            age_days / 64.0,
            (1 + past.last_gap_days) as f32 / 8.0,
            past.days_used as f32 / 4.0,
            past.days_used as f32 / age_days * 16.0,
            past.first_burst_files as f32 / 8.0,
            past.last_burst_files as f32 / 8.0,
            (1.0 + past.last_change_bytes as f32).sqrt() / 4.0,
            members(FOLDER) / 16.0,
            members(KIND_IN_FOLDER) / 16.0,
            members(STEM),
            self.absence,
        ]
    }
}

/// The value that a feature is the logarithm of.
pub(super) fn level(feature: f32) -> f32 {
    f32::from_bits(((feature * (1.0 / SCALE / PER_BIT)) as i32).wrapping_add(ONE_BITS) as u32)
}

/// The natural logarithm to within 0.06, read from the float's bits: ranking takes dozens for each file.
fn log(value: f32) -> f32 {
    (value.to_bits() as i32).wrapping_sub(ONE_BITS) as f32 * PER_BIT
}
