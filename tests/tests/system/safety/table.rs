//! Each row of the conflict table on real mounts, whichever device commits first.

use ubidata_tests::{Device, apart, pair, sync};

/// Every path, and each file's lines, with dates left out of conflict names.
fn tree(device: &Device) -> String {
    let list = "find . -mindepth 1 \\( -type d -printf '%P/\\n' \\) -o \\( -type f -exec grep -H '' {} + \\)";
    device.sh(&format!("{list} | sed -E 's,^\\./,,; s/-[0-9]{{8}}//' | sort | paste -sd ' '"))
}

fn kinds(device: &Device) -> Vec<String> {
    let conflicts = device.json(&["conflicts"]);
    conflicts.as_array().unwrap().iter().map(|conflict| conflict["kind"].as_str().unwrap().to_owned()).collect()
}

/// The same tree results from both orders. Returns the devices of the second.
#[track_caller]
fn either_order(setup: &str, one: &str, other: &str, expected: &str) -> (Device, Device) {
    assert_eq!(tree(&apart(setup, other, one).1), expected, "with `{other}` first");
    let (_, desktop, laptop) = apart(setup, one, other);
    assert_eq!(tree(&desktop), expected, "with `{one}` first");
    (desktop, laptop)
}

#[test]
fn s1_appends_from_two_connected_devices_all_survive() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("log", "start\n");
    sync([&desktop, &laptop]);
    std::thread::scope(|scope| {
        for (device, name) in [(&desktop, "desktop"), (&laptop, "laptop")] {
            scope.spawn(move || device.sh(&format!("for i in $(seq 12); do echo {name}$i >> log; m-mem sync; done")));
        }
    });
    sync([&desktop, &laptop, &desktop]);
    assert_eq!(desktop.sh("cat log* | sort -u | wc -l"), "25");
    desktop.snapshot().assert_same(&laptop.snapshot());
}

#[test]
fn s2_an_edit_survives_a_delete_and_both_are_told() {
    for edit in ["echo kept > f", "sed -i s/base/kept/ f"] {
        let (desktop, laptop) = either_order("echo base > f", "rm f", edit, "f:kept");
        assert_eq!([kinds(&desktop), kinds(&laptop)], [["survived-delete"]; 2]);
        assert!(desktop.run(&["conflicts"]).contains("One device deleted f while another changed it"));
    }
}

#[test]
fn s3_the_same_tree_made_twice_is_one_tree() {
    let make = "mkdir -p a/b; echo one > a/f; echo two > a/b/g; : > a/empty; ln -s f a/link";
    let (_server, desktop, laptop) = apart("true", make, make);
    assert_eq!(desktop.snapshot().paths(), ["a", "a/b", "a/b/g", "a/empty", "a/f", "a/link"]);
    assert!(kinds(&desktop).is_empty() && kinds(&laptop).is_empty());
    laptop.sh("echo three >> a/f");
    sync([&laptop, &desktop]);
    assert_eq!(tree(&desktop), "a/ a/b/ a/b/g:two a/f:one a/f:three");
}

/// A file's time is all that a device's clock puts on the wire. The simulator skews the clocks themselves.
#[test]
fn s4_a_newer_save_stands_although_its_time_is_older() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("f", "first\n");
    sync([&desktop, &laptop]);
    laptop.sh("echo second > f; touch -d '1 day ago' f");
    sync([&laptop, &desktop]);
    assert_eq!(tree(&desktop), "f:second");
}

#[test]
fn an_edit_follows_a_rename_of_the_file_or_its_folder() {
    for edit in ["echo new > d/f", "sed -i s/base/new/ d/f"] {
        either_order("mkdir d; echo base > d/f", "mv d/f g", edit, "d/ g:new");
        either_order("mkdir d; echo base > d/f", "mv d e", edit, "e/ e/f:new");
    }
}

