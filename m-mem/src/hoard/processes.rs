//! Who is behind a request, from `/proc`. It has to be read while the caller waits, since it may be gone just after.
//! Links there are only read, never followed: that could lead into this mount, and wait for this very thread.

use std::collections::HashMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;

/// These run scripts, and the kernel names such a process for its script.
const INTERPRETERS: [&str; 8] = ["python", "perl", "ruby", "node", "bash", "dash", "sh", "busybox"];
/// Only a thread that has opened this many files is worth the reading of its family.
const OPENS_BEFORE_FAMILY: u32 = 4;
const MAX_ANCESTORS: usize = 12;
const MAX_THREADS: usize = 4096;

pub(super) fn program(thread: u32) -> Option<Vec<u8>> {
    let path = fs::read_link(format!("/proc/{thread}/exe")).ok()?.into_os_string().into_vec();
    let name = path.strip_suffix(b" (deleted)").unwrap_or(&path).rsplit(|&byte| byte == b'/').next()?;
    let versionless = &name[..name.iter().rposition(u8::is_ascii_alphabetic).map_or(0, |last| last + 1)];
    let script = INTERPRETERS.iter().any(|interpreter| interpreter.as_bytes() == versionless);
    let script = script.then(|| fs::read(format!("/proc/{thread}/comm")).ok()).flatten();
    Some(script.map_or_else(|| name.to_vec(), |name| name.trim_ascii_end().to_vec()))
}

struct Status {
    process: u32,
    parent: u32,
    job: u32,
}

fn status(thread: u32) -> Option<Status> {
    let text = fs::read(format!("/proc/{thread}/status")).ok()?;
    let text = String::from_utf8_lossy(&text);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    Some(Status { process: field("Tgid:")?, parent: field("PPid:")?, job: field("NSpgid:")? })
}

/// The busy threads lately seen.
#[derive(Default)]
pub(super) struct Families {
    /// How many files each has opened, and its process.
    threads: HashMap<u32, (u32, u32)>,
    ancestors: HashMap<u32, Vec<Vec<u8>>>,
}

impl Families {
    pub fn note_open(&mut self, thread: u32) {
        if self.threads.len() == MAX_THREADS {
            *self = Self::default();
        }
        let (opens, process) = self.threads.entry(thread).or_insert((0, thread));
        *opens = opens.saturating_add(1);
        if let Some(own) = (*opens == OPENS_BEFORE_FAMILY).then(|| status(thread)).flatten() {
            *process = own.process;
            // Up to whoever started the job. A terminal that a build opened does not make all in it a build.
            let next = |pid: &u32| status(*pid).filter(|above| above.job == own.job).map(|above| above.parent);
            let above = std::iter::successors(Some(own.parent), next).take(MAX_ANCESTORS);
            self.ancestors.insert(own.process, above.filter_map(program).collect());
        }
    }

    pub fn process(&self, thread: u32) -> u32 {
        self.threads.get(&thread).map_or(thread, |(_, process)| *process)
    }

    /// Their programs, nearest first.
    pub fn ancestors(&self, process: u32) -> Vec<Vec<u8>> {
        self.ancestors.get(&process).cloned().unwrap_or_default()
    }
}
