//! The thread that keeps ties in step, and publishes and retires the files of watched folders.

use std::collections::{BTreeSet, HashMap};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::Bounds;
use super::notifications::{Happened, Notice, Notifications};
use super::reconcile::Reconciler;
use super::tie::{Condition, Role, Tie};
use super::ties::{MAX_TIES, Tied, Ties};
use super::watch::{MAX_FOLDERS, Use};
use super::watches::{Watches, now};
use crate::bell::Bell;
use crate::config::Config;
use crate::paths::shown;
use crate::replica::{self, Replica};
use crate::sync::Fetcher;

const PUBLISHED: &str = "Published";
/// A save is several calls.
const SETTLE: Duration = Duration::from_millis(100);
/// By then an editor's temporary file has gone, and a sweep has shown itself.
const GATHER: Duration = Duration::from_secs(2);
/// While something is being written, is away, or cannot be followed.
const RECHECK: Duration = Duration::from_secs(2);
/// The kernel does not tell of a disk that is mounted over a folder, or of a folder above that is moved.
const ROUTINE: Duration = Duration::from_secs(30);
/// The pause after a pass is this many times what it took, so that many ties cost a small share of a core.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(2);
const RESCAN_REST_FACTOR: u32 = 20;
/// The notices of what we did to a file have all come by then.
const ECHO: Duration = Duration::from_millis(500);

pub struct Publisher {
    replica: Arc<Mutex<Replica>>,
    fetcher: Fetcher,
    pub(super) bounds: Bounds,
    /// Held for a whole pass or command.
    pub(super) desk: Mutex<Desk>,
    bell: Arc<Bell>,
    mount_changed: AtomicBool,
    /// As of the last pass, so that `status` need not wait for one.
    problems: Mutex<Vec<String>>,
}

pub(super) struct Desk {
    pub ties: Ties,
    pub watches: Watches,
    pub notifications: Notifications,
    gathered: Vec<Notice>,
    /// Files that we have lately read ourselves, and until when a read of them is taken for ours.
    touched: HashMap<PathBuf, SystemTime>,
    /// When every folder is to be followed and looked through afresh.
    pub rescan_at: Option<Instant>,
    routine_at: Instant,
}

/// Whether a pass may leave things for later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Haste {
    Background,
    Asked,
}

impl Publisher {
    pub fn new(
        replica: Arc<Mutex<Replica>>,
        fetcher: Fetcher,
        bounds: Bounds,
        config: Config,
    ) -> replica::Result<Self> {
        let (bell, ties) = (Arc::new(Bell::default()), Ties::load(&replica.lock())?);
        let desk = Desk {
            ties,
            watches: Watches::load(&replica.lock(), config)?,
            notifications: Notifications::new(bell.clone()),
            gathered: Vec::new(),
            touched: HashMap::new(),
            rescan_at: Some(Instant::now()),
            routine_at: Instant::now(),
        };
        let (mount_changed, problems) = Default::default();
        Ok(Self { replica, fetcher, bounds, desk: Mutex::new(desk), bell, mount_changed, problems })
    }

    pub fn note_mount_changed(&self) {
        self.mount_changed.store(true, Ordering::Relaxed);
        self.bell.ring();
    }

    /// Each says what to do.
    pub fn problems(&self) -> Vec<String> {
        self.problems.lock().clone()
    }

    /// Never returns. `changed_mount` runs after each pass that did.
    pub fn run(&self, changed_mount: &dyn Fn()) {
        loop {
            let (mut desk, start) = (self.desk.lock(), Instant::now());
            let before = self.replica.lock().last_position();
            self.pass(&mut desk, Haste::Background)
                .unwrap_or_else(|error| tracing::warn!("could not publish: {error}"));
            let pause = desk.pause();
            drop(desk);
            if self.replica.lock().last_position() != before {
                changed_mount();
            }
            std::thread::sleep(LONGEST_REST.min(start.elapsed() * REST_FACTOR));
            if self.bell.wait(pause) {
                std::thread::sleep(SETTLE);
            }
        }
    }

