//! The device's own state goes bad.

use ubidata_tests::{Device, MIB, Server, noise, pair, sync};

/// Unmounted, with `sent` on the server and the rest unsent.
fn with_unsent_work() -> (Server, Device) {
    let (server, _desktop, mut laptop) = pair(&[]);
    laptop.sh("echo sent > sent; echo old > edited; m-mem sync; m-mem offline");
    laptop.sh("mkdir d; echo draft > d/.tmp; mv d/.tmp d/paper; echo more >> edited; ln -s d link");
    laptop.unmount();
    (server, laptop)
}

const RESCUED: &str = "m-mem --state laptop.state rescue out >&2; cd out; grep -r '' . | grep -v ^./unnamed | sort";

#[test]
fn s11_a_damaged_database_is_a_clear_error_and_rescue_copies_the_unsent_files() {
    let scribble = "dd if=/dev/urandom of=replica.db bs=2048 seek=1 count=200 conv=notrunc";
    for damage in ["head -c 9999 /dev/urandom > replica.db", ": > replica.db", "rm replica.db", scribble] {
        let (server, laptop) = with_unsent_work();
        server.world.sh(&format!("cd laptop.state; rm -f replica.db-wal; {damage}"));
        laptop.try_run(&["mount", "laptop"]).fails(1, &["damaged", "m-mem rescue"]);
        laptop.try_run(&["check"]).fails(1, &["damaged", "m-mem rescue"]);
        assert_eq!(server.world.sh(RESCUED), "./d/paper:draft\n./edited:more\n./edited:old", "after `{damage}`");
    }
}

#[test]
fn rescue_copies_exactly_what_is_unsent_mounted_or_not() {
    let (server, mut laptop) = with_unsent_work();
    for _ in 0..2 {
        assert_eq!(server.world.sh(RESCUED), "./d/paper:draft\n./edited:more\n./edited:old");
        assert_eq!(server.world.sh("ls out; readlink out/link"), "d\nedited\nlink\nd");
        laptop.try_run(&["rescue", "out"]).fails(1, &["not empty"]);
        server.world.sh("rm -r out");
        if !laptop.is_mounted() {
            laptop.remount();
        }
    }
}

#[test]
fn unsent_files_that_the_database_has_forgotten_are_set_aside() {
    let (server, _desktop, mut laptop) = pair(&[]);
    laptop.run(&["offline"]);
    laptop.unmount();
    server.world.sh("cp laptop.state/replica.db older.db");
    laptop.remount();
    laptop.write("paper", "draft");
    laptop.unmount();
    server.world.sh("rm -f laptop.state/replica.db-wal; cp older.db laptop.state/replica.db");
    laptop.remount();
    assert_eq!(server.world.sh("cat laptop.state/lost+found/*-paper"), "draft");
    assert!(laptop.run(&["check"]).contains("lost+found"));
}

/// Flips bytes in the cached copy of the one large file, and leaves its time alone, as a failing disk would.
const ROT: &str = "f=$(find laptop.state/content -size +900k -size -2000k); touch -r $f stamp
    printf rot | dd of=$f bs=1 seek=5000 conv=notrunc; touch -r stamp $f";

#[test]
fn damaged_clean_data_is_fetched_again_and_never_uploaded() {
    let (server, desktop, mut laptop) = pair(&[]);
    let mut content = noise(1, MIB);
    laptop.write("f", &content);
    for append in [false, true] {
        sync([&laptop]);
        laptop.unmount();
        server.world.sh(ROT);
        laptop.remount();
        if append {
            laptop.sh("printf tail >> f");
            content.extend(b"tail");
        }
        assert!(laptop.shows("f", &content));
        laptop.run(&["hoard"]);
    }
    sync([&laptop, &desktop]);
    assert!(desktop.shows("f", &content));
}

#[test]
fn check_names_a_damaged_file_and_drops_it() {
    let (server, _desktop, laptop) = pair(&[]);
    laptop.write("film", noise(1, MIB));
    sync([&laptop]);
    assert!(laptop.run(&["check"]).contains("sound"));
    server.world.sh(ROT);
    let checked = laptop.try_run(&["check"]);
    assert!(
        checked.status.code() == Some(1) && checked.stdout.contains("film: the cached copy was damaged"),
        "{checked}"
    );
    assert!(laptop.shows("film", noise(1, MIB)));
    laptop.run(&["check"]);
}

#[test]
fn a_newer_format_is_refused_and_left_unchanged() {
    let (server, laptop) = with_unsent_work();
    let database = laptop.state().join("replica.db");
    rusqlite::Connection::open(&database).unwrap().pragma_update(None, "user_version", 99).unwrap();
    let before = server.world.sh("cksum laptop.state/replica.db laptop.state/content/*/*");
    laptop.try_run(&["mount", "laptop"]).fails(1, &["format 99", "newer m-mem"]);
    assert_eq!(server.world.sh("cksum laptop.state/replica.db laptop.state/content/*/*"), before);
}

#[test]
fn a_cached_file_that_a_crash_left_without_a_row_is_swept_up_and_no_other() {
    let (server, mut laptop) = with_unsent_work();
    let stray = laptop.state().join("content/00/0000000000000001");
    server.world.sh(&format!("install -D /dev/null '{}'", stray.display()));
    laptop.remount();
    ubidata_tests::wait_for("the stray file goes", || !stray.exists());
    assert_eq!(laptop.sh("cat sent edited d/paper"), "sent\nold\nmore\ndraft");
}
