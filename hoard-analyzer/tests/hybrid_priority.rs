//! Hybrid priority against the paper's formula, worked out afresh for every file.

use std::collections::BTreeMap;

use hoard_analyzer::{Capacity, FileId, HybridPriority, Parameters, Ranker, Reference};
use proptest::prelude::*;
use ubidata_traces::Timestamp;

fn observe(ranker: &mut HybridPriority, file: u32, count: u32, size_bytes: u64) {
    ranker.observe(&Reference { file: FileId(file), path: b"", size_bytes, time: Timestamp(0), count });
}

fn ranking(ranker: &mut HybridPriority) -> Vec<u32> {
    ranker.ranking(Timestamp(0)).into_iter().map(|file| file.0).collect()
}

proptest! {
    #[test]
    fn ranks_by_the_formula(c in 1..2000i64, steps in prop::collection::vec((0..20u32, 0..40u32), 0..200)) {
        let mut ranker = HybridPriority::new(Parameters::default(), Capacity::Files(c as u64));
        let mut model = BTreeMap::new();
        let mut now = 0;
        for (file, count) in steps {
            if count == 0 {
                ranker.forget(FileId(file));
                model.remove(&file);
            }
            observe(&mut ranker, file, count, 1);
            for _ in 0..count {
                now += 1;
                let (first, _, f) = model.get(&file).copied().unwrap_or((now, now, 0));
                model.insert(file, (first, now, f + 1));
            }
        }
        // Times 1280, so that it is exact in integers.
        let priority = |file: &u32| {
            let (first, last, f) = model[file];
            5 * (128_000 - c * (now - last)) + 96 * c * f + 256 * (last - first).min(1000)
        };
        let ranked = ranking(&mut ranker);
        prop_assert_eq!(ranked.len(), model.len());
        prop_assert!(ranked.iter().map(priority).rev().is_sorted());
    }
}

#[test]
fn ties_go_to_the_more_recent_file() {
    let parameters = Parameters { recency_weight: 0.0, ..Parameters::default() };
    let mut ranker = HybridPriority::new(parameters, Capacity::Files(10));
    for file in [1, 2, 0] {
        observe(&mut ranker, file, 1, 1);
    }
    assert_eq!(ranking(&mut ranker), [0, 2, 1]);
}

#[test]
fn a_byte_budget_ranks_as_the_number_of_files_that_fit() {
    let ranked = |capacity| {
        let mut ranker = HybridPriority::new(Parameters::default(), capacity);
        // An empty first file makes the first estimate far too high.
        observe(&mut ranker, 0, 1, 0);
        for step in 0..300 {
            observe(&mut ranker, if step % 250 == 0 { 0 } else { 1 + step / 10 }, 1, 1000);
        }
        ranking(&mut ranker)
    };
    assert_ne!(ranked(Capacity::Files(2)), ranked(Capacity::Files(2000)));
    assert_eq!(ranked(Capacity::Bytes(2000)), ranked(Capacity::Files(2)));
    assert_eq!(ranked(Capacity::Bytes(2_000_000)), ranked(Capacity::Files(2000)));
}

#[test]
fn parameters_left_out_keep_their_defaults_and_mistakes_are_refused() {
    let parse = serde_json::from_str::<Parameters>;
    assert_eq!(parse(r#"{"aging": 2}"#).unwrap(), Parameters { aging: 2.0, ..Parameters::default() });
    assert!(parse(r#"{"ageing": 2}"#).unwrap_err().to_string().contains("unknown field `ageing`"));
    assert!(parse(r#"{"aging": -1}"#).unwrap_err().to_string().contains("a number from 0"));
}