    /// Takes in all that has happened so far. Returns whether that has changed the mount.
    pub fn catch_up(&self) -> replica::Result<bool> {
        let mut desk = self.desk.lock();
        let before = self.replica.lock().last_position();
        self.pass(&mut desk, Haste::Asked)?;
        Ok(self.replica.lock().last_position() != before)
    }

    pub(super) fn reconciler(&self) -> Reconciler<'_> {
        Reconciler { replica: &self.replica, fetcher: &self.fetcher, bounds: &self.bounds }
    }

    /// Where the copy of a published file goes.
    pub(super) fn copy_path(&self, original: &Path) -> Vec<u8> {
        let device = self.replica.lock().device_name();
        [format!("{PUBLISHED}/{device}").as_bytes(), original.as_os_str().as_bytes()].concat()
    }

    pub(super) fn pass(&self, desk: &mut Desk, haste: Haste) -> replica::Result<()> {
        let is_routine = haste == Haste::Asked || Instant::now() >= desk.routine_at;
        if is_routine {
            desk.routine_at = Instant::now() + ROUTINE;
        }
        let suspects = desk.take_notices();
        let rescanned = self.look_around(desk, haste);
        let all = self.mount_changed.swap(false, Ordering::Relaxed) || is_routine || rescanned;
        // Not on every pass, since our own look at a file rings for the next.
        let is_due_again = |tied: &Tied| tied.is_unsettled() && tied.tried.elapsed() >= RECHECK;
        let due = desk.ties.0.iter().filter(|(file, tied)| all || is_due_again(tied) || suspects.contains(*file));
        for original in due.map(|(file, _)| file.clone()).collect::<Vec<_>>() {
            self.reconcile(desk, &original)?;
        }
        self.follow_activity(desk)?;
        *self.problems.lock() = desk.problems();
        if haste == Haste::Asked {
            // The thread may be asleep with nothing to wait for.
            self.bell.ring();
        }
        Ok(())
    }

    /// Returns whether every folder was looked through.
    fn look_around(&self, desk: &mut Desk, haste: Haste) -> bool {
        let Desk { watches, notifications, gathered, rescan_at, .. } = desk;
        let (start, is_asked) = (Instant::now(), haste == Haste::Asked);
        let is_due = rescan_at.take_if(|at| is_asked || start >= *at).is_some();
        if is_due {
            notifications.start_afresh();
        }
        for at in 0..watches.all.len() {
            let (watch, identity) = (&watches.all[at], watches.all[at].root.identity(&self.bounds));
            if is_due || watch.identity != identity {
                let root = watch.root.path().to_owned();
                (watches.all[at].identity, watches.all[at].is_too_large) = (identity, false);
                notifications.forget(&root);
                watches.scan(&root, &self.bounds, &mut |folder| notifications.follow(folder));
            }
        }
        if gathered.first().is_some_and(|first| is_asked || first.at.elapsed().map_or(true, |age| age >= GATHER)) {
            watches.hear(&std::mem::take(gathered), &self.bounds, notifications);
        }
        if notifications.limit_reached.is_some() {
            rescan_at.get_or_insert(Instant::now() + RECHECK.max(start.elapsed() * RESCAN_REST_FACTOR));
        }
        is_due
    }

    pub(super) fn reconcile(&self, desk: &mut Desk, original: &Path) -> replica::Result<()> {
        let Some(before) = desk.ties.0.get(original).map(|tied| tied.tie.clone()) else { return Ok(()) };
        // First, so that no change falls between the look and the notices.
        let folder = original.parent().filter(|folder| folder.is_absolute() && !self.bounds.is_ours(folder));
        folder.inspect(|folder| desk.notifications.follow(folder));
        let edited = desk.ties.reconcile(&self.reconciler(), original, desk.watches.stamp_of_root(original))?;
        let tied = &desk.ties.0[original];
        if let Some(folder) = folder.filter(|_| before.folder.is_some_and(|old| tied.tie.folder != Some(old))) {
            desk.notifications.forget(folder);
            desk.rescan_at = Some(Instant::now());
        }
        let is_touched = tied.tie != before || tied.condition != Condition::InStep;
        if let Some(content) = tied.tie.agreed.filter(|_| edited && tied.tie.role == Role::Watched) {
            desk.watches.note_use(Use { file: original.to_owned(), size_bytes: content.size, at: now() });
        }
        if is_touched {
            desk.note_touched(original);
        }
        Ok(())
    }

    /// Publishes the files that have become active, and retires those that no longer are.
    fn follow_activity(&self, desk: &mut Desk) -> replica::Result<()> {
        let is_gone = |file: &Path| {
            desk.ties
                .0
                .get(file)
                .is_some_and(|tied| tied.condition == Condition::OriginalDeleted && tied.tie.agreed.is_none())
        };
        desk.watches.store(&self.replica, is_gone)?;
        let active = desk.watches.active().clone();
        let retired = desk.ties.0.iter().filter(|(file, tied)| {
            let may_lag = tied.tie.agreed.is_some()
                && (tied.is_unsettled() || tied.condition == Condition::Failing)
                && desk.watches.root_of(file).is_some();
            tied.tie.role == Role::Watched && !active.contains(*file) && !may_lag && tied.condition != Condition::Busy
        });
        for original in retired.map(|(file, _)| file.clone()).collect::<Vec<_>>() {
            desk.ties.end(&self.reconciler(), &original).map(drop).unwrap_or_else(|error| tracing::debug!("{error:#}"));
            desk.note_touched(&original);
        }
        for original in active {
            if !desk.ties.0.contains_key(&original) && desk.ties.0.len() < MAX_TIES {
                let added =
                    desk.ties.add(&self.reconciler(), Tie::new(&original, self.copy_path(&original), Role::Watched));
                added.unwrap_or_else(|error| tracing::warn!("could not publish: {error:#}"));
                self.reconcile(desk, &original)?;
            }
        }
        Ok(())
    }
}

