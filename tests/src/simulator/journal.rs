//! What a crash leaves of a replica's SQLite files. Power loss cuts the write-ahead log anywhere after its last sync.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::Dice;

pub struct Journal {
    database: PathBuf,
    log: PathBuf,
    synced_log_bytes: usize,
    /// The database and the log's header. A checkpoint changes one of them, and syncs everything itself.
    synced_epoch: (Vec<u8>, [u8; 32]),
}

pub struct Remains {
    database: Vec<u8>,
    log: Vec<u8>,
}

impl Journal {
    pub fn new(database: PathBuf) -> Self {
        let log = format!("{}-wal", database.display()).into();
        Self { database, log, synced_log_bytes: 0, synced_epoch: Default::default() }
    }

    fn epoch(&self) -> (Vec<u8>, [u8; 32]) {
        let mut header = [0; 32];
        // There is no log before the first transaction.
        _ = File::open(&self.log).and_then(|log| log.read_exact_at(&mut header, 0));
        (fs::read(&self.database).unwrap(), header)
    }

    pub fn sync(&mut self) {
        self.synced_log_bytes = fs::metadata(&self.log).map_or(0, |log| log.len() as usize);
        self.synced_epoch = self.epoch();
    }

    /// Call before the connection closes, which tidies up as no killed process does.
    pub fn remains(&self, power_loss: Option<&mut Dice>) -> Remains {
        let (epoch, mut log) = (self.epoch(), fs::read(&self.log).unwrap_or_default());
        if let Some(dice) = power_loss.filter(|_| epoch == self.synced_epoch) {
            let unsynced = log.len().saturating_sub(self.synced_log_bytes);
            log.truncate(self.synced_log_bytes + if dice.one_in(2) { 0 } else { dice.below(unsynced + 1) });
        }
        Remains { database: epoch.0, log }
    }

    pub fn put_back(&self, remains: Remains) {
        fs::write(&self.database, remains.database).unwrap();
        fs::write(&self.log, remains.log).unwrap();
    }
}
