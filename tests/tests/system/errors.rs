//! Each mistake gets one error, which names its cause and what to do, and leaves nothing in the way of a retry.

use ubidata_tests::{Device, Outcome, Server, World, pair, sync};

#[track_caller]
fn one_error(outcome: Outcome, phrases: &[&str]) {
    assert_eq!(outcome.stderr.lines().count(), 1, "{outcome}");
    outcome.fails(1, phrases);
}

#[test]
fn text_that_is_no_invite() {
    let laptop = Device::new(&World::new(), "laptop");
    one_error(laptop.join("hello"), &["not an invite", "copy the whole line"]);
}

#[test]
fn a_wrong_or_used_invite() {
    let server = Server::start(&World::new());
    let invite = server.invite();
    let (start, token) = invite.rsplit_once('/').unwrap();
    let laptop = Device::new(&server.world, "laptop");
    one_error(laptop.join(&format!("{start}/{}", "0".repeat(token.len()))), &["invite is wrong", "get a new one"]);

    laptop.join(&invite).succeeds();
    one_error(Device::new(&server.world, "tablet").join(&invite), &["already used", "get a new one"]);
}

#[test]
fn an_invite_for_another_server() {
    let (ours, other) = (Server::start(&World::new()), Server::start(&World::new()));
    let invite = ours.invite_for("ada", &other.address);
    one_error(Device::new(&ours.world, "laptop").join(&invite), &["certificate", "invite"]);
}

#[test]
fn joining_another_server_or_user_with_a_state_in_use() {
    let (ours, other) = (Server::start(&World::new()), Server::start(&World::new()));
    let laptop = Device::new(&ours.world, "laptop");
    laptop.join(&ours.invite()).succeeds();
    one_error(laptop.join(&other.invite()), &["already", &ours.address, "--state"]);
    one_error(laptop.join(&ours.invite_for("bob", &ours.address)), &["ada", "bob", "--state"]);
}

#[test]
fn joining_an_unreachable_server() {
    let mut server = Server::start(&World::new());
    let (laptop, invite) = (Device::new(&server.world, "laptop"), server.invite());
    server.kill();
    one_error(laptop.join(&invite), &["reach", &server.address, "check"]);

    server.restart();
    laptop.join(&invite).succeeds();
}

#[test]
fn syncing_with_an_unreachable_server() {
    let (server, _desktop, laptop) = pair(&[]);
    sync([&laptop]);
    server.kill();
    laptop.write("note", "waits");
    one_error(laptop.try_run(&["sync", "--timeout", "2s"]), &["reach", &server.address]);
}

#[test]
fn a_mount_point_that_is_not_empty() {
    let world = World::new();
    world.sh("mkdir full; echo mine > full/file");
    one_error(world.run(&["m-mem", "mount", "full"]), &["full", "not empty", "mount on an empty folder"]);
    assert_eq!(world.sh("cat full/file"), "mine");
}

#[test]
fn a_second_mount_of_one_state() {
    let mut device = Device::new(&World::new(), "first");
    device.mount(&[]);
    one_error(device.try_run(&["mount", "second"]), &["already", "m-mem unmount"]);
    assert!(!device.world.is_mounted("second"));

    device.write("note", "the first still works");
    sync([&device]);
}

#[test]
fn a_missing_fuse_device() {
    let world = World::new();
    let outcome = world.try_sh_with_own_mounts(
        "mkdir dev; mount -t tmpfs tmpfs dev
        for node in null urandom; do touch dev/$node; mount --bind /dev/$node dev/$node; done
        mount --rbind dev /dev
        m-mem mount files",
    );
    one_error(outcome, &["/dev/fuse", "modprobe"]);
}

#[test]
fn a_bad_size() {
    let world = World::new();
    for size in ["lots", "5 parsecs", "-1GB", ""] {
        world.run(&["m-mem", "mount", "files", &format!("--budget={size}")]).fails(2, &["--budget", "GiB"]);
    }
    assert!(!world.path("files").exists());
}

#[test]
fn a_command_with_nothing_mounted() {
    let world = World::new();
    for command in ["status", "sync", "hoard", "invite", "offline", "online", "unmount"] {
        one_error(world.run(&["m-mem", command]), &["m-mem mount"]);
    }
}

#[test]
fn a_path_that_is_missing_or_outside_the_mount() {
    let mut device = Device::new(&World::new(), "alone");
    device.mount(&[]);
    for command in ["pin", "unpin", "evict", "ls"] {
        one_error(device.try_sh(&format!("m-mem {command} missing")), &["missing"]);
        one_error(device.try_sh(&format!("m-mem {command} ../home")), &["home", "mount"]);
    }
}
