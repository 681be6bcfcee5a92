//! How the files in watched folders have been used, and which of them that makes active.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hoard_analyzer::{FileId, Reference};
use serde::{Deserialize, Serialize};
use ubidata_protocol::RawText;
use ubidata_traces::Timestamp;

use super::tie::{path, raw};
use crate::config;
use crate::replica::Record;

/// Past this, those used longest ago are forgotten.
const MAX_FILES: usize = 20_000;
const DAYS_KEPT: usize = 32;
const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename = "activity")]
pub(super) struct Activity {
    #[serde(rename = "@path")]
    path: RawText,
    #[serde(rename = "@size")]
    pub size_bytes: u64,
    /// The user unpublished it, so it stays out however much it is used.
    #[serde(rename = "@declined")]
    pub declined: bool,
    /// Oldest first.
    #[serde(rename = "day", default)]
    days: Vec<Day>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Day {
    #[serde(rename = "@last")]
    last: i64,
    #[serde(rename = "@count")]
    count: u32,
}

impl Record for Activity {
    const KIND: &'static str = "activity";

    fn key(&self) -> &[u8] {
        &self.path.0
    }
}

impl Activity {
    pub fn last_use(&self) -> Timestamp {
        Timestamp(self.days.last().map_or(0, |day| day.last))
    }

    pub fn uses(&self) -> u64 {
        self.days.iter().map(|day| u64::from(day.count)).sum()
    }
}

#[derive(Clone, Default)]
pub(super) struct Activities(pub BTreeMap<PathBuf, Activity>);

impl Activities {
    pub fn new(records: Vec<Activity>) -> Self {
        Self(records.into_iter().map(|activity| (path(&activity.path).to_owned(), activity)).collect())
    }

    pub fn entry(&mut self, file: &Path) -> &mut Activity {
        let unused = || Activity { path: raw(file), size_bytes: 0, declined: false, days: Vec::new() };
        self.0.entry(file.to_owned()).or_insert_with(unused)
    }

    pub fn note_use(&mut self, file: &Path, size_bytes: u64, Timestamp(at): Timestamp) {
        let activity = self.entry(file);
        activity.size_bytes = size_bytes;
        match activity.days.last_mut() {
            Some(day) if at.div_euclid(DAY_SECONDS) <= day.last.div_euclid(DAY_SECONDS) => {
                *day = Day { last: day.last.max(at), count: day.count.saturating_add(1) };
            }
            _ => activity.days.push(Day { last: at, count: 1 }),
        }
        activity.days.drain(..activity.days.len().saturating_sub(DAYS_KEPT));
    }

    /// Returns what it has forgotten: all that is not `wanted`, and the surplus.
    pub fn prune(&mut self, wanted: impl Fn(&Path, &Activity) -> bool) -> Vec<Activity> {
        let mut gone: Vec<_> =
            self.0.extract_if(.., |file, activity| !wanted(file, activity)).map(|(_, it)| it).collect();
        if let surplus @ 1.. = self.0.len().saturating_sub(MAX_FILES) {
            let mut files: Vec<_> =
                self.0.iter().map(|(file, it)| (it.declined, it.last_use(), file.clone())).collect();
            files.sort();
            gone.extend(files[..surplus].iter().filter_map(|(.., file)| self.0.remove(file)));
        }
        gone
    }

    /// The files used within the period, best first, as far as the limits allow.
    pub fn active(&self, settings: &config::Watch, hoard: &config::Hoard, now: Timestamp) -> Vec<PathBuf> {
        let files: Vec<_> =
            self.0.iter().filter(|(_, it)| !it.declined && it.last_use() > settings.oldest_use(now)).collect();
        let mut uses = Vec::new();
        for (id, (_, activity)) in (0..).zip(&files) {
            let (path, size_bytes) = (&activity.path.0, activity.size_bytes);
            let reference = |day: &Day| Reference {
                file: FileId(id),
                path,
                size_bytes,
                time: Timestamp(day.last),
                count: day.count,
            };
            uses.extend(activity.days.iter().map(reference));
        }
        uses.sort_by_key(|reference| reference.time);
        let mut ranker = hoard.new_ranker(settings.max_size.0);
        uses.iter().for_each(|reference| ranker.observe(reference));

        let mut room_bytes = settings.max_size.0;
        let ranked = ranker.ranking(now).into_iter().map(|id| files[id.0 as usize]);
        let fitting =
            ranked.filter(|(_, it)| room_bytes.checked_sub(it.size_bytes).inspect(|left| room_bytes = *left).is_some());
        fitting.take(settings.max_files.into()).map(|(file, _)| file.clone()).collect()
    }
}
