//! The few files most often used close to a file, after the semantic distance of Kuenning's SEER.

use crate::rank::FileId;

/// Bounds the memory and the time that a use takes.
pub(super) const MAX_COMPANIONS: usize = 8;

/// What is left of a bond after each day on which its file is used, so that old company gives way to new.
const KEPT: f32 = 0.9;

#[derive(Clone, Copy, Default)]
pub(super) struct Companions([Option<(FileId, f32)>; MAX_COMPANIONS]);

impl Companions {
    pub fn fade(&mut self) {
        for slot in &mut self.0 {
            *slot = slot.map(|(file, bond)| (file, bond * KEPT)).filter(|(_, bond)| bond.is_normal());
        }
    }

    /// A newcomer takes the place of the weakest, if it is stronger.
    pub fn strengthen(&mut self, file: FileId, amount: f32) {
        if let Some((_, bond)) = self.0.iter_mut().flatten().find(|(known, _)| *known == file) {
            *bond += amount;
            return;
        }
        let bond = |slot: &Option<(FileId, f32)>| slot.map_or(0.0, |(_, bond)| bond);
        if let Some(weakest) = self.0.iter_mut().min_by(|a, b| bond(a).total_cmp(&bond(b)))
            && bond(weakest) < amount
        {
            *weakest = Some((file, amount));
        }
    }

    /// Each with its share of all the bonds. One is added to their sum, so that slight bonds stay slight.
    pub fn shares(self) -> impl Iterator<Item = (FileId, f32)> {
        let total = 1.0 + self.0.iter().flatten().map(|(_, bond)| bond).sum::<f32>();
        self.0.into_iter().flatten().map(move |(file, bond)| (file, bond / total))
    }
}
