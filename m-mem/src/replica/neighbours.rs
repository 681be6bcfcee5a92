//! The files that a program which walks the tree will open next.

use ubidata_protocol::{NodeId, Place};

use super::fills::SMALL_FILE_BYTES;
use super::store::{Listed, cookie};
use super::{Replica, Result, Wanted};

/// The mount waits while they are looked at.
const NAMES_CONSIDERED: usize = 8192;
const NAMES_AT_ONCE: usize = 16;

/// A part of a folder's listing.
struct Stretch {
    folder: NodeId,
    after: u64,
    before: u64,
}

impl Stretch {
    fn following(place: &Place) -> Self {
        Self { folder: place.parent, after: cookie(&place.name), before: u64::MAX }
    }
}

impl Replica {
    /// The small files that are not here and follow `file` in a walk, up to `room_bytes` in all.
    pub fn neighbours(&self, file: Wanted, mut room_bytes: u64) -> Result<Vec<Wanted>> {
        let (mut stretches, mut found, mut considered) = (self.stretches_after(file)?, Vec::new(), 0);
        while let Some(stretch) = stretches.pop().filter(|_| considered < NAMES_CONSIDERED) {
            let mut page = self.store.list(stretch.folder, stretch.after, NAMES_AT_ONCE)?;
            considered += page.len();
            page.retain(|child| child.cookie < stretch.before);
            page.truncate(page.iter().position(|child| child.inode.node.is_folder()).map_or(usize::MAX, |at| at + 1));
            stretches.extend(page.last().map(|last| Stretch { after: last.cookie, ..stretch }));
            for Listed { inode, .. } in page {
                let (version, lineage) = (inode.node.version, inode.node.lineage);
                if inode.node.is_folder() {
                    stretches.push(Stretch { folder: inode.node.id, after: 0, before: u64::MAX });
                } else if let Some(content) = inode.node.content()
                    && (1..=SMALL_FILE_BYTES).contains(&content.size)
                    && found.iter().chain([&file]).all(|other: &Wanted| other.version != version)
                    && self.store.blob(version)?.is_none()
                {
                    let Some(left) = room_bytes.checked_sub(content.size) else { return Ok(found) };
                    room_bytes = left;
                    found.push(Wanted { version, lineage, content });
                }
            }
        }
        Ok(found)
    }

    /// Last first: the rest of its folder, that folder's start for a program that sorts, and the rest of each above.
    fn stretches_after(&self, file: Wanted) -> Result<Vec<Stretch>> {
        let inode = self.store.lineage(file.lineage)?.into_iter().find(|inode| inode.node.version == file.version);
        let places = inode.map(|inode| self.store.places(inode.node.id)).transpose()?.unwrap_or_default();
        let Some(place) = places.last() else { return Ok(Vec::new()) };
        let above = self.ancestry(place.parent)?.unwrap_or_default();
        let start = Stretch { folder: place.parent, after: 0, before: cookie(&place.name) };
        Ok(above.iter().rev().map(Stretch::following).chain([start, Stretch::following(place)]).collect())
    }
}
