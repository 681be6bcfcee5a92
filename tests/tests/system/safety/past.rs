//! History, and bringing things back from it.

use ubidata_tests::{Device, pair, sync};

fn versions(device: &Device, path: &str) -> Vec<String> {
    let history = device.json(&["history", &device.path(path).display().to_string()]);
    history.as_array().unwrap().iter().map(|past| past["version"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn history_follows_every_kind_of_save_and_a_rename() {
    let (_server, desktop, laptop) = pair(&[]);
    for save in [
        "echo 0 > f",
        "echo 1 > f",
        "echo 2 > t; m-mem sync; mv t f",
        "mv f f~; m-mem sync; echo 3 > f; rm f~",
        "mv f g",
    ] {
        desktop.sh(&format!("{save}; m-mem sync"));
    }
    for (version, content) in versions(&laptop, "g").iter().zip(["3", "2", "1", "0"]) {
        assert_eq!(laptop.sh(&format!("m-mem restore g --version {version} >&2; cat g")), content);
    }
    sync([&laptop, &desktop]);
    assert_eq!(desktop.text("g"), "0\n");
    laptop.try_sh("m-mem restore g --version 0000000000000001").fails(1, &["no such version", "m-mem history"]);
}

#[test]
fn what_a_restore_replaces_is_in_history_even_if_it_was_unsent() {
    let (_server, desktop, _laptop) = pair(&[]);
    desktop.sh("echo old > f; m-mem sync; echo new > f; m-mem restore f");
    assert_eq!(desktop.text("f"), "old\n");
    assert_eq!(desktop.sh("m-mem restore f >&2; cat f"), "new");
}

#[test]
fn a_deleted_file_has_a_history_and_comes_back_with_its_folders() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh(
        "mkdir -p a/b; echo 1 > a/b/f; m-mem sync; echo 2 > a/b/f; chmod 640 a/b/f; m-mem sync; rm -r a; m-mem sync",
    );
    assert_eq!(versions(&laptop, "a/b/f").len(), 2);
    assert_eq!(laptop.sh("m-mem restore a/b/f >&2; cat a/b/f; stat -c %a a/b/f"), "2\n640");
    laptop.try_sh("m-mem restore never").fails(1, &["nothing to bring back"]);
}

#[test]
fn s7_one_command_undoes_thousands_of_deletes() {
    let (_server, desktop, laptop) = pair(&[]);
    (0..2500).for_each(|i| desktop.write(&format!("work/d{}/f{i}", i % 10), i.to_string()));
    desktop.sh("ln -s d0 work/link; mkdir work/empty; m-mem sync");
    let before = desktop.snapshot();
    for delete in ["rm -r work/d[0-4]; m-mem sync; rm -r work", "find work -type f -delete"] {
        desktop.sh(&format!("{delete}; m-mem sync"));
        laptop.sh("m-mem restore work; m-mem pin work; m-mem hoard");
        before.assert_same(&laptop.snapshot());
        sync([&desktop]);
    }
}

#[test]
fn a_folder_goes_back_to_a_time_and_newer_files_stay() {
    let (_server, desktop, _laptop) = pair(&[]);
    let then = desktop.sh("mkdir d; echo a > d/changed; echo b > d/deleted; m-mem sync >&2; date +%s");
    ubidata_tests::wait_for("the next second", || desktop.sh("date +%s") != then);
    desktop.sh("echo A > d/changed; rm d/deleted; echo c > d/new; m-mem sync");
    desktop.sh(&format!("m-mem restore d --as-of \"$(date -d @{then} '+%F %T')\""));
    assert_eq!(desktop.sh("cd d; grep '' *"), "changed:a\ndeleted:b\nnew:c");
    desktop.try_sh("m-mem restore d --as-of soon").fails(2, &["such as"]);
}

#[test]
fn a_database_is_never_restored_beside_a_log_of_another_time() {
    let (_server, desktop, _laptop) = pair(&[]);
    desktop.sh("mkdir d; echo 1 > d/db; m-mem sync; echo 2 > d/db; echo 2 > d/db-wal; m-mem sync");
    assert_eq!(desktop.try_sh("m-mem restore d/db").status.code(), Some(1));
    assert_eq!(desktop.sh("rm -r d; m-mem restore d >&2; cat d/db d/db-wal"), "2\n2");
}
