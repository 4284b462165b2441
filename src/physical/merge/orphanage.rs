// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps what was changed or made where another replica removed it.
//!
//! An orphan lies at its former path below the orphanage. Each directory on the way has the owner,
//! mode and ACL of the one it stands for, so exactly those who could reach it before still can.

use super::record::{self, Merge, Resolve};
use super::{access, cycles, placement, settle};
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, NewFile};
use crate::model::conflict_name::conflict_name;
use crate::model::ids::FileId;
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place};
use crate::model::record::Properties;
use crate::physical::disk::object::{Object, Setting};
use crate::physical::namespace::paths::{self, Ancestor};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{entries, ignored, notices, owners};
use core::mem::take;

/// Gives a new name to a file whose names `removal` has ended. Returns whether it could.
pub(crate) fn rescue(
    tree: &mut Tree<'_>,
    object: &mut Object,
    mut removal: Mark,
    merge: &mut Merge<'_>,
) -> Result<bool> {
    let last = object.mark.names.first().ok_or(Error::EUCLEAN)?.try_clone()?;
    let mut name = Name { dot: tree.tick(), revision: 0, ..last };
    // If another file has taken its name, as an editor's save does, it stays beside that one.
    let displaced = name.conflict.as_ref().is_some_and(|it| it.kind == ConflictKind::Name);
    if !displaced || settle::conflict_winner(tree, &name)?.is_none() {
        send_to_orphanage(tree, &mut name, merge)?;
    }
    removal.history.add(name.dot, tree.lineage())?;
    let mut names = Vec::new();
    names.push(name)?;
    let Some(plan) = placement::plan_move(tree, object, &mut names, merge)? else {
        return Ok(false);
    };
    let mut mark = object.mark.with_names(names)?;
    (mark.history, mark.removed) = (take(&mut removal.history), take(&mut removal.removed));
    placement::move_object(tree, object, mark, plan).map(|()| true)
}

/// Revises the name to lie in the orphanage, making the directories that lead there.
pub(super) fn send_to_orphanage(tree: &mut Tree<'_>, name: &mut Name, merge: &Merge<'_>) -> Result {
    let mut ancestry = paths::ancestry(tree, name.place.parent)?;
    let mut original = ancestry.path(name.intended())?;
    // Users never see a graft point's entries, so the orphan is the graft point itself.
    let in_graft = ancestry.directories.first().is_some_and(|it| it.properties.graft().is_some());
    if in_graft && original.starts_with(b"/") {
        original.truncate(original.len().saturating_sub(name.intended().len() + 1).max(1));
    }
    let mut conflict = Some(Conflict { kind: ConflictKind::Orphan, original });
    if ancestry.top.is_none() {
        // Nobody knows who could reach it, so only root may.
        let properties = Properties { permissions: 0o700, ..Properties::default() };
        ancestry.directories.push(Ancestor {
            id: FileId::ORPHANAGE,
            name: copy_of(b"lost+found")?,
            properties,
        })?;
    }
    let mut dir = tree.store.orphanage.clone();
    for ancestor in ancestry.directories.iter().rev() {
        let parent = tree.directory_id(&dir)?;
        dir = mirror_directory(tree, (&dir, parent), ancestor, merge)?;
    }
    let parent = tree.directory_id(&dir)?;
    if in_graft {
        let (mut point, conflict) = (tree.live(parent)?.ok_or(Error::ENOENT)?, conflict.take());
        if let Some(own) = point.mark.names.last_mut().filter(|it| it.conflict.is_none()) {
            own.revise(own.place.try_clone()?, conflict);
            tree.commit(&mut point)?;
        }
    }
    name.revise(Place::new(parent, name.intended())?, conflict);
    Ok(())
}

