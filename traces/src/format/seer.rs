//! SEER's system call traces: what the binary form and the text that `dumpobs` makes of it have in common.

pub(crate) mod binary;
pub(crate) mod text;

use crate::event::{Event, Timestamp};
use crate::processes::{Call, Name, Processes};

/// What a record says, in either form.
enum Observation {
    Restart,
    Fork {
        parent: u32,
    },
    /// An exec is two records, and only the first has the path.
    ExecBegins(Vec<u8>),
    ExecSucceeds,
    Call(Call),
    Other,
}

/// Few execs are between their two records at once.
const MAX_EXECS: usize = 256;

#[derive(Default)]
struct Machine {
    processes: Processes,
    execs: Vec<(u32, Vec<u8>)>,
    passed_over: u64,
}

impl Machine {
    fn observe(&mut self, pid: u32, time: Timestamp, observation: Observation) -> Option<Event> {
        let mut event = None;
        match observation {
            Observation::Restart => (self.processes, self.execs) = Default::default(),
            Observation::Fork { parent } => self.processes.fork(parent, pid),
            Observation::ExecBegins(path) => {
                // As `dumpobs` does, whether or not the exec succeeds, so that both forms read alike.
                self.processes.name_program(pid, &path);
                self.execs.retain(|(other, _)| *other != pid);
                self.execs.insert(0, (pid, path));
                self.execs.truncate(MAX_EXECS);
            }
            Observation::ExecSucceeds => {
                if let Some(index) = self.execs.iter().position(|(other, _)| *other == pid) {
                    let name = Name { within: None, path: self.execs.remove(index).1 };
                    event = self.processes.apply(pid, time, Call::Exec(name));
                }
            }
            Observation::Call(call) => event = self.processes.apply(pid, time, call),
            Observation::Other => {}
        }
        self.passed_over += u64::from(event.is_none());
        event
    }
}

fn exec(path: &[u8]) -> Observation {
    if path.is_empty() { Observation::ExecSucceeds } else { Observation::ExecBegins(path.to_vec()) }
}

fn change_to_descriptor(descriptor: i64) -> Call {
    Call::ChangeFolder(Name { within: Some(descriptor), path: Vec::new() })
}
