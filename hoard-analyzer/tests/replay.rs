//! Cache mode on traces small enough to score on paper, or by trying every eviction.

use hoard_analyzer::{Capacity, Parameters, Policy, Replay};
use proptest::prelude::*;
use ubidata_filters::Filters;
use ubidata_traces::{Action, Event, Timestamp};

fn event(action: Action, path: &str, size_bytes: Option<u64>) -> Event {
    Event { time: Timestamp(0), action, path: path.into(), size_bytes, process: None }
}

/// `a` reads, `a:5` reads five bytes, `-a` deletes and `a>b` renames.
fn hits(policy: Policy, capacity: Capacity, script: &str) -> u64 {
    let mut replay = Replay::new(&[(policy, capacity)], Some(Filters::defaults()));
    for word in script.split_whitespace() {
        let event = match (word.strip_prefix('-'), word.split_once('>'), word.split_once(':')) {
            (Some(path), ..) => event(Action::Delete, path, None),
            (_, Some((from, to)), _) => event(Action::Rename { to: to.into() }, from, None),
            (.., Some((path, size))) => event(Action::Read, path, size.parse().ok()),
            _ => event(Action::Read, word, None),
        };
        replay.feed(&event).unwrap();
    }
    replay.finish().next().unwrap().hits
}

fn lru(capacity: Capacity, script: &str) -> u64 {
    hits(Policy::LeastRecent, capacity, script)
}

#[test]
fn scores_the_textbook_reference_string() {
    let script = "7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1";
    assert_eq!(lru(Capacity::Files(3), script), 8);
    assert_eq!(hits(Policy::Optimal, Capacity::Files(3), script), 11);
}

#[test]
fn hybrid_priority_keeps_a_busy_file_through_a_scan() {
    let script = "a a a b c d e f a";
    assert_eq!(lru(Capacity::Files(2), script), 2);
    assert_eq!(hits(Policy::HybridPriority(Parameters::default()), Capacity::Files(2), script), 3);
}

#[test]
fn a_large_file_evicts_as_many_as_it_must() {
    assert_eq!(lru(Capacity::Bytes(10), "a:3 b:3 c:3 d:7 c b"), 1);
}

#[test]
fn a_file_that_grows_evicts_others() {
    assert_eq!(lru(Capacity::Bytes(10), "a:5 b:5 b:6 a"), 1);
}

#[test]
fn a_file_larger_than_the_hoard_evicts_nothing() {
    assert_eq!(lru(Capacity::Bytes(10), "a:5 big:11 big a"), 1);
}

#[test]
fn a_delete_frees_room_and_ends_the_file() {
    for policy in [Policy::LeastRecent, Policy::Optimal] {
        assert_eq!(hits(policy, Capacity::Files(2), "a b -b c a"), 1);
        assert_eq!(hits(policy, Capacity::Files(2), "a -a a"), 0);
    }
    assert_eq!(hits(Policy::Optimal, Capacity::Files(2), "a b c -a a b"), 1);
}

#[test]
fn follows_renames_of_files_and_folders() {
    assert_eq!(lru(Capacity::Files(9), "a a>b b a"), 1);
    assert_eq!(lru(Capacity::Files(9), "d/a d/s/b d2/c d>e e/a e/s/b d2/c"), 3);
    assert_eq!(lru(Capacity::Files(2), "a new new>a b a"), 2);
}

#[test]
fn a_filtered_access_takes_no_room() {
    assert_eq!(lru(Capacity::Files(1), "a .cache/x a.tmp a"), 1);
}

fn most_hits(held: &[u8], room: usize, keys: &[u8]) -> u64 {
    let Some((key, rest)) = keys.split_first() else { return 0 };
    if held.contains(key) {
        return 1 + most_hits(held, room, rest);
    }
    if held.len() < room {
        return most_hits(&[held, &[*key]].concat(), room, rest);
    }
    let evicting = |victim| most_hits(&[&held[..victim], &held[victim + 1..], &[*key]].concat(), room, rest);
    (0..room).map(evicting).max().unwrap()
}

proptest! {
    #[test]
    fn opt_matches_an_exhaustive_search(room in 1..4usize, keys in prop::collection::vec(0..6u8, 0..12)) {
        let script: String = keys.iter().map(|key| format!("{key} ")).collect();
        prop_assert_eq!(hits(Policy::Optimal, Capacity::Files(room as u64), &script), most_hits(&[], room, &keys));
    }
}
