//! Pairs of operations that are one. A pair merges only if nothing between the two names the same node.

use std::collections::BTreeMap;

use ubidata_protocol::{NodeId, Operation, Place, Version};

use super::Slots;
use super::cancel::removal;

struct Merger<'a> {
    slots: &'a mut Slots,
    /// The operations so far that name each node. Some may have been dropped since.
    by_node: BTreeMap<NodeId, Vec<usize>>,
    by_place: BTreeMap<Place, usize>,
    /// The operations so far on names in each folder.
    by_parent: BTreeMap<NodeId, Vec<usize>>,
}

pub(super) fn run(slots: &mut Slots) {
    let mut merger = Merger { slots, by_node: BTreeMap::new(), by_place: BTreeMap::new(), by_parent: BTreeMap::new() };
    for index in 0..merger.slots.len() {
        while merger.merge_with_earlier(index) {}
        merger.join_removal(index);
        merger.note(index);
    }
}

impl Merger<'_> {
    fn note(&mut self, index: usize) {
        let Some(operation) = &self.slots[index] else { return };
        operation.mentions().for_each(|seen| self.by_node.entry(seen.node).or_default().push(index));
        for place in operation.places() {
            self.by_place.insert(place.clone(), index);
            self.by_parent.entry(place.parent).or_default().push(index);
        }
    }

    /// The operations that still name a node, latest first.
    fn naming(&self, node: NodeId) -> impl Iterator<Item = (usize, &Operation)> {
        let indexes = self.by_node.get(&node).into_iter().flatten().rev();
        let operations = indexes.filter_map(|&index| Some((index, self.slots[index].as_ref()?)));
        operations.filter(move |(_, operation)| operation.mentions().any(|seen| seen.node == node))
    }

    fn is_untouched_inside(&self, folder: NodeId) -> bool {
        let mut inside =
            self.by_parent.get(&folder).into_iter().flatten().filter_map(|&index| self.slots[index].as_ref());
        inside.all(|operation| operation.places().iter().all(|place| place.parent != folder))
    }

    /// Returns whether the operation at `index` changed.
    fn merge_with_earlier(&mut self, index: usize) -> bool {
        let Some(later) = &self.slots[index] else { return false };
        let subject = later.subject();
        let Some((at, earlier)) = self.naming(subject.node).next() else { return false };
        if earlier.subject() != subject || earlier.database().or(later.database()).is_some() {
            return false;
        }
        let is_file = subject.version != Version::NONE;
        let (first, second) = match (earlier.clone(), later.clone()) {
            (
                Operation::Create { mut node, place, database, replaces },
                Operation::SetAttributes { mode, modified, .. },
            ) => {
                (node.mode, node.modified) = (mode.unwrap_or(node.mode), modified.unwrap_or(node.modified));
                (Some(Operation::Create { node, place, database, replaces }), None)
            }
            (
                Operation::SetAttributes { mode: old_mode, modified: old_time, .. },
                Operation::SetAttributes { seen, mode, modified },
            ) => (
                Some(Operation::SetAttributes { seen, mode: mode.or(old_mode), modified: modified.or(old_time) }),
                None,
            ),
            (Operation::Create { node, replaces: None, .. }, Operation::Move { to, replaces, .. })
                if !node.is_folder() =>
            {
                (None, Some(Operation::Create { place: to, database: None, node, replaces }))
            }
            (Operation::Create { node, replaces, .. }, Operation::Remove { .. })
                if !is_file && self.is_untouched_inside(node.id) =>
            {
                (replaces.map(removal), None)
            }
            // An editor moved the original aside, and deleted it after the save.
            (Operation::Move { from, to, replaces: None }, Operation::Remove { entry, .. })
                if is_file && to == entry.place =>
            {
                self.slots[at] = Some(removal(from.clone()));
                self.slots[index] = None;
                if let Some(&taker) = self.by_place.get(&from.place) {
                    self.join(at, taker);
                }
                return false;
            }
            // Git writes an object under a temporary name, links it into place and removes the first name.
            (Operation::Link { place: to, .. }, Operation::Remove { entry, .. }) => {
                let Some((made, Operation::Create { node, place, database: None, replaces: None })) =
                    self.naming(subject.node).nth(1)
                else {
                    return false;
                };
                if *place != entry.place {
                    return false;
                }
                let create = Operation::Create { place: to, database: None, node: node.clone(), replaces: None };
                self.slots[made] = None;
                (Some(create), None)
            }
            _ => return false,
        };
        (self.slots[at], self.slots[index]) = (first, second);
        true
    }

    fn join_removal(&mut self, index: usize) {
        if let Some(Operation::Create { place, .. } | Operation::Move { to: place, .. }) = &self.slots[index]
            && let Some(&removed) = self.by_place.get(place)
        {
            self.join(removed, index);
        }
    }

    /// A file's removal, and another's taking its name, are a replace.
    fn join(&mut self, removed: usize, taker: usize) {
        let Some(Operation::Remove { database: None, entry }) = self.slots[removed].clone() else { return };
        let unnamed_since = self.naming(entry.seen.node).next().is_some_and(|(last, _)| last == removed);
        let between =
            self.by_parent.get(&entry.place.parent).into_iter().flatten().rev().take_while(|at| **at > removed);
        let mut between = between.filter(|at| **at < taker).filter_map(|at| self.slots[*at].as_ref());
        if taker <= removed || !unnamed_since || between.any(|operation| operation.places().contains(&&entry.place)) {
            return;
        }
        let Some(operation) = &mut self.slots[taker] else { return };
        let (old, new) = (entry.seen, operation.subject());
        if let Operation::Create { place, database: None, replaces, .. } | Operation::Move { to: place, replaces, .. } =
            operation
            && (*place == entry.place && replaces.is_none())
            && (old.version != Version::NONE && new.version != Version::NONE && old.node != new.node)
        {
            *replaces = Some(entry);
            self.slots[removed] = None;
            self.by_node.entry(old.node).or_default().push(taker);
        }
    }
}
