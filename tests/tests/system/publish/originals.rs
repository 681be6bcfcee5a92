//! Nothing that happens elsewhere harms an original.

use std::fs::File;
use std::io::Write;

use ubidata_tests::{sync, wait_for};

use super::{await_text, copy_of, listed, with_a_plan};

#[test]
fn a_remote_delete_rename_or_symlink_leaves_the_original_alone() {
    let (server, desktop, laptop) = with_a_plan();
    let copy = copy_of(&server.world, "out/plan");
    for change in [format!("mv {copy} {copy}.moved"), format!("ln -s ../x {copy}"), "rm -r Published".into()] {
        laptop.sh(&change);
        sync([&laptop, &desktop]);
        assert_eq!(server.world.sh("ls -A out; cat out/plan"), "plan\none", "after `{change}`");
    }
    server.world.sh("echo two > out/plan");
    await_text(&server.world, &format!("laptop/{copy}"), "two\n");
}

#[test]
fn a_swapped_symlink_is_neither_written_nor_read_through() {
    for swap in ["mv out/plan real; ln -s ../secret/plan out/plan", "mv out real; ln -s secret out"] {
        let (server, desktop, laptop) = with_a_plan();
        server.world.sh(&format!("mkdir secret; echo secret > secret/plan; {swap}"));
        laptop.sh("echo two > plan; m-mem sync");
        sync([&desktop, &laptop]);
        assert_eq!(server.world.sh("ls -A secret; cat secret/plan laptop/plan"), "plan\nsecret\ntwo");
        assert!(desktop.run(&["status"]).contains("not followed"));
        desktop.sh("cd ..; m-mem unpublish out/plan");
    }
}

#[test]
fn an_original_that_is_open_for_writing_is_not_replaced_under_its_writer() {
    let (server, desktop, laptop) = with_a_plan();
    let mut writer = File::options().append(true).open(server.world.path("out/plan")).unwrap();
    laptop.sh("echo theirs > plan; m-mem sync");
    sync([&desktop]);
    assert_eq!(server.world.sh("cat out/plan"), "one");
    writer.write_all(b"mine\n").unwrap();
    drop(writer);
    await_text(&server.world, "out/plan", "theirs\n");
    assert_eq!(desktop.sh("grep -rh '' Published | sort"), "mine\none\ntheirs");
}

#[test]
fn a_database_is_not_replaced_beside_a_journal_that_holds_changes() {
    let (server, desktop, laptop) = with_a_plan();
    server.world.sh("echo commits > out/plan-wal");
    laptop.sh("echo theirs > plan; m-mem sync");
    sync([&desktop]);
    assert_eq!(server.world.sh("cat out/plan"), "one");
    assert!(desktop.run(&["status"]).contains("-wal"));
    desktop.sh(": > ../out/plan-wal; m-mem sync");
    await_text(&server.world, "out/plan", "theirs\n");
}

#[test]
fn a_file_that_is_being_written_is_said_to_be_published_later() {
    let (server, desktop, _laptop) = with_a_plan();
    desktop.try_sh("{ echo x >&3; m-mem publish ../log; } 3> ../log").fails(1, &["being written", "once it is saved"]);
    await_text(&server.world, &format!("laptop/{}", copy_of(&server.world, "log")), "x\n");
}

#[test]
fn a_change_that_keeps_size_and_time_is_still_seen_and_attributes_outlive_a_replacement() {
    let (server, mut desktop, laptop) = with_a_plan();
    desktop.unmount();
    server.world.sh("cp -p out/plan was; echo two > out/plan; touch -r was out/plan; setfattr -n user.a -v 1 out/plan");
    desktop.remount();
    await_text(&server.world, "laptop/plan", "two\n");
    laptop.sh("echo three > plan; chmod 777 plan");
    await_text(&server.world, "out/plan", "three\n");
    assert_eq!(server.world.sh("stat -c %a out/plan; getfattr --only-values -n user.a out/plan"), "640\n1");
}

#[test]
fn what_a_crash_left_of_a_replaced_original_is_kept_if_it_is_new() {
    let (server, mut desktop, _laptop) = with_a_plan();
    desktop.kill();
    let displaced = format!("out/.ubidata-{}.old", &ubidata_delta::ChunkHash::of(b"plan").to_string()[..16]);
    server.world.sh(&format!("echo unseen > {displaced}"));
    desktop.remount();
    sync([&desktop]);
    assert_eq!(desktop.sh("ls -A ../out; grep -rh '' Published | sort"), "plan\none\nunseen");
}

#[test]
fn an_unplugged_disk_is_no_deletion_and_a_deletion_is() {
    let (server, desktop, laptop) = with_a_plan();
    let (world, copy) = (&server.world, copy_of(&server.world, "out/plan"));
    // Gone with its mount point, and then with a bare one left behind.
    for unplug in ["mv out disk", "mkdir out"] {
        world.sh(unplug);
        assert_eq!(listed(&desktop, "state"), ["away"]);
    }
    laptop.sh("echo two > plan; m-mem sync");
    sync([&desktop]);
    assert_eq!(world.sh(&format!("ls -A out; cat desktop/{copy}")), "two");
    world.sh("mv -T disk out");
    await_text(world, "out/plan", "two\n");
    world.sh("echo three > out/plan");
    await_text(world, "laptop/plan", "three\n");

    world.sh("rm out/plan");
    wait_for("its copy goes", || !laptop.path("Published").exists());
    assert_eq!(laptop.text("plan"), "three\n");
    world.sh("echo four > out/plan");
    await_text(world, "laptop/plan", "four\n");
}
