// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Settles the conflicts that need nobody's decision: directories of one name, identical contents,
//! and copies that their own writer has written over.

use super::record::{self, Merge, Resolve};
use super::version::{self, COMPARED_AT_ONCE};
use super::{access, orphanage};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{Handle, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Name, Version};
use crate::model::record::Record;
use crate::physical::disk::contents::same_contents;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{entries, grafts, strictness};

/// A file and the one that it sits beside, both published and at rest.
struct Pair {
    loser: Object,
    winner: Object,
    name: Name,
}

impl Pair {
    fn versions(&self) -> [(Handle, Dot); 2] {
        [&self.loser, &self.winner].map(|object| (object.inode.handle(), object.mark.version_dot()))
    }
}

/// Compares the files that were too large to compare under the lock.
pub(super) fn compare_suspects(replica: &Replica) -> Result {
    loop {
        let mut tree = replica.lock_sound()?;
        let Some(id) = tree.replica.conflicts.next_suspect().filter(|_| !replica.is_read_only())
        else {
            return Ok(());
        };
        let Some(before) = find_pair(&mut tree, id)? else { continue };
        drop(tree);
        if same_contents(&replica.store.disk, &before.loser.inode, &before.winner.inode, u64::MAX)?
            == Some(true)
        {
            let mut tree = replica.lock_sound()?;
            if let Some(pair) =
                find_pair(&mut tree, id)?.filter(|now| now.versions() == before.versions())
            {
                drop_loser(&mut tree, pair)?;
            }
        }
    }
}

/// The file under the plain name that this one sits beside.
pub(super) fn conflict_winner(tree: &mut Tree<'_>, name: &Name) -> Result<Option<Inode>> {
    let Some(conflict) = name.conflict.as_ref().filter(|it| it.kind.is_beside()) else {
        return Ok(None);
    };
    let Some(dir) = tree.directory(name.place.parent)? else { return Ok(None) };
    tree.occupant(&dir, &conflict.original)
}

/// Ends the conflicts that the merge of `merged` has shown to be none.
#[inline(never)]
pub(super) fn review_conflicts(
    tree: &mut Tree<'_>,
    merged: &Mark,
    merge: &mut Merge<'_>,
) -> Result {
    while let Some(id) = merge.losers.pop() {
        let Some(loser) = tree.live(id)? else { continue };
        for name in loser.mark.names.try_clone()? {
            let Some(winner) =
                conflict_winner(tree, &name)?.filter(|it| it.handle() != loser.inode.handle())
            else {
                continue;
            };
            match (loser.inode.kind(), winner.kind()) {
                (Kind::Directory, Kind::Directory) => {
                    merge_directories(tree, &loser, &winner, merge)?
                }
                _ => drop_if_identical(tree, id)?,
            }
        }
    }
    if let Some(origin) = merged.copy_of.filter(|_| tree.replica.is_selective()) {
        tree.live(origin)?.iter_mut().try_for_each(|origin| version::note_copies(tree, origin))?;
    }
    if merged.version.is_some() {
        // A replica that lacked the contents may have taken identical ones for a conflict.
        if tree.replica.is_selective() && merged.names.iter().any(|it| it.conflict.is_some()) {
            tree.replica.conflicts.add_suspect(merged.id)?;
        }
        drop_superseded_copies(tree, merged.copy_of.unwrap_or(merged.id))?;
    }
    Ok(())
}

fn merge_directories(
    tree: &mut Tree<'_>,
    loser: &Object,
    winner: &Inode,
    merge: &mut Merge<'_>,
) -> Result {
    let mut winner = tree.adopt(winner)?;
    let alike = grafts::graft_target(tree.replica, &loser.inode)?
        == grafts::graft_target(tree.replica, &winner.inode)?
        && (loser.ignored || !winner.ignored)
        && !(strictness::is_strict_locked(tree, &loser.inode)?
            || strictness::is_strict_locked(tree, &winner.inode)?);
    if !alike || !access::narrow_to_both(tree, &mut winner, &loser.inode)? {
        return Ok(());
    }
    merge.resolve = merge.resolve.max(Resolve::Repair);
    if !orphanage::evacuate(tree, loser, Some(winner.mark.id), merge)? {
        return Ok(());
    }
    let mut record = tree.record(loser)?;
    record.mark.former = winner.mark.names.pop().map(|name| name.place);
    record.mark.note_removal(tree.tick(), tree.lineage())?;
    record.mark.successor = Some(winner.mark.id);
    let loser = tree.live(loser.mark.id)?.ok_or(Error::EUCLEAN)?;
    record::discard(tree, loser, record)
}

