//! All of a device's ties: kept in step, stored, and ended.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::bail;

use super::end::{Busy, Stamp};
use super::reconcile::{Reconciler, is_passing};
use super::tie::{Condition, Role, Tie};
use crate::replica::{self, Replica};

/// Each is looked at whenever the mount has changed.
pub(super) const MAX_TIES: usize = 10_000;
/// Editors and version control take a file away for a moment.
const DELETION_GRACE: Duration = Duration::from_secs(5);

pub(super) struct Tied {
    pub tie: Tie,
    pub condition: Condition,
    pub problem: Option<String>,
    /// When it came into that condition.
    since: Instant,
    pub tried: Instant,
}

impl Tied {
    fn new(tie: Tie) -> Self {
        Self { tie, condition: Condition::Busy, problem: None, since: Instant::now(), tried: Instant::now() }
    }

    /// Whether time alone can change how it stands.
    pub fn is_unsettled(&self) -> bool {
        match self.condition {
            Condition::Busy | Condition::Away => true,
            Condition::OriginalDeleted => self.since.elapsed() < 3 * DELETION_GRACE,
            Condition::InStep | Condition::CopyDeleted | Condition::Failing => false,
        }
    }
}

/// By the paths of their originals.
pub(super) struct Ties(pub BTreeMap<PathBuf, Tied>);

impl Ties {
    pub fn load(replica: &Replica) -> replica::Result<Self> {
        Ok(Self(replica.records::<Tie>()?.into_iter().map(|tie| (tie.original().to_owned(), Tied::new(tie))).collect()))
    }

    pub fn add(&mut self, reconciler: &Reconciler, tie: Tie) -> anyhow::Result<()> {
        if self.0.len() >= MAX_TIES && !self.0.contains_key(tie.original()) {
            bail!("{MAX_TIES} files are published or imported already; unpublish some, or move them into the mount");
        }
        reconciler.replica.lock().put_records(&[&tie])?;
        self.0.insert(tie.original().to_owned(), Tied::new(tie));
        Ok(())
    }

    /// Its stamp alone is not trusted: two changes can fall within one tick of the file system's clock.
    pub fn suspect(&mut self, original: &Path) -> bool {
        self.0.get_mut(original).map(|tied| tied.tie.original_stamp = None).is_some()
    }

    /// `root` is the stamp of the watched folder that holds it. Returns whether an edit went from either end to the other.
    pub fn reconcile(
        &mut self,
        reconciler: &Reconciler,
        original: &Path,
        root: Option<Stamp>,
    ) -> replica::Result<bool> {
        let Some(tied) = self.0.get_mut(original) else { return Ok(false) };
        let before = tied.tie.clone();
        let outcome = reconciler.reconcile(&mut tied.tie).and_then(|mut condition| {
            match (condition, root.filter(|_| tied.tie.role == Role::Watched)) {
                (Condition::InStep, root @ Some(_)) => tied.tie.root = root,
                (Condition::Away, root @ Some(_)) if root == tied.tie.root => condition = Condition::OriginalDeleted,
                _ => {}
            }
            let stays_deleted =
                [condition, tied.condition] == [Condition::OriginalDeleted; 2] && tied.since.elapsed() > DELETION_GRACE;
            if stays_deleted && tied.tie.role != Role::Imported && reconciler.withdraw(&tied.tie)? {
                tied.tie.agree_on(None);
            }
            Ok(condition)
        });
        let (condition, problem) = match outcome {
            Ok(condition) => (condition, None),
            Err(error) if is_passing(&error) => (Condition::Busy, None),
            Err(error) => (Condition::Failing, Some(format!("{error:#}"))),
        };
        if condition != tied.condition {
            tied.since = Instant::now();
        }
        (tied.condition, tied.problem, tied.tried) = (condition, problem, Instant::now());
        if tied.tie != before {
            reconciler.replica.lock().put_records(&[&tied.tie])?;
        }
        Ok(before.agreed.zip(tied.tie.agreed).is_some_and(|(before, after)| before != after))
    }

    /// Leaves the original as it is. Returns whether a published copy has left the mount; it stays if it may be the
    /// only one, or holds a change that the original never got.
    pub fn end(&mut self, reconciler: &Reconciler, original: &Path) -> anyhow::Result<bool> {
        self.reconcile(reconciler, original, None)?;
        let Some(Tied { tie, condition, .. }) = self.0.get(original) else { return Ok(true) };
        let is_gone = match condition {
            Condition::Busy => bail!(Busy),
            Condition::Away | Condition::Failing => false,
            _ => tie.role != Role::Imported && reconciler.withdraw(tie)?,
        };
        reconciler.replica.lock().drop_records(std::slice::from_ref(tie))?;
        self.0.remove(original);
        Ok(is_gone)
    }
}
