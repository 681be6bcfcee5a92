//! Push, pull at a fixed pace and pull at an adaptive one: what each asks, and how stale each lets the view get.

use std::fs;
use std::time::{Duration, Instant};

use ubidata_tests::{Device, Proxy, Server, sync};

use crate::measure::{self, heading, quantile, time};

const ROUND_TRIP: Duration = Duration::from_millis(100);
const WAYS: [(&str, &str); 4] = [
    ("Push", ""),
    ("Fixed pull, every second", "push = false\nmax_staleness = '1250ms'"),
    ("Fixed pull, every 8 s", "push = false\nmax_staleness = '10s'\nmin_refresh = '10s'"),
    ("Adaptive pull, with Δ = 10 s", "push = false\nmax_staleness = '10s'"),
];
/// Twice a burst of changes, and then a lull.
const BURST: u32 = 12;
const BETWEEN_CHANGES: Duration = Duration::from_millis(1700);
const CYCLE: Duration = Duration::from_secs(80);

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let desktop = server.device("desktop", &[]);
    let devices = (0..).zip(WAYS).map(|(number, (_, settings))| {
        let (mut device, proxy) = (Device::new(&world, &format!("device{number}")), Proxy::to(&server.address));
        device.join(&server.invite_for("ada", &proxy.address)).succeeds();
        fs::write(device.state().join("config.toml"), format!("[link]\n{settings}")).unwrap();
        device.mount(&[]);
        sync([&device]);
        proxy.delay(ROUND_TRIP);
        (device, proxy, Vec::new())
    });
    let mut devices: Vec<_> = devices.collect();
    devices.iter().for_each(|(_, proxy, _)| _ = proxy.take());

    let (start, mut made) = (Instant::now(), Vec::new());
    while start.elapsed() < 2 * CYCLE {
        let next = made.len() as u32;
        if next < 2 * BURST && start.elapsed() > CYCLE * (next / BURST) + BETWEEN_CHANGES * (next % BURST) {
            fs::create_dir(desktop.path(&next.to_string())).unwrap();
            made.push(Instant::now());
        }
        for (device, _, waits) in &mut devices {
            while device.path(&waits.len().to_string()).exists() {
                waits.push(made[waits.len()].elapsed().as_secs_f64());
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    heading(&["24 changes in 160 s", "Round trips", "Median staleness", "Worst"]);
    for ((name, _), (_, proxy, waits)) in WAYS.iter().zip(devices) {
        assert_eq!(waits.len(), made.len());
        let [median, worst] = [0.5, 1.0].map(|share| time(quantile(waits.clone(), share)));
        println!("| {name} | {} | {median} | {worst} |", proxy.take().round_trips);
    }
}
