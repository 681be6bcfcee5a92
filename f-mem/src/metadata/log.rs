//! Rows of each volume's log, and each device's receipt.

use ubidata_protocol::limits::{MAX_PAGE_ROWS, PAGE_BYTES};
use ubidata_protocol::messages::{Receipt, Sequence};
use ubidata_protocol::{BatchId, Commit, Cursor, DeviceId, EntryHash, LogEntry, LogIndex, Mark, Moment};

use super::{Page, Transaction, Volume, clamped};
use crate::error::Result;

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Exact from 1678 to 2262, and in order beyond.
pub(super) fn as_nanos(time: Moment) -> i64 {
    time.seconds().saturating_mul(NANOS_PER_SECOND).saturating_add(time.nanos().into())
}

pub(super) fn from_nanos(nanos: i64) -> Moment {
    Moment::new(nanos.div_euclid(NANOS_PER_SECOND), nanos.rem_euclid(NANOS_PER_SECOND) as u32)
}

impl Transaction<'_> {
    pub fn head(&self, volume: Volume) -> Result<Cursor> {
        let sql = "SELECT log_index, hash FROM log WHERE volume = ? ORDER BY log_index DESC LIMIT 1";
        let last = self.one(sql, [volume.key], |row| {
            Ok(Cursor { index: LogIndex(row.get(0)?), hash: EntryHash::from_bytes(row.get(1)?) })
        })?;
        Ok(last.unwrap_or_else(|| Cursor::start(volume.id)))
    }

    pub fn is_in_chain(&self, volume: Volume, cursor: &Cursor) -> Result<bool> {
        if cursor.index == LogIndex(0) {
            return Ok(*cursor == Cursor::start(volume.id));
        }
        let sql = "SELECT 1 FROM log WHERE volume = ? AND log_index = ? AND hash = ?";
        self.exists(sql, (volume.key, clamped(cursor.index.0), cursor.hash.as_bytes()))
    }

    pub fn append(&self, volume: Volume, at: &Cursor, commit: &Commit, entry: &LogEntry) -> Result<()> {
        let (device, time) = (commit.device.as_bytes(), as_nanos(commit.time));
        let row = (volume.key, at.index.0, at.hash.as_bytes(), device, time, entry.signature(), entry.body());
        self.run("INSERT INTO log VALUES (?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn entries_after(&self, volume: Volume, after: LogIndex) -> Result<Page<LogEntry>> {
        let sql = "SELECT signature, body FROM log WHERE volume = ? AND log_index > ? ORDER BY log_index";
        self.page(sql, (volume.key, clamped(after.0)), (MAX_PAGE_ROWS, PAGE_BYTES), |row| {
            let entry = LogEntry::from_parts(row.get(0)?, row.get(1)?);
            let size = entry.body().len();
            Ok((entry, size))
        })
    }

    pub fn others_committed_after(&self, volume: Volume, after: LogIndex, device: DeviceId) -> Result<bool> {
        let sql = "SELECT 1 FROM log WHERE volume = ? AND log_index > ? AND device != ?";
        self.exists(sql, (volume.key, clamped(after.0), device.as_bytes()))
    }

    pub fn marks(&self, volume: Volume, first: LogIndex, count: usize) -> Result<Vec<Mark>> {
        let sql = "SELECT hash FROM log WHERE volume = ? AND log_index >= ? ORDER BY log_index LIMIT ?";
        self.all(sql, (volume.key, clamped(first.0), count), |row| Ok(EntryHash::from_bytes(row.get(0)?).mark()))
    }

    pub fn receipt(&self, volume: Volume, device: DeviceId) -> Result<Option<Receipt>> {
        let sql = "SELECT batch, last, log_index FROM receipts WHERE volume = ? AND device = ?";
        self.one(sql, (volume.key, device.as_bytes()), |row| {
            Ok(Receipt {
                batch: BatchId::from_bytes(row.get(0)?),
                last: Sequence(row.get::<_, i64>(1)?.cast_unsigned()),
                entry: row.get::<_, Option<u64>>(2)?.map(LogIndex),
            })
        })
    }

    pub fn set_receipt(&self, volume: Volume, device: DeviceId, receipt: &Receipt) -> Result<()> {
        // A device chooses its numbers, and may use all 64 bits.
        let (last, entry) = (receipt.last.0.cast_signed(), receipt.entry.map(|index| index.0));
        let row = (volume.key, device.as_bytes(), receipt.batch.as_bytes(), last, entry);
        self.run("INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?)", row).map(drop)
    }
}