#[test]
fn folders_made_twice_merge_and_their_files_are_both_kept() {
    let (_server, desktop, _) =
        apart("true", "mkdir d; echo D > d/f; echo 1 > d/one", "mkdir d; echo L > d/f; echo 2 > d/two");
    assert_eq!(tree(&desktop), "d/ d/f.conflict-laptop:L d/f:D d/one:1 d/two:2");
}

#[test]
fn a_deleted_folder_comes_back_with_only_the_new_file() {
    either_order("mkdir -p a/b; echo old > a/b/old", "rm -r a", "echo new > a/b/new", "a/ a/b/ a/b/new:new");
}

#[test]
fn the_first_rename_stands_and_the_other_device_is_told() {
    let (_server, desktop, laptop) = apart("echo x > f", "mv f d", "mv f l");
    assert_eq!(tree(&desktop), "d:x");
    assert_eq!((kinds(&desktop).len(), kinds(&laptop)), (0, vec!["move-refused".into()]));
}

#[test]
fn moves_that_would_make_a_cycle_keep_the_first() {
    let (_server, desktop, laptop) = apart("mkdir -p a/x b/y", "mv a b/y/", "mv b a/x/");
    assert_eq!(tree(&desktop), "b/ b/y/ b/y/a/ b/y/a/x/");
    assert_eq!(kinds(&laptop), ["move-refused"]);
}

#[test]
fn an_edited_git_ref_survives_its_delete_under_a_conflict_name() {
    let (setup, edit) = ("mkdir -p .git/refs; echo base > .git/refs/main", "sed -i s/base/new/ .git/refs/main");
    for (first, second) in [("rm .git/refs/main", edit), (edit, "rm .git/refs/main")] {
        assert_eq!(tree(&apart(setup, first, second).1), ".git/ .git/refs/ .git/refs/main.conflict-laptop:new");
    }
}

#[test]
fn a_database_and_its_log_win_or_lose_together() {
    let (setup, checkpoint, append) =
        ("echo 0 > x.db; echo 0 > x.db-wal", "echo 1 > x.db; rm x.db-wal", "echo 2 > x.db-wal");
    let copy = "x.conflict-laptop.db";
    assert_eq!(tree(&apart(setup, checkpoint, append).1), format!("{copy}-wal:2 {copy}:0 x.db:1"));
    assert_eq!(tree(&apart(setup, append, checkpoint).1), format!("{copy}:1 x.db-wal:2 x.db:0"));
}

#[test]
fn conflict_names_are_unique_and_fit_in_a_name() {
    let name = format!("{}.txt", "é".repeat(125));
    let (_server, desktop, laptop) =
        apart(&format!("echo 0 > {name}"), &format!("echo 1 > {name}"), &format!("echo 2 > {name}"));
    laptop.sh(&format!("m-mem offline; echo 4 > {name}"));
    desktop.sh(&format!("echo 3 > {name}; m-mem sync"));
    laptop.sh("m-mem online; m-mem sync");
    assert_eq!(laptop.sh("cat *.conflict-laptop-????????.txt *.conflict-laptop-????????-2.txt"), "2\n4");
    assert!(laptop.snapshot().paths().iter().all(|path| path.len() <= 255 && !path.contains('\u{fffd}')));
}

#[test]
fn a_file_open_for_writing_is_not_swapped_under_its_writer() {
    use std::io::Write;
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("f", "base\n");
    sync([&desktop, &laptop]);
    let mut writer = std::fs::File::options().append(true).open(laptop.path("f")).unwrap();
    desktop.write("f", "desktop\n");
    sync([&desktop, &laptop]);
    for line in ["one\n", "two\n"] {
        writer.write_all(line.as_bytes()).unwrap();
        sync([&laptop]);
        assert!(laptop.text("f").ends_with(line));
    }
    drop(writer);
    let settled = "f.conflict-laptop:base f.conflict-laptop:one f.conflict-laptop:two f:desktop";
    ubidata_tests::wait_for("the other version shows", || laptop.shows("f", "desktop\n"));
    sync([&laptop, &desktop]);
    assert_eq!([tree(&laptop), tree(&desktop)], [settled; 2]);
}
