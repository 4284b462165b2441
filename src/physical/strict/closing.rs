// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sums up the files that are about to become strict, which every writable replica must have alike.

use crate::base::codec::{checksum, Coded, Encoder};
use crate::base::error::Result;
use crate::base::platform::{Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::exchange::Change;
use crate::model::ids::FileId;
use crate::model::policy::{Key, Policy, POLICY_XATTR};
use crate::model::policy_request::{Finding, Obstacle};
use crate::physical::disk::walk::Walk;
use crate::physical::merge::cycles;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::strictness;
use crate::physical::namespace::tree::Tree;

/// Sums up the files under `top`. The caller has applied the entry that closes it, so only
/// reconciliation changes anything.
#[inline(never)]
pub fn summarise_closed(replica: &Replica, top: FileId) -> Result<Finding> {
    let Some(top) = replica.lock_sound()?.live(top)?.map(|it| it.inode.clone()) else {
        return Ok(Finding::Hindered(Obstacle::Unsettled));
    };
    let (mut walk, mut sum) = (Walk::from(&top), 0u64);
    while let Some(inode) = walk.next(&replica.store)? {
        match summarise(&mut replica.lock_sound()?, &inode, &top)? {
            Ok(part) => sum = sum.wrapping_add(part),
            Err(obstacle) => return Ok(Finding::Hindered(obstacle)),
        }
    }
    Ok(Finding::Drained(sum))
}

/// Whether a record that could not be merged may be that of a strict file.
pub fn may_be_strict(replica: &Replica, change: &Change) -> Result<bool> {
    let own = change.record.properties.xattr(POLICY_XATTR).map(Policy::read);
    if own.is_some_and(|policy| policy.is_strict()) {
        return Ok(true);
    } else if !replica.uses(Key::Consistency) {
        return Ok(false);
    }
    let (mut tree, mark) = (replica.lock_sound()?, &change.record.mark);
    for name in &mark.names {
        if tree
            .directory(name.place.parent)?
            .map_or(Ok(true), |dir| strictness::is_strict_locked(&mut tree, &dir))?
        {
            return Ok(true);
        }
    }
    tree.live(mark.id)?
        .map_or(Ok(false), |object| strictness::is_strict_locked(&mut tree, &object.inode))
}

#[inline(never)]
fn summarise(tree: &mut Tree<'_>, inode: &Inode, top: &Inode) -> Result<Result<u64, Obstacle>> {
    // The orphanage is in the root, but inherits nothing from it.
    if !strictness::is_strict_locked(tree, inode)? {
        return Ok(Ok(0));
    } else if inode.kind() == Kind::Regular && inode.has_writers() {
        return Ok(Err(Obstacle::Writer));
    }
    let Some(object) = tree.marked(inode)?.filter(|_| !tree.is_dirty(inode)) else {
        return Ok(Err(Obstacle::Unsettled));
    };
    let (record, mut out) = (tree.record(&object)?, Encoder::default());
    if object.has_private_names() {
        return Ok(Err(Obstacle::Ignored));
    } else if record.properties.graft().is_some() {
        return Ok(Err(Obstacle::GraftPoint));
    }
    for name in record.mark.names.iter().filter(|_| inode.handle() != top.handle()) {
        let dir = tree.directory(name.place.parent)?;
        if name.conflict.is_some() {
            return Ok(Err(Obstacle::Conflict));
        } else if !dir.map_or(Ok(false), |dir| cycles::is_within(tree, &dir, top))? {
            return Ok(Err(Obstacle::OutsideLink));
        }
        name.put(&mut out)?;
    }
    record.mark.id.put(&mut out)?;
    record.mark.version_dot().put(&mut out)?;
    record.mark.stamps.put(&mut out)?;
    Ok(Ok(checksum(&out.bytes)))
}
