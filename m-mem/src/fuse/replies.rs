//! Turns the outcome of a call into the kernel's reply.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr};

use super::convert::Mounter;
use super::errno;
use super::slow::Lane;
use crate::replica::{Attributes, CacheFile};

/// Every change that the kernel did not make itself is pushed to it.
pub(super) const TTL: Duration = Duration::from_secs(24 * 60 * 60);
pub(super) const GENERATION: Generation = Generation(0);

impl Mounter {
    pub fn entry_reply(self, reply: ReplyEntry) -> impl FnOnce(Result<Attributes, Errno>) {
        move |outcome| match outcome {
            Ok(attributes) => reply.entry(&TTL, &self.attr(&attributes), GENERATION),
            Err(errno) => reply.error(errno),
        }
    }

    pub fn attr_reply(self, reply: ReplyAttr) -> impl FnOnce(Result<Attributes, Errno>) {
        move |outcome| match outcome {
            Ok(attributes) => reply.attr(&TTL, &self.attr(&attributes)),
            Err(errno) => reply.error(errno),
        }
    }
}

pub(super) fn empty(reply: ReplyEmpty) -> impl FnOnce(Result<(), Errno>) {
    move |outcome| match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub(super) fn sized(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>, Errno>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

/// Bytes that have to come from the disk are read on its `lane`.
pub(super) fn send_bytes(reply: ReplyData, file: Arc<CacheFile>, offset: u64, size: u32, lane: &Lane) {
    with_buffer(size, |buffer| match file.handle().ok().and_then(|handle| handle.read_cached(offset, buffer)) {
        Some(count) => reply.data(&buffer[..count]),
        None => lane.run(move || {
            let mut buffer = vec![0; size as usize];
            match file.handle().and_then(|handle| handle.read_at(offset, &mut buffer)) {
                Ok(count) => reply.data(&buffer[..count]),
                Err(error) => reply.error(errno::of_replica(&error.into())),
            }
        }),
    });
}

fn with_buffer(size: u32, work: impl FnOnce(&mut [u8])) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    BUFFER.with_borrow_mut(|buffer| {
        buffer.resize(buffer.len().max(size as usize), 0);
        work(&mut buffer[..size as usize]);
    });
}
