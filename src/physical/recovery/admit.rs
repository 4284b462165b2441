// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings one file's mark in line with the tree, in a scan or a replay. The tree is the truth, so
//! any difference counts as a local change.

use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::mark::Place;
use crate::physical::cache::placeholder;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::disk::object::Object;
use crate::physical::files::{failures, outside};
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{ignored, owners, policies, strictness};
use core::mem::take;

/// Files that can be judged only when all others have been seen, with the places they are at.
pub(crate) type Postponed = Map<(Option<FileId>, Handle), Vec<Place>>;

/// One scan or replay. It logs every file that it finds.
#[derive(Clone, Copy)]
pub(crate) struct RecoveryPass {
    /// The end of the log when it began.
    pub(crate) start: u64,
    /// It is a replay, which has not had the whole disk written back first.
    pub(crate) is_partial: bool,
}

impl RecoveryPass {
    pub(crate) fn has_seen(self, slot: Slot) -> bool {
        slot.position > self.start
    }
}

/// Takes in a file that has been found at `place`. For a directory, it returns the id.
#[inline(never)]
pub(super) fn take_found(
    tree: &mut Tree<'_>,
    inode: &Inode,
    place: Place,
    pass: RecoveryPass,
    postponed: &mut Postponed,
) -> Result<Option<FileId>> {
    policies::note_policy_of(tree, inode)?;
    owners::inherit_owners(tree, inode)?;
    // One that cannot be changed, as on a full disk, must not stop the scan.
    let _ = tree.disk.make_inert(inode);
    let object = tree.load(inode)?;
    let as_marked = object.iter().all(|it| it.mark.names.iter().all(|name| name.place == place));
    if inode.kind() == Kind::Directory {
        return admit(tree, inode, object, &[place], pass)?.ok_or(Error::ENOSPC).map(Some);
    } else if inode.links() == 1 && as_marked {
        return admit(tree, inode, object, &[place], pass).map(|_| None);
    }
    let key = (object.map(|object| object.mark.id), inode.handle());
    let mut places = postponed.remove(&key).unwrap_or_default();
    if !places.contains(&place) {
        places.push(place)?;
    }
    postponed.insert(key, places).map(|()| None)
}

/// Of `found` and the places in the inode's mark, those where it is now.
#[inline(never)]
pub(super) fn present_places(
    tree: &mut Tree<'_>,
    inode: &Inode,
    found: Vec<Place>,
) -> Result<Vec<Place>> {
    let names = tree.load(inode)?.map(|mut it| take(&mut it.mark.names)).unwrap_or_default();
    let mut places = Vec::new();
    for place in found.into_iter().chain(names.into_iter().map(|name| name.place)) {
        if !places.contains(&place) && entries::entry_holding(tree, inode, &place)?.is_some() {
            places.push(place)?;
        }
    }
    Ok(places)
}

/// Admits the first of the postponed files, and returns whether there was one.
#[inline(never)]
pub(super) fn admit_postponed(
    tree: &mut Tree<'_>,
    pass: RecoveryPass,
    postponed: &mut Postponed,
) -> Result<bool> {
    let Some(((id, handle), places)) = postponed.pop_first() else { return Ok(false) };
    let Some(inode) = tree.disk.find(handle).unless(Error::ESTALE)? else { return Ok(true) };
    let outcome = admit_with_twin(tree, id, (inode.clone(), places), pass, postponed);
    pass_over_failure(tree, &inode, outcome).map(|()| true)
}

fn admit_with_twin(
    tree: &mut Tree<'_>,
    id: Option<FileId>,
    mut found: (Inode, Vec<Place>),
    pass: RecoveryPass,
    postponed: &mut Postponed,
) -> Result {
    found.1 = present_places(tree, &found.0, found.1)?;
    if found.1.is_empty() {
        return Ok(());
    }
    let twin =
        postponed.iter().next().map(|(key, _)| *key).filter(|key| id.is_some() && key.0 == id);
    if let Some(key) = twin {
        found = finish_swap(tree, found, key, postponed)?;
    }
    let mut object = tree.load(&found.0)?;
    // Two volumes cannot keep their marks on one inode.
    let is_shared = found.0.links() as usize > found.1.len();
    if let Some(other) = object.take_if(|it| is_shared && !it.absent && tree.is_foreign(&it.mark)) {
        found.0 = outside::copy_in(tree, &other, &found.1)?;
    }
    admit(tree, &found.0, object, &found.1, pass).map(drop)
}

