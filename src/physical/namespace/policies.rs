// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the policy that applies to a file.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::Result;
use crate::base::platform::{boxed, Box, DiskOps, Inode, InodeOps};
use crate::model::policy::{Key, Policy};
use crate::physical::disk::properties;

impl Replica {
    /// Its own settings.
    pub fn own_policy(&self, inode: &Inode) -> Result<Policy> {
        properties::own_policy(&self.store.disk, inode)
    }

    /// As [`crate::api::layer::Policies::policy`].
    pub(crate) fn own_and_inherited(&self, inode: &Inode) -> Result<Box<[Policy; 2]>> {
        let mut tree = self.lock()?;
        let above = tree.parent(inode)?.map_or(Ok(Policy::default()), |dir| tree.policy(&dir))?;
        boxed([self.own_policy(inode)?, above])
    }

    pub fn policy(&self, inode: &Inode) -> Result<Policy> {
        self.lock()?.policy(inode)
    }

    /// One key's value for the file.
    #[inline]
    pub fn setting(&self, inode: &Inode, key: Key) -> Result<u64> {
        match self.uses(key) {
            true => self.lock()?.setting(inode, key),
            false => Ok(Policy::default().get(key)),
        }
    }
}

impl Tree<'_> {
    /// The directory that it is in, or was last in; for several names, any one's. Nothing is above
    /// the root or the orphanage.
    pub(crate) fn parent(&mut self, inode: &Inode) -> Result<Option<Inode>> {
        if let Some(found) = self.parent_on_disk(inode)? {
            return Ok(found);
        }
        let parent = self.load(inode)?.and_then(|it| Some(it.mark.names.first()?.place.parent));
        parent.map_or(Ok(None), |id| self.directory(id))
    }

    /// The same, or `None` if only the file's mark can tell.
    pub(crate) fn parent_on_disk(&self, inode: &Inode) -> Result<Option<Option<Inode>>> {
        let store = self.store;
        if [&store.root, &store.orphanage, &store.service]
            .iter()
            .any(|it| it.handle() == inode.handle())
        {
            return Ok(Some(None));
        }
        let found = self.disk.place(inode)?;
        Ok(found.map(|(dir, _)| Some(dir).filter(|it| it.handle() != store.private.handle())))
    }

    #[inline(never)]
    pub(crate) fn policy(&mut self, inode: &Inode) -> Result<Policy> {
        let (mut policy, mut at) = (Policy::default(), Some(inode.clone()));
        while let Some(inode) = at {
            policy.inherit(&self.replica.own_policy(&inode)?);
            at = self.parent(&inode)?;
        }
        Ok(policy)
    }

    #[inline(never)]
    pub(crate) fn setting(&mut self, inode: &Inode, key: Key) -> Result<u64> {
        match self.replica.uses(key) {
            true => Ok(self.policy(inode)?.get(key)),
            false => Ok(Policy::default().get(key)),
        }
    }

    /// Called for each file that a scan or a peer brings.
    #[inline(never)]
    pub(crate) fn note_policy(&self, text: Option<&[u8]>) {
        text.iter().for_each(|text| self.note_new_keys(Policy::read(text).keys_in_use()));
    }

    #[inline(never)]
    pub(crate) fn note_policy_of(&self, inode: &Inode) -> Result {
        self.replica.own_policy(inode).map(|policy| self.note_new_keys(policy.keys_in_use()))
    }

    fn note_new_keys(&self, keys: u32) {
        if self.replica.policies.add_keys(keys) {
            self.replica.membership.wake_watcher();
        }
    }
}
