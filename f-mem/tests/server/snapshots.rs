//! A snapshot is the tree exactly as of its cursor, whatever is committed between its pages.

use ubidata_protocol::limits::MAX_PAGE_ROWS;
use ubidata_protocol::messages::{Snapshot, SnapshotPage};
use ubidata_protocol::*;

use crate::device::*;
use crate::world::World;

fn assert_shows(pages: &[SnapshotPage], expected: &MemoryTree) {
    let mut tree = MemoryTree::default();
    let rows = || pages.iter().flat_map(|page| &page.rows);
    rows().for_each(|row| tree.apply(&row.effect).unwrap());
    assert!(tree.entries().eq(expected.entries()));
    assert_eq!(rows().count(), 2 * expected.entries().count(), "a row was repeated, or a deleted node sent");
}

#[test]
fn every_past_tree_can_be_read() {
    let mut device = World::new().device("ada", "a");
    let mut past = vec![(device.cursor, device.tree.clone())];
    let steps: [fn(&Device) -> Vec<Operation>; 5] = [
        |device| vec![folder("dir"), file("note", device.upload(&vec![1]))],
        |device| vec![device.write("note", 2, device.upload(&vec![2]))],
        |device| vec![Operation::Move { to: at(id("dir"), "moved"), from: device.entry("note"), replaces: None }],
        |device| vec![device.remove("moved"), create(id("dir"), "inner", Body::Folder)],
        |device| vec![device.remove("inner"), device.remove("dir")],
    ];
    for step in steps {
        device.commit(step(&device));
        past.push((device.cursor, device.tree.clone()));
    }
    for (cursor, tree) in &past {
        assert_shows(&[device.ask(&Snapshot { page: None, cursor: *cursor }).unwrap()], tree);
    }
    let edited = device.ask(&Snapshot { page: None, cursor: past[2].0 }).unwrap();
    assert_eq!(edited.rows.iter().filter(|row| row.changed == LogIndex(2)).count(), 1);
}

#[test]
fn pages_hold_still_while_commits_go_on() {
    let mut device = World::new().device("ada", "a");
    let names: Vec<String> = (0..MAX_PAGE_ROWS + 10).map(|n| format!("{n} <&>")).collect();
    for names in names.chunks(limits::MAX_BATCH_OPERATIONS) {
        device.commit(names.iter().map(|name| folder(name)).collect());
    }
    let (cursor, tree) = (device.cursor, device.tree.clone());
    let mut pages = vec![device.ask(&Snapshot { page: None, cursor }).unwrap()];
    while let Some(page) = pages.last().unwrap().next.clone() {
        device.commit(vec![device.remove(&names[pages.len()]), folder(&format!("new {}", pages.len()))]);
        pages.push(device.ask(&Snapshot { page: Some(page), cursor }).unwrap());
    }
    assert_eq!(pages.iter().map(|page| page.rows.len()).collect::<Vec<_>>(), [MAX_PAGE_ROWS, MAX_PAGE_ROWS, 20]);
    assert_shows(&pages, &tree);
}

#[test]
fn an_unknown_cursor_or_page_is_refused() {
    let device = World::new().device("ada", "a");
    let unknown = Cursor { index: LogIndex(u64::MAX), ..device.cursor };
    assert_eq!(refusal(device.ask(&Snapshot { page: None, cursor: unknown })), RefusalKind::Malformed);
    let page = Some("nonsense".to_owned());
    assert_eq!(refusal(device.ask(&Snapshot { page, cursor: device.cursor })), RefusalKind::Malformed);
}
