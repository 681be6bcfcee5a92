//! The files that the user works on are on every device, within its budget and with nothing asked.

use ubidata_tests::{Device, KIB, MIB, noise, pair, sync, wait_for};

const FILES: u64 = 60;
const FILE_BYTES: usize = 100 * KIB;
/// Ten of the files fit.
const BUDGET: [&str; 2] = ["--budget", "1MiB"];
/// Neither the first nor the last written, so that no order but use picks them.
const WORKING_SET: [&str; 4] = ["all/7", "all/19", "all/23", "all/31"];

fn fill(device: &Device) {
    for file in 0..FILES {
        device.write(&format!("all/{file}"), noise(file, FILE_BYTES));
    }
}

fn work_on(device: &Device, files: &[&str]) {
    device.sh(&format!("for round in {{1..5}}; do cat {} > /dev/null; done", files.join(" ")));
}

fn holds(device: &Device, files: &[&str]) -> bool {
    files.iter().all(|file| device.state_of(file) == "hoarded")
}

#[test]
fn another_device_hoards_the_working_set_in_the_background() {
    let (server, desktop, laptop) = pair(&BUDGET);
    fill(&desktop);
    work_on(&desktop, &WORKING_SET);

    wait_for("the laptop hoards the working set", || holds(&laptop, &WORKING_SET));
    server.kill();
    for file in WORKING_SET {
        assert!(laptop.shows(file, desktop.read(file)), "{file}");
    }
}

#[test]
fn hoard_fills_the_budget_and_no_more() {
    let (_server, desktop, laptop) = pair(&BUDGET);
    fill(&desktop);
    work_on(&desktop, &WORKING_SET);
    sync([&desktop, &laptop]);

    laptop.run(&["hoard"]);
    laptop.run(&["offline"]);

    assert!(holds(&laptop, &WORKING_SET), "{:?}", laptop.ls("all"));
    let status = laptop.status();
    assert_eq!(status.budget_bytes, MIB);
    assert!((MIB - 2 * FILE_BYTES..=MIB).contains(&status.hoard_bytes), "{status:?}");
    let readable: usize = laptop.sh("{ cat all/* || true; } | wc -c").parse().unwrap();
    assert_eq!(readable, status.hoard_bytes);
}

#[test]
fn the_lists_of_all_devices_are_merged_for_a_new_one() {
    let (server, desktop, laptop) = pair(&[]);
    fill(&desktop);
    sync([&desktop, &laptop]);
    work_on(&desktop, &WORKING_SET[..2]);
    work_on(&laptop, &WORKING_SET[2..]);
    sync([&desktop, &laptop]);

    let tablet = server.device("tablet", &BUDGET);
    wait_for("the tablet hoards the work of both", || holds(&tablet, &WORKING_SET));
}

#[test]
fn the_hoard_follows_the_work_to_other_files() {
    let (_server, desktop, laptop) = pair(&["--budget", "250KiB"]);
    fill(&desktop);
    let (old, new) = WORKING_SET.split_at(2);
    work_on(&desktop, old);
    wait_for("the laptop hoards the old work", || holds(&laptop, old));

    for _ in 0..4 {
        work_on(&desktop, new);
    }
    wait_for("the laptop hoards the new work", || holds(&laptop, new));
    assert!(laptop.status().hoard_bytes <= 250 * KIB);
}

#[test]
fn a_hoarded_file_is_kept_up_to_date() {
    let (server, desktop, laptop) = pair(&BUDGET);
    desktop.write("note", "one\n");
    wait_for("the laptop hoards it", || holds(&laptop, &["note"]));

    desktop.sh("echo two >> note");
    sync([&desktop, &laptop]);
    wait_for("the laptop hoards the edit", || holds(&laptop, &["note"]));
    server.kill();
    assert_eq!(laptop.text("note"), "one\ntwo\n");
}

#[test]
fn searches_temporary_files_and_the_trash_do_not_count_as_work() {
    let (_server, desktop, laptop) = pair(&["--budget", "450KiB"]);
    fill(&desktop);
    let (by_extension, by_location) = ("film.part", ".local/share/Trash/old");
    desktop.write(by_extension, noise(100, FILE_BYTES));
    desktop.write(by_location, noise(101, FILE_BYTES));
    work_on(&desktop, &WORKING_SET);

    // Later and more often than the work, so that they would win if they counted.
    for _ in 0..4 {
        work_on(&desktop, &[by_extension, by_location]);
    }
    desktop.sh("for round in {1..20}; do grep -c needle all/4? || true; done");
    sync([&desktop, &laptop]);
    laptop.run(&["hoard"]);

    assert!(holds(&laptop, &WORKING_SET), "{:?}", laptop.ls("all"));
    assert!(laptop.shows(by_extension, noise(100, FILE_BYTES)), "what is filtered is still synced");
}

#[test]
fn unsent_data_stays_over_any_budget_and_goes_once_it_is_sent() {
    let (_server, desktop, mut laptop) = pair(&BUDGET);
    laptop.run(&["offline"]);
    fill(&laptop);
    let written = laptop.snapshot();

    // Whether these refuse or do nothing, no byte may go.
    laptop.sh("m-mem evict all || true; m-mem hoard || true");
    laptop.unmount();
    laptop.mount(&["--budget", "16KiB"]);
    assert!(laptop.ls("all").values().all(|state| state == "pending"), "{:?}", laptop.ls("all"));
    laptop.snapshot().assert_same(&written);

    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    desktop.snapshot().assert_same(&written);
    wait_for("the laptop is within its budget", || laptop.status().hoard_bytes <= 16 * KIB);
}

#[test]
fn the_default_budget_is_a_share_of_the_disk() {
    let (server, desktop, _laptop) = pair(&[]);
    let disk_bytes: usize = server.world.sh("df -B1 --output=size . | tail -1").trim().parse().unwrap();
    let budget_bytes = desktop.status().budget_bytes;
    assert!((MIB..=disk_bytes / 2).contains(&budget_bytes), "{budget_bytes} of {disk_bytes}");
}
