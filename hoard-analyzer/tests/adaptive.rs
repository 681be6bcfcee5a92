//! The adaptive ranker, fed as the mount feeds it, with generated habits.

use hoard_analyzer::{Adaptive, Capacity, FileId, Ranker, Reference};
use proptest::prelude::*;
use ubidata_traces::Timestamp;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
const BUDGET: Capacity = Capacity::Bytes(1 << 20);

fn use_as(ranker: &mut Adaptive, file: u32, path: &str, size_bytes: u64, time: i64, count: u32) {
    ranker.observe(&Reference { file: FileId(file), path: path.as_bytes(), size_bytes, time: Timestamp(time), count });
}

fn use_file(ranker: &mut Adaptive, file: u32, time: i64) {
    use_as(ranker, file, &format!("work/{file}.txt"), 1000, time, 1);
}

fn ranking(ranker: &mut Adaptive, now: i64) -> Vec<u32> {
    ranker.ranking(Timestamp(now)).into_iter().map(|file| file.0).collect()
}

fn top(ranker: &mut Adaptive, now: i64, count: usize) -> Vec<u32> {
    let mut best = ranking(ranker, now)[..count].to_vec();
    best.sort_unstable();
    best
}

#[test]
fn on_the_first_day_the_files_used_most_rank_on_top() {
    for spacing in [0, 1, 60] {
        let mut ranker = Adaptive::new(BUDGET);
        (0..200).for_each(|file| use_file(&mut ranker, file, i64::from(file) * spacing));
        (50..60).for_each(|file| use_as(&mut ranker, file, "", 0, 200 * spacing, 8));
        assert_eq!(top(&mut ranker, 200 * spacing + 1, 10), Vec::from_iter(50..60));
    }
}

#[test]
fn a_file_used_minutes_ago_ranks_high() {
    for days in [0, 60] {
        let mut ranker = Adaptive::new(BUDGET);
        (0..200).for_each(|file| use_file(&mut ranker, file, 0));
        for day in 0..days {
            (0..5).for_each(|file| use_file(&mut ranker, file, day * DAY + HOUR));
        }
        let now = days * DAY + 9 * HOUR;
        use_file(&mut ranker, 77, now - 300);
        assert!(top(&mut ranker, now, 6).contains(&77));
    }
}

#[test]
fn size_counts_only_under_a_byte_budget() {
    for (capacity, best) in [(BUDGET, 1), (Capacity::Files(1), 0)] {
        let mut ranker = Adaptive::new(capacity);
        use_as(&mut ranker, 0, "film", 1 << 30, 0, 3);
        use_as(&mut ranker, 1, "note", 1 << 10, 0, 1);
        assert_eq!(ranking(&mut ranker, DAY)[0], best);
    }
}

#[test]
fn work_in_a_folder_raises_its_other_files_even_one_moved_there() {
    let mut ranker = Adaptive::new(BUDGET);
    for file in 0..40 {
        use_as(&mut ranker, file, &format!("{}/{file}", file / 10), 1000, 0, 1);
    }
    use_as(&mut ranker, 39, "1/moved", 1000, 0, 1);
    (10..15).for_each(|file| use_as(&mut ranker, file, &format!("1/{file}"), 1000, DAY, 1));
    assert_eq!(top(&mut ranker, 2 * DAY, 11), Vec::from_iter((10..20).chain([39])));
}

#[test]
fn learns_a_habit_that_defeats_recency() {
    let mut ranker = Adaptive::new(Capacity::Files(5));
    let files_of = |day: i64| (0..5).map(move |file| (day % 4) as u32 * 5 + file);
    for day in 0..200 {
        files_of(day).for_each(|file| use_file(&mut ranker, file, day * DAY + HOUR));
    }
    assert_eq!(top(&mut ranker, 200 * DAY, 5), Vec::from_iter(files_of(200)));
}

#[test]
fn a_use_that_arrives_weeks_late_is_not_taken_for_todays() {
    let mut ranker = Adaptive::new(BUDGET);
    use_file(&mut ranker, 0, 50 * DAY);
    use_file(&mut ranker, 1, 20 * DAY);
    assert_eq!(ranking(&mut ranker, 51 * DAY), [0, 1]);
}

/// The seconds since the last step, the file, its size, and how often it is used; zero times deletes it.
type Step = (i64, u32, u64, u32);

fn steps() -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec((prop_oneof![Just(0), 0..DAY], 0..20u32, 0..9000u64, 0..6u32), 0..80)
}

/// Asks for a ranking after every `stride` steps, and at the end.
fn rankings(steps: &[Step], stride: usize) -> Vec<Vec<u32>> {
    let (mut ranker, mut now, mut rankings) = (Adaptive::new(BUDGET), 0, Vec::new());
    for chunk in steps.chunks(stride) {
        for &(pause, file, size_bytes, count) in chunk {
            now += pause;
            use_as(&mut ranker, file, &format!("{}/{file}.c", file % 3), size_bytes, now, count.max(1));
            if count == 0 {
                ranker.forget(FileId(file));
            }
        }
        rankings.push(ranking(&mut ranker, now));
    }
    rankings
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn changing_the_future_never_changes_an_earlier_ranking(past in steps(), one in steps(), other in steps()) {
        let [one, other] = [one, other].map(|future| rankings(&[&past[..], &future].concat(), 1));
        prop_assert_eq!(&one[..past.len()], &other[..past.len()]);
    }

    #[test]
    fn a_restart_gives_the_same_ranking_however_often_it_was_asked(steps in steps()) {
        prop_assert_eq!(rankings(&steps, 1).pop(), rankings(&steps, usize::MAX).pop());
    }

    #[test]
    fn ranks_each_live_file_once_whatever_it_is_fed(rows in prop::collection::vec(
        (0..9u32, "[a./]{0,4}", any::<u64>(), prop_oneof![any::<i64>(), 0..9 * DAY], any::<u32>(), 0..6), 0..60,
    )) {
        let (mut ranker, mut live) = (Adaptive::new(BUDGET), std::collections::BTreeSet::new());
        for (file, path, size_bytes, time, count, choice) in rows {
            if choice == 0 {
                ranker.forget(FileId(file));
                live.remove(&file);
            } else {
                use_as(&mut ranker, file, &path, size_bytes, time, count.max(1));
                live.insert(file);
            }
            prop_assert_eq!(ranking(&mut ranker, time / 2).len(), live.len());
            prop_assert_eq!(top(&mut ranker, time, live.len()), Vec::from_iter(live.clone()));
        }
    }
}
