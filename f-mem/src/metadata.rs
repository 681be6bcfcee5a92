//! The metadata store, on SQLite. All SQL is in this room, behind the methods of [`Transaction`].
//! Other processes, such as `f-mem invite`, may have the same database open.

mod accounts;
mod chunks;
mod log;
mod past;
mod profile;
mod settings;
mod snapshot;
mod tree;
mod usage;

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Params, Row, TransactionBehavior};

pub(crate) use self::accounts::{Device, UserKey, Volume};
pub(crate) use self::chunks::{Extent, PackName};
pub(crate) use self::settings::Setting;
pub(crate) use self::snapshot::Position;
pub use self::usage::Usage;
use crate::error::{Error, Result, busy};

/// Step N takes a database from format N to N + 1. The format is kept in `user_version`.
const MIGRATIONS: &[&str] = &[include_str!("metadata/schema.sql")];
const FORMAT: u32 = MIGRATIONS.len() as u32;

const WRITER_WAIT: Duration = Duration::from_secs(30);
/// Each keeps a page cache of up to 2 MiB.
const MAX_IDLE_READERS: usize = 4;
/// More than there are statements, so that none is prepared twice.
const CACHED_STATEMENTS: usize = 128;
const WRITER_CACHE_KIB: i64 = 16 << 10;
/// One large commit should not leave a large file behind.
const MAX_IDLE_WAL_BYTES: i64 = 16 << 20;

/// Where a service keeps its SQLite database.
#[derive(Debug, Clone)]
pub enum Database {
    /// Each commit is on the disk before it is acknowledged.
    File(PathBuf),
    /// A file that is never fsynced, for tests that restart or roll back a server.
    UnsyncedFile(PathBuf),
    /// Gone with the service.
    Memory,
}

impl Database {
    fn connect(&self) -> Result<Connection> {
        let connection = match self {
            Self::File(path) | Self::UnsyncedFile(path) => Connection::open(path)?,
            Self::Memory => Connection::open_in_memory()?,
        };
        connection.busy_timeout(WRITER_WAIT)?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        connection.pragma_update(None, "synchronous", if matches!(self, Self::File(_)) { "FULL" } else { "OFF" })?;
        Ok(connection)
    }
}

pub(crate) struct Metadata {
    database: Database,
    writer: Mutex<Connection>,
    idle_readers: Mutex<Vec<Connection>>,
}

impl Metadata {
    pub fn open(database: Database) -> Result<Self> {
        let writer = database.connect()?;
        // Comes before anything that writes.
        let format = known_format(&writer)?;
        writer.pragma_update(None, "journal_mode", "WAL")?;
        writer.pragma_update(None, "journal_size_limit", MAX_IDLE_WAL_BYTES)?;
        writer.pragma_update(None, "cache_size", -WRITER_CACHE_KIB)?;
        let metadata = Self { database, writer: Mutex::new(writer), idle_readers: Mutex::default() };
        if format < FORMAT {
            metadata.write(|tx| tx.migrate(MIGRATIONS))?;
        }
        Ok(metadata)
    }

    /// Runs `work` on one consistent view, which writers do not wait for.
    pub fn read<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        if matches!(self.database, Database::Memory) {
            return self.write(work);
        }
        let idle = self.idle_readers.lock().pop();
        let mut reader = idle.map_or_else(|| self.database.connect(), Ok)?;
        let result = transact(&mut reader, TransactionBehavior::Deferred, work);
        let mut idle = self.idle_readers.lock();
        if idle.len() < MAX_IDLE_READERS {
            idle.push(reader);
        }
        result
    }

    /// Runs `work` as the only writer, and commits if it succeeds.
    pub fn write<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut writer = self.writer.try_lock_for(WRITER_WAIT).ok_or_else(busy)?;
        transact(&mut writer, TransactionBehavior::Immediate, work)
    }
}

fn transact<T>(
    connection: &mut Connection,
    behavior: TransactionBehavior,
    work: impl FnOnce(&Transaction) -> Result<T>,
) -> Result<T> {
    let transaction = Transaction(connection.transaction_with_behavior(behavior)?);
    let value = work(&transaction)?;
    transaction.0.commit()?;
    Ok(value)
}

fn known_format(connection: &Connection) -> Result<u32> {
    match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
        found if found > FORMAT => Err(Error::NewerFormat { found, known: FORMAT }),
        found => Ok(found),
    }
}

pub(crate) struct Transaction<'a>(rusqlite::Transaction<'a>);

impl Transaction<'_> {
    fn migrate(&self, steps: &[&str]) -> Result<()> {
        // Read again under the lock: another process may have been first.
        for step in steps.iter().skip(known_format(&self.0)? as usize) {
            self.0.execute_batch(step)?;
        }
        Ok(self.0.pragma_update(None, "user_version", steps.len())?)
    }

    /// Returns how many rows changed.
    fn run(&self, sql: &str, params: impl Params) -> Result<usize> {
        Ok(self.0.prepare_cached(sql)?.execute(params)?)
    }

    fn exists(&self, sql: &str, params: impl Params) -> Result<bool> {
        Ok(self.0.prepare_cached(sql)?.exists(params)?)
    }

    fn one<T>(&self, sql: &str, params: impl Params, read: impl FnOnce(&Row) -> Result<T>) -> Result<Option<T>> {
        self.0.prepare_cached(sql)?.query_row(params, |row| Ok(read(row))).optional()?.transpose()
    }

    fn all<T>(&self, sql: &str, params: impl Params, read: impl FnMut(&Row) -> Result<T>) -> Result<Vec<T>> {
        self.0.prepare_cached(sql)?.query_and_then(params, read)?.collect()
    }

    /// Reads rows, each with its size, for as long as they fit in `max_bytes`. The first always does.
    fn page<T>(
        &self,
        sql: &str,
        params: impl Params,
        (max_rows, max_bytes): (usize, usize),
        read: impl FnMut(&Row) -> Result<(T, usize)>,
    ) -> Result<Page<T>> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for row in self.0.prepare_cached(sql)?.query_and_then(params, read)? {
            let (row, size) = row?;
            bytes += size;
            if rows.len() == max_rows || (bytes > max_bytes && !rows.is_empty()) {
                return Ok(Page { rows, more: true });
            }
            rows.push(row);
        }
        Ok(Page { rows, more: false })
    }
}

pub(crate) struct Page<T> {
    pub rows: Vec<T>,
    pub more: bool,
}

/// An index from a request, as SQLite can hold it. No real one comes near the bound.
fn clamped(index: u64) -> i64 {
    i64::try_from(index).unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_that_fails_part_way_changes_nothing() {
        let metadata = Metadata::open(Database::Memory).unwrap();
        let steps = [MIGRATIONS, &["DROP TABLE log", "ALTER TABLE absent ADD COLUMN x"]].concat();
        assert!(metadata.write(|tx| tx.migrate(&steps)).is_err());
        let after = metadata.read(|tx| Ok((known_format(&tx.0)?, tx.exists("SELECT 1 FROM log", ())?)));
        assert_eq!(after.unwrap(), (FORMAT, false));
    }
}
