//! Memory with 5,000 files, beside rclone's, and what an idle client costs.

use std::time::Duration;

use ubidata_tests::{Server, sync};

use crate::disk::mount_rclone;
use crate::measure::{self, bytes, cpu_seconds, heading, memory, time};

const IDLE_MINUTES: u64 = 2;

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let (desktop, (laptop, proxy)) = (server.device("desktop", &[]), server.metered_device("laptop", &[]));
    let rclone = mount_rclone(&world);
    measure::source_tree(&world);
    world.sh("tar xf tree.tar -C desktop; tar xf tree.tar -C rclone");
    sync([&desktop, &laptop]);
    laptop.sh("m-mem pin tree; m-mem hoard");
    world.sh("grep -rc main desktop laptop rclone > /dev/null");
    [&desktop, &laptop].into_iter().for_each(measure::await_rest);

    heading(&["After reading 5,000 files", "Memory"]);
    println!("| UbiData, which wrote and sent them | {} |", memory(desktop.daemon().id()));
    println!("| UbiData, which hoarded them | {} |", memory(laptop.daemon().id()));
    println!("| rclone, which wrote them | {} |", memory(rclone.id()));

    proxy.take();
    let before = cpu_seconds(laptop.daemon().id());
    std::thread::sleep(Duration::from_secs(IDLE_MINUTES * 60));
    let (cpu, traffic) = (cpu_seconds(laptop.daemon().id()) - before, proxy.take());
    println!(
        "\nIdle for {IDLE_MINUTES} minutes, a client takes {} of CPU, and {} round trips with {}.",
        time(cpu),
        traffic.round_trips,
        bytes((traffic.up + traffic.down) as u64)
    );
}
