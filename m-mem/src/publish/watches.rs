//! The watched folders together: gathers the use of their files, and says which are active.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;
use ubidata_protocol::Moment;
use ubidata_traces::Timestamp;

use super::Bounds;
use super::activity::Activities;
use super::end::Stamp;
use super::notifications::{Happened, Notice, Notifications};
use super::watch::{Root, Use, Watch};
use crate::config::Config;
use crate::replica::{self, Replica};

const STORED_AT_ONCE: usize = 256;
/// A file that claims to be from further ahead has a wrong time, which says nothing of its use.
const CLOCK_SLACK_SECONDS: i64 = 60;

pub(super) struct Watches {
    pub all: Vec<Watch>,
    pub activities: Activities,
    pub config: Config,
    /// The files whose activity has changed since it was stored.
    unsaved: BTreeSet<PathBuf>,
    /// `None` once the activities have changed.
    active: Option<BTreeSet<PathBuf>>,
}

pub(super) fn now() -> Timestamp {
    Timestamp(Moment::from(SystemTime::now()).seconds())
}

impl Watches {
    pub fn load(replica: &Replica, config: Config) -> replica::Result<Self> {
        let all = replica.records::<Root>()?.into_iter().map(|root| Watch::new(root, &config.filters)).collect();
        Ok(Self {
            all,
            activities: Activities::new(replica.records()?),
            config,
            unsaved: BTreeSet::new(),
            active: None,
        })
    }

    pub fn root_of(&self, file: &Path) -> Option<&Path> {
        self.all.iter().map(|watch| watch.root.path()).find(|root| file.starts_with(root))
    }

    pub fn stamp_of_root(&self, file: &Path) -> Option<Stamp> {
        self.all.iter().find(|watch| file.starts_with(watch.root.path()))?.identity
    }

    /// What would be active if `folder` were watched too.
    pub fn preview(&self, folder: &Path, bounds: &Bounds) -> Vec<(PathBuf, u64)> {
        let (all, activities) = (vec![Watch::new(Root::new(folder), &self.config.filters)], self.activities.clone());
        let mut trial = Self { all, activities, config: self.config.clone(), unsaved: BTreeSet::new(), active: None };
        trial.scan(folder, bounds, &mut |_| {});
        let active = trial.activities.active(&self.config.watch, &self.config.hoard, now()).into_iter();
        active
            .filter(|file| file.starts_with(folder))
            .map(|file| (file.clone(), trial.activities.0[&file].size_bytes))
            .collect()
    }

    /// Looks through `top`, for changes that no notice told of.
    pub fn scan(&mut self, top: &Path, bounds: &Bounds, enter: &mut dyn FnMut(&Path)) {
        let Some(at) = self.all.iter().position(|watch| top.starts_with(watch.root.path())) else { return };
        let (now, mut watch) = (now(), self.all.remove(at));
        let period = self.config.watch.oldest_use(now).0 + 1..now.0 + CLOCK_SLACK_SECONDS;
        watch.scan(top, bounds, enter, &mut |used| {
            if period.contains(&used.at.0) && self.activities.0.get(&used.file).is_none_or(|it| it.last_use() < used.at)
            {
                self.note_use(used);
            }
        });
        self.all.insert(at, watch);
    }

    pub fn hear(&mut self, notices: &[Notice], bounds: &Bounds, notifications: &mut Notifications) {
        for notice in notices.iter().filter(|notice| notice.happened == Happened::Came) {
            self.scan(&notice.path, bounds, &mut |folder| notifications.follow(folder));
        }
        let mut uses = Vec::new();
        for watch in &mut self.all {
            let below: Vec<_> = notices.iter().filter(|notice| notice.path.starts_with(watch.root.path())).collect();
            uses.extend(watch.judge(&below, bounds));
        }
        uses.into_iter().for_each(|used| self.note_use(used));
    }

    pub fn note_use(&mut self, Use { file, size_bytes, at }: Use) {
        self.activities.note_use(&file, size_bytes, at);
        self.unsaved.insert(file);
        self.active = None;
    }

    pub fn decline(&mut self, file: &Path) {
        self.activities.entry(file).declined = true;
        self.unsaved.insert(file.to_owned());
        self.active = None;
    }

    /// Forgets what has aged out, what is no longer watched and what `is_gone`, and stores the rest.
    pub fn store(&mut self, replica: &Mutex<Replica>, is_gone: impl Fn(&Path) -> bool) -> replica::Result<()> {
        let oldest = self.config.watch.oldest_use(now());
        let gone = self.activities.prune(|file, activity| {
            let is_watched = self.all.iter().any(|watch| file.starts_with(watch.root.path()));
            is_watched && (activity.declined || (activity.last_use() > oldest && !is_gone(file)))
        });
        self.active.take_if(|_| !gone.is_empty());
        gone.chunks(STORED_AT_ONCE).try_for_each(|slice| replica.lock().drop_records(slice))?;
        let unsaved: Vec<_> = self.unsaved.iter().filter_map(|file| self.activities.0.get(file)).collect();
        unsaved.chunks(STORED_AT_ONCE).try_for_each(|slice| replica.lock().put_records(slice))?;
        self.unsaved.clear();
        Ok(())
    }

    pub fn active(&mut self) -> &BTreeSet<PathBuf> {
        let Config { watch, hoard, .. } = &self.config;
        self.active.get_or_insert_with(|| self.activities.active(watch, hoard, now()).into_iter().collect())
    }
}
