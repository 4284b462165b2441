// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Translates users and groups between the ids on disk, which are this host's, and those in
//! records.
//!
//! The first use of an id binds it, by the host's accounts. `fsck::reowning` follows their changes.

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

pub(crate) fn account_directory(replica: &Replica) -> Directory<'_> {
    Directory { accounts: replica.accounts.as_deref(), volume: replica.identity.name }
}

pub fn list_owners(replica: &Replica) -> Result<Vec<OwnerRow>> {
    let (roster, mut rows) = (replica.membership.roster(), Vec::new());
    for binding in replica.bindings.all()?.iter().filter(|it| it.stage != Stage::Leaving) {
        let (class, local, missing) = (binding.class, binding.local, binding.is_placeholder());
        rows.push(OwnerRow { class, spelling: binding.spelling(&roster)?, local, missing })?;
    }
    rows.retain(|row| !row.spelling.starts_with(PROVISIONAL));
    Ok(rows)
}

/// How the volume spells an id of this host's.
pub fn spell_owner(replica: &Replica, class: Class, local: u32) -> Result<Vec<u8>> {
    let tree = replica.lock()?;
    if let Some(shared) = tree.replica.bindings.shared(class, local) {
        return tree.roster.owners.spelling(class, shared);
    }
    drop(tree);
    account_directory(replica).spelling(class, local)
}

/// This host's id for an owner. If it has none, `adding` makes one.
pub fn find_owner(
    replica: &Replica,
    class: Class,
    spelling: &[u8],
    adding: bool,
) -> Result<Option<u32>> {
    if let Some(id) = parse_number(spelling).filter(|&id| is_universal(id)) {
        return Ok(Some(id));
    }
    let mut tree = replica.lock()?;
    let shared = tree.roster.owners.id(class, spelling, |_| false);
    match shared.and_then(|shared| tree.replica.bindings.local(class, shared)) {
        None if adding => {
            let shared = register(&mut tree, class, spelling)?;
            local_id(&mut tree, class, shared).map(Some)
        }
        None => {
            drop(tree);
            account_directory(replica).id(class, spelling)
        }
        local => Ok(local),
    }
}

/// This host's ids for an owner in a record. The caller holds no lock.
pub(crate) fn local_owner(replica: &Replica, owner: Owner) -> Result<Owner> {
    match is_universal(owner.uid) && is_universal(owner.gid) {
        true => Ok(owner),
        false => local_owner_locked(&mut replica.lock()?, owner),
    }
}

/// The inode's replicated attributes, as records have them.
#[inline(never)]
pub(crate) fn shared_properties(tree: &mut Tree<'_>, inode: &Inode) -> Result<Properties> {
    let mut properties = properties::read(tree.disk, inode)?;
    match tree.replica.bindings.has(Flag::HasOriginals) {
        true => translate_with_originals(tree, inode, &mut properties),
        false => properties.renumber(&mut |class, id| shared_id(tree, class, id)),
    }
    .map(|()| properties)
}

#[inline(never)]
fn translate_with_originals(
    tree: &mut Tree<'_>,
    inode: &Inode,
    properties: &mut Properties,
) -> Result {
    let on_disk = boxed(properties.try_clone()?)?;
    properties.renumber(&mut |class, id| shared_id(tree, class, id))?;
    Originals::read(tree.disk, inode)?.map_or(Ok(()), |mut it| it.restore(&on_disk, properties))
}

/// Gives the inode the attributes in a record.
#[inline(never)]
pub(crate) fn set_properties(tree: &mut Tree<'_>, inode: &Inode, wanted: &Properties) -> Result {
    properties::set(tree.disk, inode, &*prepare_to_store(tree, inode, wanted)?)
}

/// Sets only the attributes that differ from `was`. Other changes made since it was read stay.
#[inline(never)]
pub(crate) fn change_properties(
    tree: &mut Tree<'_>,
    inode: &Inode,
    was: &Properties,
    wanted: &Properties,
) -> Result {
    let (was, wanted) = (localised(tree, was)?, prepare_to_store(tree, inode, wanted)?);
    properties::write(tree.disk, inode, &was, &wanted)
}

#[inline(never)]
pub(crate) fn localised(tree: &mut Tree<'_>, properties: &Properties) -> Result<Box<Properties>> {
    let mut local = boxed(properties.try_clone()?)?;
    local.renumber(&mut |class, id| local_id(tree, class, id)).map(|()| local)
}

/// Returns the attributes with this host's ids.
#[inline(never)]
fn prepare_to_store(
    tree: &mut Tree<'_>,
    inode: &Inode,
    shared: &Properties,
) -> Result<Box<Properties>> {
    let (mut local, mut has_alias) = (boxed(shared.try_clone()?)?, false);
    local.renumber(&mut |class, id| {
        let local = local_id(tree, class, id)?;
        has_alias |= tree.replica.bindings.shared(class, local) != Some(id);
        Ok(local)
    })?;
    keep_originals(tree, inode, has_alias.then_some((&local, shared))).map(|()| local)
}

/// Saves the original attributes beside the translated ones, if translating back would lose them.
pub(crate) fn keep_originals(
    tree: &mut Tree<'_>,
    inode: &Inode,
    both: Option<(&Properties, &Properties)>,
) -> Result {
    match (both, tree.replica.bindings.has(Flag::HasOriginals)) {
        (None, false) => Ok(()),
        (None, true) => Originals::remove(tree.disk, inode),
        (Some((local, shared)), _) => {
            tree.replica.bindings.set(Flag::HasOriginals, true);
            tree.save_roster()?;
            Originals::save(tree.disk, inode, local, shared)
        }
    }
}

