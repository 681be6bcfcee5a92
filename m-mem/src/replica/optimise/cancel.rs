//! Repeated writes merge, and a file that was made and deleted was never there.

use std::collections::BTreeMap;

use ubidata_protocol::{Entry, Node, Operation, Seen, Version};

use super::Slots;

pub(super) fn run(slots: &mut Slots, gone: &dyn Fn(Version) -> bool) {
    let mut naming: BTreeMap<Version, Vec<usize>> = BTreeMap::new();
    for (index, operation) in slots.iter().enumerate() {
        for seen in operation.iter().flat_map(Operation::mentions) {
            naming.entry(seen.version).or_default().push(index);
        }
    }
    for index in 0..slots.len() {
        let mut later = Vec::new();
        while let Some((made, _)) = slots[index].as_ref().and_then(Operation::new_content)
            && gone(made.version)
        {
            later.extend(naming.remove(&made.version).into_iter().flatten().filter(|other| *other > index));
            let overwrites = |other: &&usize| matches!(&slots[**other], Some(Operation::Write { file, .. }) if file.seen.version == made.version);
            match later.iter().find(overwrites) {
                Some(&next) => {
                    let newer = slots[next].as_ref().and_then(Operation::new_content);
                    later.extend(newer.and_then(|(seen, _)| naming.remove(&seen.version)).into_iter().flatten());
                    absorb(slots, index, next, made, &later);
                }
                None => erase(slots, index, made.version, &later),
            }
        }
    }
}

/// The operation at `index` makes the version that the write at `next` made of it.
fn absorb(slots: &mut Slots, index: usize, next: usize, made: Seen, later: &[usize]) {
    let Some(Operation::Write { version: newer, content, modified, database: beside, .. }) = slots[next].take() else {
        return;
    };
    if let Some(operation) = &mut slots[index] {
        operation.set_content(content, modified);
        match operation {
            Operation::Create { node: Node { version, .. }, database, .. }
            | Operation::Write { version, database, .. } => (*version, *database) = (newer, database.or(beside)),
            _ => {}
        }
    }
    for &other in later {
        let Some(operation) = &mut slots[other] else { continue };
        if let Operation::SetAttributes { modified, .. } = operation
            && other < next
        {
            *modified = None;
        }
        // A batch in flight can leave the old version showing beside the new. What is done to it then is not done to both.
        let is_it = |seen: &&mut Seen| seen.version == newer || (seen.version == made.version && other < next);
        // The id of a conflict copy depends on the version, so what named the old copy finds the new one by forward.
        for seen in operation.references_mut().into_iter().filter(is_it) {
            *seen = Seen { node: made.node, version: newer };
        }
    }
}

/// Drops the operation at `index`, whose version was deleted.
fn erase(slots: &mut Slots, index: usize, version: Version, later: &[usize]) {
    match slots[index].take() {
        Some(Operation::Write { file, .. }) => {
            for &other in later {
                let references = slots[other].iter_mut().flat_map(Operation::references_mut);
                references.filter(|seen| seen.version == version).for_each(|seen| seen.version = file.seen.version);
            }
        }
        Some(Operation::Create { replaces, .. }) => {
            slots[index] = replaces.map(removal);
            for &other in later {
                slots[other] = slots[other].take().and_then(|operation| without(operation, version));
            }
        }
        other => slots[index] = other,
    }
}

/// What is left of an operation if the file at `version` never existed.
fn without(mut operation: Operation, version: Version) -> Option<Operation> {
    let is_it = |entry: &Entry| entry.seen.version == version;
    match operation {
        Operation::Exchange { one, other } => {
            let (absent, present) = if is_it(&one) { (one, other) } else { (other, one) };
            (!is_it(&present)).then_some(Operation::Move { to: absent.place, from: present, replaces: None })
        }
        Operation::Move { from, replaces, .. } if is_it(&from) => replaces.map(removal),
        _ if operation.subject().version == version => None,
        _ => {
            if let Operation::Create { replaces, .. } | Operation::Move { replaces, .. } = &mut operation {
                replaces.take_if(|entry| is_it(entry));
            }
            if let Operation::Create { database, .. }
            | Operation::Write { database, .. }
            | Operation::Remove { database, .. } = &mut operation
            {
                database.take_if(|seen| seen.version == version);
            }
            Some(operation)
        }
    }
}

pub(super) fn removal(entry: Entry) -> Operation {
    Operation::Remove { database: None, entry }
}
