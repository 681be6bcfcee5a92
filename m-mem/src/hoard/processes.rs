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

/// A thread's process, and that one's parent.
fn process_and_parent(thread: u32) -> Option<(u32, u32)> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    field("Tgid:").zip(field("PPid:"))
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
        if let Some((leader, parent)) = (*opens == OPENS_BEFORE_FAMILY).then(|| process_and_parent(thread)).flatten() {
            *process = leader;
            let above = std::iter::successors(Some(parent), |pid| process_and_parent(*pid).map(|(_, parent)| parent));
            self.ancestors.insert(leader, above.take(MAX_ANCESTORS).filter_map(program).collect());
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
