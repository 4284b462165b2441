// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Translates users and groups between the ids on disk, which are this host's, and those in records.
//!
//! The first use of an id binds it, by the host's accounts. [`super::reowning`] follows changes of those.

use super::bindings::{Binding, Stage};
use super::properties;
use super::replica::Replica;
use super::tree::Tree;
use crate::codec::TryClone;
use crate::error::{Error, Result};
use crate::platform::{boxed, Box, Inode, Vec};
use crate::posix::Owner;
use crate::replication::exchange::Change;
use crate::replication::owners::{
    has_owners, is_universal, parse_number, spell_number, Class, Directory,
};
use crate::replication::record::Properties;

/// One row of /proc/ficus/owners.
pub struct OwnerRow {
    pub class: Class,
    pub spelling: Vec<u8>,
    pub local: u32,
    /// This host has no account for it.
    pub missing: bool,
}

impl Replica {
    pub(super) fn directory(&self) -> Directory<'_> {
        Directory { accounts: self.accounts.as_deref(), volume: self.identity.name }
    }

    pub fn owners(&self) -> Result<Vec<OwnerRow>> {
        let (tree, mut rows) = (self.lock()?, Vec::new());
        for binding in tree.state.bindings.all()?.iter().filter(|it| it.stage != Stage::Leaving) {
            let (class, local, missing) = (binding.class, binding.local, binding.is_placeholder());
            rows.push(OwnerRow { class, spelling: tree.spelling_of(binding)?, local, missing })?;
        }
        Ok(rows)
    }

    /// How the volume spells an id of this host's.
    pub fn spell_owner(&self, class: Class, local: u32) -> Result<Vec<u8>> {
        let tree = self.lock()?;
        if let Some(shared) = tree.state.bindings.shared(class, local) {
            return tree.state.roster.owners.spelling(class, shared);
        }
        drop(tree);
        self.directory().spelling(class, local)
    }

    /// This host's id for an owner. If it has none, `adding` makes one.
    pub fn find_owner(&self, class: Class, spelling: &[u8], adding: bool) -> Result<Option<u32>> {
        if let Some(id) = parse_number(spelling).filter(|&id| is_universal(id)) {
            return Ok(Some(id));
        }
        let mut tree = self.lock()?;
        let shared = tree.state.roster.owners.id(class, spelling, |_| false);
        match shared.and_then(|shared| tree.state.bindings.local(class, shared)) {
            None if adding => {
                let shared = tree.register(class, spelling)?;
                tree.local_id(class, shared).map(Some)
            }
            None => {
                drop(tree);
                self.directory().id(class, spelling)
            }
            local => Ok(local),
        }
    }

    /// As [`Tree::local_owner`], for a caller that holds no lock.
    pub(super) fn local_owner(&self, owner: Owner) -> Result<Owner> {
        match is_universal(owner.uid) && is_universal(owner.gid) {
            true => Ok(owner),
            false => self.lock()?.local_owner(owner),
        }
    }
}

