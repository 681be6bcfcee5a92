//! The same work on the native disk, bindfs, `rclone mount` and our mount, taking turns.

use std::net::TcpStream;
use std::time::Duration;

use ubidata_tests::{Daemon, Server, World, sync};

use crate::measure::{self, heading, median, script_seconds, time};

const PLACES: [&str; 4] = ["native", "bindfs", "rclone", "ours"];
/// After one that warms the caches. rclone, which takes longer than the rest together, joins only the last.
const ROUNDS: usize = 5;
/// Peers cache attributes for a second, and people pause for longer than that.
const PAUSE: Duration = Duration::from_millis(1100);
const WORK: [(&str, &str); 6] = [
    ("`stat` walk of 5,000 files", r"find tree -printf '%s %T@\n'"),
    ("`git status`", "git -C tree status"),
    ("Warm read of 256 MiB", "dd if=big of=/dev/null bs=1M status=none"),
    ("Open and read 5,000 files", "find tree -name '*.rs' -print0 | xargs -0 cat"),
    ("Write 256 MiB", "dd if=../big of=big$ROUND bs=1M status=none"),
    ("Untar 5,000 files", "mkdir tree$ROUND; tar xf ../tree.tar -C tree$ROUND"),
];

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let ours = server.device("ours", &["--budget", "8GiB"]);
    world.sh("mkdir native bindfs bindfs.back rclone; head -c 256M /dev/urandom > big");
    let bindfs =
        world.spawn("bindfs", "bindfs", &["-f", "--no-allow-other", "-o", "big_writes", "bindfs.back", "bindfs"]);
    bindfs.wait_until("bindfs mounts", || world.is_mounted("bindfs"));
    mount_rclone(&world);
    measure::source_tree(&world);
    world.sh("cd tree; git init -q; git config user.name bench; git config user.email bench@example.org
        git config gc.auto 0; git config maintenance.auto false; git add -A; git commit -qm tree; git gc -q");
    for place in PLACES {
        // Git reads again every file that is as new as its index.
        world.sh(&format!("cp -r tree big {place}/; sleep 1; git -C {place}/tree status"));
    }
    sync([&ours]);
    measure::await_rest(&ours);

    heading(&["Work", "Native", "bindfs", "rclone", "UbiData", "UbiData ÷ bindfs"]);
    for (name, script) in WORK {
        let rounds = (0..=ROUNDS).map(|round| {
            std::thread::sleep(PAUSE);
            PLACES.map(|place| {
                if place == "rclone" && round != ROUNDS {
                    return None;
                }
                let seconds = script_seconds(&world, place, &format!("ROUND={round}; {script}"));
                if script.contains("$ROUND") {
                    sync([&ours]);
                    world.sh("sync -f .");
                }
                Some(seconds)
            })
        });
        let rounds: Vec<_> = rounds.collect();
        let [native, bindfs, rclone, ours] =
            std::array::from_fn(|place| median(rounds[1..].iter().filter_map(|all| all[place])));
        let ratios = [bindfs, rclone, ours].map(|seconds| format!("{:.1}×", seconds / native)).join(" | ");
        println!("| {name} | {} | {ratios} | {:.2} |", time(native), ours / bindfs);
    }
}

/// With its full cache, on its own WebDAV server. It uploads nothing meanwhile, which spares it and the others.
pub fn mount_rclone(world: &World) -> Daemon {
    let address = world.free_address();
    world.sh("mkdir -p rclone rclone.back");
    let server = world.spawn("webdav", "rclone", &["serve", "webdav", "rclone.back", "--addr", &address]);
    server.wait_until("rclone serves", || TcpStream::connect(&address).is_ok());
    let url = format!("--webdav-url=http://{address}");
    let flags = ["mount", ":webdav:", "rclone", &url, "--vfs-cache-mode=full", "--vfs-write-back=1h"];
    let mount = world.spawn("rclone", "rclone", &flags);
    mount.wait_until("rclone mounts", || world.is_mounted("rclone"));
    mount
}
