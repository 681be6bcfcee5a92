//! Runs a range of seeds: `SIM_SEEDS` of them, from `SIM_FIRST`.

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
    let (mut earliest, mut failed) = (None, 0);
    for done in 1..=count {
        if let Err(failure) = Case::whole(first + done - 1).run() {
            println!("seed {}: {}", failure.case.seed, failure.cause);
            earliest.get_or_insert(failure);
            failed += 1;
        }
        if done % SEEDS_A_REPORT == 0 || done == count {
            println!("{done} of {count} seeds from {first}, {failed} failed, {:.0?}", start.elapsed());
        }
    }
    if let Some(failure) = earliest {
        panic!("{}", failure.shrink());
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert_eq!(Case::whole(seed).story(), Case::whole(seed).story());
    }
}
