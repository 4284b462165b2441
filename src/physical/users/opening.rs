// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens files for users, and notes those that may be written.

use super::{keeping_copies, local};
use crate::api::layer::OpenRequest;
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::physical::cache::placeholder;
use crate::physical::disk::object::Object;
use crate::physical::merge::patch;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{pending_deletions, strictness};
use crate::physical::writes::activity::{Activity, StoredFile};
use core::sync::atomic::{fence, Ordering::SeqCst};

pub(crate) fn open_file(
    replica: &Replica,
    inode: &Inode,
    request: &OpenRequest<'_>,
) -> Result<StoredFile> {
    match inode.kind() {
        Kind::Regular => {}
        Kind::Directory => return Err(Error::EISDIR),
        _ => return Err(Error::EINVAL),
    }
    loop {
        match try_to_open(replica, inode, request) {
            Err(Error::EINPROGRESS) => patch::await_patch(replica)?,
            outcome => return outcome,
        }
    }
}

fn try_to_open(replica: &Replica, inode: &Inode, request: &OpenRequest<'_>) -> Result<StoredFile> {
    let open = || replica.store.disk.open(inode, request.writable, request.origin);
    if !request.writable {
        // Eviction and patching flag a file before they look for readers, so one sees the other.
        let file = open()?;
        fence(SeqCst);
        return match replica.is_absent(inode)? {
            true => Err(Error::ENODATA),
            false if replica.store.patching.covers(inode) && !request.mapping => {
                Err(Error::EINPROGRESS)
            }
            false => Ok(StoredFile::new(file, None)),
        };
    }
    let dir = local::directory_to_lock(replica, inode);
    let (file, activity) = local::run_change(replica, dir.as_ref(), |tree| {
        local::check_locked(tree, inode, dir.as_ref())?;
        local::check_unpatched(tree, inode)?;
        if !request.unlinked && pending_deletions::count_names(tree, inode)? == 0 {
            return Err(Error::ESTALE);
        }
        strictness::check_optimistic(tree, inode)?;
        let activity = prepare_to_write(tree, inode, request.truncating)?;
        Ok((open()?, activity))
    })?;
    activity.iter().try_for_each(|activity| keeping_copies::keep_if_written(replica, activity))?;
    Ok(StoredFile::new(file, activity))
}

/// Marks a file as open and tracks its writes. `None` if it has been removed. Absent contents give
/// `ENODATA`, unless `emptying` them.
pub(super) fn prepare_to_write(
    tree: &mut Tree<'_>,
    inode: &Inode,
    emptying: bool,
) -> Result<Option<Arc<Activity>>> {
    let named = pending_deletions::count_names(tree, inode)? > 0;
    if !named {
        pending_deletions::drop_from_history(tree, inode)?;
    }
    if tree.replica.is_absent(inode)? {
        // A writer can only be filling it.
        let object = tree.marked(inode)?.filter(|_| named && emptying && !inode.has_writers());
        placeholder::empty_absent(tree, &mut object.ok_or(Error::ENODATA)?)?;
    }
    // One with no mark may have been made with no name, and may get one while it is written.
    if !named && tree.load(inode)?.is_some() {
        return pending_deletions::note_unlinked_write(tree, inode).map(|()| None);
    }
    if let Some(activity) = tree.replica.tracker.get(inode).filter(|it| it.is_prepared()) {
        return Ok(Some(activity.clone()));
    }
    let awaits_recovery = awaits_recovery(tree, inode)?;
    let is_new = tree.replica.tracker.get(inode).is_none();
    let activity = tree.replica.tracker.track(inode)?;
    if awaits_recovery {
        activity.touch();
    }
    let object = tree.marked(inode)?;
    if is_new && named && object.is_none() {
        tree.intend_entry_of(inode)?;
        // A copy of another inode's mark may still pass for that version after a crash.
        if tree.load(inode)?.is_some() {
            activity.set_unguarded(inode.size());
        }
    }
    if let Some(mut object) = object.filter(|object| !object.open) {
        let size = tree.disk.attributes(inode)?.size;
        let is_covered = !emptying && covers_overwrite(tree, &object)?;
        activity.set_unguarded(if is_covered { 0 } else { size });
        activity.written.cover(if emptying { 0 } else { size })?;
        object.open = true;
        object.watch_for_writes(tree.store, || !activity.is_dirty())?;
        object.save(tree.store)?;
    }
    activity.set_prepared(true);
    Ok(Some(activity))
}

/// Whether a crash may have left writes that no version names. Recovery skips tracked files.
#[inline(never)]
fn awaits_recovery(tree: &mut Tree<'_>, inode: &Inode) -> Result<bool> {
    if !tree.replica.health.is_damaged() || tree.replica.tracker.get(inode).is_some() {
        return Ok(false);
    }
    let Some(object) = tree.load(inode)? else { return Ok(false) };
    Ok(object.open || tree.was_overwritten(&object)?)
}

/// As [`Journal::covers_overwrite`].
#[inline(never)]
fn covers_overwrite(tree: &mut Tree<'_>, object: &Object) -> Result<bool> {
    let (mark, name) = (&object.mark, object.checksum().and(object.mark.names.first()));
    let (Some(name), Some(slot)) = (name, tree.slot(mark.id)?) else { return Ok(false) };
    let size = tree.directory(name.place.parent)?.map_or(u64::MAX, |dir| dir.size());
    tree.store.journal.covers_overwrite((mark.id, slot.position), (name.place.parent, size))
}
