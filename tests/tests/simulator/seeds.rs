//! Runs a range of seeds: `SIM_SEEDS` of them, from `SIM_FIRST`, on every core.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use ubidata_tests::simulator::Case;

const DEFAULT_SEEDS: u64 = 300;
const SEEDS_A_REPORT: u64 = 1000;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn every_guarantee_holds_for_each_seed() {
    let (first, count, start) = (setting("SIM_FIRST", 0), setting("SIM_SEEDS", DEFAULT_SEEDS), Instant::now());
    let (taken, tally) = (AtomicU64::new(0), Mutex::new((0, Vec::new())));
    let work = || {
        while let next = taken.fetch_add(1, Ordering::Relaxed)
            && next < count
        {
            let failure = Case::whole(first + next).run().err();
            let (done, failures) = &mut *tally.lock().unwrap();
            failures.extend(failure.inspect(|failure| println!("seed {}: {}", failure.case.seed, failure.cause)));
            *done += 1;
            if *done % SEEDS_A_REPORT == 0 || *done == count {
                println!("{done} of {count} seeds from {first}, {} failed, {:.0?}", failures.len(), start.elapsed());
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    let (_, failures) = tally.into_inner().unwrap();
    if let Some(failure) = failures.into_iter().min_by_key(|failure| failure.case.seed) {
        failure.shrink().report();
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(Case::whole(seed).story(), Case::whole(seed).story());
    }
}
