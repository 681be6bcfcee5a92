//! The rig's own promises: nothing outlives a test, and a stuck call cannot hang the suite.

use std::net::TcpStream;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use ubidata_tests::{Device, Server, World, wait_for};

#[test]
fn a_failed_test_leaves_no_process_mount_or_file() {
    let world = World::new();
    let (root, embedded) = (world.path(""), world.free_address());
    let server = Server::start(&world);
    let addresses = [server.address.clone(), embedded.clone()];
    server.device("laptop", &[]);
    Device::new(&world, "detached").run(&["mount", "detached", "--listen", &embedded]);

    let failed = panic::catch_unwind(AssertUnwindSafe(move || {
        let _owned = (world, server);
        panic!("on purpose");
    }));

    assert!(failed.is_err());
    assert!(!root.exists());
    wait_for("both servers are gone", || addresses.iter().all(|address| TcpStream::connect(address).is_err()));
}

#[test]
fn the_watchdog_ends_the_daemons_of_a_test_that_overruns() {
    let server = Server::start(&World::with_deadline(Duration::from_secs(10)));
    wait_for("the server is killed", || TcpStream::connect(&server.address).is_err());
}
