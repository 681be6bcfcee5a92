//! The kernel's side of a mount. Nothing here calls into one, so it works when the daemon is dead or stuck.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::launch;

/// Tests fail where FUSE is unusable: a skipped test would pass for a tested product.
pub fn require_fuse() {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        panic!("FUSE is unusable: /dev/fuse: {error}; run `modprobe fuse`, or give the container that device");
    }
    if let Err(error) = launch::output(Command::new("fusermount3").arg("--version")) {
        panic!("FUSE is unusable: fusermount3: {error}; run `packaging/setup.sh test`");
    }
}

/// The mount points at or below `folder`.
pub fn under(folder: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").expect("the table of mounts");
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    points.map(|point| PathBuf::from(point.replace("\\040", " "))).filter(|point| point.starts_with(folder)).collect()
}

pub fn detach(point: &Path) {
    // It fails if the daemon has just unmounted. Callers look at the table afterwards.
    let _ = launch::output(Command::new("fusermount3").arg("-uz").arg(point));
}
