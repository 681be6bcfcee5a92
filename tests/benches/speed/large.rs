//! A 5 GiB file goes up, comes down, and has five bytes changed.

use ubidata_tests::{Device, Server};

use crate::measure::{self, bytes, heading, memory, seconds, time, wire_bytes, written_bytes};

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let mut laptop = server.device("laptop", &["--budget", "16GiB"]);
    laptop.unmount();
    let desktop = server.device("desktop", &["--budget", "16GiB"]);

    heading(&["5 GiB of noise", "Time", "On the wire", "Written by the client", "Its memory"]);
    desktop.sh("head -c 5G /dev/urandom > image");
    row("Up", &desktop, "m-mem sync");
    laptop.remount();
    row("Down", &laptop, "m-mem sync; m-mem pin image; m-mem hoard");
    laptop.unmount();
    row("Five bytes changed, and sent", &desktop, "printf patch | dd of=image bs=1 seek=3G conv=notrunc; m-mem sync");
    laptop.remount();
    row("That change, on the other device", &laptop, "m-mem sync; m-mem hoard");
    world.sh("cmp desktop/image laptop/image");
}

fn row(name: &str, device: &Device, script: &str) {
    let process = device.daemon().id();
    let (before, mut took) = (written_bytes(process), 0.0);
    let wire = wire_bytes(|| took = seconds(|| drop(device.sh(script))));
    let written = bytes(written_bytes(process) - before);
    println!("| {name} | {} | {} | {written} | {} |", time(took), bytes(wire), memory(process));
}
