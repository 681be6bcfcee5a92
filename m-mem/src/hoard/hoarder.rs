//! Fills the budget: pins first, then by rank, each file that still fits. What is not chosen stays until its space is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use ubidata_protocol::limits::PAGE_BYTES;
use ubidata_protocol::{Moment, NodeId, Version};
use ubidata_traces::Timestamp;

use super::ranking::Ranking;
use super::walk;
use crate::bell::Bell;
use crate::replica::{self, Choice, Holding, Keep, Presence, Replica, Wanted};
use crate::sync::{Fetcher, SyncError};

/// The pause between passes is this many times what choosing took, so a large profile costs a small share of a core.
const REST_FACTOR: u32 = 20;
const MIN_REST: Duration = Duration::from_millis(300);
const FILES_AT_ONCE: usize = 1024;

pub struct Hoarder {
    replica: Arc<Mutex<Replica>>,
    fetcher: Fetcher,
    budget_bytes: u64,
    /// Held for a whole pass.
    ranking: Mutex<Ranking>,
    /// Commands that wait for a background pass to give way.
    commands_waiting: AtomicUsize,
    bytes_to_fetch: AtomicU64,
    bell: Bell,
}

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Report {
    pub files: u64,
    pub fetched_bytes: u64,
    pub pinned_bytes: u64,
    /// Files that the server could not supply.
    pub missing: u64,
}

#[derive(Default)]
struct Choices {
    wanted: BTreeMap<NodeId, Keep>,
    versions: BTreeSet<Version>,
    /// With how many bytes each still needs.
    to_fetch: Vec<(Wanted, Keep, u64)>,
    bytes: u64,
    pinned_bytes: u64,
}

impl Choices {
    fn take(&mut self, holding: &Holding, keep: Keep, budget_bytes: u64) {
        let Some(file) = holding.file.filter(|file| !self.versions.contains(&file.version)) else { return };
        let size = match holding.presence {
            // It is counted already, with all else that is unsent.
            Presence::Pending => 0,
            Presence::Hoarded => holding.bytes,
            _ => file.content.size,
        };
        if keep == Keep::Pinned || (self.bytes + size <= budget_bytes && holding.choice != Some(Choice::Evicted)) {
            self.bytes += size;
            self.versions.insert(file.version);
            self.wanted.entry(holding.lineage).or_insert(keep);
            if matches!(holding.presence, Presence::Partial | Presence::Remote) {
                self.to_fetch.push((file, keep, size.saturating_sub(holding.bytes)));
            }
        }
    }
}

impl Hoarder {
    pub fn new(replica: Arc<Mutex<Replica>>, fetcher: Fetcher, budget_bytes: u64) -> Self {
        let (ranking, bell) = (Mutex::new(Ranking::new(budget_bytes)), Bell::default());
        Self { replica, fetcher, budget_bytes, ranking, commands_waiting: 0.into(), bytes_to_fetch: 0.into(), bell }
    }

    pub fn budget_bytes(&self) -> u64 {
        self.budget_bytes
    }

    pub fn bytes_to_fetch(&self) -> u64 {
        self.bytes_to_fetch.load(Ordering::Relaxed)
    }

    pub fn wake(&self) {
        self.bell.ring();
    }

    /// Never returns. `after_pass` runs whenever files may have been evicted.
    pub fn run(&self, is_connected: &dyn Fn() -> bool, after_pass: &dyn Fn()) {
        loop {
            self.bell.wait(None);
            let (mut ranking, start) = (self.ranking.lock(), Instant::now());
            let choices = self.choose(&mut ranking);
            let rest = (start.elapsed() * REST_FACTOR).max(MIN_REST);
            let go_on = || self.commands_waiting.load(Ordering::Relaxed) == 0 && is_connected();
            if let Err(error) = choices.map_err(SyncError::from).and_then(|choices| self.fill(choices, &go_on)) {
                tracing::debug!("hoarding stopped: {error}");
            }
            drop(ranking);
            after_pass();
            std::thread::sleep(rest);
        }
    }

    /// Keeps background passes out for as long as the result lives.
    pub fn pause(&self) -> impl Sized {
        self.take_turn()
    }