/// Finds or makes, in `dir`, a directory with the owner, mode and ACL of `ancestor`.
#[inline(never)]
fn mirror_directory(
    tree: &mut Tree<'_>,
    (dir, parent): (&Inode, FileId),
    ancestor: &Ancestor,
    merge: &Merge<'_>,
) -> Result<Inode> {
    let mut name = ancestor.name.try_clone()?;
    for attempt in 0..u32::MAX {
        let Some(present) = tree.occupant(dir, &name)? else { break };
        if present.kind() == Kind::Directory
            && tree.marked(&present)?.is_none_or(|it| Some(it.mark.id) != merge.dying)
        {
            let (has, needs) = (owners::shared_properties(tree, &present)?, &ancestor.properties);
            if (has.guard(), has.graft()) == (needs.guard(), needs.graft()) {
                return Ok(present);
            }
        }
        name = conflict_name(&ancestor.name, None, ancestor.id, attempt)?;
    }
    tree.store.journal.intend_entry(dir, &name)?;
    let made = entries::change_entries(tree, &[dir], |tree| {
        tree.disk.create(dir, &name, &NewFile::private(Kind::Directory))
    })?;
    notices::notice_arrival(tree, dir, &name);
    let mut object = tree.new_object(made.clone(), Place { parent, name })?;
    object.mark.copy_of = Some(ancestor.id);
    object.save_after_change(tree.store)?;
    access::while_setting(
        tree,
        &mut object,
        Setting { access: true, time: false },
        |tree, inode| owners::set_properties(tree, inode, &ancestor.properties),
    )?;
    tree.log(&object)?;
    Ok(made)
}

/// Removes the orphanage's directories that no longer lead to an orphan.
pub(crate) fn tidy_orphanage(tree: &mut Tree<'_>) -> Result {
    while let Some(id) = tree.replica.conflicts.next_vacated() {
        let Some(object) = tree.live(id)?.filter(|it| it.mark.copy_of.is_some()) else {
            continue;
        };
        if tree.replica.is_read_only()
            || !cycles::is_within(tree, &object.inode, &tree.store.orphanage)?
            || Listing::of(&object.inode).next(tree.disk)?.is_some()
        {
            continue;
        }
        let mut record = tree.record(&object)?;
        let place = record.mark.names.pop().ok_or(Error::EUCLEAN)?.place;
        record.mark.former = Some(place);
        record.mark.note_removal(tree.tick(), tree.lineage())?;
        record::discard(tree, object, record)?;
    }
    Ok(())
}

/// Moves all that is in a directory to its successor or the orphanage. Returns whether it did.
pub(super) fn evacuate(
    tree: &mut Tree<'_>,
    dir: &Object,
    successor: Option<FileId>,
    merge: &mut Merge<'_>,
) -> Result<bool> {
    let id = dir.mark.id;
    merge.dying = Some(id);
    let mut emptied = true;
    let mut listing = Listing::of(&dir.inode);
    while let Some(entry) = listing.next(tree.disk)? {
        let Some(mut child) = child_named(tree, &dir.inode, &entry)? else { continue };
        if is_leaving(tree, &child, merge)? && successor.is_none() {
            emptied = false;
            continue;
        }
        let mut names = child.mark.names.try_clone()?;
        for name in names.iter_mut().filter(|name| name.place.parent == id) {
            placement::move_from_removed_directory(tree, name, successor, merge)?;
        }
        match placement::plan_move(tree, &child, &mut names, merge)? {
            Some(plan) => {
                let mark = child.mark.with_names(names)?;
                placement::move_object(tree, &mut child, mark, plan)?;
            }
            None => emptied = false,
        }
    }
    merge.dying = None;
    Ok(emptied && Listing::of(&dir.inode).next(tree.disk)?.is_none())
}

#[inline(never)]
fn child_named(tree: &mut Tree<'_>, dir: &Inode, name: &[u8]) -> Result<Option<Object>> {
    let Some(inode) = tree.occupant(dir, name)? else { return Ok(None) };
    let mut child = tree.adopt(&inode)?;
    ignored::ignore_if_matched(tree, &mut child).map(|()| Some(child))
}

/// Whether to wait for a pending record that takes the file out of the dying directory.
#[inline(never)]
fn is_leaving(tree: &mut Tree<'_>, child: &Object, merge: &Merge<'_>) -> Result<bool> {
    let prospect = placement::object_with_pending(tree, child, merge)?;
    let leaving = prospect
        .filter(|it| it.mark.names.iter().all(|name| Some(name.place.parent) != merge.dying));
    // One that is to be removed waits for nothing that waits for this directory.
    Ok(leaving.is_some_and(|it| merge.resolve < Resolve::Insist || !it.mark.is_live()))
}
