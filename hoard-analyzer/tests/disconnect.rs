//! Disconnect mode on traces small enough to score on paper.

use std::time::Duration;

use hoard_analyzer::{Disconnections, Policy, Replay, Score};
use ubidata_filters::Filters;
use ubidata_traces::{Action, Event, Timestamp};

const DAY_SECONDS: u64 = 86_400;

/// `a` writes, `a:5` writes five bytes, `-a` deletes, `a>b` renames, and `|` is midnight.
fn score_trips(policy: Policy, capacity: &str, length_days: u64, script: &str) -> Score {
    let length = Duration::from_secs(length_days * DAY_SECONDS);
    let mut replay = Replay::disconnected(&[(policy, capacity.parse().unwrap())], length, Some(Filters::defaults()));
    for (day, words) in script.split('|').enumerate() {
        for word in words.split_whitespace() {
            let (action, path, size_bytes) = match (word.strip_prefix('-'), word.split_once('>'), word.split_once(':'))
            {
                (Some(path), ..) => (Action::Delete, path, None),
                (_, Some((from, to)), _) => (Action::Rename { to: to.into() }, from, None),
                (.., Some((path, size))) => (Action::Write, path, size.parse().ok()),
                _ => (Action::Write, word, None),
            };
            let time = Timestamp((day as u64 * DAY_SECONDS) as i64);
            replay.feed(&Event { time, action, path: path.into(), size_bytes, process: None }).unwrap();
        }
    }
    replay.finish().next().unwrap()
}

/// Hits, and references.
fn hits(policy: Policy, capacity: &str, script: &str) -> (u64, u64) {
    let score = score_trips(policy, capacity, 1, script);
    (score.hits, score.references)
}

#[test]
fn a_day_needs_each_file_once_and_only_if_it_was_live() {
    assert_eq!(hits(Policy::LeastRecent, "1", "a b | a a b new new"), (1, 2));
    assert_eq!(hits(Policy::LeastRecent, "9", "a b -a | a -b c"), (0, 0));
    assert_eq!(hits(Policy::LeastRecent, "9", "a | -a other a"), (1, 1));
}

#[test]
fn the_hoard_takes_each_file_that_still_fits_at_its_size_that_morning() {
    let score = score_trips(Policy::LeastRecent, "10B", 1, "cold:50 a:3 big:9 b:4 | a:99 big | | b");
    assert_eq!((score.hits, score.references, score.hit_bytes, score.referenced_bytes), (1, 3, 3, 16));
    let days =
        Disconnections { days: 3, days_without_miss: 1, mean_miss_free_bytes: 128.0 / 3.0, max_miss_free_bytes: 112 };
    assert_eq!(score.disconnections, Some(days));
}

#[test]
fn a_share_is_of_the_live_bytes_rounded_down() {
    assert_eq!(hits(Policy::LeastRecent, "10%", "big:90 a:10 | a"), (1, 1));
    assert_eq!(hits(Policy::LeastRecent, "10%", "big:89 a:10 | a"), (0, 1));
}

#[test]
fn opt_takes_the_smallest_of_the_days_files() {
    assert_eq!(hits(Policy::Optimal, "10B", "a:5 b:5 c:9 d:1 | c a b"), (2, 3));
}

#[test]
fn a_longer_trip_is_one_disconnection() {
    let score = score_trips(Policy::LeastRecent, "1", 2, "a | b | a | a b");
    assert_eq!((score.hits, score.references), (1, 2));
}

#[test]
fn a_save_is_a_use_and_keeps_the_files_history() {
    for save in ["a.tmp a.tmp>a", "new new>a", "a>a~ a -a~", "a>old a", "a.tmp a>old a.tmp>a -old"] {
        assert_eq!(hits(Policy::LeastFrequent, "1", &format!("a a a b b | {save} | a")), (2, 2), "{save}");
    }
}

#[test]
fn a_renamed_file_is_still_hoarded_and_its_old_name_is_free() {
    assert_eq!(hits(Policy::LeastRecent, "1", "a | a>b b | a"), (1, 1));
}