/// If `outcome` is a failure of this file alone, leaves the file for the publisher to retry.
pub(super) fn pass_over_failure(tree: &mut Tree<'_>, inode: &Inode, outcome: Result) -> Result {
    failures::isolate(tree, inode, outcome)?;
    if outcome.is_err() {
        tree.midway = false;
        tree.replica.tracker.track(inode)?.touch();
    }
    Ok(())
}

/// Two inodes share an id where a crash stopped a new version from replacing every hard link.
/// If that is the case here, this replaces the rest and returns the new version with all.
fn finish_swap(
    tree: &mut Tree<'_>,
    first: (Inode, Vec<Place>),
    key: (Option<FileId>, Handle),
    postponed: &mut Postponed,
) -> Result<(Inode, Vec<Place>)> {
    let Some(second) = tree.disk.find(key.1).unless(Error::ESTALE)? else { return Ok(first) };
    let (Some(a), Some(b)) = (tree.load(&first.0)?, tree.load(&second)?) else {
        return Ok(first);
    };
    // Of two copies of one version, the one that is the store's alone is the new one.
    let rank = |it: &Object, places: usize| {
        (it.mark.version_dot(), it.inode.links() as usize == places, !it.absent)
    };
    let ranks = [rank(&a, first.1.len()), rank(&b, postponed.get(&key).map_or(0, |it| it.len()))];
    let first_is_new = ranks[0] > ranks[1];
    let (new, old) = if first_is_new { (&a, &b) } else { (&b, &a) };
    let version = new.mark.version.as_ref();
    let replaces = version.is_some_and(|it| {
        it.dot != old.mark.version_dot() && it.vector.covers(old.mark.version_dot(), tree.lineage())
    });
    let is_copy = ranks[0].0 == ranks[1].0 && ranks[0].1 != ranks[1].1 && new.mark == old.mark;
    // One that was copied or edited beneath the mount is no old version.
    let stale = if first_is_new { postponed.get(&key) } else { Some(&first.1) };
    let untouched = stale.is_some_and(|places| places.iter().all(|it| old.mark.is_at(it)))
        && !old.edits(tree.store)?.contents;
    if !((replaces || is_copy || old.absent) && untouched) || old.open || tree.is_busy(&old.inode) {
        return Ok(first);
    }
    let others = postponed.remove(&key).unwrap_or_default();
    let (mut places, stale) = if first_is_new { (first.1, others) } else { (others, first.1) };
    for place in stale {
        let dir = tree.directory(place.parent)?.ok_or(Error::ENOENT)?;
        entries::swap_link(tree, &new.inode, &DirEntry::new(&dir, &place.name)?)?;
        places.push(place)?;
    }
    Ok((new.inode.clone(), places))
}

/// A strict file that is not where its mark says was caught in the middle of a chosen entry, which
/// will be applied again. A name of this replica's own would outlive that, so a name that has moved
/// is only revised, and an extra link is removed. Returns the places that it has then.
#[inline(never)]
fn match_strict_names(
    tree: &mut Tree<'_>,
    object: &mut Object,
    places: &[Place],
) -> Result<Vec<Place>> {
    let mut kept = Vec::new();
    for place in places {
        let known = object.mark.is_at(place) || object.mark.names.is_empty();
        match object.mark.names.iter_mut().find(|name| !places.contains(&name.place)) {
            _ if known => {}
            Some(name) => name.revise(place.try_clone()?, None),
            None => {
                let dir_entry = entries::entry_holding(tree, &object.inode, place)?;
                dir_entry
                    .iter()
                    .try_for_each(|dir_entry| entries::remove_entry(tree, dir_entry))?;
                continue;
            }
        }
        kept.push(place.try_clone()?)?;
    }
    Ok(kept)
}