    fn take_turn(&self) -> MutexGuard<'_, Ranking> {
        self.commands_waiting.fetch_add(1, Ordering::Relaxed);
        let ranking = self.ranking.lock();
        self.commands_waiting.fetch_sub(1, Ordering::Relaxed);
        self.wake();
        ranking
    }

    pub fn hoard_now(&self) -> Result<Report, SyncError> {
        let mut ranking = self.take_turn();
        self.fill(self.choose(&mut ranking)?, &|| true)
    }

    fn choose(&self, ranking: &mut Ranking) -> replica::Result<Choices> {
        let ranked = ranking.update(&self.replica, Timestamp(Moment::from(SystemTime::now()).seconds()))?;
        let mut choices = Choices::default();
        let pins = self.replica.lock().pins()?;
        for pin in pins {
            let tops = self.replica.lock().holdings(pin)?;
            for top in tops {
                walk(&self.replica, top, |holding| {
                    choices.take(&holding, Keep::Pinned, self.budget_bytes);
                    ControlFlow::Continue(())
                })?;
            }
        }
        choices.pinned_bytes = choices.bytes;
        choices.bytes += self.replica.lock().unsent_bytes()?;
        for lineage in ranked {
            let holdings = self.replica.lock().holdings(lineage)?;
            holdings.iter().rev().for_each(|holding| choices.take(holding, Keep::Ranked, self.budget_bytes));
        }
        let mut after = Some(Version::NONE);
        while let Some(version) = after {
            after = self.replica.lock().set_keep(version, &choices.wanted)?;
        }
        Ok(choices)
    }

    /// Space is made a page at a time, so that little is evicted for files that then cannot be fetched.
    fn fill(&self, choices: Choices, go_on: &dyn Fn() -> bool) -> Result<Report, SyncError> {
        let bases = self.replica.lock().drop_idle_bases()?;
        self.make_room(0)?;
        let mut report =
            Report { files: choices.versions.len() as u64, pinned_bytes: choices.pinned_bytes, ..Report::default() };
        let total: u64 = choices.to_fetch.iter().map(|(.., bytes)| bytes).sum();
        self.bytes_to_fetch.store(total, Ordering::Relaxed);

        let mut rest = &choices.to_fetch[..];
        while let Some((_, keep, _)) = rest.first().filter(|_| go_on()) {
            let mut bytes = 0;
            let fits = rest.iter().take(FILES_AT_ONCE).take_while(|(_, other, needed)| {
                bytes += needed;
                other == keep && bytes <= PAGE_BYTES as u64
            });
            let page;
            (page, rest) = rest.split_at(fits.count().max(1));
            let growth =
                page.iter().map(|(file, _, needed)| needed.saturating_sub(*bases.get(&file.lineage).unwrap_or(&0)));
            self.make_room(growth.sum())?;
            let files = page.iter().map(|(file, ..)| (*file, 0..file.content.size));
            let missing = self.fetcher.fetch(files, *keep, &mut |bytes| {
                report.fetched_bytes += bytes;
                self.bytes_to_fetch.store(total.saturating_sub(report.fetched_bytes), Ordering::Relaxed);
                go_on()
            })?;
            report.missing += missing.len() as u64;
        }
        self.make_room(0)?;
        Ok(report)
    }

    /// Evicts what was not chosen, until `bytes` more fit in the budget or there is none left.
    pub fn make_room(&self, bytes: u64) -> replica::Result<()> {
        self.replica.lock().trim(self.budget_bytes.saturating_sub(bytes), Keep::Spare)?;
        self.empty_trash().map(drop)
    }

    /// For a full disk: evicts about `bytes` of anything that the server has, pins last. Returns whether any went.
    pub fn free_disk(&self, bytes: u64) -> replica::Result<bool> {
        if self.empty_trash()? {
            return Ok(true);
        }
        for keep in [Keep::Spare, Keep::Ranked, Keep::Pinned] {
            let mut replica = self.replica.lock();
            let target_bytes = replica.hoard_bytes()?.saturating_sub(bytes);
            replica.trim(target_bytes, keep)?;
            drop(replica);
            if self.empty_trash()? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn empty_trash(&self) -> replica::Result<bool> {
        let trash = self.replica.lock().take_trash();
        Ok(trash.empty()?)
    }
}
