//! A volume's current rows, as the rule reads and changes them. A change closes the old row and keeps it.

use rusqlite::Row;
use ubidata_protocol::{Effect, LogIndex, Name, Node, NodeId, Place, Seen, Tree, Version, wire};

use super::{Transaction, Volume};
use crate::error::{Error, Result, at_most};

/// Ends a query with the test for a current row. It is spelled as in the partial indexes, or they would not apply.
macro_rules! current {
    ($sql:literal) => {
        concat!($sql, " AND to_index = 0x7fffffffffffffff")
    };
}

const NODE: &str = current!("SELECT descriptor FROM nodes WHERE volume = ? AND id = ?");
const ENTRY: &str = current!("SELECT node FROM entries WHERE volume = ? AND parent = ? AND name = ?");
const PLACES: &str =
    current!("SELECT parent, name FROM entries INDEXED BY current_places WHERE volume = ? AND node = ?");
const CHILD: &str = current!("SELECT 1 FROM entries INDEXED BY current_children WHERE volume = ? AND parent = ?");
const FORWARD: &str =
    "SELECT to_node, to_version FROM forwards WHERE volume = ? AND from_node = ? AND from_version = ?";

/// The tree while one log entry is being made.
pub(crate) struct StoredTree<'a> {
    tx: &'a Transaction<'a>,
    volume: Volume,
    index: LogIndex,
    descriptor_bytes: usize,
    max_descriptor_bytes: usize,
}

impl Transaction<'_> {
    /// A small operation can rewrite a large descriptor, so what the entry at `index` writes is limited.
    pub fn tree(&self, volume: Volume, index: LogIndex, max_descriptor_bytes: usize) -> StoredTree<'_> {
        StoredTree { tx: self, volume, index, descriptor_bytes: 0, max_descriptor_bytes }
    }
}

pub(super) fn read_node(descriptor: &str) -> Result<Node> {
    wire::from_xml(descriptor).map_err(|_| Error::Damaged("replica descriptor"))
}

/// From a row that starts with `parent, name`.
pub(super) fn read_place(row: &Row) -> Result<Place> {
    let name = Name::new(row.get::<_, Vec<u8>>(1)?).map_err(|_| Error::Damaged("file name"))?;
    Ok(Place { parent: NodeId::from_bytes(row.get(0)?), name })
}

// A row that this same entry made was never visible, so it is dropped and not closed.
impl StoredTree<'_> {
    fn put(&mut self, node: &Node) -> Result<()> {
        let descriptor = wire::to_xml(node).map_err(Error::Unwritable)?;
        self.descriptor_bytes += descriptor.len();
        at_most(self.descriptor_bytes, self.max_descriptor_bytes, "bytes of effects")?;

        let (volume, id, index) = (self.volume.key, node.id.as_bytes(), self.index.0);
        let close = current!("UPDATE nodes SET to_index = ?3 WHERE volume = ?1 AND id = ?2 AND from_index < ?3");
        self.tx.run(close, (volume, id, index))?;
        let content = node.content().map(|content| *content.hash.as_bytes());
        let (lineage, version) = (node.lineage.as_bytes(), node.version.as_bytes());
        let row = (volume, id, i64::MAX, index, lineage, version, node.grave.is_some(), content, descriptor);
        self.tx.run("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row).map(drop)
    }

    fn set_entry(&self, place: &Place, node: Option<NodeId>) -> Result<()> {
        let (volume, parent, name) = (self.volume.key, place.parent.as_bytes(), place.name.as_bytes());
        let close = current!(
            "UPDATE entries SET to_index = ?4 WHERE volume = ?1 AND parent = ?2 AND name = ?3 AND from_index < ?4"
        );
        self.tx.run(close, (volume, parent, name, self.index.0))?;
        match node {
            Some(node) => {
                let row = (volume, parent, name, i64::MAX, self.index.0, node.as_bytes());
                self.tx.run("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
            }
            None => {
                let sql = current!("DELETE FROM entries WHERE volume = ? AND parent = ? AND name = ?");
                self.tx.run(sql, (volume, parent, name)).map(drop)
            }
        }
    }

    fn set_forward(&self, from: &Seen, to: &Seen) -> Result<()> {
        let [from, to] = [from, to].map(|seen| (seen.node.as_bytes(), seen.version.as_bytes()));
        let row = (self.volume.key, from.0, from.1, to.0, to.1, self.index.0);
        self.tx.run("INSERT OR REPLACE INTO forwards VALUES (?, ?, ?, ?, ?, ?)", row).map(drop)
    }
}

impl Tree for StoredTree<'_> {
    type Error = Error;

    fn node(&self, id: NodeId) -> Result<Option<Node>> {
        let stored = self.tx.one(NODE, (self.volume.key, id.as_bytes()), |row| read_node(&row.get::<_, String>(0)?))?;
        Ok(stored.or_else(|| (id == NodeId::ROOT).then(Node::root)))
    }

    fn entry(&self, place: &Place) -> Result<Option<NodeId>> {
        let key = (self.volume.key, place.parent.as_bytes(), place.name.as_bytes());
        self.tx.one(ENTRY, key, |row| Ok(NodeId::from_bytes(row.get(0)?)))
    }

    fn places(&self, id: NodeId) -> Result<Vec<Place>> {
        let mut places = self.tx.all(PLACES, (self.volume.key, id.as_bytes()), read_place)?;
        places.sort();
        Ok(places)
    }

    fn has_children(&self, folder: NodeId) -> Result<bool> {
        self.tx.exists(CHILD, (self.volume.key, folder.as_bytes()))
    }

    fn forward(&self, from: Seen) -> Result<Option<Seen>> {
        self.tx.one(FORWARD, (self.volume.key, from.node.as_bytes(), from.version.as_bytes()), |row| {
            Ok(Seen { node: NodeId::from_bytes(row.get(0)?), version: Version::from_bytes(row.get(1)?) })
        })
    }

    fn apply(&mut self, effect: &Effect) -> Result<()> {
        match effect {
            Effect::Put(node) => self.put(node),
            Effect::Link { place, node } => self.set_entry(place, Some(*node)),
            Effect::Unlink { place } => self.set_entry(place, None),
            Effect::Forward { from, to } => self.set_forward(from, to),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::{Database, Metadata};

    #[test]
    fn look_ups_of_current_rows_are_index_probes() {
        let metadata = Metadata::open(Database::Memory).unwrap();
        for (sql, probe) in [
            (NODE, "(volume=? AND id=? AND to_index=?)"),
            (ENTRY, "(volume=? AND parent=? AND name=? AND to_index=?)"),
            (PLACES, "current_places (volume=? AND node=?)"),
            (CHILD, "current_children (volume=? AND parent=?)"),
            (FORWARD, "(volume=? AND from_node=? AND from_version=?)"),
        ] {
            let explain = format!("EXPLAIN QUERY PLAN {}", sql.replace('?', "1"));
            let plan = metadata.read(|tx| tx.all(&explain, (), |row| Ok(row.get::<_, String>(3)?))).unwrap();
            assert!(plan.len() == 1 && plan[0].ends_with(probe), "{sql}: {plan:?}");
        }
    }
}
