//! A device's state holds its credential, its files and a record of their use. No other user may reach it.

use ubidata_tests::{Device, Server, World, sync};

#[test]
fn the_state_and_the_control_socket_are_private_under_any_umask() {
    let server = Server::start(&World::new());
    let world = &server.world;
    world.sh(&format!(
        "umask 000
        m-mem --state joined.state join {}
        for device in joined embedded; do
            export M_MEM_STATE=$device.state
            m-mem mount $device; echo secret > $device/note; m-mem sync
        done",
        server.invite()
    ));
    assert_eq!(world.sh("stat -c %a joined.state embedded.state"), "700\n700");
    assert_eq!(world.sh("find *.state -type s -printf '%m\\n'"), "600\n600");
    assert_eq!(world.sh("find *.state -type f -perm /077"), "");
}

#[test]
fn a_state_folder_that_was_open_is_closed() {
    let world = World::new();
    world.sh("mkdir -m 777 state; m-mem --state state mount files");
    assert_eq!(world.sh("stat -c %a state"), "700");
}

#[test]
fn users_of_one_server_see_only_their_own_files() {
    let server = Server::start(&World::new());
    let ada = server.device("ada", &[]);
    let bob = Device::joined(&server.world, "bob", &server.invite_for("bob", &server.address), &[]);
    ada.write("diary", "private");
    bob.write("list", "milk");
    sync([&ada, &bob, &ada]);
    assert_eq!([ada.sh("ls -A"), bob.sh("ls -A")], ["diary", "list"]);
}
