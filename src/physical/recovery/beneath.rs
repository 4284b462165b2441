// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows what is done to an attached store by another way than a mount, as by a shell that was in
//! the directory before it was mounted over.
//!
//! The disk says only which files have changed, and each is compared with its mark. Whatever that
//! does not explain is left to a scan.

use super::replay;
use crate::api::layer::FileEvent;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{on_fresh_stack, Beneath, DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::mark::Place;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::merge::access;
use crate::physical::namespace::replica::{Publication, Replica};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{entries, ignored, notices, pending_deletions, strictness};
use crate::physical::status::health::Damage;
use crate::physical::users::local;

pub fn follow_beneath(replica: &Replica, changes: Beneath) -> Result {
    follow_beneath_locked(replica, &mut replica.publication.lock(), changes)
}

#[inline(never)]
pub(crate) fn follow_beneath_locked(
    replica: &Replica,
    publication: &mut Publication,
    changes: Beneath,
) -> Result {
    if changes.files.is_empty() && !changes.incomplete {
        return Ok(());
    }
    replica.invalidate();
    // What it cannot send is for `ficus check` to find.
    if replica.is_read_only() {
        return Ok(());
    }
    // Such changes have no intents, and more of them are likely.
    let outcome = replica.store.journal.require_scan();
    // Whoever publishes may have little stack left.
    let outcome = outcome.and(on_fresh_stack(|| follow_each(replica, publication, &changes)));
    outcome.inspect_err(|_| replica.report_damage(Damage::Unscanned))
}

/// Follows each change. One hold of the lock covers all, so that peers hear of a replacement
/// together with its removal.
fn follow_each(replica: &Replica, publication: &mut Publication, changes: &Beneath) -> Result {
    let (mut tree, mut needs_scan) = (replica.lock()?, changes.incomplete);
    follow_removals(&mut tree, changes.files.iter().map(|it| &it.0));
    for (file, altered) in &changes.files {
        if replica.health.is_damaged() {
            break;
        }
        needs_scan |= follow_all_of(&mut tree, file, *altered).is_err();
        tree.give_up_if_midway();
    }
    let was_cut_short = replica.health.is_damaged();
    if needs_scan || was_cut_short {
        replica.report_damage(Damage::Unscanned);
    }
    replica.news.note_local();
    drop(tree);
    if was_cut_short {
        // A scan finds all else.
        replay::repair(replica, publication)?;
        let mut tree = replica.lock()?;
        for (file, _) in changes.files.iter().filter(|(it, altered)| *altered && it.links() > 0) {
            tree.marked(file)?.iter_mut().try_for_each(|it| follow_edits(&mut tree, it, true))?;
        }
    }
    Ok(())
}

/// Follows those of `files` that have no name left. Whatever is merely missing is fetched again, so
/// they come before any change that could call for a scan.
#[inline(never)]
pub(super) fn follow_removals<'a>(tree: &mut Tree<'_>, files: impl Iterator<Item = &'a Inode>) {
    for file in files.filter(|it| it.links() == 0) {
        let is_indexed = tree.load(file).and_then(|object| match object {
            Some(object) => tree.is_indexed(&object),
            None => Ok(false),
        });
        // One that cannot be followed is left to the scan.
        if is_indexed == Ok(true) && follow(tree, file, false).is_err() {
            tree.give_up_if_midway();
        }
    }
}

/// Follows a file, and the contents of a directory that was moved in: the disk reports none.
fn follow_all_of(tree: &mut Tree<'_>, inode: &Inode, altered: bool) -> Result {
    if follow(tree, inode, altered)? && inode.kind() == Kind::Directory {
        let mut walk = Walk::from(inode);
        while let Some(inner) = walk.next(tree.store)? {
            follow(tree, &inner, false)?;
        }
    }
    Ok(())
}