fn find_pair(tree: &mut Tree<'_>, id: FileId) -> Result<Option<Pair>> {
    let Some(loser) = tree.live(id)?.filter(|it| !it.absent && !tree.is_busy(&it.inode)) else {
        return Ok(None);
    };
    // A file restored from the pending deletions has its name for a version that has yet to arrive,
    // whose holder would only rescue it again.
    let was_removed = |it: &Version| loser.mark.removed.dominates(&it.vector, tree.lineage());
    if tree.replica.is_selective() && loser.mark.version.as_ref().is_some_and(was_removed) {
        return Ok(None);
    }
    for name in loser.mark.names.try_clone()? {
        let winner = conflict_winner(tree, &name)?
            .filter(|it| it.handle() != loser.inode.handle() && !tree.is_busy(it));
        let winner = winner.map(|inode| tree.marked(&inode)).transpose()?.flatten();
        // A copy can come before the version that displaced it. What has the name until then
        // is about to become a copy too, and cannot stand for this one.
        let is_stale = |it: &Object| {
            loser.mark.copy_of == Some(it.mark.id) && it.mark.version_dot() <= loser.mark.id.0
        };
        let stands = |it: &Object| !it.absent && (loser.ignored || !it.ignored) && !is_stale(it);
        if let Some(winner) = winner.filter(stands) {
            return Ok(Some(Pair { loser, winner, name }));
        }
    }
    Ok(None)
}

#[inline(never)]
fn drop_if_identical(tree: &mut Tree<'_>, id: FileId) -> Result {
    let Some(pair) = find_pair(tree, id)?.filter(|it| it.loser.inode.kind() != Kind::Directory)
    else {
        return Ok(());
    };
    match same_contents(tree.disk, &pair.loser.inode, &pair.winner.inode, COMPARED_AT_ONCE)? {
        Some(true) => drop_loser(tree, pair),
        Some(false) => Ok(()),
        None => tree.replica.conflicts.add_suspect(id),
    }
}

fn drop_loser(tree: &mut Tree<'_>, Pair { mut loser, mut winner, name }: Pair) -> Result {
    if !access::narrow_to_both(tree, &mut winner, &loser.inode)? {
        return Ok(());
    }
    let mut mark = loser.mark.try_clone()?;
    mark.note_removal(tree.tick(), tree.lineage())?;
    mark.drop_name(&name.place);
    if !mark.is_live() {
        return record::discard(tree, loser, Record::bare(mark)?);
    }
    for dir_entry in &entries::entries_apart_from(tree, &loser, &mark.names)? {
        entries::remove_entry(tree, dir_entry)?;
    }
    loser.mark = mark;
    tree.commit(&mut loser)
}

/// Removes each untouched copy that another version of the file was made from, so that a
/// writer who goes on writing has one version in the conflict and not many.
#[inline(never)]
pub(super) fn drop_superseded_copies(tree: &mut Tree<'_>, origin: FileId) -> Result {
    let mut ids = tree.replica.conflicts.copies_of(origin)?;
    if ids.is_empty() {
        return Ok(());
    }
    ids.push(origin)?;
    let mut versions = Vec::new();
    for &id in &ids {
        // Once a copy is written to, its run of writes says nothing about the other copies.
        let version = tree.live(id)?.and_then(|mut object| object.mark.version.take());
        if let Some(version) = version.filter(|version| id == origin || version.dot == id.0) {
            versions.push(version)?;
        }
    }
    for &id in ids.iter().filter(|&&id| id != origin) {
        let Some(copy) = tree.live(id)? else { continue };
        let untouched = copy.mark.version_dot() == id.0
            && copy.mark.names.len() == 1
            && !tree.is_busy(&copy.inode);
        if untouched && versions.iter().any(|version| version.derives_from(id.0, tree.lineage())) {
            let mut mark = copy.mark.try_clone()?;
            mark.note_removal(tree.tick(), tree.lineage())?;
            record::discard(tree, copy, Record::bare(mark)?)?;
        }
    }
    Ok(())
}
