//! What the user asks of the publisher. Paths are absolute, with their symlinks resolved.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use ubidata_protocol::{UserName, node_uri};

use super::Publisher;
use super::bounds::holds_private_key;
use super::end::{Busy, End};
use super::outside::Outside;
use super::publisher::{Desk, Haste};
use super::tie::{Condition, Role, Tie};
use super::ties::Tied;
use super::watch::{Root, Watch, is_own_data};
use crate::paths::shown;

/// `published --json` prints it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listing {
    pub files: Vec<ListedFile>,
    pub watched: Vec<String>,
    pub problems: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListedFile {
    pub path: String,
    pub uri: String,
    pub role: Role,
    pub state: Condition,
    pub why: String,
}

/// A file that `watch` would take.
#[derive(Debug, Serialize, Deserialize)]
pub struct Candidate {
    pub path: String,
    pub bytes: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Untied {
    Withdrawn,
    CopyStays,
    Import,
}

impl Publisher {
    /// Returns the path of its copy in the mount. A file in the mount is its own.
    pub fn publish(&self, file: &Path) -> anyhow::Result<Vec<u8>> {
        self.bounds.refuse_state(file)?;
        if let Ok(inside) = file.strip_prefix(&self.bounds.mount) {
            let inside = inside.as_os_str().as_bytes();
            return self.reconciler().inside(inside).look()?.map(|_| inside.to_vec()).context(NO_SUCH_FILE);
        }
        Outside::at(file)?.context(NO_SUCH_FILE)?.look()?.context(NO_SUCH_FILE)?;
        let desk = &mut *self.desk.lock();
        self.reconcile(desk, file)?;
        let tie = match desk.ties.0.get(file) {
            Some(Tied { condition: Condition::CopyDeleted, .. }) | None => {
                Tie::new(file, self.copy_path(file), Role::Published)
            }
            Some(Tied { tie, .. }) if tie.role == Role::Imported => tie.clone(),
            Some(Tied { tie, .. }) => Tie { role: Role::Published, ..tie.clone() },
        };
        let copy = tie.copy.0.clone();
        self.begin(desk, tie)?;
        if desk.ties.0.get(file).is_some_and(|tied| tied.tie.agreed.is_none()) {
            bail!("it is being written, and will be published once it is saved; `m-mem published` has its URI");
        }
        Ok(copy)
    }

    /// `copy` is a path from the mount's root.
    pub fn import(&self, copy: &[u8], destination: &Path) -> anyhow::Result<()> {
        self.bounds.refuse_state(destination)?;
        let original = self.key(destination);
        if original.as_os_str().as_bytes() == copy {
            bail!("that is the file itself; name another place");
        }
        // Fetched first, so that other ties need not wait for it.
        let _ = self.reconciler().inside(copy).open();
        let desk = &mut *self.desk.lock();
        self.reconcile(desk, original)?;
        match desk.ties.0.get(original) {
            Some(Tied { condition: Condition::OriginalDeleted, tie, .. }) if tie.role == Role::Imported => {}
            Some(Tied { tie, .. }) if tie.copy.0 == copy => return Ok(()),
            Some(_) => bail!("that place is kept in step with another file; unpublish it first"),
            None => {}
        }
        let mut tie = Tie::new(original, copy.to_vec(), Role::Imported);
        self.reconciler().bring_in(&mut tie)?;
        self.reconciler().inside(copy).note_use()?;
        self.begin(desk, tie)
    }

    /// `file` is an original, or a copy in the mount.
    pub fn unpublish(&self, file: &Path) -> anyhow::Result<Untied> {
        let (desk, key) = (&mut *self.desk.lock(), self.key(file));
        let by_copy = || desk.ties.0.values().find(|tied| tied.tie.copy.0 == key.as_os_str().as_bytes());
        let tie = &desk.ties.0.get(key).or_else(by_copy).context(NOT_PUBLISHED)?.tie;
        let (original, role) = (tie.original().to_owned(), tie.role);
        let is_gone = desk.ties.end(&self.reconciler(), &original)?;
        desk.watches.decline(&original);
        self.finish(desk)?;
        Ok(match role {
            Role::Imported => Untied::Import,
            _ if is_gone => Untied::Withdrawn,
            _ => Untied::CopyStays,
        })
    }

    pub fn preview_watch(&self, folder: &Path) -> anyhow::Result<Vec<Candidate>> {
        let is_key = |file: &Path| anyhow::Ok(holds_private_key(&*Outside::at(file)?.ok_or(Busy)?.open()?)?);
        let desk = &mut *self.desk.lock();
        self.check_watchable(desk, folder)?;
        let mut files = desk.watches.preview(folder, &self.bounds);
        files.retain(|(file, _)| matches!(is_key(file), Ok(false)));
        files.iter().for_each(|(file, _)| desk.note_touched(file));
        Ok(files.into_iter().map(|(file, bytes)| Candidate { path: lossy(&file), bytes }).collect())
    }

