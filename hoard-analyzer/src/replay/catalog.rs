//! The live files of a trace: gives each path a dense id and a size, and follows deletes and renames.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;
use std::rc::Rc;

use super::ReplayError;
use crate::rank::FileId;

/// Some gigabytes of names, and far more than a home folder holds.
const MAX_LIVE_FILES: usize = 20_000_000;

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
}

impl Catalog {
    /// The file at `path`, live from now on, and the last size seen for it.
    pub fn touch(&mut self, path: &[u8], size_bytes: Option<u64>) -> Result<(FileId, Option<u64>), ReplayError> {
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
    pub fn delete(&mut self, path: &[u8]) -> Vec<FileId> {
        let gone: Vec<FileId> = self.take_tree(path).into_iter().map(|(_, live)| live.file).collect();
        self.free_ids.extend(&gone);
        gone
    }

    /// Moves a file or a whole folder, and returns the files that are gone.
    ///
    /// Renaming over a live file is how editors save, so there the old file's id, and with it its history, goes on.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Vec<FileId> {
        let mut gone = Vec::new();
        for (path, moved) in self.take_tree(from) {
            let path = [to, &path[from.len()..]].concat();
            if let Some(replaced) = self.files.get_mut(&path[..]) {
                replaced.size_bytes = moved.size_bytes.or(replaced.size_bytes);
                gone.push(moved.file);
            } else {
                self.insert(path.into(), moved);
            }
        }
        self.free_ids.extend(&gone);
        gone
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
