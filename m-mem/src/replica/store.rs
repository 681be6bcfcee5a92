//! The replica's SQLite database. All SQL is here and in the files below, one for each group of tables.
//!
//! A commit is in the operating system's hands when it returns. `Disk::sync_database` makes it survive power loss.

mod blobs;
mod history;
mod integrity;
mod nodes;
mod pending;
mod profile;
mod records;
mod settings;
mod shadows;

use std::cell::{Cell, RefCell};
use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};
use serde::de::DeserializeOwned;
use ubidata_protocol::Moment;

use super::error::{Error, Result};

pub use blobs::{Base, Blob, BlobState, Keep};
pub use history::MARKS_KEPT;
pub use nodes::{Ino, Inode, Listed, Locality, cookie};
pub use pending::{Pending, Position};
pub use profile::Choice;
pub use records::Record;
pub use settings::Setting;
pub use shadows::{Key, Shadow};

/// Each takes a database from the format before it to its own, which is its place in this list, from 1.
const MIGRATIONS: &[&str] = &[include_str!("store/schema.sql")];

/// Most transactions change a row or two in each of several tables, and each page is written whole. The log
/// keeps its size between checkpoints, since writing over it costs half as much as growing it.
const PRAGMAS: &str = "PRAGMA page_size = 2048; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 65536; PRAGMA journal_size_limit = 33554432; PRAGMA cache_size = -4096;
    PRAGMA temp_store = MEMORY;";
const STATEMENTS_CACHED: usize = 160;

pub struct Store {
    db: Connection,
    rows_at_checkpoint: Cell<u64>,
    /// The inode last read, until anything changes. One call, and the next, mostly ask for the same.
    last_inode: RefCell<Option<Inode>>,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self> {
        let store = Self::connect(path, OpenFlags::default())?;
        let found = store.format()?;
        store.db.execute_batch(PRAGMAS)?;
        for (done, migration) in MIGRATIONS.iter().enumerate().skip(found as usize) {
            store.db.execute_batch(&format!("BEGIN; {migration}; PRAGMA user_version = {}; COMMIT", done + 1))?;
        }
        Ok(store)
    }

    fn connect(path: &Path, flags: OpenFlags) -> Result<Self> {
        let db = Connection::open_with_flags(path, flags)?;
        db.set_prepared_statement_cache_capacity(STATEMENTS_CACHED);
        // Otherwise SQLite plans a statement with a bound LIMIT afresh each time it runs.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        // One process owns the state, so no call has to take a file lock.
        db.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
        Ok(Self { db, rows_at_checkpoint: Cell::new(0), last_inode: RefCell::default() })
    }

    fn format(&self) -> Result<u32> {
        let found = self.db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        let known = MIGRATIONS.len() as u32;
        if found > known { Err(Error::NewerFormat { found, known }) } else { Ok(found) }
    }

    pub fn begin(&self) -> Result<()> {
        self.run("BEGIN", []).map(drop)
    }

    pub fn commit(&self) -> Result<()> {
        self.run("COMMIT", []).map(drop)
    }

    pub fn roll_back(&self) {
        self.last_inode.take();
        // SQLite has already done so after some errors, such as a full disk.
        if !self.db.is_autocommit()
            && let Err(error) = self.run("ROLLBACK", [])
        {
            tracing::error!("could not roll back: {error}");
        }
    }

    /// Moves the write-ahead log into the database, so that its space is used again.
    pub fn checkpoint(&self) -> Result<()> {
        self.rows_at_checkpoint.set(self.db.total_changes());
        Ok(self.db.query_row("PRAGMA wal_checkpoint(RESTART)", [], |_| Ok(()))?)
    }

    pub fn rows_since_checkpoint(&self) -> u64 {
        self.db.total_changes() - self.rows_at_checkpoint.get()
    }

    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.last_inode.take();
        Ok(self.db.prepare_cached(sql)?.execute(params)?)
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.db.prepare_cached(sql)?.query_row(params, read).optional()?)
    }

    fn all<T>(&self, sql: &str, params: impl Params, read: impl FnMut(&Row) -> rusqlite::Result<T>) -> Result<Vec<T>> {
        Ok(self.db.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }

    fn exists(&self, sql: &str, params: impl Params) -> Result<bool> {
        Ok(self.db.prepare_cached(sql)?.exists(params)?)
    }

    /// The first column of the first row, or 0 if there is none.
    fn number(&self, sql: &str, params: impl Params) -> Result<u64> {
        Ok(self.one(sql, params, |row| row.get::<_, Option<u64>>(0))?.flatten().unwrap_or(0))
    }
}

/// Times since 1970 sort as their bytes do.
fn moment_bytes(moment: Moment) -> [u8; 12] {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&moment.seconds().to_be_bytes());
    bytes[8..].copy_from_slice(&moment.nanos().to_be_bytes());
    bytes
}

fn bytes_moment(bytes: [u8; 12]) -> Moment {
    let [seconds @ .., a, b, c, d] = bytes;
    Moment::new(i64::from_be_bytes(seconds), u32::from_be_bytes([a, b, c, d]))
}

/// A stored value that does not read back.
fn damaged(cause: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, Box::new(cause))
}

fn parse_xml<T: DeserializeOwned>(xml: &str) -> rusqlite::Result<T> {
    ubidata_protocol::wire::from_xml(xml).map_err(damaged)
}

fn xml_at<T: DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    parse_xml(row.get_ref(column)?.as_str()?)
}
