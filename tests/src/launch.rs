//! Starts processes. Tests are threads of one process, so until its exec a child holds every test's open files.

use std::io;
use std::process::{Child, Command, Output, Stdio};
use std::sync::RwLock;

static LAUNCHES: RwLock<()> = RwLock::new(());

pub fn spawn(command: &mut Command) -> io::Result<Child> {
    let _launching = LAUNCHES.read().unwrap();
    command.spawn()
}

pub fn output(command: &mut Command) -> io::Result<Output> {
    spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?.wait_with_output()
}

/// Waits until no child holds a file that the caller has closed. Such a copy would make its mount busy.
pub fn settle() {
    drop(LAUNCHES.write().unwrap());
}
