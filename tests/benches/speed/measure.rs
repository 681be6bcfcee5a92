//! The instruments, and the source tree that most parts work on.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs};

use ubidata_tests::{Device, World};

pub const TREE_FILES: usize = 5000;
const DEADLINE: Duration = Duration::from_secs(60 * 60);

pub fn world() -> World {
    World::with_deadline(DEADLINE)
}

/// Makes `tree` and `tree.tar` from real source files that every machine which builds this has: our dependencies'.
pub fn source_tree(world: &World) {
    let home = env::var_os("CARGO_HOME").map_or_else(|| env::home_dir().unwrap().join(".cargo"), PathBuf::from);
    world.sh(&format!(
        "(cd '{}/registry/src'; find . -name '*.rs' -size -65k | sort | sed -n 1,{TREE_FILES}p | tar c -T -) > all.tar
        mkdir tree; tar xf all.tar --no-same-owner --strip-components=2 -C tree; tar cf tree.tar tree; rm all.tar
        test $(find tree -type f | wc -l) = {TREE_FILES}",
        home.display()
    ));
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Timed by the shell itself, so that its start is left out.
pub fn script_seconds(world: &World, folder: &str, script: &str) -> f64 {
    let timed = format!("cd {folder}; start=$EPOCHREALTIME; {{ {script}; }} >/dev/null; echo $start $EPOCHREALTIME");
    let times: Vec<f64> = world.sh(&timed).split(' ').map(|time| time.parse().unwrap()).collect();
    times[1] - times[0]
}

pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values.into_iter().collect(), 0.5)
}

/// What passes over loopback during `work`: both directions, with TCP/IP headers.
pub fn wire_bytes(work: impl FnOnce()) -> u64 {
    let so_far = || number_after(&fs::read_to_string("/proc/self/net/dev").unwrap(), "lo:");
    let before = so_far();
    work();
    so_far() - before
}

/// Resident memory now, and at its highest.
pub fn memory(process: u32) -> String {
    let mib = |field| proc_number(process, "status", field) / 1024;
    format!("{} MiB, peak {}", mib("VmRSS:"), mib("VmHWM:"))
}

/// What a process has handed to `write` and its kin.
pub fn written_bytes(process: u32) -> u64 {
    proc_number(process, "io", "wchar:")
}

pub fn cpu_seconds(process: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap();
    let counts = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    counts.map(|counts| number_after(&counts, "") as f64 / 1e9).sum()
}

/// Waits for the work that follows a change by some seconds, such as a hoard pass, so that it falls in no measurement.
pub fn await_rest(device: &Device) {
    let used = || cpu_seconds(device.daemon().id());
    loop {
        let before = used();
        std::thread::sleep(Duration::from_millis(2500));
        if used() - before < 0.002 {
            return;
        }
    }
}

fn proc_number(process: u32, file: &str, field: &str) -> u64 {
    number_after(&fs::read_to_string(format!("/proc/{process}/{file}")).unwrap(), field)
}

fn number_after(text: &str, label: &str) -> u64 {
    text.split_once(label).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn bytes(count: u64) -> String {
    match count {
        ..1_000_000 => format!("{:.1} kB", count as f64 / 1e3),
        _ => format!("{:.1} MB", count as f64 / 1e6),
    }
}

pub fn time(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.2} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}
