// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the policy that applies to a file.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::Result;
use crate::base::platform::{boxed, Box, DiskOps, Inode, InodeOps};
use crate::model::policy::{Key, Policy};

/// As [`crate::api::layer::Policies::policy`].
pub(crate) fn own_and_inherited(replica: &Replica, inode: &Inode) -> Result<Box<[Policy; 2]>> {
    let mut tree = replica.lock()?;
    let above = parent_of(&mut tree, inode)?
        .map_or(Ok(Policy::default()), |dir| policy_locked(&mut tree, &dir))?;
    boxed([replica.own_policy(inode)?, above])
}

pub fn policy_of(replica: &Replica, inode: &Inode) -> Result<Policy> {
    policy_locked(&mut replica.lock()?, inode)
}

/// One key's value for the file.
#[inline]
pub fn setting(replica: &Replica, inode: &Inode, key: Key) -> Result<u64> {
    match replica.uses(key) {
        true => setting_locked(&mut replica.lock()?, inode, key),
        false => Ok(Policy::default().get(key)),
    }
}

/// The directory that the file is in, or was last in; for several names, any one's. Nothing is
/// above the root or the orphanage.
pub(crate) fn parent_of(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<Inode>> {
    if let Some(found) = parent_on_disk(tree, inode)? {
        return Ok(found);
    }
    let parent = tree.load(inode)?.and_then(|it| Some(it.mark.names.first()?.place.parent));
    parent.map_or(Ok(None), |id| tree.directory(id))
}

/// As [`parent_of`], but `None` if only the file's mark can tell.
pub(super) fn parent_on_disk(tree: &Tree<'_>, inode: &Inode) -> Result<Option<Option<Inode>>> {
    let store = tree.store;
    if [&store.root, &store.orphanage, &store.service]
        .iter()
        .any(|it| it.handle() == inode.handle())
    {
        return Ok(Some(None));
    }
    let found = tree.disk.place(inode)?;
    Ok(found.map(|(dir, _)| Some(dir).filter(|it| it.handle() != store.private.handle())))
}

#[inline(never)]
pub(crate) fn policy_locked(tree: &mut Tree<'_>, inode: &Inode) -> Result<Policy> {
    let (mut policy, mut at) = (Policy::default(), Some(inode.clone()));
    while let Some(inode) = at {
        policy.inherit(&tree.replica.own_policy(&inode)?);
        at = parent_of(tree, &inode)?;
    }
    Ok(policy)
}

#[inline(never)]
pub(crate) fn setting_locked(tree: &mut Tree<'_>, inode: &Inode, key: Key) -> Result<u64> {
    match tree.replica.uses(key) {
        true => Ok(policy_locked(tree, inode)?.get(key)),
        false => Ok(Policy::default().get(key)),
    }
}

/// Notes which policy keys are in use. Called for each file that a scan or a peer brings.
#[inline(never)]
pub(crate) fn note_policy(tree: &Tree<'_>, text: Option<&[u8]>) {
    text.iter().for_each(|text| note_new_keys(tree, Policy::read(text).keys_in_use()));
}

#[inline(never)]
pub(crate) fn note_policy_of(tree: &Tree<'_>, inode: &Inode) -> Result {
    tree.replica.own_policy(inode).map(|policy| note_new_keys(tree, policy.keys_in_use()))
}

fn note_new_keys(tree: &Tree<'_>, keys: u32) {
    if tree.replica.policies.add_keys(keys) {
        tree.replica.membership.wake_watcher();
    }
}
