//! The optimised log gives the same tree as the log that it came from.

use std::collections::BTreeSet;

use m_mem::simulation::{cancel, merge};
use proptest::prelude::*;
use ubidata_protocol::*;

/// What to do, and two numbers that choose the names.
type Call = (u8, usize, usize);

fn author() -> Author {
    Author { device: "alone".parse().unwrap(), date: Moment::default().date() }
}

/// The operation that a replica records for a call. `None` if it would refuse the call.
fn operation(tree: &MemoryTree, serial: u8, (kind, first, second): Call) -> Option<Operation> {
    let entries: Vec<_> = tree.entries().collect();
    let entry = |(place, node): (&Place, &Node)| Entry {
        seen: node.seen(),
        place: place.clone(),
        linked: tree.places(node.id).unwrap().len() > 1,
    };
    let folders = entries.iter().filter(|(_, node)| node.is_folder()).map(|(_, node)| node.id);
    let folders: Vec<_> = folders.chain([NodeId::ROOT; 2]).collect();
    let place =
        Place { parent: folders[second / 3 % folders.len()], name: ["a", "b", "c"][second % 3].parse().unwrap() };
    let target = entries.iter().copied().find(|(at, _)| **at == place);
    let (version, modified) = (Version::from_bytes([serial; 8]), Moment::new(serial.into(), 0));
    if kind < 4 {
        let (version, body) = match kind {
            0 => (Version::NONE, Body::Folder),
            1 => (Version::NONE, Body::Symlink(RawText(vec![serial]))),
            _ => (version, Body::File(Content::UNHASHED)),
        };
        let node = Node::new(NodeId::from_bytes([serial; 16]), version, body, 0o700, modified);
        return target.is_none().then_some(Operation::Create { place, database: None, node, replaces: None });
    }

    let source @ (_, node) = *entries.get(first % entries.len().max(1))?;
    let is_empty = |node: &Node| !tree.has_children(node.id).unwrap();
    let may_enter = |node: &Node, place: &Place| {
        ancestry(tree, place.parent).unwrap().unwrap().iter().chain([place]).all(|above| above.parent != node.id)
    };
    let (seen, name) = (node.seen(), RawText(b"user.tag".to_vec()));
    match kind {
        4 | 5 => node.content().map(|_| Operation::Write {
            version,
            content: Content::UNHASHED,
            modified,
            database: None,
            file: entry(source),
        }),
        6..=8 => {
            let fits = |(_, old): (_, &Node)| old.id != node.id && old.is_folder() == node.is_folder() && is_empty(old);
            let moved = Operation::Move { to: place.clone(), from: entry(source), replaces: target.map(entry) };
            (may_enter(node, &place) && target.is_none_or(fits)).then_some(moved)
        }
        9 => target
            .filter(|(_, other)| other.id != node.id && may_enter(node, &place) && may_enter(other, source.0))
            .map(|other| Operation::Exchange { one: entry(source), other: entry(other) }),
        10 => (!node.is_folder() && target.is_none()).then_some(Operation::Link { seen, place }),
        11 => Some(Operation::SetAttributes { seen, mode: Some(serial.into()), modified: None }),
        12 => Some(Operation::SetAttributes { seen, mode: None, modified: Some(modified) }),
        13 if second % 2 == 0 => Some(Operation::RemoveXattr { seen, name }),
        13 => Some(Operation::SetXattr { seen, name, value: RawText(vec![serial]) }),
        _ => is_empty(node).then(|| Operation::Remove { database: None, entry: entry(source) }),
    }
}

fn record(tree: &mut MemoryTree, first_serial: u8, calls: &[Call]) -> Vec<Operation> {
    let mut log = Vec::new();
    for (serial, call) in (first_serial..).zip(calls) {
        if let Some(operation) = operation(tree, serial, *call) {
            assert_eq!(apply(tree, &author(), std::slice::from_ref(&operation)).unwrap().notices, []);
            log.push(operation);
        }
    }
    log
}

/// Without lineages, which the optimiser sets where it finds an editor's save.
fn shown(tree: &MemoryTree) -> Vec<(Place, Node)> {
    tree.entries().map(|(place, node)| (place.clone(), Node { lineage: node.id, ..node.clone() })).collect()
}

fn calls(most: usize) -> impl Strategy<Value = Vec<Call>> {
    prop::collection::vec((0..17_u8, 0..12_usize, 0..18_usize), 0..most)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_optimised_log_gives_the_same_tree(confirmed in calls(12), pending in calls(40)) {
        let mut base = MemoryTree::default();
        record(&mut base, 1, &confirmed);
        let mut expected = base.clone();
        let log = record(&mut expected, 100, &pending);

        let live: BTreeSet<Version> = expected.entries().map(|(_, node)| node.version).collect();
        let made = log.iter().filter_map(Operation::new_content).map(|(seen, _)| seen.version);
        let gone: BTreeSet<Version> = made.filter(|version| !live.contains(version)).collect();
        let mut slots: Vec<_> = log.iter().cloned().map(Some).collect();
        // Each plan optimises what the one before left.
        for _ in 0..2 {
            cancel(&mut slots, |version| gone.contains(&version));
            merge(&mut slots);
            let (mut tree, short) = (base.clone(), Vec::from_iter(slots.iter().flatten().cloned()));
            let notices = apply(&mut tree, &author(), &short).unwrap().notices;
            let lines = |log: &[Operation]| log.iter().map(|it| wire::to_xml(it).unwrap() + "\n").collect::<String>();
            prop_assert!(notices.is_empty() && shown(&tree) == shown(&expected), "{}became\n{}", lines(&log), lines(&short));
            prop_assert!(short.iter().filter_map(Operation::new_content).all(|(seen, _)| live.contains(&seen.version)));
        }
    }
}
