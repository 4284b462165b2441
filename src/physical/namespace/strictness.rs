// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells which files are strict, so that only a chosen entry may change them.

use super::tree::Tree;
use super::{pending_deletions, policies};
use crate::base::error::{Error, Result};
use crate::base::platform::{Handle, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::policy::Key;
use crate::physical::catalog::index::Location;

/// The highest file at or above the inode that makes it strict, or is closed.
#[inline(never)]
pub(crate) fn strict_top(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<Inode>> {
    if inode.kind() == Kind::Socket {
        return Ok(None);
    }
    let closed = tree.replica.policies.closing().map(|id| tree.live(id)).transpose()?.flatten();
    let closed = closed.map(|object| object.inode.handle());
    let mut top = highest(tree, inode, closed)?;
    // Turning a policy off can leave a file with names on both sides.
    let linked = top.is_none() && inode.kind() != Kind::Directory && inode.links() > 1;
    let object = if linked { tree.load(inode)? } else { None };
    for name in object.iter().flat_map(|object| &object.mark.names) {
        if let (None, Some(dir)) = (&top, tree.directory(name.place.parent)?) {
            top = highest(tree, &dir, closed)?;
        }
    }
    Ok(top)
}

fn highest(tree: &mut Tree<'_>, inode: &Inode, closed: Option<Handle>) -> Result<Option<Inode>> {
    let (mut top, mut at) = (None, Some(inode.clone()));
    while let Some(inode) = at {
        at = policies::parent_of(tree, &inode)?;
        if closed == Some(inode.handle()) || tree.replica.own_policy(&inode)?.is_strict() {
            top = Some(inode);
        }
    }
    Ok(top)
}

#[inline]
pub(crate) fn is_strict_locked(tree: &mut Tree<'_>, inode: &Inode) -> Result<bool> {
    Ok(tree.replica.uses(Key::Consistency) && strict_top(tree, inode)?.is_some())
}

/// As [`is_strict_locked`], but by just one name, which is all that a directory has. It reads no
/// mark, and so takes little stack.
#[inline(never)]
pub(super) fn is_strict_in_place(tree: &mut Tree<'_>, inode: &Inode) -> Result<bool> {
    let closed = tree.replica.policies.closing().map(|id| tree.slot(id)).transpose()?.flatten();
    let mut at = tree.replica.uses(Key::Consistency).then(|| inode.clone());
    while let Some(inode) = at {
        if closed.is_some_and(|it| it.location == Location::Inode(inode.handle()))
            || tree.replica.own_policy(&inode)?.is_strict()
        {
            return Ok(true);
        }
        at = policies::parent_on_disk(tree, &inode)?.flatten();
    }
    Ok(false)
}

/// As [`check_optimistic`], for an entry of this kind. Sockets are never replicated, so they pass.
#[inline]
pub(crate) fn check_entries_optimistic(tree: &mut Tree<'_>, dir: &Inode, kind: Kind) -> Result {
    match kind {
        Kind::Socket => Ok(()),
        _ => check_optimistic(tree, dir),
    }
}

/// Fails with `EREMOTE` if only a chosen Paxos entry may change the file, or its entries.
#[inline]
pub(crate) fn check_optimistic(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    match is_strict_locked(tree, inode)? && pending_deletions::count_names(tree, inode)? > 0 {
        true => Err(Error::EREMOTE),
        false => Ok(()),
    }
}