impl Desk {
    pub fn note_touched(&mut self, file: &Path) {
        self.touched.insert(file.to_owned(), SystemTime::now() + ECHO);
    }

    /// Returns the originals that may have changed.
    fn take_notices(&mut self) -> BTreeSet<PathBuf> {
        let (batch, mut suspects) = (self.notifications.take(), BTreeSet::new());
        if batch.overflowed {
            tracing::info!("too many changes at once to follow; looking through the watched folders again");
            self.rescan_at = Some(Instant::now());
        }
        for notice in batch.notices {
            if notice.happened != Happened::Read && self.ties.suspect(&notice.path) {
                suspects.insert(notice.path.clone());
            } else if notice.happened == Happened::Went {
                let below =
                    self.ties.0.range(notice.path.clone()..).take_while(|(file, _)| file.starts_with(&notice.path));
                suspects.extend(below.map(|(file, _)| file.clone()));
            }
            let is_echo = notice.happened == Happened::Read
                && self.touched.get(&notice.path).is_some_and(|until| notice.at <= *until);
            if !is_echo && self.watches.root_of(&notice.path).is_some() {
                self.gathered.push(notice);
            }
        }
        self.touched.retain(|_, until| SystemTime::now() <= *until);
        suspects
    }

    /// `None` if there is nothing to wake for.
    fn pause(&self) -> Option<Duration> {
        let is_unsettled = !self.gathered.is_empty()
            || self.rescan_at.is_some()
            || self.ties.0.values().any(|tied| tied.is_unsettled())
            || self.watches.all.iter().any(|watch| watch.identity.is_none());
        let routine = ROUTINE.min(self.watches.config.watch.retire_after.0);
        (!self.ties.0.is_empty() || !self.watches.all.is_empty()).then_some(if is_unsettled {
            RECHECK
        } else {
            routine
        })
    }

    fn problems(&self) -> Vec<String> {
        let limit = self.notifications.limit_reached.map(|limit| {
            format!("the kernel will follow no more folders, so changes are found late and reads not at all; raise {limit} with sysctl")
        });
        let too_large = self.watches.all.iter().filter(|watch| watch.is_too_large).map(|watch| {
            format!(
                "{} has over {MAX_FOLDERS} folders, and the rest are left out; watch smaller ones",
                shown(watch.root.path())
            )
        });
        let failing =
            self.ties.0.iter().filter_map(|(file, tied)| Some(format!("{}: {}", shown(file), tied.problem.as_ref()?)));
        limit.into_iter().chain(too_large).chain(failing).collect()
    }
}
