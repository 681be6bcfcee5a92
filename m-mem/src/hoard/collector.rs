//! Records what is opened and by which program, and counts what passes the filters as use.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use ubidata_filters::{Filters, Verdict};
use ubidata_protocol::Moment;
use ubidata_traces::{Action, Event, Process, Recorder, Timestamp};

use crate::bell::Bell;
use crate::replica::{self, Ino, Replica};

/// Past this, events are dropped: the mount never waits for the collector.
const MAX_QUEUED: usize = 32_768;
const EVENTS_AT_ONCE: usize = 64;
/// By then an editor's temporary file has its real name.
const GATHER: Duration = Duration::from_secs(2);

struct Opened {
    ino: Ino,
    action: Action,
    time: Moment,
    process: Option<Process>,
}

pub struct Collector {
    replica: Arc<Mutex<Replica>>,
    queue: Mutex<Vec<Opened>>,
    bell: Bell,
    judge: Mutex<(Filters, Recorder)>,
}

impl Collector {
    pub fn new(replica: Arc<Mutex<Replica>>, filters: Filters, trace: Recorder) -> Self {
        Self { replica, queue: Mutex::default(), bell: Bell::default(), judge: Mutex::new((filters, trace)) }
    }

    /// Call while `thread` still waits for the kernel, or it may be gone.
    pub fn note(&self, ino: Ino, action: Action, thread: u32) {
        // Only the link is read. Following it could lead into this mount, and wait for this very thread.
        let program =
            std::fs::read_link(format!("/proc/{thread}/exe")).ok().map(|path| path.into_os_string().into_vec());
        let process = program.map(|path| {
            let path = path.strip_suffix(b" (deleted)").unwrap_or(&path);
            Process { pid: thread, program: path.rsplit(|&byte| byte == b'/').next().unwrap_or(path).to_vec() }
        });
        // A millisecond keeps the order well enough, and the zeros compress.
        let now = Moment::from(SystemTime::now());
        let time = Moment::new(now.seconds(), now.nanos() - now.nanos() % 1_000_000);
        let mut queue = self.queue.lock();
        if queue.len() < MAX_QUEUED {
            queue.push(Opened { ino, action, time, process });
        }
        self.bell.ring();
    }

    /// Never returns. `counted` runs when the profile has changed.
    pub fn run(&self, counted: &dyn Fn()) {
        loop {
            self.bell.wait(None);
            std::thread::sleep(GATHER);
            match self.flush() {
                Ok(true) => counted(),
                Ok(false) => {}
                Err(error) => tracing::warn!("could not record use: {error}"),
            }
        }
    }

    /// Judges the events so far. Returns whether any counted.
    pub fn flush(&self) -> replica::Result<bool> {
        let (filters, trace) = &mut *self.judge.lock();
        let queued = std::mem::take(&mut *self.queue.lock());
        let mut counted = false;
        for slice in queued.chunks(EVENTS_AT_ONCE) {
            let mut used = Vec::new();
            for opened in slice {
                let Some(file) = self.replica.lock().describe_file(opened.ino)? else { continue };
                let (action, process) = (opened.action.clone(), opened.process.clone());
                let event = Event {
                    time: Timestamp(opened.time.seconds()),
                    action,
                    path: file.path,
                    size_bytes: Some(file.size_bytes),
                    process,
                };
                // The trace is for study. Hoarding goes on without it.
                trace.record(&event).unwrap_or_else(|error| tracing::debug!("could not write the trace: {error}"));
                if matches!(filters.judge(&event), Verdict::Counts) {
                    used.push((file.lineage, opened.time));
                }
            }
            if !used.is_empty() {
                self.replica.lock().note_uses(&used)?;
                counted = true;
            }
        }
        trace.flush().unwrap_or_else(|error| tracing::debug!("could not write the trace: {error}"));
        Ok(counted)
    }
}
