//! Follows the processes of a system call trace, to give each access its program and an absolute path.
//! Until a trace shows a process's working folder, its relative paths stay relative.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use crate::event::{Action, Event, Process, Timestamp};

/// Traces often leave out exits and closes, so the stalest entries make way.
const MAX_PROCESSES: usize = 2048;
const MAX_DESCRIPTORS: usize = 32;
/// `PATH_MAX`. A folder that seems deeper is the work of a loop of symbolic links, or of a damaged trace.
const MAX_PATH_BYTES: usize = 4096;

/// A path as a program gave it.
pub(crate) struct Name {
    /// The descriptor of the folder that it starts from, if not the working folder.
    pub within: Option<i64>,
    pub path: Vec<u8>,
}

impl From<&[u8]> for Name {
    fn from(path: &[u8]) -> Self {
        Self { within: None, path: path.to_vec() }
    }
}

/// A call that succeeded, of those that matter here.
pub(crate) enum Call {
    /// Without an action, the file is opened only to be a starting point.
    Open {
        name: Name,
        action: Option<Action>,
        size_bytes: Option<u64>,
        descriptor: i64,
    },
    Truncate(Name),
    Unlink(Name),
    Rename(Name, Name),
    ChangeFolder(Name),
    Duplicate {
        from: i64,
        to: i64,
    },
    Close(i64),
    Exec(Name),
    Exit,
}

#[derive(Clone, Default)]
struct State {
    program: Vec<u8>,
    folder: Rc<[u8]>,
    descriptors: VecDeque<(i64, Rc<[u8]>)>,
    last_call: u64,
}

#[derive(Default)]
pub(crate) struct Processes {
    states: HashMap<u32, State>,
    calls: u64,
}

impl Processes {
    pub fn knows(&self, pid: u32) -> bool {
        self.states.contains_key(&pid)
    }

    pub fn fork(&mut self, parent: u32, child: u32) {
        let inherited = self.state(parent).clone();
        *self.state(child) = inherited;
    }

    pub fn name_program(&mut self, pid: u32, executable: &[u8]) {
        base_name(executable).clone_into(&mut self.state(pid).program);
    }

    /// The access that `call` is, if it is one. Running a program reads its executable.
    pub fn apply(&mut self, pid: u32, time: Timestamp, call: Call) -> Option<Event> {
        let state = self.state(pid);
        let (action, path, size_bytes) = match call {
            Call::Open { name, action, size_bytes, descriptor } => {
                let path = state.resolve(&name);
                state.set_descriptor(descriptor, Some(path[..].into()));
                (action?, path, size_bytes)
            }
            Call::Truncate(name) => (Action::Write, state.resolve(&name), None),
            Call::Unlink(name) => (Action::Delete, state.resolve(&name), None),
            Call::Rename(from, to) => (Action::Rename { to: state.resolve(&to) }, state.resolve(&from), None),
            Call::Exec(name) => {
                state.program = base_name(&name.path).to_vec();
                (Action::Read, state.resolve(&name), None)
            }
            Call::ChangeFolder(name) => {
                state.folder = state.resolve(&name).into();
                return None;
            }
            Call::Duplicate { from, to } => {
                state.set_descriptor(to, state.descriptor(from).cloned());
                return None;
            }
            Call::Close(descriptor) => {
                state.set_descriptor(descriptor, None);
                return None;
            }
            Call::Exit => {
                self.states.remove(&pid);
                return None;
            }
        };
        let process = Some(Process { pid, program: state.program.clone() });
        Some(Event { time, action, path, size_bytes, process })
    }

    fn state(&mut self, pid: u32) -> &mut State {
        self.calls += 1;
        if self.states.len() >= MAX_PROCESSES && !self.knows(pid) {
            let mut ages: Vec<u64> = self.states.values().map(|state| state.last_call).collect();
            let median = *ages.select_nth_unstable(MAX_PROCESSES / 2).1;
            self.states.retain(|_, state| state.last_call > median);
        }
        let state = self.states.entry(pid).or_default();
        state.last_call = self.calls;
        state
    }
}

impl State {
    fn descriptor(&self, number: i64) -> Option<&Rc<[u8]>> {
        self.descriptors.iter().find(|(held, _)| *held == number).map(|(_, path)| path)
    }

    fn set_descriptor(&mut self, number: i64, path: Option<Rc<[u8]>>) {
        self.descriptors.retain(|(held, _)| *held != number);
        self.descriptors.extend(path.filter(|path| path.len() <= MAX_PATH_BYTES).map(|path| (number, path)));
        if self.descriptors.len() > MAX_DESCRIPTORS {
            self.descriptors.pop_front();
        }
    }

    /// By the text alone: a trace does not say where symbolic links lead.
    fn resolve(&self, name: &Name) -> Vec<u8> {
        let start = name.within.map_or(Some(&self.folder), |descriptor| self.descriptor(descriptor));
        let start: &[u8] = match start {
            Some(start) if !name.path.starts_with(b"/") && start.len() <= MAX_PATH_BYTES => start,
            _ => b"",
        };
        let is_absolute = start.starts_with(b"/") || name.path.starts_with(b"/");
        let mut parts: Vec<&[u8]> = Vec::new();
        for part in start.split(|&byte| byte == b'/').chain(name.path.split(|&byte| byte == b'/')) {
            match part {
                b"" | b"." => {}
                b".." if is_absolute || parts.last().is_some_and(|&last| last != b"..") => _ = parts.pop(),
                _ => parts.push(part),
            }
        }
        match (is_absolute, parts.join(&b'/')) {
            (true, path) => [b"/", &path[..]].concat(),
            (false, path) if path.is_empty() => b".".to_vec(),
            (false, path) => path,
        }
    }
}

fn base_name(path: &[u8]) -> &[u8] {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
    &name[..name.len().min(MAX_PATH_BYTES)]
}