/// Compares one file with its mark, and returns whether it is new.
#[inline(never)]
fn follow(tree: &mut Tree<'_>, inode: &Inode, altered: bool) -> Result<bool> {
    let entry = tree.disk.place(inode)?;
    // A mark would show its name in the clear.
    if entry.as_ref().is_some_and(|(dir, _)| dir.is_encrypted()) {
        return Ok(false);
    }
    let Some(mut object) = tree.marked(inode)? else {
        let Some((dir, name)) = entry else {
            if inode.links() == 0 {
                tree.let_go(inode);
            }
            return Ok(false);
        };
        tree.adopt(inode)?;
        tree.touch(&dir);
        notices::notice_arrival(tree, &dir, &name);
        return Ok(true);
    };
    ignored::ignore_if_matched(tree, &mut object)?;
    if inode.links() > 0 {
        follow_edits(tree, &mut object, altered)?;
    }
    let mut gained = None;
    if let Some((dir, name)) = entry {
        let place = Place { parent: tree.directory_id(&dir)?, name };
        gained = (!object.mark.is_at(&place)).then_some((dir, place));
    }
    let lost = lost_place(tree, &object)?;
    if (gained.is_some() || lost.is_some()) && strictness::is_strict_locked(tree, inode)? {
        return Err(Error::EREMOTE);
    }
    match (lost, gained) {
        (lost, Some((dir, place))) => follow_move_to(tree, &mut object, lost, &dir, place)?,
        (Some(place), None) => follow_removal(tree, object, &place)?,
        (None, None) => {}
    }
    Ok(false)
}

#[inline(never)]
fn follow_edits(tree: &mut Tree<'_>, object: &mut Object, altered: bool) -> Result {
    // Reading the mark has found an edit of a closed file.
    if object.open && !object.absent && object.inode.kind() == Kind::Regular {
        tree.touch(&object.inode);
        notices::notice_all(tree, FileEvent::Written, object);
    }
    // Nothing tells which attribute was set, so all count as changed.
    if altered || object.differences(tree.store)?.mode_or_owner {
        access::stamp_access(tree, object)?;
        let dot = object.mark.stamps.permissions;
        object.mark.stamps.stamp_all_xattrs(dot);
        if object.inode.kind() != Kind::Regular {
            object.mark.modified = dot;
        }
        tree.commit(object)?;
        notices::notice_all(tree, FileEvent::Altered, object);
    }
    Ok(())
}

/// A name in its mark that no longer leads to it.
fn lost_place(tree: &mut Tree<'_>, object: &Object) -> Result<Option<Place>> {
    for name in &object.mark.names {
        if entries::entry_holding(tree, &object.inode, &name.place)?.is_none() {
            return name.place.try_clone().map(Some);
        }
    }
    Ok(None)
}

#[inline(never)]
fn follow_move_to(
    tree: &mut Tree<'_>,
    object: &mut Object,
    lost: Option<Place>,
    dir: &Inode,
    place: Place,
) -> Result {
    let mut event = FileEvent::Created;
    if let Some(old) = &lost {
        if let Some(from) = tree.directory(old.parent)? {
            tree.touch(&from);
            notices::notice(tree, FileEvent::MovedFrom, &object.inode, Some((&from, &old.name)));
            event = FileEvent::MovedTo;
        }
    }
    tree.touch(dir);
    notices::notice(tree, event, &object.inode, Some((dir, &place.name)));
    local::rename_in_mark(tree, object, lost, place)
}

/// Follows a removal. Whoever removes files by the store's own path may mean to be rid of the
/// replica, so those are fetched again. A removal counts if no such path exists, or if another file
/// took the name.
#[inline(never)]
fn follow_removal(tree: &mut Tree<'_>, object: Object, place: &Place) -> Result {
    let (inode, dir) = (object.inode.clone(), tree.directory(place.parent)?);
    let replacement =
        dir.as_ref().map(|dir| tree.occupant(dir, &place.name)).transpose()?.flatten();
    let names = pending_deletions::count_names(tree, &inode)? as usize;
    let is_unlinked = names == 0 || (dir.is_some() && names < object.mark.names.len());
    if !is_unlinked || (replacement.is_none() && !tree.store.root.is_mount_point()) {
        return Err(Error::ENOENT);
    }
    if let Some(dir) = &dir {
        tree.touch(dir);
        notices::notice(tree, FileEvent::Removed, &inode, Some((dir, &place.name)));
    }
    // The directory matters only to a file that has other names.
    let dir = dir.unwrap_or_else(|| tree.store.root.clone());
    local::unnamed(tree, &inode, Some(object), &dir, &place.name)
}
