//! What is remembered of each live file, brought up to date a day at a time.

use ubidata_traces::Timestamp;

use super::companions::{Companions, MAX_COMPANIONS};
use super::day::{Day, Visit};
use super::groups::{self, GroupId, Groups, NAME_KINDS};
use super::heat::Heat;
use crate::rank::FileId;

#[derive(Clone, Default)]
pub(super) struct History {
    /// Active days so far: the clock of every heat.
    pub day: u32,
    pub last_time: Timestamp,
    pub groups: Groups,
    /// One for each file on each day that it was used.
    pub all_days: Heat,
    pasts: Vec<Option<Past>>,
    live: Vec<FileId>,
    /// The sum over the live files of known size, and their number.
    log_sizes: (f64, u32),
}

#[derive(Clone, Default)]
pub(super) struct Past {
    place_in_live: u32,
    pub first_day: u32,
    pub last_day: u32,
    /// The active days between the last two on which it was used.
    pub last_gap_days: u32,
    pub last_time: Timestamp,
    pub days_used: u32,
    /// One for each day of use.
    pub days: Heat,
    /// One for each use.
    pub uses: Heat,
    /// One for each burst, shared among its files: being picked out says more than being swept along.
    pub attention: Heat,
    /// From the uses of files whose companion it is.
    pub company: Heat,
    pub first_burst_files: u32,
    pub last_burst_files: u32,
    pub size_bytes: Option<u64>,
    pub last_change_bytes: u64,
    pub name_groups: [GroupId; NAME_KINDS],
    /// The files that first appeared in the same burst.
    pub cohort: Option<GroupId>,
    companions: Companions,
}

impl Past {
    pub fn idle_seconds(&self, now: Timestamp) -> f32 {
        now.0.saturating_sub(self.last_time.0).max(0) as f32
    }
}

impl History {
    pub fn live(&self) -> &[FileId] {
        &self.live
    }

    pub fn files(&self) -> impl Iterator<Item = (FileId, &Past)> {
        self.pasts.iter().enumerate().filter_map(|(id, past)| Some((FileId(id as u32), past.as_ref()?)))
    }

    pub fn get(&self, file: FileId) -> Option<&Past> {
        self.pasts.get(file.0 as usize)?.as_ref()
    }

    pub fn mean_log_size(&self) -> f32 {
        (self.log_sizes.0 / f64::from(self.log_sizes.1.max(1))) as f32
    }

    pub fn record(&mut self, day: &Day) {
        self.day += 1;
        for (file, visit) in day.visits() {
            self.record_visit(file, visit, day.late_days(visit.last_time()));
        }
        let mut order = Vec::new();
        for (time, files) in day.bursts() {
            let cohort = groups::key((self.day, time));
            for &file in &files {
                self.record_burst(file, files.len() as u32, cohort, day.late_days(time));
                order.push((file, files.len() as f32));
            }
        }
        self.bond(&order);
        for (file, visit) in day.visits() {
            self.warm_companions(file, day.late_days(visit.last_time()));
        }
    }

    /// Bonds that others have with it are left to fade, which costs at most a poor guess about its id's next owner.
    pub fn forget(&mut self, file: FileId) {
        let Some(past) = self.pasts.get_mut(file.0 as usize).and_then(Option::take) else { return };
        past.name_groups.into_iter().chain(past.cohort).for_each(|group| self.groups.leave(group));
        self.count_size(past.size_bytes, None);
        self.live.swap_remove(past.place_in_live as usize);
        if let Some(moved) = self.live.get(past.place_in_live as usize)
            && let Some(moved) = moved.slot(&mut self.pasts)
        {
            moved.place_in_live = past.place_in_live;
        }
    }

    fn record_visit(&mut self, file: FileId, visit: &Visit, late_days: u32) {
        let (day, used_day) = (self.day, self.day.saturating_sub(late_days));
        let known = file.slot(&mut self.pasts).take();
        let old_groups = known.as_ref().map(|past| past.name_groups);
        let mut past = known.unwrap_or_else(|| {
            self.live.push(file);
            let (place_in_live, last_time) = (self.live.len() as u32 - 1, visit.last_time());
            Past { place_in_live, first_day: used_day, last_day: used_day, last_time, ..Past::default() }
        });
        // The path is read at every visit, so a renamed file keeps its past and changes its groups.
        if !visit.path.is_empty() || old_groups.is_none() {
            past.name_groups = groups::name_keys(&visit.path).map(|key| self.groups.join(key));
            old_groups.into_iter().flatten().for_each(|group| self.groups.leave(group));
        }
        if !visit.path.is_empty() || visit.size_bytes > 0 {
            past.last_change_bytes = past.size_bytes.map_or(0, |old| old.abs_diff(visit.size_bytes));
            self.count_size(past.size_bytes.replace(visit.size_bytes), Some(visit.size_bytes));
        }
        if used_day > past.last_day {
            (past.last_gap_days, past.last_day) = (used_day - past.last_day, used_day);
        }
        past.last_time = past.last_time.max(visit.last_time());
        self.last_time = self.last_time.max(past.last_time);
        past.days_used += 1;
        past.days.add(day, 1.0, late_days);
        past.uses.add(day, visit.count as f32, late_days);
        past.companions.fade();
        self.all_days.add(day, 1.0, late_days);
        for group in past.name_groups.into_iter().chain(past.cohort) {
            self.groups.get_mut(group).days.add(day, 1.0, late_days);
        }
        *file.slot(&mut self.pasts) = Some(past);
    }

    fn record_burst(&mut self, file: FileId, burst_files: u32, cohort: u64, late_days: u32) {
        let Some(past) = file.slot(&mut self.pasts) else { return };
        past.attention.add(self.day, 1.0 / burst_files as f32, late_days);
        past.last_burst_files = burst_files;
        if past.cohort.is_none() {
            past.first_burst_files = burst_files;
            past.cohort = Some(self.groups.join(cohort));
        }
    }

    /// `order` is the day's uses, each with the size of its burst. Neighbours in a crowd are mostly chance.
    fn bond(&mut self, order: &[(FileId, f32)]) {
        for (place, &(file, crowd)) in order.iter().enumerate() {
            let Some(past) = file.slot(&mut self.pasts) else { continue };
            let near = &order[place.saturating_sub(MAX_COMPANIONS)..order.len().min(place + MAX_COMPANIONS + 1)];
            for &(other, other_crowd) in near.iter().filter(|(other, _)| *other != file) {
                past.companions.strengthen(other, 1.0 / crowd.max(other_crowd));
            }
        }
    }

    fn warm_companions(&mut self, file: FileId, late_days: u32) {
        let companions = self.get(file).map(|past| past.companions).unwrap_or_default();
        for (companion, share) in companions.shares() {
            if let Some(past) = companion.slot(&mut self.pasts) {
                past.company.add(self.day, share, late_days);
            }
        }
    }

    fn count_size(&mut self, old_bytes: Option<u64>, new_bytes: Option<u64>) {
        let log = |bytes: Option<u64>| bytes.map_or(0.0, |bytes| (bytes as f64).ln_1p());
        self.log_sizes.0 += log(new_bytes) - log(old_bytes);
        self.log_sizes.1 = self.log_sizes.1 + u32::from(new_bytes.is_some()) - u32::from(old_bytes.is_some());
    }
}
