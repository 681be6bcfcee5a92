//! Which pending operations can go now. One that has to wait holds back those that depend on it, and no others.

use std::collections::BTreeSet;

use ubidata_protocol::{NodeId, Operation, Place, Version};

/// What the operations that wait have a hand in.
#[derive(Debug, Clone, Default)]
pub(super) struct Waiting {
    nodes: BTreeSet<NodeId>,
    /// A predicted conflict copy has another node id, but the same version.
    versions: BTreeSet<Version>,
    places: BTreeSet<Place>,
    folders_changed: BTreeSet<NodeId>,
    /// Whether a later move makes a cycle can depend on it.
    folder_moved: bool,
}

impl Waiting {
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Picks from consecutive operations, and notes those left. A database goes with all its companions or not at all.
    pub fn select(&mut self, operations: &[&Operation], mut not_ready: BTreeSet<Version>) -> Vec<bool> {
        loop {
            let mut waiting = self.clone();
            let chosen: Vec<bool> = operations.iter().map(|operation| waiting.admits(operation, &not_ready)).collect();
            let left = operations.iter().zip(&chosen).filter(|(_, chosen)| !**chosen);
            let known = not_ready.len();
            not_ready.extend(left.filter_map(|(operation, _)| operation.database()).map(|seen| seen.version));
            if not_ready.len() == known {
                *self = waiting;
                return chosen;
            }
        }
    }

    fn admits(&mut self, operation: &Operation, not_ready: &BTreeSet<Version>) -> bool {
        let made = operation.new_content().map(|(seen, _)| seen.version);
        let places = operation.places();
        let removed =
            if let Operation::Remove { entry, .. } = operation { Some(entry.seen) } else { operation.counterpart() };
        let moves_folder = matches!(operation, Operation::Move { .. } | Operation::Exchange { .. })
            && operation.mentions().any(|seen| seen.version == Version::NONE);

        let waits = made.is_some_and(|version| not_ready.contains(&version))
            || operation
                .mentions()
                .any(|seen| self.nodes.contains(&seen.node) || self.versions.contains(&seen.version))
            || places.iter().any(|place| self.places.contains(place) || self.nodes.contains(&place.parent))
            || removed.is_some_and(|seen| self.folders_changed.contains(&seen.node))
            || (moves_folder && self.folder_moved);
        if waits {
            self.nodes.extend(operation.mentions().map(|seen| seen.node));
            self.versions.extend(made);
            self.folders_changed.extend(places.iter().map(|place| place.parent));
            self.places.extend(places.into_iter().cloned());
            self.folder_moved |= moves_folder;
        }
        !waits
    }
}
