//! Random calls go to a mount and to a plain folder, with remounts, evictions and offline spells between them.
//! Each must give the same result or errno in both. A failure is shrunk, to be kept below as a regression test.

mod call;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};
use ubidata_tests::{Device, Server, Snapshot, World, sync};

use call::{Call, Side};

#[derive(Debug, Clone)]
enum Step {
    Call(Call),
    Sync,
    Evict,
    Remount,
    Offline,
    Online,
}

fn step() -> impl Strategy<Value = Step> {
    let between =
        prop::sample::select(vec![Step::Sync, Step::Sync, Step::Evict, Step::Remount, Step::Offline, Step::Online]);
    prop_oneof![14 => call::any().prop_map(Step::Call), 1 => between]
}

fn run(steps: &[Step]) {
    let world = World::new();
    let server = Server::start(&world);
    let mut device = server.device("laptop", &[]);
    std::fs::create_dir(world.path("plain")).unwrap();
    let (mut ours, mut plain) = (Side::new(device.path("")), Side::new(world.path("plain")));
    let mut online = true;
    for (index, step) in steps.iter().enumerate() {
        match step {
            Step::Call(call) => assert_eq!(ours.call(call), plain.call(call), "step {index}, {call:?}"),
            Step::Sync if online => sync([&device]),
            // It fails for files that are open, and evicts the rest.
            Step::Evict if online => drop(device.try_sh("m-mem sync; m-mem evict .")),
            Step::Remount => remount(&mut device, [&mut ours, &mut plain]),
            Step::Offline if online => {
                // An open file without a name cannot be pinned.
                [&mut ours, &mut plain].into_iter().for_each(Side::close_unlinked);
                device.sh("m-mem pin .; m-mem hoard; m-mem offline");
                online = false;
            }
            Step::Online => {
                device.run(&["online"]);
                online = true;
            }
            Step::Sync | Step::Evict | Step::Offline => {}
        }
    }
    // From the replica, and not from the kernel's caches.
    remount(&mut device, [&mut ours, &mut plain]);
    assert_eq!(ours.tree(), plain.tree());
    device.sh("m-mem online; m-mem sync --timeout 60s; m-mem check");
    assert_eq!(device.status().conflicts, 0);

    let other = server.device("desktop", &[]);
    sync([&other]);
    let mut synced = device.snapshot();
    synced.0.retain(|_, entry| *entry != ubidata_tests::Entry::Special);
    Snapshot::assert_same(&synced, &other.snapshot());
}

fn remount(device: &mut Device, sides: [&mut Side; 2]) {
    sides.into_iter().for_each(Side::close_all);
    device.unmount();
    device.remount();
}

/// `MODEL_SEED` and `MODEL_CASES` ask for other runs.
#[test]
fn the_mount_does_what_a_plain_folder_does() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().expect(name));
    let (cases, rng_seed) = (setting("MODEL_CASES", 12) as u32, RngSeed::Fixed(setting("MODEL_SEED", 1)));
    let mut runner = TestRunner::new(Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 2000,
        max_shrink_time: 120_000,
        ..Config::default()
    });
    let outcome = runner.run(&prop::collection::vec(step(), 1..400), |steps| {
        run(&steps);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| match failure {
        TestError::Fail(cause, steps) => panic!("{cause}\nafter {steps:?}"),
        abort => panic!("{abort}"),
    });
}

#[test]
fn regression_a_fifo_is_exchanged_with_a_synced_file() {
    let exchange = |one, other| Call::Rename(one, other, nix::fcntl::RenameFlags::RENAME_EXCHANGE);
    let calls = [Call::Save("a", 9), Call::MakeFifo("b"), exchange("b", "a"), Call::Look("b")].map(Step::Call);
    run(&[&calls[..], &[Step::Sync, Step::Call(exchange("b", "a"))]].concat());
}
