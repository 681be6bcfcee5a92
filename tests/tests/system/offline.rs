//! Work with no server: it succeeds, outlives a restart, and goes out by itself.

use std::fs::{self, File};
use std::io::Write;

use nix::libc::ENETDOWN;
use ubidata_tests::{Device, KIB, MIB, Server, World, noise, pair, sync, wait_for};

/// Every kind of change is made while the server is down, and then the mount is stopped by `stop`.
fn work_survives(stop: impl FnOnce(&mut Device)) {
    let (mut server, desktop, mut laptop) = pair(&[]);
    desktop.sh("mkdir old; for f in note deleted old/moved; do echo one > $f; done");
    sync([&desktop, &laptop]);
    laptop.sh("m-mem pin note old; m-mem hoard");
    server.kill();
    wait_for("the laptop notices", || !laptop.status().connected);

    laptop.sh("echo two >> note; mkdir -p new/sub; mv note new/; mv old renamed; rm deleted
        echo fresh > new/sub/file; chmod 640 new/sub/file; touch -d @1000000000 new/sub/file; ln -s new/note link");
    let worked = laptop.snapshot();
    stop(&mut laptop);
    laptop.remount();
    laptop.snapshot().assert_same(&worked);
    assert!(laptop.status().pending > 0);

    server.restart();
    wait_for("the changes go out", || laptop.status().pending == 0);
    wait_for("the desktop hears of them", || desktop.path("link").is_symlink());
    desktop.snapshot().assert_same(&worked);
    assert_eq!(desktop.text("link"), "one\ntwo\n");
    assert!(laptop.status().connected);
}

#[test]
fn work_survives_an_unmount_and_goes_out_by_itself() {
    work_survives(|laptop| drop(laptop.unmount()));
}

#[test]
fn work_survives_a_crash_and_goes_out_by_itself() {
    work_survives(Device::kill);
}

#[test]
fn offline_by_choice_holds_across_a_restart_and_sends_nothing() {
    let server = Server::start(&World::new());
    let desktop = server.device("desktop", &[]);
    let (mut laptop, wire) = server.metered_device("laptop", &[]);
    sync([&laptop]);
    laptop.run(&["offline"]);
    laptop.write("from-laptop", "l");
    let pending = laptop.status().pending;
    let said = laptop.unmount();
    assert!(pending > 0 && said.contains(&format!("{pending} change")), "{pending} pending: {said}");

    wire.take();
    laptop.remount();
    desktop.write("from-desktop", "d");
    sync([&desktop]);
    laptop.try_run(&["sync", "--timeout", "1s"]).fails(1, &["m-mem online"]);
    assert!(!laptop.status().connected);
    assert_eq!(laptop.sh("ls"), "from-laptop");
    assert_eq!(wire.take().up, 0);

    laptop.run(&["online"]);
    wait_for("both catch up", || desktop.shows("from-laptop", "l") && laptop.shows("from-desktop", "d"));
}

#[test]
fn a_file_that_is_not_here_can_be_moved_deleted_or_replaced_but_not_patched() {
    let (_server, desktop, laptop) = pair(&["--budget", "16KiB"]);
    let content = noise(1, 200 * KIB);
    for name in ["moved", "deleted", "replaced", "patched"] {
        desktop.write(name, &content);
    }
    sync([&desktop, &laptop]);
    laptop.run(&["offline"]);

    laptop.sh("mv moved there; rm deleted; echo new > replaced");
    let patch = File::options().write(true).open(laptop.path("patched")).and_then(|mut file| file.write_all(b"x"));
    assert_eq!(patch.unwrap_err().raw_os_error(), Some(ENETDOWN));
    assert_eq!(fs::read(laptop.path("there")).unwrap_err().raw_os_error(), Some(ENETDOWN));

    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    assert_eq!(desktop.snapshot().paths(), ["patched", "replaced", "there"]);
    assert!(desktop.shows("there", &content) && desktop.shows("patched", &content));
    assert_eq!(desktop.text("replaced"), "new\n");
}

#[test]
fn only_the_result_of_offline_work_is_sent() {
    let server = Server::start(&World::new());
    let desktop = server.device("desktop", &[]);
    let (laptop, wire) = server.metered_device("laptop", &[]);
    laptop.run(&["offline"]);
    for draft in 0..20 {
        laptop.write("paper", noise(draft, 100 * KIB));
    }
    laptop.write("scratch/large", noise(99, 2 * MIB));
    laptop.sh("rm -r scratch");

    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    let sent = wire.take().up;
    assert!((100 * KIB..130 * KIB).contains(&sent), "{sent} bytes");
    assert_eq!(desktop.snapshot().paths(), ["paper"]);
    assert!(desktop.shows("paper", noise(19, 100 * KIB)));
}

#[test]
fn joining_the_same_server_again_keeps_unsent_work() {
    let (server, desktop, laptop) = pair(&[]);
    laptop.write("note", "one\n");
    sync([&laptop]);
    laptop.sh("m-mem offline; echo two >> note");

    laptop.join(&server.invite()).succeeds();
    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    assert_eq!(desktop.sh("ls; cat note"), "note\none\ntwo");
}
