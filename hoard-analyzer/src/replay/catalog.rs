//! The live files of a trace: gives each path a dense id and a size, and follows deletes and renames.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::Bound;
use std::rc::Rc;

use ubidata_traces::{Action, Event, Timestamp};

use super::ReplayError;
use crate::rank::FileId;

/// Some gigabytes of names, and far more than a home folder holds.
const MAX_LIVE_FILES: usize = 20_000_000;

/// An editor that moves a file aside writes the new one at once.
const MAX_SAVE_SECONDS: u64 = 5;

/// Saves in progress at one time.
const MAX_MOVES: usize = 16;

/// A file's move, which may turn out to be an editor making a backup.
struct Move {
    from: Vec<u8>,
    to: Vec<u8>,
    file: FileId,
    time: Timestamp,
}

/// A file that is no more, and where it was.
pub(super) struct Gone {
    pub file: FileId,
    pub path: Rc<[u8]>,
}

pub(super) struct Renamed {
    pub gone: Vec<Gone>,
    /// A live file got new content, which is a use of it.
    pub is_save: bool,
}

struct Live {
    file: FileId,
    size_bytes: Option<u64>,
}

#[derive(Default)]
pub(super) struct Catalog {
    files: HashMap<Rc<[u8]>, Live>,
    /// The same paths in order, to find what is inside a folder.
    paths: BTreeSet<Rc<[u8]>>,
    free_ids: Vec<FileId>,
    moves: VecDeque<Move>,
}

impl Catalog {
    /// The file that is read or written, live from now on, and the last size seen for it.
    pub fn touch(&mut self, event: &Event) -> Result<(FileId, Option<u64>), ReplayError> {
        let (path, size_bytes) = (&event.path[..], event.size_bytes);
        if event.action == Action::Write {
            self.take_back(path, event.time);
        }
        if let Some(live) = self.files.get_mut(path) {
            live.size_bytes = size_bytes.or(live.size_bytes);
            return Ok((live.file, live.size_bytes));
        }
        if self.files.len() >= MAX_LIVE_FILES {
            return Err(ReplayError::TooManyFiles(MAX_LIVE_FILES));
        }
        let file = self.free_ids.pop().unwrap_or(FileId(self.files.len() as u32));
        self.insert(path.into(), Live { file, size_bytes });
        Ok((file, size_bytes))
    }

    /// Deletes a file or a whole folder, and returns the files that are gone.
    pub fn delete(&mut self, path: &[u8]) -> Vec<Gone> {
        let gone: Vec<_> =
            self.take_tree(path).into_iter().map(|(path, live)| Gone { file: live.file, path }).collect();
        self.free_ids.extend(gone.iter().map(|gone| gone.file));
        gone
    }

    /// Moves a file or a whole folder.
    ///
    /// Renaming over a live file is how editors save, so there the old file's id, and with it its history, goes on.
    pub fn rename(&mut self, from: &[u8], to: &[u8], time: Timestamp) -> Renamed {
        // A file moved back to where it was is not a new version of itself.
        self.moves.retain(|earlier| earlier.to != from);
        self.take_back(to, time);
        let is_save = from != to && self.files.contains_key(to);
        if !is_save && let Some(live) = self.files.get(from) {
            self.moves.truncate(MAX_MOVES - 1);
            self.moves.push_front(Move { from: from.to_vec(), to: to.to_vec(), file: live.file, time });
        }
        let mut gone = Vec::new();
        for (old_path, moved) in self.take_tree(from) {
            let path = [to, &old_path[from.len()..]].concat();
            if let Some(replaced) = self.files.get_mut(&path[..]) {
                replaced.size_bytes = moved.size_bytes.or(replaced.size_bytes);
                gone.push(Gone { file: moved.file, path: old_path });
            } else {
                self.insert(path.into(), moved);
            }
        }
        self.free_ids.extend(gone.iter().map(|gone| gone.file));
        Renamed { gone, is_save }
    }

    /// Other editors move the file aside and write a new one. Its history then belongs to the name, not the backup.
    fn take_back(&mut self, path: &[u8], time: Timestamp) {
        let is_recent = |moved: &Move| moved.from == path && moved.time.0.abs_diff(time.0) <= MAX_SAVE_SECONDS;
        if let Some(moved) = self.moves.iter().position(is_recent).and_then(|place| self.moves.remove(place))
            && !self.files.contains_key(path)
            && self.files.get(&moved.to[..]).is_some_and(|live| live.file == moved.file)
            && let Some(live) = self.files.remove(&moved.to[..])
        {
            self.paths.remove(&moved.to[..]);
            self.insert(path.into(), live);
        }
    }

    fn insert(&mut self, path: Rc<[u8]>, live: Live) {
        self.paths.insert(path.clone());
        self.files.insert(path, live);
    }

    fn take_tree(&mut self, root: &[u8]) -> Vec<(Rc<[u8]>, Live)> {
        let folder = [root, b"/"].concat();
        let from_folder = self.paths.range::<[u8], _>((Bound::Included(&folder[..]), Bound::Unbounded));
        let inside = from_folder.take_while(|path| path.starts_with(&folder));
        let paths: Vec<_> = self.paths.get(root).into_iter().chain(inside).cloned().collect();
        paths
            .iter()
            .filter_map(|path| {
                self.paths.remove(path);
                self.files.remove_entry(path)
            })
            .collect()
    }
}
