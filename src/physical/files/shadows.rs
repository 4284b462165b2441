// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the shadows in which incoming files are built.

use super::keeping;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode};
use crate::base::posix::{AttributeChange, Kind};
use crate::model::exchange::Change;
use crate::model::record::{Properties, Record};
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::owners;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// An empty file of the record's kind and owner.
pub fn new_shadow(replica: &Replica, record: &Record) -> Result<Shadow> {
    Shadow::like(
        &replica.store.shadows,
        record,
        owners::local_owner(replica, record.properties.owner)?,
    )
}

/// Reserves an inode and `bytes` for the record's owner, until the result is dropped.
#[inline(never)]
pub fn reserve_space(replica: &Replica, record: &Record, bytes: u64) -> Result<Shadow> {
    keeping::with_room(replica, bytes, || {
        // An allocation that fails would first fill the disk, and fail users' writes.
        let space = replica.store.disk.space()?;
        if space.available_blocks.saturating_mul(space.block_size) < bytes {
            return Err(Error::ENOSPC);
        }
        let mut shadow = new_shadow(replica, record)?;
        shadow.reserve(bytes).map(|()| shadow)
    })
}

/// Starts writeback of the shadows.
pub fn push_out<'s>(replica: &Replica, shadows: impl IntoIterator<Item = &'s Shadow>) {
    replica.store.disk.start_writeback(shadows.into_iter().map(|shadow| shadow.inode()));
}

/// As [`new_shadow`], for a caller that holds the lock.
pub(crate) fn new_shadow_locked(tree: &mut Tree<'_>, record: &Record) -> Result<Shadow> {
    Shadow::like(
        &tree.store.shadows,
        record,
        owners::local_owner_locked(tree, record.properties.owner)?,
    )
}

/// A shadow for which nothing is fetched. If the version has contents, they are absent.
#[inline(never)]
pub(crate) fn empty_shadow(
    tree: &mut Tree<'_>,
    record: &Record,
    change: &Change,
) -> Result<Shadow> {
    let mut shadow = new_shadow_locked(tree, record)?;
    if let Some(size @ 1..) = change.size.filter(|_| record.mark.kind == Kind::Regular) {
        if !tree.replica.is_selective() {
            return Err(Error::EBADMSG);
        }
        // An open checks for absent contents only if the roster says that there can be any.
        tree.save_roster()?;
        shadow.finish_absent(size)?;
    }
    Ok(shadow)
}

/// Gives a shadow its mark, while there is surely room for it, and its attributes.
pub(crate) fn mark_shadow(
    tree: &mut Tree<'_>,
    object: &mut Object,
    properties: &Properties,
) -> Result {
    object.received = true;
    // The mark holds a hash of the time, so setting that first avoids saving it twice.
    let time =
        AttributeChange { modified: Some(properties.modified), ..AttributeChange::default() };
    tree.disk.set_attributes(&object.inode, &time)?;
    object.save_unseen(tree.store)?;
    owners::set_properties(tree, &object.inode, properties)?;
    object.save_fingerprint(tree.store)
}

/// Gives the shadow the old inode's entries, and its number.
#[inline(never)]
pub(crate) fn swap_in(
    tree: &mut Tree<'_>,
    old: &Inode,
    shadow: &mut Shadow,
    dir_entries: &[DirEntry],
) -> Result {
    let (first, rest) = dir_entries.split_last().ok_or(Error::EUCLEAN)?;
    let mut swap = tree.replica.numbers.begin_swap(tree.disk, [old, shadow.inode()])?;
    entries::swap_entry(tree, shadow.name()?, first)?;
    shadow.installed();
    swap.conclude()?;
    rest.iter().try_for_each(|dir_entry| entries::swap_link(tree, shadow.inode(), dir_entry))
}
