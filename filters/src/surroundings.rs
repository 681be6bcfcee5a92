//! What the filters ask beyond an event. The mount answers from its replica, a replay from the trace so far.

/// Paths are written as in events. A folder has no slash at its end, so the root is empty.
pub trait Surroundings {
    fn exists(&self, path: &[u8]) -> bool;

    /// How many files are directly in `folder`, its subfolders not counted.
    fn files_in(&self, folder: &[u8]) -> Option<u64>;

    /// The program names of the process's parents, nearest first.
    fn ancestors(&self, pid: u32) -> Vec<Vec<u8>>;

    /// `st_mode`, with its file type, and the owner's user id.
    fn mode_and_owner(&self, path: &[u8]) -> Option<(u32, u32)>;
}

pub(crate) const TYPE_BITS: u32 = 0o170_000;
pub(crate) const REGULAR_FILE: u32 = 0o100_000;
pub(crate) const FOLDER: u32 = 0o040_000;
