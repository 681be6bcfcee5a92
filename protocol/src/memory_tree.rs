//! A tree in memory: the reference that stores and the log optimiser are tested against.

use std::collections::BTreeMap;
use std::convert::Infallible;

use crate::{Effect, Node, NodeId, Place, Seen, Tree};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MemoryTree {
    nodes: BTreeMap<NodeId, Node>,
    entries: BTreeMap<Place, NodeId>,
    forwards: BTreeMap<Seen, Seen>,
}

impl Default for MemoryTree {
    fn default() -> Self {
        Self { nodes: [(NodeId::ROOT, Node::root())].into(), entries: BTreeMap::new(), forwards: BTreeMap::new() }
    }
}

impl MemoryTree {
    pub fn entries(&self) -> impl Iterator<Item = (&Place, &Node)> {
        self.entries.iter().filter_map(|(place, id)| Some((place, self.nodes.get(id)?)))
    }
}

impl Tree for MemoryTree {
    type Error = Infallible;

    fn node(&self, id: NodeId) -> Result<Option<Node>, Infallible> {
        Ok(self.nodes.get(&id).cloned())
    }

    fn entry(&self, place: &Place) -> Result<Option<NodeId>, Infallible> {
        Ok(self.entries.get(place).copied())
    }

    fn places(&self, id: NodeId) -> Result<Vec<Place>, Infallible> {
        Ok(self.entries.iter().filter(|(_, node)| **node == id).map(|(place, _)| place.clone()).collect())
    }

    fn has_children(&self, folder: NodeId) -> Result<bool, Infallible> {
        Ok(self.entries.keys().any(|place| place.parent == folder))
    }

    fn forward(&self, from: Seen) -> Result<Option<Seen>, Infallible> {
        Ok(self.forwards.get(&from).copied())
    }

    fn apply(&mut self, effect: &Effect) -> Result<(), Infallible> {
        match effect {
            Effect::Put(node) => drop(self.nodes.insert(node.id, node.clone())),
            Effect::Link { place, node } => drop(self.entries.insert(place.clone(), *node)),
            Effect::Unlink { place } => drop(self.entries.remove(place)),
            Effect::Forward { from, to } => drop(self.forwards.insert(*from, *to)),
        }
        Ok(())
    }
}
