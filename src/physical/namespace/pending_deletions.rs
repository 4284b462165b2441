// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Moves removed files to and from the pending deletions.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::Result;
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::record::Record;
use crate::model::version::VersionVector;
use crate::physical::catalog::index::Location;
use crate::physical::disk::object::Object;

/// Frees all pending deletions now. A name that outlives one of those removals may then be left
/// with no contents anywhere.
pub fn purge_pending_deletions(replica: &Replica) -> Result {
    let mut listing = Listing::of(&replica.store.pending_deletions);
    while let Some(name) = listing.next(&replica.store.disk)? {
        let mut tree = replica.lock()?;
        replica
            .pending_deletions
            .remove_entry(&name)?
            .iter()
            .try_for_each(|it| retire_if_gone(&mut tree, it))?;
    }
    Ok(())
}

fn pending_deletion(tree: &Tree<'_>, id: FileId) -> Result<Option<Inode>> {
    match tree.replica.is_selective() {
        true => tree.replica.pending_deletions.get(id),
        false => Ok(None),
    }
}

/// The inode with its mark, if it is a pending deletion.
fn retained(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<Object>> {
    let possible = tree.replica.pending_deletions.bytes() > 0
        && inode.kind() == Kind::Regular
        && unkept_links(tree, inode)? == 1;
    let Some(object) = (if possible { tree.load(inode)? } else { None }) else {
        return Ok(None);
    };
    let found = pending_deletion(tree, object.mark.id)?;
    Ok(found.is_some_and(|it| it.handle() == inode.handle()).then_some(object))
}

/// How many names the inode has in the tree.
pub(crate) fn count_names(tree: &mut Tree<'_>, inode: &Inode) -> Result<u32> {
    let links = if retained(tree, inode)?.is_some() { 0 } else { unkept_links(tree, inode)? };
    // One that has been removed or replaced here may still have names outside the store.
    let has_left = links > 0
        && inode.kind() != Kind::Directory
        && tree.disk.place(inode)?.is_none()
        && tree.load(inode)?.is_some()
        && tree.marked_as_saved(inode)?.is_none();
    Ok(if has_left { 0 } else { links })
}

pub(crate) fn links_not_pending(tree: &mut Tree<'_>, inode: &Inode) -> Result<u32> {
    let found =
        tree.load(inode)?.map(|it| pending_deletion(tree, it.mark.id)).transpose()?.flatten();
    let is_there = found.is_some_and(|it| it.handle() == inode.handle());
    Ok(inode.links().saturating_sub(is_there.into()))
}

/// Called before a file loses its last names. Returns whether it is kept as a pending deletion.
pub(crate) fn retain(tree: &mut Tree<'_>, object: &Object) -> Result<bool> {
    let shared = object.mark.version.is_some() && !object.absent && !object.ignored;
    let whole = !tree.store.patching.covers(&object.inode);
    if !(shared && whole && tree.replica.is_selective() && tree.has_other_replicas())
        || tree.replica.is_read_only()
    {
        return Ok(false);
    }
    match pending_deletion(tree, object.mark.id)? {
        // It was replaced while a full disk kept it from being retained.
        _ if object.inode.links() == 0 => return Ok(false),
        Some(inode) if inode.handle() == object.inode.handle() => return Ok(true),
        Some(_) => release(tree, object.mark.id)?,
        None => {}
    }
    tree.replica.pending_deletions.add(object.mark.id, &object.inode)
}

/// Drops all record of a file, and with it the contents that waited on its tombstone.
pub(crate) fn forget(tree: &mut Tree<'_>, id: FileId) -> Result {
    release(tree, id)?;
    tree.replica.catalog.forget(id)
}

pub(crate) fn release(tree: &mut Tree<'_>, id: FileId) -> Result {
    tree.replica.pending_deletions.remove(id)?.iter().try_for_each(|it| retire_if_gone(tree, it))
}

#[inline(never)]
fn retire_if_gone(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    tree.load(inode)?.iter_mut().filter(|_| inode.links() == 0).for_each(|it| tree.retire(it));
    Ok(())
}

/// Called before a file with no name is written. If it comes back, that is a new version.
pub(crate) fn note_unlinked_write(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    let Some(mut object) = retained(tree, inode)? else { return Ok(()) };
    (object.open, object.unwritten) = (true, false);
    object.save(tree.store)?;
    tree.disk.commit()
}

/// Takes the file's contents back from the pending deletions, unless `record` has a later version.
/// On success, `record` is updated to describe them.
#[inline(never)]
pub(crate) fn restore_pending(tree: &mut Tree<'_>, record: &mut Record) -> Result<Option<Object>> {
    let inode = if tree.replica.pending_deletions.bytes() > 0 {
        pending_deletion(tree, record.mark.id)?
    } else {
        None
    };
    let object = inode.map(|inode| tree.load(&inode)).transpose()?.flatten();
    let Some(object) = object.filter(|it| {
        it.mark.kind == record.mark.kind && it.mark.version_dot() >= record.mark.version_dot()
    }) else {
        return Ok(None);
    };
    drop_from_history(tree, &object.inode)?;
    let mut kept = tree.record(&object)?;
    kept.mark.names.clear();
    kept.mark.history = VersionVector::default();
    *record = record.merged(&kept, tree.lineage())?;
    record.mark.version = kept.mark.version.take();
    Ok(Some(object))
}

/// Ends a recovery. A crash may have come before a removal, or taken its tombstone.
#[inline(never)]
pub(crate) fn review_pending_deletions(tree: &mut Tree<'_>) -> Result {
    tree.replica.pending_deletions.review(&mut |inode| {
        let nameless = unkept_links(tree, inode)? == 1;
        let Some(object) = tree.load(inode)?.filter(|_| nameless && tree.has_other_replicas())
        else {
            return Ok(false);
        };
        let mut mark = object.into_mark();
        if let Some(slot) = tree.slot(mark.id)? {
            return Ok(matches!(slot.location, Location::Tombstone(_)));
        }
        mark.note_removal(tree.tick(), tree.lineage())?;
        tree.record_removal(&Record::bare(mark)?.into_tombstone()).map(|()| true)
    })
}

/// The inode's links, less the one that makes it a kept version.
fn unkept_links(tree: &Tree<'_>, inode: &Inode) -> Result<u32> {
    Ok(inode.links().saturating_sub(tree.replica.history.item_of(inode)?.is_some().into()))
}

/// Called before a file that has lost its names is written, or gets one back.
pub(crate) fn drop_from_history(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    let history = &tree.replica.history;
    history.item_of(inode)?.map_or(Ok(()), |item| history.discard(item))
}
