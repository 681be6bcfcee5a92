//! The conventions that all three programs keep.

use std::{fs, thread};

use ubidata_tests::{Device, MIB, Server, World, wait_for};

const PROGRAMS: [&str; 3] = ["m-mem", "f-mem", "hoard-analyzer"];

#[test]
fn every_program_has_a_version_and_help_with_examples() {
    let world = World::new();
    for program in PROGRAMS {
        assert_eq!(world.run(&[program, "--version"]).succeeds(), format!("{program} {}", env!("CARGO_PKG_VERSION")));
        assert!(world.run(&[program, "--help"]).succeeds().contains("Examples"), "{program}");
    }
}

#[test]
fn a_usage_error_exits_with_2() {
    let world = World::new();
    for program in PROGRAMS {
        world.run(&[program]).fails(2, &["usage"]);
        world.run(&[program, "frobnicate"]).fails(2, &["frobnicate", "--help"]);
    }
    world.run(&["m-mem", "pin"]).fails(2, &["PATH"]);
    world.run(&["m-mem", "sync", "--timeout", "soon"]).fails(2, &["soon"]);
}

#[test]
fn sizes_read_in_decimal_and_binary_units() {
    let mut device = Device::new(&World::new(), "alone");
    for (size, bytes) in [("500MB", 500_000_000), ("2GiB", 2048 * MIB), ("2 gb", 2_000_000_000)] {
        device.mount(&["--budget", size]);
        assert_eq!(device.status().budget_bytes, bytes);
        device.unmount();
    }
}

#[test]
fn a_device_is_named_after_its_host_unless_told() {
    let server = Server::start(&World::new());
    let said = server.world.sh(&format!("m-mem join {} 2>&1", server.invite())).to_lowercase();
    let host = server.world.sh("uname -n").to_lowercase();
    let start: String = host.chars().take_while(char::is_ascii_alphanumeric).take(32).collect();
    assert!(said.contains(&start), "{host}: {said}");
}

#[test]
fn long_commands_show_progress_on_a_terminal() {
    let server = Server::start(&World::new());
    let laptop = server.device("laptop", &[]);
    for (command, label) in [("sync --timeout 60s", "syncing"), ("hoard", "hoarding")] {
        // The command then lasts until its bar has been seen.
        server.freeze();
        laptop.write("note", label);
        thread::scope(|scope| {
            scope.spawn(|| laptop.sh(&format!("TERM=xterm script -qfec 'stty cols 80; m-mem {command}' ../screen")));
            let screen = server.world.path("screen");
            wait_for("the bar shows", || fs::read_to_string(&screen).is_ok_and(|text| text.contains(label)));
            server.thaw();
        });
    }
    assert_eq!(laptop.try_run(&["sync"]).stderr, "", "a script gets no bar");
}
