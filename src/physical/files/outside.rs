// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files that also have names outside the store, as in a backup made of hard links or in another
//! volume's store. Nothing that a peer or an eviction does may show under those names.

use super::shadows;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode, InodeOps, Map};
use crate::base::posix::Kind;
use crate::model::mark::{Mark, Place};
use crate::model::record::Record;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::pending_deletions;
use crate::physical::namespace::tree::Tree;

/// How many entries the mark's names stand for.
pub(crate) fn count_places(mark: &Mark) -> Result<usize> {
    let mut places = Map::new();
    mark.names.iter().try_for_each(|name| places.insert(name.place.key(), ()))?;
    Ok(places.len())
}

pub(crate) fn has_outside_links(tree: &mut Tree<'_>, object: &Object) -> Result<bool> {
    let inode = &object.inode;
    Ok(inode.kind() != Kind::Directory
        && inode.links() > 1
        && pending_deletions::links_not_pending(tree, inode)? as usize
            > count_places(&object.mark)?)
}

/// A copy on a new inode, with no mark. With `placeholder`, it gets no contents.
#[inline(never)]
fn duplicate(
    tree: &mut Tree<'_>,
    record: &Record,
    inode: &Inode,
    placeholder: bool,
) -> Result<Shadow> {
    let mut copy = Shadow::like(&tree.store.shadows, record, tree.disk.attributes(inode)?.owner)?;
    if inode.kind() == Kind::Regular {
        let (source, size) =
            (tree.disk.open(inode, false, None)?, tree.disk.attributes(inode)?.size);
        let data = 0..if placeholder { 0 } else { size };
        Reader::new(&source).copy_all(data, &mut |offset, bytes| copy.write(offset, bytes))?;
        copy.finish(size)?;
        copy.settle()?;
    }
    Ok(copy)
}

/// Gives the file an inode that is the store's alone, unless it has one. One that is being
/// written keeps its own, since its writer chose to change it under every name.
#[inline]
pub(crate) fn own_inode(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    match has_outside_links(tree, object)? && !tree.is_busy(&object.inode) {
        true => replace_inode(tree, object, object.absent),
        false => Ok(()),
    }
}

/// Moves the file to a new inode, and leaves the old one as it is.
#[inline(never)]
pub(crate) fn replace_inode(tree: &mut Tree<'_>, object: &mut Object, absent: bool) -> Result {
    let (record, dir_entries) =
        (tree.record(object)?, entries::entries_apart_from(tree, object, &[])?);
    let mut copy = duplicate(tree, &record, &object.inode, absent)?;
    let mut new = object.moved_to(copy.inode(), record.mark.try_clone()?)?;
    new.absent = absent;
    shadows::mark_shadow(tree, &mut new, &record.properties)?;
    shadows::swap_in(tree, &object.inode, &mut copy, &dir_entries)?;
    tree.retire(object);
    *object = new;
    tree.log(object)
}

/// Puts a copy with no mark at all the file's places here, and returns that.
#[inline(never)]
pub(crate) fn copy_in(tree: &mut Tree<'_>, object: &Object, places: &[Place]) -> Result<Inode> {
    let record = tree.stored_record(object)?;
    let copy = duplicate(tree, &record, &object.inode, false)?;
    properties::set(tree.disk, copy.inode(), &record.properties)?;
    for place in places {
        let dir = tree.directory(place.parent)?.ok_or(Error::ENOENT)?;
        entries::swap_link(tree, copy.inode(), &DirEntry { dir, name: place.name.try_clone()? })?;
    }
    tree.let_go(&object.inode);
    Ok(copy.inode().clone())
}
