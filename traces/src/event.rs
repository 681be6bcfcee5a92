//! The access event that every trace format is read into. Names are bytes, as on disk.

/// Seconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

/// One thing that happened to one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Zero in a trace that has no clock.
    pub time: Timestamp,
    pub action: Action,
    /// In the mount's own trace, relative to the mount's root. In a trace of keys, the key. Otherwise absolute,
    /// unless the trace never showed the folder that it starts from.
    pub path: Vec<u8>,
    pub size_bytes: Option<u64>,
    pub process: Option<Process>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    Delete,
    Rename { to: Vec<u8> },
}

/// Who caused an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub pid: u32,
    /// The executable's base name. Empty if the trace does not show it.
    pub program: Vec<u8>,
}
