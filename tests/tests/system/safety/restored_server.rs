//! S6: the server's data is put back from a backup, with no step on any device.

use ubidata_tests::{Device, Server, pair, sync};

fn back_up(server: &mut Server) {
    server.kill();
    server.world.sh("cp -a server backup");
    server.restart();
}

fn roll_back(server: &mut Server) {
    server.kill();
    server.world.sh("rm -r server; cp -a backup server");
    server.restart();
}

fn as_a_new_device_sees_it(server: &Server, device: &Device) {
    let fresh = server.device("fresh", &[]);
    sync([&fresh]);
    fresh.snapshot().assert_same(&device.snapshot());
}

#[test]
fn s6_devices_send_their_newer_work_back() {
    let (mut server, desktop, laptop) = pair(&[]);
    laptop.sh("mkdir d gone; for f in edited saved moved deleted one two gone/f; do echo $f > $f; done; m-mem sync");
    back_up(&mut server);
    laptop.sh("echo more >> edited; sed -i s/saved/again/ saved; mv moved d/; rm -r deleted gone; chmod 700 d");
    laptop.sh("mv one t; mv two one; mv t two; mkdir new; echo new > new/f; ln new/f new/g; ln -s f new/link");
    sync([&laptop, &desktop]);
    desktop.snapshot();
    laptop.sh("m-mem offline; echo unsent >> edited");
    let before = laptop.snapshot();

    roll_back(&mut server);
    sync([&desktop]);
    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    before.assert_same(&laptop.snapshot());
    assert_eq!((desktop.status().conflicts, laptop.status().conflicts), (0, 0));
    as_a_new_device_sees_it(&server, &laptop);
}

#[test]
fn s6_content_that_no_device_holds_is_reported_as_lost() {
    let (mut server, desktop, laptop) = pair(&[]);
    desktop.run(&["offline"]);
    laptop.sh("echo old > f; m-mem sync");
    back_up(&mut server);
    laptop.sh("echo new > f; m-mem sync; m-mem evict f");
    roll_back(&mut server);
    sync([&laptop]);
    assert!(laptop.run(&["conflicts"]).contains("lost the latest content of f"));
}

#[test]
fn s6_work_done_on_the_restored_server_is_kept_too() {
    let (mut server, desktop, laptop) = pair(&[]);
    desktop.write("f", "base\n");
    sync([&desktop, &laptop]);
    desktop.run(&["offline"]);
    back_up(&mut server);
    laptop.sh("echo laptop > f; m-mem sync; m-mem offline");
    roll_back(&mut server);
    desktop.sh("m-mem online; for i in 1 2 3; do echo desktop > f; echo $i > g; m-mem sync; done");
    laptop.sh("m-mem online; m-mem sync");
    assert_eq!(laptop.sh("cat f f.conflict-* g"), "desktop\nlaptop\n3");
}

#[test]
fn s6_a_device_enrolled_since_the_backup_joins_again_and_keeps_its_state() {
    let (mut server, desktop, laptop) = pair(&[]);
    desktop.sh("echo old > f; m-mem sync; m-mem offline");
    laptop.run(&["offline"]);
    back_up(&mut server);
    let tablet = server.device("tablet", &[]);
    tablet.sh("m-mem sync; echo new > f; echo mine > g; m-mem sync");
    roll_back(&mut server);
    tablet.try_run(&["sync", "--timeout", "60s"]).fails(1, &["join"]);
    tablet.join(&server.invite()).succeeds();
    sync([&tablet]);
    assert_eq!(tablet.sh("grep '' *"), "f:new\ng:mine");
    as_a_new_device_sees_it(&server, &tablet);
}