/// Brings a mark in line with where its inode is, and logs it. `None` if it has been removed,
/// or there is no room for a mark; the publisher then keeps trying.
#[inline(never)]
pub(super) fn admit(
    tree: &mut Tree<'_>,
    inode: &Inode,
    object: Option<Object>,
    places: &[Place],
    pass: RecoveryPass,
) -> Result<Option<FileId>> {
    let first = places.first().ok_or(Error::ENOENT)?;
    let unique = match &object {
        Some(object) => {
            let is_taken = |slot: Slot| {
                pass.has_seen(slot)
                    && matches!(slot.location, Location::Inode(it) if it != inode.handle())
            };
            // A copy may be met before its original, and in a replay without it.
            let is_elsewhere = !places.iter().any(|place| object.mark.is_at(place));
            !(object.mark.id.is_fixed()
                || tree.slot(object.mark.id)?.is_some_and(is_taken)
                || (is_elsewhere && tree.has_original(object)?))
        }
        None => false,
    };
    if !unique && object.as_ref().is_some_and(|it| it.absent) {
        // As a new file it would pass for contents, and it is only a hole.
        for place in places {
            let dir_entry = entries::entry_holding(tree, inode, place)?;
            dir_entry.iter().try_for_each(|dir_entry| entries::remove_entry(tree, dir_entry))?;
        }
        return Ok(None);
    }
    let mut object = match object.filter(|_| unique) {
        Some(object) => tree.with_edits(object)?,
        None => tree.new_object(inode.clone(), first.try_clone()?)?,
    };
    if object.absent && object.open {
        placeholder::finish_emptying(tree, &mut object)?;
    }
    let before = (unique, object.open, object.mark.try_clone()?);

    if unique && tree.was_overwritten(&object)? {
        (object.open, object.unwritten) = (true, false);
    }
    let mut kept = None;
    if unique && strictness::is_strict_locked(tree, inode)? {
        kept = Some(match_strict_names(tree, &mut object, places)?);
    }
    let places = kept.as_deref().unwrap_or(places);
    if object.mark.names.iter().any(|name| !places.contains(&name.place)) {
        object.mark.names.retain(|name| places.contains(&name.place));
        // It may only have been renamed, so this is no removal of its contents.
        object.mark.history.add(tree.tick(), tree.lineage())?;
    }
    for place in places {
        if !object.mark.is_at(place) {
            let dot = tree.tick();
            object.mark.add_name(place.try_clone()?, dot, tree.lineage())?;
        }
    }
    let is_rejudged = ignored::review_ignored(tree, &mut object)?;
    if inode.kind() == Kind::Regular && (object.open || object.mark.version.is_none()) {
        let tracked = tree.replica.tracker.get(inode).is_some();
        let was_idle = object.unwritten && !object.differences(tree.store)?.contents;
        object.open = tracked || inode.has_writers();
        if !object.open && was_idle {
            // It was only open, and still holds its version.
        } else if !object.open {
            if pass.is_partial {
                tree.disk.finish_writeback(inode)?;
            }
            let dot = tree.tick();
            object.add_version(dot, tree.lineage())?;
        } else if !tracked || object.mark.version.is_none() {
            tree.replica.tracker.track(inode)?.touch();
        }
    }

    if is_rejudged
        || object.is_being_set()
        || (before.0, before.1, &before.2) != (true, object.open, &object.mark)
    {
        match if unique { object.save_after_change(tree.store) } else { object.save(tree.store) } {
            Err(Error::ENOSPC) if !unique && inode.links() == 1 => {
                tree.replica.tracker.track(inode)?.touch();
                return Ok(None);
            }
            saved => saved?,
        }
    }
    tree.replica.reclaimed.clear(object.mark.id)?;
    tree.log(&object)?;
    Ok(Some(object.mark.id))
}
