//! Turns each day into examples, and trains on them and on remembered ones, at a cost that has a bound for each day.
//!
//! The model learns to tell the files that were used from files drawn by lot (noise-contrastive estimation). So a
//! day costs no more in a large collection than in a small one, and how busy the day was need not be predicted.

use std::collections::{HashMap, VecDeque};

use super::day::Day;
use super::features::View;
use super::history::History;
use super::model::{Example, Model};
use super::random::Random;
use crate::rank::FileId;

/// Of a day's files. It also keeps one sweeping change from drowning a month of ordinary days.
const MAX_USED: usize = 32;
/// More draws sharpen nothing further.
const DRAWS_PER_USED: usize = 8;
/// Half of the draws come from this many recent uses, since the hard choices are among files in use.
const RECENT_USES: usize = 1024;
/// About 7 MB.
const MAX_REMEMBERED: usize = 32_768;
/// Up to this many, the pull towards the prior is whole, so that a few days cannot undo it. Then it weakens.
const TRUSTED_EXAMPLES: f32 = 4096.0;
/// Enough for a steady gradient.
const BATCH: usize = 32;
/// Bounds the time that a long profile takes to read. More steps only fit the noise.
const STEPS_PER_DAY: usize = 16;

#[derive(Default)]
pub(super) struct Lessons {
    remembered: VecDeque<Example>,
    recent: VecDeque<FileId>,
    times_in_recent: HashMap<FileId, u32>,
    random: Random,
}

impl Lessons {
    /// `history` must not hold `day` yet.
    pub fn learn(&mut self, history: &History, day: &Day, models: &mut [Model]) {
        let on_time = day.visits().filter(|(_, visit)| day.late_days(visit.last_time()) == 0);
        let mut used: Vec<_> = on_time.map(|(file, _)| file).filter(|&file| history.get(file).is_some()).collect();
        while used.len() > MAX_USED {
            used.swap_remove(self.random.below(used.len()));
        }
        let view = View::new(history, day.start());
        for &file in &used {
            self.remember(history, &view, file, true);
            for _ in 0..DRAWS_PER_USED {
                let drawn = self.draw(history);
                self.remember(history, &view, drawn, false);
            }
        }
        if !used.is_empty() {
            models.iter_mut().for_each(|model| self.train(model));
        }
        used.into_iter().for_each(|file| self.note_use(file));
    }

    fn draw(&mut self, history: &History) -> FileId {
        if self.recent.is_empty() || self.random.below(2) == 0 {
            history.live()[self.random.below(history.live().len())]
        } else {
            self.recent[self.random.below(self.recent.len())]
        }
    }

    /// How much likelier [`Self::draw`] is to give this file than an even draw is.
    fn draw_bias(&self, history: &History, file: FileId) -> f32 {
        if self.recent.is_empty() {
            return 1.0;
        }
        let times = self.times_in_recent.get(&file).copied().unwrap_or(0);
        0.5 + 0.5 * times as f32 * history.live().len() as f32 / self.recent.len() as f32
    }

    fn remember(&mut self, history: &History, view: &View, file: FileId, was_used: bool) {
        let Some(past) = history.get(file) else { return };
        if self.remembered.len() == MAX_REMEMBERED {
            self.remembered.pop_front();
        }
        let offset = -(DRAWS_PER_USED as f32 * self.draw_bias(history, file)).ln();
        self.remembered.push_back(Example { features: view.describe(past), offset, was_used });
    }

    fn train(&mut self, model: &mut Model) {
        let count = self.remembered.len();
        for _ in 0..(STEPS_PER_DAY).min(count.div_ceil(BATCH)) {
            let batch: [_; BATCH] = std::array::from_fn(|_| count - 1 - self.random.below(count));
            model.train(&batch.map(|place| &self.remembered[place]), (TRUSTED_EXAMPLES / count as f32).min(1.0));
        }
    }

    fn note_use(&mut self, file: FileId) {
        self.recent.push_back(file);
        *self.times_in_recent.entry(file).or_default() += 1;
        if self.recent.len() > RECENT_USES
            && let Some(oldest) = self.recent.pop_front()
            && let Some(times) = self.times_in_recent.remove(&oldest).filter(|&times| times > 1)
        {
            self.times_in_recent.insert(oldest, times - 1);
        }
    }
}
