//! What a rebase may not take from under the user: files that are open for writing, and local-only files.
//! Both are kept as predictions that no operation confirms, so each rebase decides again.

use std::collections::BTreeSet;

use ubidata_protocol::{Content, Effect, Node, NodeId, Place, Tree, reachable, vacant};

use super::drafts::family_places;
use super::store::{Key, Position};
use super::view::{Layer, View, Witness};
use super::{Replica, Result};

/// A file that is open for writing, with the names that SQLite would pair with it, and what each of them holds.
pub(super) struct Held(Vec<(Place, Option<Node>)>);

impl Replica {
    pub(super) fn held_files(&self) -> Result<Vec<Held>> {
        let mut held = Vec::new();
        for (ino, _) in self.opens.iter().filter(|(_, open)| open.writers > 0 && open.orphan.is_none()) {
            let Some(inode) = self.store.inode(*ino)?.filter(|inode| inode.is_synced()) else { continue };
            let places: BTreeSet<Place> = self.store.places(inode.node.id)?.iter().flat_map(family_places).collect();
            let mut names = Vec::new();
            for place in places {
                match self.store.inode_at(&place)? {
                    Some(other) if !other.is_file() || !other.is_synced() => {}
                    member => names.push((place, member.map(|member| member.node))),
                }
            }
            held.push(Held(names));
        }
        Ok(held)
    }

    /// Returns whether anything had to be put back.
    pub(super) fn restore_held(&self, held: &[Held], witness: &mut Witness) -> Result<bool> {
        let mut view = self.view(Layer::Pending(Position::END), Some(witness));
        let mut standing: Vec<&Held> = held.iter().collect();
        // Putting one back can take the name that another had been moved to, so look again after each.
        while let Some(index) = first_disturbed(&view, &standing)? {
            self.put_held_back(&mut view, standing.remove(index))?;
        }
        Ok(standing.len() < held.len())
    }

    fn put_held_back(&self, view: &mut View, Held(names): &Held) -> Result<()> {
        let mut names = names.clone();
        for node in names.iter_mut().filter_map(|(_, node)| node.as_mut()) {
            // Its own commit may have made a conflict copy, which has the same version, and by now its hash.
            let forwarded = view.forward(node.seen())?.map(|copy| view.node(copy.node)).transpose()?.flatten();
            let relatives = self.store.lineage(node.lineage)?.into_iter().map(|inode| inode.node);
            let copies: Vec<Node> = relatives.chain(forwarded).filter(|copy| copy.version == node.version).collect();
            if let Some(hashed) = copies.iter().find(|copy| copy.content() != Some(Content::UNHASHED))
                && node.content() == Some(Content::UNHASHED)
            {
                (node.body, node.modified) = (hashed.body.clone(), hashed.modified);
            }
            for id in [node.id].into_iter().chain(copies.iter().map(|copy| copy.id)) {
                view.places(id)?.iter().try_for_each(|place| hide(view, place))?;
            }
        }
        for (place, node) in names {
            let place = reachable(view, &self.author(), &place)?;
            hide(view, &place)?;
            if let Some(node) = node {
                let link = Effect::Link { place, node: node.id };
                view.apply(&Effect::Put(node))?;
                view.apply(&link)?;
            }
        }
        Ok(())
    }

    /// Gives displaced local nodes a name again, and brings back deleted folders that still hold some.
    pub(super) fn keep_local_nodes(&self, witness: &mut Witness) -> Result<()> {
        let touched =
            witness.nodes.iter().filter(|(_, before)| before.as_ref().is_none_or(|inode| inode.node.is_folder()));
        for folder in touched.map(|(id, _)| *id).collect::<Vec<NodeId>>() {
            if self.store.has_children(folder)? && self.store.inode_of(folder)?.is_none_or(|inode| !inode.is_live()) {
                for child in
                    self.store.list(folder, 0, i64::MAX as usize)?.into_iter().filter(|child| !child.inode.is_synced())
                {
                    let key = Key::Entry(Place { parent: folder, name: child.name });
                    self.view(Layer::Local, Some(witness)).set(&key, None, Default::default())?;
                }
            }
        }
        while let Some((place, node)) = witness.displaced.pop() {
            let place = vacant(&mut self.view(Layer::Pending(Position::END), Some(witness)), &self.author(), &place)?;
            self.view(Layer::Local, Some(witness)).apply(&Effect::Link { place, node })?;
        }
        Ok(())
    }
}

fn first_disturbed(view: &View, held: &[&Held]) -> Result<Option<usize>> {
    for (index, Held(names)) in held.iter().enumerate() {
        for (place, node) in names {
            if !stands(view, place, node)? {
                return Ok(Some(index));
            }
        }
    }
    Ok(None)
}

/// Whether a name still leads to the same version, or that version was only renamed.
fn stands(view: &View, place: &Place, before: &Option<Node>) -> Result<bool> {
    let occupant = view.entry(place)?;
    let Some(before) = before else { return Ok(occupant.is_none()) };
    let same = view.node(before.id)?.is_some_and(|now| now.version == before.version && now.grave.is_none());
    Ok(same && occupant.is_none_or(|id| id == before.id))
}

fn hide(view: &mut View, place: &Place) -> Result<()> {
    let Some(inode) = view.store.inode_at(place)? else { return Ok(()) };
    view.apply(&Effect::Unlink { place: place.clone() })?;
    if inode.is_synced() && view.places(inode.node.id)?.is_empty() {
        view.apply(&Effect::Put(Node { grave: Some(place.clone()), ..inode.node }))?;
    }
    Ok(())
}
