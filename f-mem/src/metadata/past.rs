//! The rows that commits have closed: earlier versions, earlier trees and deleted names.

use ubidata_protocol::history::{MAX_VERSIONS, Past};
use ubidata_protocol::limits::PAGE_BYTES;
use ubidata_protocol::{LogIndex, Moment, Node, NodeId, Place};

use super::accounts::label;
use super::log::{as_nanos, from_nanos};
use super::tree::{read_node, read_place};
use super::{Transaction, Volume, clamped};
use crate::error::{Error, Result};

/// A grave stays current for ever, so it is as old as the commit that made it.
const VERSIONS: &str = "
    WITH rows AS (
        SELECT id, version, from_index, to_index, deleted FROM nodes INDEXED BY lineages
            WHERE volume = ?1 AND lineage = ?2 AND content IS NOT NULL
        UNION SELECT id, version, from_index, to_index, deleted FROM nodes
            WHERE volume = ?1 AND id = ?3 AND content IS NOT NULL
    ), versions AS (
        SELECT id, to_index, min(from_index) OVER same AS first,
            max(iif(deleted, from_index, to_index)) OVER same AS ended,
            row_number() OVER (same ORDER BY from_index DESC, deleted, id) AS age
        FROM rows WINDOW same AS (PARTITION BY version)
    ), kept AS (SELECT * FROM versions WHERE age = 1 AND ended > ?4 ORDER BY first DESC, ended DESC, id LIMIT ?5)
    SELECT committed_at, devices.name, descriptor FROM kept
        CROSS JOIN nodes ON nodes.volume = ?1 AND nodes.id = kept.id AND nodes.to_index = kept.to_index
        CROSS JOIN log ON log.volume = ?1 AND log_index = first
        CROSS JOIN devices ON devices.id = log.device
    ORDER BY first DESC, ended DESC, kept.id";

/// A name that ended is no deletion if its node got another in the same commit, or if it went to a node that was
/// moved there or that continues the same file.
const DELETIONS: &str = "
    SELECT old.parent, old.name, old.node, old.to_index, committed_at FROM entries AS old INDEXED BY ended_entries
        CROSS JOIN log ON log.volume = ?1 AND log_index = old.to_index
    WHERE old.volume = ?1 AND old.to_index > ?2 AND old.to_index <= ?3 AND old.to_index < 0x7fffffffffffffff
        AND NOT EXISTS (SELECT 1 FROM entries INDEXED BY all_places
            WHERE volume = ?1 AND node = old.node AND from_index = old.to_index)
        AND NOT EXISTS (SELECT 1 FROM entries AS heir INDEXED BY all_places
            WHERE heir.volume = ?1 AND heir.from_index = old.to_index AND heir.parent = old.parent
                AND heir.name = old.name AND heir.node = (SELECT node FROM entries
                    WHERE volume = ?1 AND parent = old.parent AND name = old.name AND to_index > old.to_index
                    ORDER BY to_index LIMIT 1)
                AND (EXISTS (SELECT 1 FROM entries INDEXED BY all_places
                        WHERE volume = ?1 AND node = heir.node AND to_index = old.to_index)
                    OR (SELECT lineage FROM nodes WHERE volume = ?1 AND id = heir.node AND to_index > old.to_index
                        ORDER BY to_index LIMIT 1)
                    = (SELECT lineage FROM nodes WHERE volume = ?1 AND id = old.node AND to_index > old.to_index
                        ORDER BY to_index LIMIT 1)))
    ORDER BY old.to_index DESC";

pub(crate) struct Deletion {
    pub place: Place,
    pub node: NodeId,
    pub index: LogIndex,
    pub time: Moment,
}

fn without_grave(descriptor: &str) -> Result<Node> {
    Ok(Node { grave: None, ..read_node(descriptor)? })
}

