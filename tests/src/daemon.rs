//! The long-running processes of a test. One is signalled only while its id cannot have passed to another process.

use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;

use crate::launch;
use crate::wait::wait_for;

#[derive(Clone)]
pub struct Daemon {
    child: Arc<Mutex<Child>>,
    log: PathBuf,
}

impl Daemon {
    pub fn spawn(command: &mut Command, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        let child = launch::spawn(command.stdout(file.try_clone().unwrap()).stderr(file)).expect("the daemon starts");
        Self { child: Arc::new(Mutex::new(child)), log }
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, mut ready: impl FnMut() -> bool) {
        wait_for(what, || {
            if let Some(status) = self.exit() {
                panic!("not so, since it ended with {status}: {what}\n{}", fs::read_to_string(&self.log).unwrap());
            }
            ready()
        });
    }

    pub fn id(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn exit(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        let mut child = self.child.lock().unwrap();
        if child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
        }
    }

    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_for("the daemon ends", || self.exit().is_some());
        self.exit().unwrap()
    }
}

/// Kills mounts that went into the background, and so are no children. Their control sockets give their ids.
pub fn kill_detached(folder: &Path, mount_points: &[PathBuf]) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        match entry.file_type() {
            Ok(kind) if kind.is_dir() && !mount_points.contains(&path) => kill_detached(&path, mount_points),
            Ok(kind) if kind.is_socket() => {
                if let Some(pid) = listener(&path) {
                    let _ = kill(pid, Signal::SIGKILL);
                }
            }
            _ => {}
        }
    }
}

fn listener(socket: &Path) -> Option<Pid> {
    let peer = getsockopt(&UnixStream::connect(socket).ok()?, sockopt::PeerCredentials).ok()?;
    Some(Pid::from_raw(peer.pid())).filter(|&pid| pid.as_raw() > 0 && pid != Pid::this())
}