pub(crate) fn local_owner_locked(tree: &mut Tree<'_>, Owner { uid, gid }: Owner) -> Result<Owner> {
    Ok(Owner { uid: local_id(tree, Class::User, uid)?, gid: local_id(tree, Class::Group, gid)? })
}

/// Binds the ids of a file in a format 1 store to their own numbers, as its peers do.
#[inline(never)]
pub(crate) fn inherit_owners(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    if !tree.replica.bindings.has(Flag::Inheriting) {
        return Ok(());
    }
    properties::read(tree.disk, inode)?.renumber(&mut |class, id| shared_id(tree, class, id))
}

#[inline]
pub(crate) fn shared_id(tree: &mut Tree<'_>, class: Class, local: u32) -> Result<u32> {
    tree.replica.bindings.shared(class, local).map_or_else(|| bind_local(tree, class, local), Ok)
}

#[inline]
pub(crate) fn local_id(tree: &mut Tree<'_>, class: Class, shared: u32) -> Result<u32> {
    let local = tree.replica.bindings.local(class, shared);
    let local = local.map_or_else(|| bind_shared(tree, class, shared), Ok)?;
    // No crash may leave an id on disk that stands for nobody.
    if tree.replica.bindings.is_unsaved() && !is_universal(shared) {
        tree.save_roster()?;
    }
    Ok(local)
}

/// The volume's id for an owner. One that is inherited here goes by its number alone, since the
/// name that another host has given it may be somebody else's here.
pub(crate) fn register(tree: &mut Tree<'_>, class: Class, spelling: &[u8]) -> Result<u32> {
    let (bindings, number) = (&tree.replica.bindings, parse_number(spelling));
    let is_inherited = |id| {
        let binding = bindings.local(class, id).and_then(|it| bindings.of_local(class, it));
        binding.is_some_and(|it| it.inherited && it.shared == id) && number != Some(id)
    };
    let id = tree.roster.owners.id(class, spelling, is_inherited);
    let id = id.ok_or(Error::EOVERFLOW)?;
    if number != Some(id) {
        tree.change_roster(|roster| roster.owners.add(class, id, spelling))?;
    }
    Ok(id)
}

#[inline(never)]
fn bind_local(tree: &mut Tree<'_>, class: Class, local: u32) -> Result<u32> {
    if tree.replica.bindings.has(Flag::Inheriting) {
        tree.replica
            .bindings
            .bind(Binding { inherited: true, ..Binding::new(class, local, local) })?;
        return Ok(local);
    }
    let (spelling, since) = match account_directory(tree.replica).spelling(class, local) {
        Err(Error::EAGAIN) => (provisional_name(tree, local)?, 0),
        found => (found?, u64::MAX),
    };
    let shared = register(tree, class, &spelling)?;
    tree.replica
        .bindings
        .bind(Binding { since, ..Binding::new(class, local, shared) })
        .map(|()| shared)
}

#[inline(never)]
fn provisional_name(tree: &Tree<'_>, local: u32) -> Result<Vec<u8>> {
    let mut name = copy_of(PROVISIONAL)?;
    let rest = Text::of(format_args!("{local}@{}", tree.replica.identity.replica)).whole()?;
    name.extend_from_slice(rest.as_bytes()).map(|()| name)
}

/// Binds one of the volume's ids. If the lookup fails, the owner is missing until the next review.
#[inline(never)]
fn bind_shared(tree: &mut Tree<'_>, class: Class, shared: u32) -> Result<u32> {
    let spelling = tree.roster.owners.spelling(class, shared)?;
    if let Some(Some(local)) =
        bind_to_account(tree, class, shared, &spelling).unless(Error::EAGAIN)?
    {
        return Ok(local);
    }
    let local = tree.replica.bindings.free_placeholder(class, &spelling)?;
    tree.replica.bindings.bind(Binding::new(class, local, shared)).map(|()| local)
}

fn bind_to_account(
    tree: &mut Tree<'_>,
    class: Class,
    shared: u32,
    spelling: &[u8],
) -> Result<Option<u32>> {
    let (names, bindings) = (&tree.roster.owners, &tree.replica.bindings);
    let directory = account_directory(tree.replica);
    let namesake = bindings.find(|it| {
        it.class == class
            && it.stage != Stage::Leaving
            && names.name(class, it.shared) == Some(spelling)
    });
    let account = directory.id(class, spelling)?;
    let holder = account.and_then(|id| bindings.of_local(class, id));
    // The id may still stand for an account that had it before.
    let is_same = |it: &Binding| -> Result<bool> {
        let spelling = it.spelling(&tree.roster)?;
        Ok(it.stage != Stage::Leaving && directory.mapped(class, &spelling)? == Some(it.local))
    };
    let alias = match (account, holder) {
        (Some(id), _) if is_universal(id) => Some(id),
        (Some(id), None) => return bind_account(tree, class, id, shared, spelling).map(Some),
        (Some(id), Some(holder)) if is_same(&holder)? => Some(id),
        _ => namesake.map(|it| it.local),
    };
    alias.iter().try_for_each(|&local| tree.replica.bindings.redirect(class, shared, local))?;
    Ok(alias)
}

/// Binds an account. If several owners map to it, it stands for the one that it is spelt as.
fn bind_account(
    tree: &mut Tree<'_>,
    class: Class,
    local: u32,
    shared: u32,
    name: &[u8],
) -> Result<u32> {
    if *account_directory(tree.replica).spelling(class, local)? == *name {
        return tree.replica.bindings.bind(Binding::new(class, local, shared)).map(|()| local);
    }
    bind_local(tree, class, local)?;
    tree.replica.bindings.redirect(class, shared, local).map(|()| local)
}
