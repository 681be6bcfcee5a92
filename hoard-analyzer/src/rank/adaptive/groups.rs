//! Files that are alike, and how much each such group is in use. A group lasts as long as it has members.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::heat::Heat;

/// The same folder, folder and extension, extension, name stem, and start of the name in a folder.
pub(super) const NAME_KINDS: usize = 5;
pub(super) const FOLDER: usize = 0;
pub(super) const KIND_IN_FOLDER: usize = 1;
pub(super) const STEM: usize = 3;

/// Enough to tell `test_` from `main`, or one year's dated notes from another's.
const PREFIX_BYTES: usize = 4;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct GroupId(pub u32);

#[derive(Clone, Default)]
pub(super) struct Group {
    key: u64,
    pub members: u32,
    /// One for each day on which a member was used.
    pub days: Heat,
}

#[derive(Clone, Default)]
pub(super) struct Groups {
    ids: HashMap<u64, GroupId>,
    groups: Vec<Group>,
    free: Vec<GroupId>,
}

impl Groups {
    pub fn join(&mut self, key: u64) -> GroupId {
        let id = *self.ids.entry(key).or_insert_with(|| {
            let id = self.free.pop().unwrap_or_else(|| {
                self.groups.push(Group::default());
                GroupId(self.groups.len() as u32 - 1)
            });
            self.groups[id.0 as usize] = Group { key, ..Group::default() };
            id
        });
        self.get_mut(id).members += 1;
        id
    }

    pub fn leave(&mut self, id: GroupId) {
        let group = &mut self.groups[id.0 as usize];
        group.members -= 1;
        if group.members == 0 {
            self.ids.remove(&group.key);
            self.free.push(id);
        }
    }

    pub fn get(&self, id: GroupId) -> &Group {
        &self.groups[id.0 as usize]
    }

    pub fn get_mut(&mut self, id: GroupId) -> &mut Group {
        &mut self.groups[id.0 as usize]
    }
}

/// Keys are only compared, so the choice of hash cannot change a ranking.
pub(super) fn key(likeness: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    likeness.hash(&mut hasher);
    hasher.finish()
}

pub(super) fn name_keys(path: &[u8]) -> [u64; NAME_KINDS] {
    let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
    let dot = name.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    [
        key(("folder", folder)),
        key(("kind in folder", folder, extension)),
        key(("extension", extension)),
        key(("stem", stem)),
        key(("prefix", folder, &name[..name.len().min(PREFIX_BYTES)])),
    ]
}
