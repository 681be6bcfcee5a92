//! Tells the kernel what changed behind its back. That is what lets it cache everything for as long as it likes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::replica::{Replica, Stale};

pub struct Invalidator {
    replica: Arc<Mutex<Replica>>,
    notifier: Mutex<Notifier>,
}

impl Invalidator {
    pub(super) fn new(replica: Arc<Mutex<Replica>>, notifier: Notifier) -> Self {
        Self { replica, notifier: Mutex::new(notifier) }
    }

    /// Returns once every change so far shows. The kernel may wait for a request in progress, so a thread that
    /// answers requests must never call this.
    pub fn flush(&self) {
        let notifier = self.notifier.lock();
        let stale = self.replica.lock().take_stale();
        for stale in stale {
            // An error means that the kernel had nothing cached.
            let _ = match stale {
                Stale::Entry(folder, name) => {
                    notifier.inval_entry(INodeNo(folder.0), OsStr::from_bytes(name.as_bytes()))
                }
                Stale::Attributes(ino) => notifier.inval_inode(INodeNo(ino.0), -1, 0),
                Stale::Content(ino) => notifier.inval_inode(INodeNo(ino.0), 0, 0),
            };
        }
    }
}
