//! Remote files over a link with a long round trip, and local work while the client is busy.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ubidata_tests::{Device, Server, sync};

use crate::measure::{self, heading, quantile, seconds, time};

const ROUND_TRIP: Duration = Duration::from_millis(100);
const WORK: [(&str, &str); 4] = [
    ("Open one small file", "cat note"),
    ("`grep -r` through 5,000 small files", "grep -rc main tree"),
    ("Read 64 MiB from start to end", "cat film"),
    ("Hoard 5,000 small files", "m-mem pin tree; m-mem hoard"),
];

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let (desktop, (laptop, proxy)) = (server.device("desktop", &[]), server.metered_device("laptop", &[]));
    measure::source_tree(&world);
    desktop.sh("cp -r ../tree .; head -c 64M /dev/urandom > film; echo hello > note");
    sync([&desktop, &laptop]);
    proxy.delay(ROUND_TRIP);

    let evict = || {
        laptop.sh("m-mem sync; m-mem unpin tree || true; m-mem evict tree film note");
        measure::await_rest(&laptop);
    };
    heading(&["With nothing on the device", "Round trips", "Time"]);
    for (name, script) in WORK {
        evict();
        proxy.take();
        let seconds = seconds(|| drop(laptop.sh(&format!("{{ {script}; }} >/dev/null"))));
        println!("| {name} | {} | {} |", proxy.take().round_trips, time(seconds));
    }

    println!();
    heading(&["Saving and reading a small file", "Median", "99th percentile", "Longest"]);
    local_work(&laptop, "At rest", "sleep 2");
    evict();
    local_work(&laptop, "While 64 MiB are fetched", "cat film >/dev/null");
    local_work(&laptop, "While 5,000 files are hoarded", "m-mem pin tree; m-mem hoard");
    laptop.sh("m-mem offline; for copy in 1 2 3 4; do cp -r ../tree $copy; done");
    measure::await_rest(&laptop);
    local_work(&laptop, "While 20,000 files are sent", "m-mem online; m-mem sync");
}

fn local_work(device: &Device, name: &str, meanwhile: &str) {
    let (done, path, mut times) = (AtomicBool::new(false), device.path("draft"), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                times.push(seconds(|| drop(fs::write(&path, "text").and_then(|()| fs::read(&path)).unwrap())));
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        let outcome = device.try_sh(meanwhile);
        done.store(true, Ordering::Relaxed);
        outcome.succeeds();
    });
    println!("| {name} | {} |", [0.5, 0.99, 1.0].map(|share| time(quantile(times.clone(), share))).join(" | "));
}
