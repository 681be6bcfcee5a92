//! The derived filter: files that can be rebuilt from one beside them, and folders that a `CACHEDIR.TAG` marks.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::Deserialize;
use ubidata_traces::Timestamp;

use crate::path::{Fingerprint, split};
use crate::surroundings::Surroundings;

const TAG: &str = "CACHEDIR.TAG";
const MAX_FOLDERS_REMEMBERED: usize = 4096;
/// A tag that another device adds or removes raises no event here, so answers go stale.
const REMEMBER_SECONDS: u64 = 60;

/// The extensions of the sources, by the extension of what is built from them.
#[derive(Clone, Debug, Default, Deserialize)]
pub(crate) struct Sources(BTreeMap<String, Vec<String>>);

impl Sources {
    pub fn with(mut self, more: &Self) -> Self {
        let bare = |extension: &String| extension.trim_start_matches(['*', '.']).to_owned();
        for (built, sources) in &more.0 {
            self.0.entry(bare(built)).or_default().extend(sources.iter().map(bare));
        }
        self
    }

    /// The rule by which `path` can be rebuilt, if any.
    pub fn excluding(&self, path: &[u8], tags: &mut Tags, surroundings: &dyn Surroundings) -> Option<Arc<str>> {
        if tags.cover(split(path).0, surroundings) {
            return Some(TAG.into());
        }
        let (stem, built) = path.split_at(path.iter().rposition(|&byte| byte == b'.')? + 1);
        let built = str::from_utf8(built).ok()?;
        let source =
            self.0.get(built)?.iter().find(|source| surroundings.exists(&[stem, source.as_bytes()].concat()))?;
        Some(format!("*.{built} from *.{source}").into())
    }
}

/// Which folders were lately found to be under a tag.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tags {
    covered: HashMap<Fingerprint, bool>,
    since: Timestamp,
}

impl Tags {
    /// Forgets what an event at `path` may have changed, and what is too old to trust.
    pub fn refresh(&mut self, path: &[u8], now: Timestamp) {
        if path.ends_with(TAG.as_bytes())
            || now.0.abs_diff(self.since.0) > REMEMBER_SECONDS
            || self.covered.len() > MAX_FOLDERS_REMEMBERED
        {
            self.covered.clear();
            self.since = now;
        }
    }

    /// A tag at the root is ignored: it would turn hoarding off altogether.
    fn cover(&mut self, mut folder: &[u8], surroundings: &dyn Surroundings) -> bool {
        let mut asked = Vec::new();
        let covered = loop {
            if folder.is_empty() {
                break false;
            }
            let fingerprint = Fingerprint::of(folder);
            if let Some(&known) = self.covered.get(&fingerprint) {
                break known;
            }
            asked.push(fingerprint);
            if surroundings.exists(&[folder, b"/", TAG.as_bytes()].concat()) {
                break true;
            }
            folder = split(folder).0;
        };
        self.covered.extend(asked.into_iter().map(|folder| (folder, covered)));
        covered
    }
}
