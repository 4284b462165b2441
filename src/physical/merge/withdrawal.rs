// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Detaches a newly ignored file from the id that peers know, and shields it from their records.

use super::record::{Merge, Outcome};
use crate::base::error::Result;
use crate::base::listing::Listing;
use crate::base::platform::{insert_sorted, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::mark::{Mark, Name, Place, Version};
use crate::model::pattern::PatternId;
use crate::model::record::Record;
use crate::physical::disk::object::{Object, Privacy};
use crate::physical::disk::walk::Walk;
use crate::physical::namespace::ignored::{self, NameSource};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{entries, strictness};
use crate::physical::status::health::Damage;

/// Gives `top` and all below it new ids, as ignored files. With `removed`, peers are told that
/// the old ones are gone.
#[inline(never)]
pub(crate) fn withdraw(
    tree: &mut Tree<'_>,
    top: &mut Object,
    pattern: PatternId,
    removed: bool,
) -> Result {
    // Recovery could not match the old ids with the new.
    tree.store.journal.require_scan()?;
    let outcome = withdraw_all(tree, top, pattern, removed);
    if outcome.is_err() && tree.midway {
        tree.replica.report_damage(Damage::Unscanned);
    }
    outcome
}

fn withdraw_all(
    tree: &mut Tree<'_>,
    top: &mut Object,
    pattern: PatternId,
    removed: bool,
) -> Result {
    let (mut new_ids, mut unlisted) = (Map::new(), Vec::new());
    let old = top.mark.id;
    reissue(tree, top, pattern, removed)?;
    if top.mark.kind == Kind::Directory {
        tree.midway = true;
        new_ids.insert(old, top.mark.id)?;
        unlisted.push(top.inode.clone())?;
    }
    while let Some(dir) = unlisted.pop() {
        let mut listing = Listing::of(&dir);
        while let Some(name) = if dir.is_encrypted() { None } else { listing.next(tree.disk)? } {
            let Some(inode) = tree.occupant(&dir, &name)? else { continue };
            let ids = withdraw_entry(tree, &inode, &new_ids, pattern, removed);
            tree.midway = true;
            if let Some((old, new)) = ids? {
                new_ids.insert(old, new)?;
                unlisted.push(inode)?;
            }
        }
    }
    tree.midway = false;
    Ok(())
}

/// Withdraws one entry. For a directory, it returns the old id and the new.
#[inline(never)]
fn withdraw_entry(
    tree: &mut Tree<'_>,
    inode: &Inode,
    new_ids: &Map<FileId, FileId>,
    pattern: PatternId,
    removed: bool,
) -> Result<Option<(FileId, FileId)>> {
    let Some(mut object) = tree.marked(inode)? else { return Ok(None) };
    let (old, is_directory) = (object.mark.id, inode.kind() == Kind::Directory);
    for name in object.mark.names.iter_mut() {
        let Some(&parent) = new_ids.get(&name.place.parent) else { continue };
        let former =
            Place::new(core::mem::replace(&mut name.place.parent, parent), &name.place.name)?;
        if is_directory {
            object.mark.former = Some(former);
            break;
        }
    }
    let verdict = ignored::judge(tree, &object, NameSource::Anyone)?;
    if !(object.ignored || verdict.ignored) {
        object.privacy = verdict.privacy;
        object.mark.history.add(tree.tick(), tree.lineage())?;
        return tree.commit(&mut object).map(|()| None);
    }
    reissue(tree, &mut object, pattern, removed)?;
    Ok(is_directory.then_some((old, object.mark.id)))
}

/// Gives a file a new id. An absent file is only a name for what peers have, so it is removed.
#[inline(never)]
fn reissue(tree: &mut Tree<'_>, object: &mut Object, pattern: PatternId, removed: bool) -> Result {
    let is_silent = object.ignored || !removed;
    let dot = tree.tick();
    let mut mark = Mark::new(FileId(dot), object.mark.kind)?;
    for name in core::mem::take(&mut object.mark.names) {
        if !mark.is_at(&name.place) {
            let dot = tree.tick();
            mark.history.add(dot, tree.lineage())?;
            mark.names.push(Name { dot, revision: 0, ..name })?;
        }
    }
    mark.version = object.mark.version.as_ref().map(|_| Version::first(dot)).transpose()?;
    mark.modified = dot;
    let mut old = core::mem::replace(&mut object.mark, mark);
    (object.ignored, object.received) = (true, false);
    object.privacy = Privacy { pattern, hidden_names: 0 };
    tree.replica.namespace.set_last_directory(None);
    match object.absent {
        true => drop_private(tree, object)?,
        false => tree.commit(object)?,
    }
    old.note_removal(tree.tick(), tree.lineage())?;
    let tombstone = tree.tombstone(&object.inode, old)?;
    tree.record_removal_unless(is_silent, &tombstone)
}

/// Removes an ignored file, or an empty ignored directory.
fn drop_private(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    for dir_entry in &entries::entries_apart_from(tree, object, &[])? {
        entries::remove_entry(tree, dir_entry)?;
    }
    tree.retire(object);
    tree.record_removal_unless(true, &Record::bare(Mark::new(object.mark.id, object.mark.kind)?)?)
}

/// Removes an ignored file that is in a peer's way, if that loses nothing: a socket, or what a
/// read-only replica, which can move nothing aside, had from writers. Returns whether it did.
#[inline(never)]
pub(super) fn drop_if_spare(tree: &mut Tree<'_>, top: &Inode) -> Result<bool> {
    if top.kind() != Kind::Socket && !tree.replica.is_read_only() {
        return Ok(false);
    }
    let (mut walk, mut inodes) = (Walk::from(top), Vec::new());
    while let Some(inode) = walk.next(tree.store)? {
        let mut object = tree.adopt(&inode)?;
        ignored::ignore_if_matched(tree, &mut object)?;
        if !object.ignored || !(is_spare(tree, &object) || inode.kind() == Kind::Socket) {
            return Ok(false);
        }
        inodes.push(inode)?;
    }
    while let Some(inode) = inodes.pop() {
        let mut object = tree.marked(&inode)?.filter(|_| inode.links() > 0);
        object.iter_mut().try_for_each(|object| drop_private(tree, object))?;
    }
    Ok(true)
}

/// Removes the spare entries of a directory that a peer has removed; see [`drop_if_spare`].
#[inline(never)]
pub(super) fn drop_spare_entries(tree: &mut Tree<'_>, dir: &Inode) -> Result {
    let mut listing = Listing::of(dir);
    while let Some(name) = listing.next(tree.disk)? {
        tree.occupant(dir, &name)?
            .iter()
            .try_for_each(|inode| drop_if_spare(tree, inode).map(drop))?;
    }
    Ok(())
}

/// Whether the file holds nothing of this host's own, so that peers' records may change it.
fn is_spare(tree: &Tree<'_>, object: &Object) -> bool {
    object.absent
        || (tree.replica.is_read_only() && object.received && !tree.is_busy(&object.inode))
}

/// Checks a record against the ignored files. Returns an outcome if the merge is to be skipped.
///
/// A record for a path that a pattern matches here is from a peer that has not heard of the
/// pattern, or of a move. It waits until that peer has, and no longer offers it.
#[inline(never)]
pub(super) fn check_ignored(
    tree: &mut Tree<'_>,
    theirs: &Mark,
    merge: &Merge<'_>,
) -> Result<Option<Outcome>> {
    if theirs.kind == Kind::Socket {
        return Ok(Some(Outcome::Merged));
    } else if theirs.kind != Kind::Directory && !tree.roster.ignored.were_ever_used() {
        return Ok(None);
    }
    let mut ours = tree.live(theirs.id)?;
    if ours.as_ref().map_or(Ok(false), |it| strictness::is_strict_locked(tree, &it.inode))? {
        return Ok(None);
    }
    ours.iter_mut().try_for_each(|object| ignored::ignore_if_matched(tree, object))?;
    let mut private = ours.filter(|it| it.ignored);
    let is_judged = tree.has_patterns() && !tree.replica.is_read_only();
    for name in theirs.names.iter().filter(|_| is_judged) {
        let Some(dir) = tree.live(name.place.parent)? else { continue };
        if !strictness::is_strict_locked(tree, &dir.inode)?
            && ignored::matching(tree, &dir.inode, name, theirs.kind)?.is_some()
        {
            return Ok(Some(Outcome::Blocked));
        } else if dir.ignored {
            private = Some(dir);
        }
    }
    match private {
        None => Ok(None),
        Some(mut object) if is_spare(tree, &object) => {
            (object.ignored, object.privacy) = (false, Privacy::default());
            object.save(tree.store).map(|()| None)
        }
        Some(_) if !merge.makes_way || !tree.store.patching.is_idle() => Ok(Some(Outcome::Blocked)),
        Some(object) => make_way(tree, object, theirs.id).map(|()| None),
    }
}

/// Handles a file that is ignored here but shared by peers, as itself or as the directory of `id`.
#[inline(never)]
fn make_way(tree: &mut Tree<'_>, mut object: Object, id: FileId) -> Result {
    if object.mark.id != id {
        // The rest of what they have in there is needed too.
        tree.replica.start_afresh();
    }
    let pattern = object.privacy.pattern;
    withdraw(tree, &mut object, pattern, false)
}

/// Puts back into a merged mark the names that peers are not told of.
#[inline(never)]
pub(super) fn keep_hidden_names(tree: &mut Tree<'_>, object: &Object, merged: &mut Mark) -> Result {
    for name in ignored::names_of(tree, object, false)? {
        merged.names.retain(|it| it.dot != name.dot);
        insert_sorted(&mut merged.names, name, |a, b| a.dot < b.dot)?;
    }
    Ok(())
}

/// Withdraws the file if a merge took the last name that peers knew it by. Returns whether it did.
#[inline(never)]
pub(super) fn withdraw_if_hidden(tree: &mut Tree<'_>, object: &mut Object) -> Result<bool> {
    let verdict = ignored::judge(tree, object, NameSource::Anyone)?;
    if verdict.ignored {
        withdraw(tree, object, verdict.privacy.pattern, true)?;
    }
    Ok(verdict.ignored)
}
