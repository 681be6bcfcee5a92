//! Files kept sorted by a key, with O(log n) to move or remove one. A greater key is better.

use std::collections::BTreeSet;

use super::FileId;

#[derive(Clone, Debug, Default)]
pub(super) struct Order<K> {
    keys: Vec<Option<K>>,
    sorted: BTreeSet<(K, FileId)>,
}

impl<K: Copy + Ord> Order<K> {
    pub fn set(&mut self, file: FileId, key: K) {
        if let Some(old) = file.slot(&mut self.keys).replace(key) {
            self.sorted.remove(&(old, file));
        }
        self.sorted.insert((key, file));
    }

    pub fn remove(&mut self, file: FileId) {
        if let Some(old) = self.keys.get_mut(file.0 as usize).and_then(Option::take) {
            self.sorted.remove(&(old, file));
        }
    }

    pub fn key(&self, file: FileId) -> Option<K> {
        self.keys.get(file.0 as usize).copied().flatten()
    }

    pub fn len(&self) -> usize {
        self.sorted.len()
    }

    pub fn best_first(&self) -> Vec<FileId> {
        self.sorted.iter().rev().map(|&(_, file)| file).collect()
    }

    pub fn worst_except(&self, spared: FileId) -> Option<FileId> {
        self.sorted.iter().map(|&(_, file)| file).find(|&file| file != spared)
    }
}