    pub fn watch(&self, folder: &Path) -> anyhow::Result<()> {
        let desk = &mut *self.desk.lock();
        self.check_watchable(desk, folder)?;
        if desk.watches.root_of(folder).is_none() {
            let root = Root::new(folder);
            self.reconciler().replica.lock().put_records(&[&root])?;
            self.drop_watches(desk, folder)?;
            desk.watches.all.push(Watch::new(root, &desk.watches.config.filters));
        }
        self.finish(desk)
    }

    pub fn unwatch(&self, folder: &Path) -> anyhow::Result<()> {
        let desk = &mut *self.desk.lock();
        match desk.watches.root_of(folder) {
            Some(root) if root == folder => self.drop_watches(desk, folder)?,
            Some(root) => bail!("it is watched as part of {}; unwatch that, or unpublish single files", shown(root)),
            None => bail!("it is not watched; `m-mem published` lists the folders that are"),
        }
        desk.rescan_at = Some(Instant::now());
        self.finish(desk)
    }

    pub fn list(&self, user: &UserName) -> anyhow::Result<Listing> {
        let desk = &mut *self.desk.lock();
        self.pass(desk, Haste::Asked)?;
        // A watched file that has never got into the mount is not published, and its problem says why.
        let listed = desk.ties.0.iter().filter(|(_, tied)| tied.tie.role != Role::Watched || tied.tie.agreed.is_some());
        let files = listed.map(|(file, Tied { tie, condition, .. })| ListedFile {
            path: lossy(&self.bounds.mount.join(file)),
            uri: node_uri(user, &tie.copy.0),
            role: tie.role,
            state: *condition,
            why: why(desk, tie),
        });
        let watched = desk.watches.all.iter().map(|watch| lossy(watch.root.path())).collect();
        Ok(Listing { files: files.collect(), watched, problems: self.problems() })
    }

    /// As ties name an original.
    fn key<'a>(&self, file: &'a Path) -> &'a Path {
        file.strip_prefix(&self.bounds.mount).unwrap_or(file)
    }

    /// A tie that has never worked is not kept.
    fn begin(&self, desk: &mut Desk, tie: Tie) -> anyhow::Result<()> {
        let original: PathBuf = tie.original().to_owned();
        desk.ties.add(&self.reconciler(), tie)?;
        self.reconcile(desk, &original)?;
        let Tied { tie, problem, .. } = &desk.ties.0[&original];
        if let Some(problem) = problem.clone().filter(|_| tie.agreed.is_none()) {
            desk.ties.end(&self.reconciler(), &original)?;
            bail!(problem);
        }
        self.finish(desk)
    }

    fn finish(&self, desk: &mut Desk) -> anyhow::Result<()> {
        self.pass(desk, Haste::Asked)?;
        let disk = self.reconciler().replica.lock().disk();
        Ok(disk.sync_database()?)
    }

    fn drop_watches(&self, desk: &mut Desk, top: &Path) -> anyhow::Result<()> {
        let below = desk.watches.all.extract_if(.., |watch| watch.root.path().starts_with(top));
        Ok(self.reconciler().replica.lock().drop_records(&below.map(|watch| watch.root).collect::<Vec<_>>())?)
    }

    fn check_watchable(&self, desk: &Desk, folder: &Path) -> anyhow::Result<()> {
        self.bounds.refuse_state(folder)?;
        if self.bounds.is_ours(folder) {
            bail!("it is in the mount, where everything is synced already; name a folder outside");
        } else if !self.bounds.may_watch(folder, true) || folder.ancestors().any(is_own_data) {
            bail!(
                "such a folder holds keys or a program's own files, and is never watched; publish single files from it"
            );
        }
        let new = Watch::new(Root::new(folder), &desk.watches.config.filters);
        for old in &desk.watches.all {
            let (outer, inner) = if folder.starts_with(old.root.path()) { (old, &new) } else { (&new, old) };
            if inner.root.path().starts_with(outer.root.path()) && !outer.reaches(inner.root.path(), &self.bounds) {
                bail!(
                    "{} is watched, and of two folders one inside the other, the inner may not be hidden or on \
                     another disk; unwatch it first, or publish single files",
                    shown(old.root.path())
                );
            }
        }
        new.root.identity(&self.bounds).map(drop).context("it is not a folder; check the path")
    }
}

const NO_SUCH_FILE: &str = "there is no such file; check the path";
const NOT_PUBLISHED: &str = "it is not published or imported on this device; `m-mem published` lists what is";

fn why(desk: &Desk, tie: &Tie) -> String {
    match (tie.role, desk.watches.activities.0.get(tie.original()).zip(desk.watches.root_of(tie.original()))) {
        (Role::Published, _) => "published by hand".into(),
        (Role::Imported, _) => "imported".into(),
        (Role::Watched, Some((activity, root))) => {
            let last = ubidata_protocol::Moment::new(activity.last_use().0, 0).date();
            format!("in use in {}; uses: {}, the last on {last}", lossy(root), activity.uses())
        }
        (Role::Watched, None) => "no longer in use, and retired once it is in step".into(),
    }
}

fn lossy(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