impl Tree<'_> {
    /// The inode's replicated attributes, as records have them.
    #[inline(never)]
    pub(super) fn properties(&mut self, inode: &Inode) -> Result<Properties> {
        let mut properties = properties::read(self.disk, inode)?;
        properties.renumber(&mut |class, id| self.shared_id(class, id)).map(|()| properties)
    }

    /// Gives the inode the attributes in a record.
    #[inline(never)]
    pub(super) fn set_properties(&mut self, inode: &Inode, wanted: &Properties) -> Result {
        properties::set(self.disk, inode, &*self.localised(wanted)?)
    }

    /// The same for what differs from `was`. Whatever else has changed since it was read stays.
    #[inline(never)]
    pub(super) fn change_properties(
        &mut self,
        inode: &Inode,
        was: &Properties,
        wanted: &Properties,
    ) -> Result {
        let (was, wanted) = (self.localised(was)?, self.localised(wanted)?);
        properties::write(self.disk, inode, &was, &wanted)
    }

    #[inline(never)]
    fn localised(&mut self, properties: &Properties) -> Result<Box<Properties>> {
        let mut local = boxed(properties.try_clone()?)?;
        local.renumber(&mut |class, id| self.local_id(class, id)).map(|()| local)
    }

    pub(super) fn local_owner(&mut self, Owner { uid, gid }: Owner) -> Result<Owner> {
        Ok(Owner { uid: self.local_id(Class::User, uid)?, gid: self.local_id(Class::Group, gid)? })
    }

    /// Where two of the volume's ids are one here, a peer's record must read as it will once it is
    /// stored, or each side would take the other's for news. `None` if it does.
    #[inline(never)]
    pub(super) fn without_aliases(&mut self, change: &Change) -> Result<Option<Box<Change>>> {
        let Properties { owner, xattrs, .. } = &change.record.properties;
        let mut canonical = |class, id| {
            let local = self.local_id(class, id)?;
            self.shared_id(class, local)
        };
        let ids = (canonical(Class::User, owner.uid)?, canonical(Class::Group, owner.gid)?);
        if ids == (owner.uid, owner.gid) && !xattrs.iter().any(|it| has_owners(&it.name)) {
            return Ok(None);
        }
        let mut change = boxed(change.try_clone()?)?;
        change.record.properties.renumber(&mut canonical).map(|()| Some(change))
    }

    /// Has the ids of a file in a store of format 1 stand for their numbers, as they do on its peers.
    #[inline(never)]
    pub(super) fn inherit_owners(&mut self, inode: &Inode) -> Result {
        if !self.state.bindings.inheriting {
            return Ok(());
        }
        properties::read(self.disk, inode)?.renumber(&mut |class, id| self.shared_id(class, id))
    }

    #[inline]
    pub(super) fn shared_id(&mut self, class: Class, local: u32) -> Result<u32> {
        self.state.bindings.shared(class, local).map_or_else(|| self.bind_local(class, local), Ok)
    }

    #[inline]
    pub(super) fn local_id(&mut self, class: Class, shared: u32) -> Result<u32> {
        let local = self.state.bindings.local(class, shared);
        let local = local.map_or_else(|| self.bind_shared(class, shared), Ok)?;
        // No crash may leave an id on disk that stands for nobody.
        if self.state.bindings.unsaved && !is_universal(local) {
            self.save_roster()?;
        }
        Ok(local)
    }

    pub(super) fn spelling_of(&self, binding: &Binding) -> Result<Vec<u8>> {
        match binding.inherited {
            true => spell_number(binding.shared),
            false => self.state.roster.owners.spelling(binding.class, binding.shared),
        }
    }

    pub(super) fn bind(&mut self, binding: Binding) -> Result {
        self.state.roster_saved = false;
        self.state.bindings.bind(binding)
    }

    /// The volume's id for an owner. One that is inherited here goes by its number alone, since the
    /// name that another host has given it may be somebody else's here.
    pub(super) fn register(&mut self, class: Class, spelling: &[u8]) -> Result<u32> {
        let (bindings, number) = (&self.state.bindings, parse_number(spelling));
        let is_inherited = |id| {
            let binding = bindings.local(class, id).and_then(|it| bindings.of_local(class, it));
            binding.is_some_and(|it| it.inherited && it.shared == id) && number != Some(id)
        };
        let id = self.state.roster.owners.id(class, spelling, is_inherited);
        let id = id.ok_or(Error::EOVERFLOW)?;
        if number != Some(id) {
            self.change_roster(|roster| roster.owners.add(class, id, spelling))?;
        }
        Ok(id)
    }

    #[inline(never)]
    fn bind_local(&mut self, class: Class, local: u32) -> Result<u32> {
        if self.state.bindings.inheriting {
            self.bind(Binding { inherited: true, ..Binding::new(class, local, local) })?;
            return Ok(local);
        }
        let shared = self.register(class, &self.replica.directory().spelling(class, local)?)?;
        self.bind(Binding::new(class, local, shared)).map(|()| shared)
    }

    #[inline(never)]
    fn bind_shared(&mut self, class: Class, shared: u32) -> Result<u32> {
        let (names, bindings) = (&self.state.roster.owners, &self.state.bindings);
        let (spelling, directory) = (names.spelling(class, shared)?, self.replica.directory());
        let namesake = bindings.find(|it| {
            it.class == class
                && it.stage != Stage::Leaving
                && names.name(class, it.shared) == Some(&*spelling)
        });
        let account = directory.id(class, &spelling)?;
        let holder = account.and_then(|id| bindings.of_local(class, id));
        // The id may still stand for an account that had it before.
        let is_same = |it: &Binding| -> Result<bool> {
            let spelling = self.spelling_of(it)?;
            Ok(it.stage != Stage::Leaving && directory.mapped(class, &spelling)? == Some(it.local))
        };
        let alias = match (account, holder) {
            (Some(id), _) if is_universal(id) => Some(id),
            (Some(id), None) => return self.bind_account(class, id, shared, &spelling),
            (Some(id), Some(holder)) if is_same(&holder)? => Some(id),
            _ => namesake.map(|it| it.local),
        };
        if let Some(local) = alias {
            return self.state.bindings.redirect(class, shared, local).map(|()| local);
        }
        let local = bindings.free_placeholder(class, &spelling)?;
        self.bind(Binding::new(class, local, shared)).map(|()| local)
    }

    /// An account that several owners are mapped to stands for the one that it is spelt as.
    fn bind_account(&mut self, class: Class, local: u32, shared: u32, name: &[u8]) -> Result<u32> {
        if *self.replica.directory().spelling(class, local)? == *name {
            return self.bind(Binding::new(class, local, shared)).map(|()| local);
        }
        self.bind_local(class, local)?;
        self.state.bindings.redirect(class, shared, local).map(|()| local)
    }
}
