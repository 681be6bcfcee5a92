//! The adaptive ranker: each day it learns which files this user came back to, and ranks by the chance of use for
//! the room taken. `docs/ranking.md` explains it. The same calls always give the same rankings.

mod companions;
mod day;
mod eviction;
mod features;
mod groups;
mod heat;
mod history;
mod lessons;
mod model;
mod packing;
mod random;

use ubidata_traces::Timestamp;

use super::{FileId, Ranker, Reference};
use crate::capacity::Capacity;
use day::Day;
pub(crate) use eviction::AdaptiveEvictor;
use history::History;
use lessons::Lessons;
use model::Model;

/// The model learns about the next day only. For the rest of this one, a file in use right now is taken to be this
/// much likelier, as a natural logarithm; an hour later, half as much.
const IN_USE_BONUS: f32 = 1.0;

/// They start and train by different lots, so their mean owes less to chance than one alone.
const MODELS: usize = 2;

const HOUR_SECONDS: f32 = 3600.0;

/// Keeps nothing on disk: fed the same uses again, oldest first, it learns the same habits.
pub struct Adaptive {
    capacity: Capacity,
    /// As of the start of `today`, so that it can be asked what it would have predicted.
    history: History,
    today: Day,
    lessons: Lessons,
    models: [Model; MODELS],
}

impl Adaptive {
    pub fn new(capacity: Capacity) -> Self {
        let mut random = random::Random::default();
        Self {
            capacity,
            history: History::default(),
            today: Day::new(i64::MIN),
            lessons: Lessons::default(),
            models: std::array::from_fn(|_| Model::new(features::prior(), &mut random)),
        }
    }

    /// Learns from today, makes it history, and starts the day with this number.
    fn start_day(&mut self, number: i64) {
        let ended = std::mem::replace(&mut self.today, Day::new(number));
        if !ended.is_empty() {
            self.lessons.learn(&self.history, &ended, &mut self.models);
            self.history.record(&ended);
        }
    }

    fn rank(&self, history: &History, now: Timestamp) -> Vec<FileId> {
        let view = features::View::new(history, now);
        let mut candidates = Vec::with_capacity(history.live().len());
        for (file, past) in history.files() {
            let features = view.describe(past);
            let mut merit = self.models.iter().map(|model| model.predict(&features)).sum::<f32>() / MODELS as f32;
            if self.capacity.counts_bytes() {
                merit -= view.log_size(past);
            }
            if self.today.has(file) {
                merit += IN_USE_BONUS / (1.0 + past.idle_seconds(now) / HOUR_SECONDS);
            }
            candidates.push(Candidate { file, merit, last_time: past.last_time, size_bytes: past.size_bytes });
        }
        candidates.sort_unstable_by(|a, b| {
            b.merit.total_cmp(&a.merit).then_with(|| (b.last_time, b.file).cmp(&(a.last_time, a.file)))
        });
        let files = candidates.iter().map(|candidate| candidate.file);
        if !self.capacity.counts_bytes() {
            return files.collect();
        }
        let items: Vec<_> = candidates.iter().map(Candidate::item).collect();
        let budget_bytes = self.capacity.limit(items.iter().map(|item| u128::from(item.size_bytes)).sum());
        let mut ranking: Vec<_> = files.zip(packing::pack(&items, budget_bytes)).collect();
        ranking.sort_by_key(|&(_, is_taken)| !is_taken);
        ranking.into_iter().map(|(file, _)| file).collect()
    }
}

struct Candidate {
    file: FileId,
    /// The logarithm of its chance of use for each unit of room.
    merit: f32,
    last_time: Timestamp,
    size_bytes: Option<u64>,
}

impl Candidate {
    fn item(&self) -> packing::Item {
        let size_bytes = self.size_bytes.unwrap_or(0);
        packing::Item { worth: self.merit.exp() * size_bytes as f32, size_bytes }
    }
}

impl Ranker for Adaptive {
    fn observe(&mut self, reference: &Reference) {
        if reference.count == 0 {
            return;
        }
        let number = day::number(reference.time);
        if number > self.today.number {
            self.start_day(number);
        }
        self.today.add(reference);
    }

    fn forget(&mut self, file: FileId) {
        self.today.forget(file);
        self.history.forget(file);
    }

    fn ranking(&mut self, now: Timestamp) -> Vec<FileId> {
        let number = day::number(now);
        if number > self.today.number {
            self.start_day(number);
        }
        // A use dated in the future, by a wrong clock, must not keep the day from ever ending.
        self.today.number = number;
        if self.today.is_empty() {
            return self.rank(&self.history, now);
        }
        let mut with_today = self.history.clone();
        with_today.record(&self.today);
        self.rank(&with_today, now)
    }
}