impl Transaction<'_> {
    /// The last commit at or before `time`, or 0.
    pub fn index_at(&self, volume: Volume, time: Moment) -> Result<LogIndex> {
        let sql = "SELECT log_index FROM log WHERE volume = ? AND committed_at <= ?
            ORDER BY committed_at DESC, log_index DESC LIMIT 1";
        Ok(LogIndex(self.one(sql, (volume.key, as_nanos(time)), |row| Ok(row.get(0)?))?.unwrap_or(0)))
    }

    /// The versions that were in the tree at `horizon` or later.
    pub fn versions(&self, volume: Volume, lineage: NodeId, node: NodeId, horizon: LogIndex) -> Result<Vec<Past>> {
        let key = (volume.key, lineage.as_bytes(), node.as_bytes(), horizon.0, MAX_VERSIONS);
        let page = self.page(VERSIONS, key, (MAX_VERSIONS, PAGE_BYTES), |row| {
            let descriptor: String = row.get(2)?;
            let past = Past { time: from_nanos(row.get(0)?), by: label(row, 1)?, node: without_grave(&descriptor)? };
            Ok((past, descriptor.len()))
        })?;
        Ok(page.rows)
    }

    /// A node that had a name at `at` or lost it there, without its grave, and the size of its descriptor.
    pub fn node_at(&self, volume: Volume, id: NodeId, at: LogIndex) -> Result<(Node, usize)> {
        let sql = "SELECT descriptor FROM nodes
            WHERE volume = ?1 AND id = ?2 AND to_index > ?3 AND from_index <= ?3 ORDER BY to_index LIMIT 1";
        let stored = self.one(sql, (volume.key, id.as_bytes(), clamped(at.0)), |row| {
            let descriptor: String = row.get(0)?;
            Ok((without_grave(&descriptor)?, descriptor.len()))
        })?;
        stored.ok_or(Error::Damaged("entry"))
    }

    pub fn entry_at(&self, volume: Volume, parent: NodeId, name: &[u8], at: LogIndex) -> Result<Option<NodeId>> {
        let sql = "SELECT node FROM entries
            WHERE volume = ?1 AND parent = ?2 AND name = ?3 AND to_index > ?4 AND from_index <= ?4 LIMIT 1";
        self.one(sql, (volume.key, parent.as_bytes(), name, clamped(at.0)), |row| Ok(NodeId::from_bytes(row.get(0)?)))
    }

    /// A folder's first entry whose name comes after `after`.
    pub fn next_entry_at(
        &self,
        volume: Volume,
        parent: NodeId,
        after: &[u8],
        at: LogIndex,
    ) -> Result<Option<(Place, NodeId)>> {
        let sql = "SELECT parent, name, node FROM entries
            WHERE volume = ?1 AND parent = ?2 AND name > ?3 AND to_index > ?4 AND from_index <= ?4
            ORDER BY name LIMIT 1";
        self.one(sql, (volume.key, parent.as_bytes(), after, clamped(at.0)), |row| {
            Ok((read_place(row)?, NodeId::from_bytes(row.get(2)?)))
        })
    }

    /// Where a folder was at `at`, or else where it had been last.
    pub fn last_place(&self, volume: Volume, folder: NodeId, at: LogIndex) -> Result<Option<Place>> {
        let sql = "SELECT parent, name FROM entries INDEXED BY all_places
            WHERE volume = ? AND node = ? AND from_index <= ? ORDER BY from_index DESC LIMIT 1";
        self.one(sql, (volume.key, folder.as_bytes(), clamped(at.0)), read_place)
    }

    /// Shows `visit` the deletions after `horizon` and up to `at`, newest first, for as long as it returns true.
    pub fn visit_deletions(
        &self,
        volume: Volume,
        horizon: LogIndex,
        at: LogIndex,
        mut visit: impl FnMut(Deletion) -> Result<bool>,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(DELETIONS)?;
        let mut rows = statement.query((volume.key, horizon.0, clamped(at.0)))?;
        while let Some(row) = rows.next()? {
            let (node, index) = (NodeId::from_bytes(row.get(2)?), LogIndex(row.get(3)?));
            if !visit(Deletion { place: read_place(row)?, node, index, time: from_nanos(row.get(4)?) })? {
                break;
            }
        }
        Ok(())
    }
}
