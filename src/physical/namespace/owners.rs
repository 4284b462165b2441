// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Translates users and groups between the ids on disk, which are this host's, and those in records.
//!
//! The first use of an id binds it, by the host's accounts. [`crate::physical::fsck::reowning`] follows changes of those.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, Inode, Vec};
use crate::base::posix::Owner;
use crate::base::text::Text;
use crate::model::owners::{is_universal, parse_number, Class, Directory};
use crate::model::record::Properties;
use crate::physical::disk::originals::Originals;
use crate::physical::disk::properties;
use crate::physical::membership::bindings::{Binding, Flag, Stage};

/// Starts the name that an id goes by while the host's accounts cannot be read. No host has such
/// an account, so its files replicate and are open to nobody new.
pub(crate) const PROVISIONAL: &[u8] = b"?";

/// One row of /proc/ficus/owners.
pub struct OwnerRow {
    pub class: Class,
    pub spelling: Vec<u8>,
    pub local: u32,
    /// This host has no account for it.
    pub missing: bool,
}

impl Replica {
    pub(crate) fn directory(&self) -> Directory<'_> {
        Directory { accounts: self.accounts.as_deref(), volume: self.identity.name }
    }

    pub fn owners(&self) -> Result<Vec<OwnerRow>> {
        let (roster, mut rows) = (self.membership.roster(), Vec::new());
        for binding in self.bindings.all()?.iter().filter(|it| it.stage != Stage::Leaving) {
            let (class, local, missing) = (binding.class, binding.local, binding.is_placeholder());
            rows.push(OwnerRow { class, spelling: binding.spelling(&roster)?, local, missing })?;
        }
        rows.retain(|row| !row.spelling.starts_with(PROVISIONAL));
        Ok(rows)
    }

    /// How the volume spells an id of this host's.
    pub fn spell_owner(&self, class: Class, local: u32) -> Result<Vec<u8>> {
        let tree = self.lock()?;
        if let Some(shared) = tree.replica.bindings.shared(class, local) {
            return tree.roster.owners.spelling(class, shared);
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
        let shared = tree.roster.owners.id(class, spelling, |_| false);
        match shared.and_then(|shared| tree.replica.bindings.local(class, shared)) {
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
    pub(crate) fn local_owner(&self, owner: Owner) -> Result<Owner> {
        match is_universal(owner.uid) && is_universal(owner.gid) {
            true => Ok(owner),
            false => self.lock()?.local_owner(owner),
        }
    }
}

impl Tree<'_> {
    /// The inode's replicated attributes, as records have them.
    #[inline(never)]
    pub(crate) fn properties(&mut self, inode: &Inode) -> Result<Properties> {
        let mut properties = properties::read(self.disk, inode)?;
        match self.replica.bindings.has(Flag::HasOriginals) {
            true => self.translate_with_originals(inode, &mut properties),
            false => properties.renumber(&mut |class, id| self.shared_id(class, id)),
        }
        .map(|()| properties)
    }

    #[inline(never)]
    fn translate_with_originals(&mut self, inode: &Inode, properties: &mut Properties) -> Result {
        let on_disk = boxed(properties.try_clone()?)?;
        properties.renumber(&mut |class, id| self.shared_id(class, id))?;
        Originals::read(self.disk, inode)?.map_or(Ok(()), |mut it| it.restore(&on_disk, properties))
    }

    /// Gives the inode the attributes in a record.
    #[inline(never)]
    pub(crate) fn set_properties(&mut self, inode: &Inode, wanted: &Properties) -> Result {
        properties::set(self.disk, inode, &*self.prepare_to_store(inode, wanted)?)
    }

    /// The same for what differs from `was`. Whatever else has changed since it was read stays.
    #[inline(never)]
    pub(crate) fn change_properties(
        &mut self,
        inode: &Inode,
        was: &Properties,
        wanted: &Properties,
    ) -> Result {
        let (was, wanted) = (self.localised(was)?, self.prepare_to_store(inode, wanted)?);
        properties::write(self.disk, inode, &was, &wanted)
    }

    #[inline(never)]
    pub(crate) fn localised(&mut self, properties: &Properties) -> Result<Box<Properties>> {
        let mut local = boxed(properties.try_clone()?)?;
        local.renumber(&mut |class, id| self.local_id(class, id)).map(|()| local)
    }

    /// Returns the attributes with this host's ids.
    #[inline(never)]
    fn prepare_to_store(&mut self, inode: &Inode, shared: &Properties) -> Result<Box<Properties>> {
        let (mut local, mut has_alias) = (boxed(shared.try_clone()?)?, false);
        local.renumber(&mut |class, id| {
            let local = self.local_id(class, id)?;
            has_alias |= self.replica.bindings.shared(class, local) != Some(id);
            Ok(local)
        })?;
        self.keep_originals(inode, has_alias.then_some((&local, shared))).map(|()| local)
    }

    /// Saves the attributes that are about to be stored with those that they stand for, if the
    /// bindings alone would not lead back to these.
    pub(crate) fn keep_originals(
        &mut self,
        inode: &Inode,
        both: Option<(&Properties, &Properties)>,
    ) -> Result {
        match (both, self.replica.bindings.has(Flag::HasOriginals)) {
            (None, false) => Ok(()),
            (None, true) => Originals::remove(self.disk, inode),
            (Some((local, shared)), _) => {
                self.replica.bindings.set(Flag::HasOriginals, true);
                self.save_roster()?;
                Originals::save(self.disk, inode, local, shared)
            }
        }
    }

    pub(crate) fn local_owner(&mut self, Owner { uid, gid }: Owner) -> Result<Owner> {
        Ok(Owner { uid: self.local_id(Class::User, uid)?, gid: self.local_id(Class::Group, gid)? })
    }

    /// Has the ids of a file in a store of format 1 stand for their numbers, as they do on its peers.
    #[inline(never)]
    pub(crate) fn inherit_owners(&mut self, inode: &Inode) -> Result {
        if !self.replica.bindings.has(Flag::Inheriting) {
            return Ok(());
        }
        properties::read(self.disk, inode)?.renumber(&mut |class, id| self.shared_id(class, id))
    }

    #[inline]
    pub(crate) fn shared_id(&mut self, class: Class, local: u32) -> Result<u32> {
        self.replica.bindings.shared(class, local).map_or_else(|| self.bind_local(class, local), Ok)
    }

    #[inline]
    pub(crate) fn local_id(&mut self, class: Class, shared: u32) -> Result<u32> {
        let local = self.replica.bindings.local(class, shared);
        let local = local.map_or_else(|| self.bind_shared(class, shared), Ok)?;
        // No crash may leave an id on disk that stands for nobody.
        if self.replica.bindings.is_unsaved() && !is_universal(shared) {
            self.save_roster()?;
        }
        Ok(local)
    }

    /// The volume's id for an owner. One that is inherited here goes by its number alone, since the
    /// name that another host has given it may be somebody else's here.
    pub(crate) fn register(&mut self, class: Class, spelling: &[u8]) -> Result<u32> {
        let (bindings, number) = (&self.replica.bindings, parse_number(spelling));
        let is_inherited = |id| {
            let binding = bindings.local(class, id).and_then(|it| bindings.of_local(class, it));
            binding.is_some_and(|it| it.inherited && it.shared == id) && number != Some(id)
        };
        let id = self.roster.owners.id(class, spelling, is_inherited);
        let id = id.ok_or(Error::EOVERFLOW)?;
        if number != Some(id) {
            self.change_roster(|roster| roster.owners.add(class, id, spelling))?;
        }
        Ok(id)
    }

    #[inline(never)]
    fn bind_local(&mut self, class: Class, local: u32) -> Result<u32> {
        if self.replica.bindings.has(Flag::Inheriting) {
            self.replica
                .bindings
                .bind(Binding { inherited: true, ..Binding::new(class, local, local) })?;
            return Ok(local);
        }
        let (spelling, since) = match self.replica.directory().spelling(class, local) {
            Err(Error::EAGAIN) => (self.provisional_name(local)?, 0),
            found => (found?, u64::MAX),
        };
        let shared = self.register(class, &spelling)?;
        self.replica
            .bindings
            .bind(Binding { since, ..Binding::new(class, local, shared) })
            .map(|()| shared)
    }

    #[inline(never)]
    fn provisional_name(&self, local: u32) -> Result<Vec<u8>> {
        let mut name = copy_of(PROVISIONAL)?;
        let rest = Text::of(format_args!("{local}@{}", self.replica.identity.replica)).whole()?;
        name.extend_from_slice(rest.as_bytes()).map(|()| name)
    }

    /// An owner that cannot be looked up now counts as missing, until the next review.
    #[inline(never)]
    fn bind_shared(&mut self, class: Class, shared: u32) -> Result<u32> {
        let spelling = self.roster.owners.spelling(class, shared)?;
        if let Some(Some(local)) =
            self.bind_to_account(class, shared, &spelling).unless(Error::EAGAIN)?
        {
            return Ok(local);
        }
        let local = self.replica.bindings.free_placeholder(class, &spelling)?;
        self.replica.bindings.bind(Binding::new(class, local, shared)).map(|()| local)
    }

    fn bind_to_account(
        &mut self,
        class: Class,
        shared: u32,
        spelling: &[u8],
    ) -> Result<Option<u32>> {
        let (names, bindings) = (&self.roster.owners, &self.replica.bindings);
        let directory = self.replica.directory();
        let namesake = bindings.find(|it| {
            it.class == class
                && it.stage != Stage::Leaving
                && names.name(class, it.shared) == Some(spelling)
        });
        let account = directory.id(class, spelling)?;
        let holder = account.and_then(|id| bindings.of_local(class, id));
        // The id may still stand for an account that had it before.
        let is_same = |it: &Binding| -> Result<bool> {
            let spelling = it.spelling(&self.roster)?;
            Ok(it.stage != Stage::Leaving && directory.mapped(class, &spelling)? == Some(it.local))
        };
        let alias = match (account, holder) {
            (Some(id), _) if is_universal(id) => Some(id),
            (Some(id), None) => return self.bind_account(class, id, shared, spelling).map(Some),
            (Some(id), Some(holder)) if is_same(&holder)? => Some(id),
            _ => namesake.map(|it| it.local),
        };
        alias.iter().try_for_each(|&local| self.replica.bindings.redirect(class, shared, local))?;
        Ok(alias)
    }

    /// An account that several owners are mapped to stands for the one that it is spelt as.
    fn bind_account(&mut self, class: Class, local: u32, shared: u32, name: &[u8]) -> Result<u32> {
        if *self.replica.directory().spelling(class, local)? == *name {
            return self.replica.bindings.bind(Binding::new(class, local, shared)).map(|()| local);
        }
        self.bind_local(class, local)?;
        self.replica.bindings.redirect(class, shared, local).map(|()| local)
    }
}
