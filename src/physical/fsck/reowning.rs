// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows changes of the host's accounts and maps. A file stays its owner's, whatever number that
//! owner comes to have here.

use crate::api::layer::FileEvent;
use crate::base::codec::encode;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, XattrMode, ACCESS_ACL};
use crate::model::ids::FileId;
use crate::model::owners::{has_owners, is_universal, parse_number, renumber_xattr, Class};
use crate::physical::disk::object::Object;
use crate::physical::disk::properties::{self, differ_visibly};
use crate::physical::disk::walk::Walk;
use crate::physical::files::keeping::EARLIER_ACCESS_XATTR;
use crate::physical::files::outside;
use crate::physical::history::label::{Label, LABEL_XATTR};
use crate::physical::membership::bindings::{Binding, Flag, Stage};
use crate::physical::merge::access;
use crate::physical::namespace::notices;
use crate::physical::namespace::owners::{self, PROVISIONAL};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::recovery::replay;

/// Accounts that swap their numbers take two rounds, by way of a placeholder.
const ROUNDS: usize = 3;

/// What the host's accounts now say of a binding.
struct Finding {
    binding: Binding,
    spelling: Vec<u8>,
    /// The id that the binding's owner now has.
    account: Option<u32>,
    /// The owner that now has the binding's id, unless that id is a placeholder.
    holder: Option<Vec<u8>>,
}

/// Decides whether one file goes to the new owner of an id, or stays with the former one.
#[derive(Clone, Copy)]
struct Renaming<'a> {
    unsettled: &'a [Binding],
    /// From [`owner_set_here`].
    set_at: Option<u64>,
}

impl Renaming<'_> {
    fn apply(self, class: Class, shared: u32) -> u32 {
        let takes = |it: &&Binding| {
            (it.stage, it.class, it.former) == (Stage::Renamed, class, shared)
                && self.set_at >= Some(it.since)
        };
        self.unsettled.iter().find(takes).map_or(shared, |it| it.shared)
    }
}

#[inline(never)]
pub fn review_owners(replica: &Replica) -> Result {
    for _ in 0..ROUNDS {
        let findings = look_up_owners(replica)?;
        replay::repair(replica, &mut replica.publication.lock())?;
        let mut tree = replica.lock_sound()?;
        findings.iter().try_for_each(|finding| follow_account(&mut tree, finding, &findings))?;
        review_aliases(&mut tree)?;
        let outcome = sweep(&mut tree);
        tree.announce();
        drop(tree);
        replica.deliver_notices();
        if !outcome? {
            break;
        }
    }
    Ok(())
}

/// Looks up each binding's account. It holds no lock meanwhile: a directory service can be slow.
#[inline(never)]
fn look_up_owners(replica: &Replica) -> Result<Vec<Finding>> {
    let (directory, mut findings) = (owners::account_directory(replica), Vec::new());
    let bindings = replica.bindings.all()?;
    for binding in bindings.into_iter().filter(|it| it.stage != Stage::Leaving) {
        let (class, spelling) = (binding.class, binding.spelling(&replica.membership.roster())?);
        let account = match binding.inherited || parse_number(&spelling) == Some(binding.local) {
            true => directory.mapped(class, &spelling)?,
            false => directory.id(class, &spelling)?,
        };
        let holder = (!binding.is_placeholder()).then(|| directory.spelling(class, binding.local));
        findings.push(Finding { binding, spelling, account, holder: holder.transpose()? })?;
    }
    Ok(findings)
}

#[inline(never)]
fn follow_account(tree: &mut Tree<'_>, finding: &Finding, all: &[Finding]) -> Result {
    let Finding { binding, spelling, account, holder } = finding;
    let Binding { class, local, shared, .. } = *binding;
    let now = tree.replica.bindings.of_local(class, local);
    if now.is_none_or(|it| it.shared != shared || it.stage != Stage::Current) {
        return Ok(());
    }
    let is_settled = |id| {
        let is_its = |it: &&Finding| (it.binding.class, it.binding.local) == (class, id);
        is_universal(id) || all.iter().find(is_its).is_some_and(|it| it.account == Some(id))
    };
    let is_provisional = spelling.starts_with(PROVISIONAL);
    let is_other =
        |it: &&[u8]| **it != **spelling && (is_provisional || parse_number(it) != Some(local));
    let other = holder.as_deref().filter(is_other);
    match *account {
        Some(id) if id == local => match other {
            Some(name) => rename_owner(tree, binding, name, 0),
            None => set_since(tree, binding, u64::MAX),
        },
        Some(id) if is_settled(id) => tree.replica.bindings.redirect(class, shared, id),
        Some(id) if tree.replica.bindings.of_local(class, id).is_none() => {
            tree.replica.bindings.bind(Binding { local: id, since: u64::MAX, ..*binding })
        }
        _ if binding.is_placeholder() => Ok(()),
        // The directory service may only be unreachable, so the files stay as they are. But files
        // made from now on must belong to whoever has just been given the number.
        None => match other {
            Some(name) => rename_owner(tree, binding, name, binding.since),
            None => {
                set_since(tree, binding, binding.since.min(tree.replica.clock().now().counter + 1))
            }
        },
        Some(_) => {
            let local = tree.replica.bindings.free_placeholder(class, spelling)?;
            tree.replica.bindings.bind(Binding { local, since: u64::MAX, ..*binding })
        }
    }
}

fn set_since(tree: &mut Tree<'_>, binding: &Binding, since: u64) -> Result {
    match since == binding.since {
        true => Ok(()),
        false => tree.replica.bindings.bind(Binding { since, ..*binding }),
    }
}

/// Rebinds an id that has got a name, or a different name.
fn rename_owner(tree: &mut Tree<'_>, binding: &Binding, name: &[u8], since: u64) -> Result {
    let Binding { class, local, shared, inherited, .. } = *binding;
    if !inherited {
        let renamed = Binding::new(class, local, owners::register(tree, class, name)?);
        return tree.replica.bindings.bind(Binding {
            stage: Stage::Renamed,
            former: shared,
            since,
            ..renamed
        });
    }
    // Hosts that join from now on go by the name.
    match tree.replica.is_read_only() || tree.roster.owners.name(class, shared).is_some() {
        true => Ok(()),
        false => tree.change_roster(|roster| roster.owners.add(class, shared, name)),
    }
}

/// Notes whether an owner that shares another's id on disk now needs a different id.
#[inline(never)]
fn review_aliases(tree: &mut Tree<'_>) -> Result {
    let bindings = &tree.replica.bindings;
    let mut is_stale = bindings.has(Flag::HasStaleAliases)
        || bindings.find(|it| it.stage != Stage::Current).is_some();
    for (class, shared, local) in bindings.aliases()?.into_iter() {
        // It is saved as stale until it is known not to be. A sweep binds those that files have.
        bindings.set(Flag::HasStaleAliases, true);
        bindings.forget_alias(class, shared);
        is_stale = is_stale || owners::local_id(tree, class, shared)? != local;
    }
    bindings.set(Flag::HasStaleAliases, is_stale);
    tree.save_roster()
}

/// Brings every file in line with the bindings, and returns whether there was anything to do. One
/// hold of the lock covers it, so that it misses no file that is moved.
#[inline(never)]
fn sweep(tree: &mut Tree<'_>) -> Result<bool> {
    let mut unsettled = tree.replica.bindings.all()?;
    unsettled.retain(|it| it.stage != Stage::Current);
    if unsettled.is_empty() && !tree.replica.bindings.has(Flag::HasStaleAliases) {
        return Ok(false);
    }
    let (mut outcome, history) = (Ok(()), tree.replica.history.directory()?);
    for top in [&tree.store.root, &tree.store.pending_deletions].into_iter().chain(&history) {
        let (mut walk, in_tree) = (Walk::from(top), top.handle() == tree.store.root.handle());
        while let Some(inode) = walk.next(tree.store)? {
            // One file that cannot be changed holds up no other.
            outcome = outcome.and(owner_set_here(tree, &inode, in_tree).and_then(|set_at| {
                let renaming = Renaming { unsettled: &unsettled, set_at };
                reown(tree, &inode, renaming).and(reown_label(tree, &inode, renaming))
            }));
        }
    }
    tree.replica.invalidate();
    outcome?;
    unsettled.iter().for_each(|&binding| tree.replica.bindings.settle(binding));
    tree.replica.bindings.set(Flag::HasStaleAliases, false);
    tree.save_roster().map(|()| true)
}

/// The counter at which a user of this host gave the file its owner, if one did.
#[inline(never)]
fn owner_set_here(tree: &mut Tree<'_>, inode: &Inode, in_tree: bool) -> Result<Option<u64>> {
    let Some(mark) = tree.load(inode)?.map(Object::into_mark) else {
        // In the tree it is brand new, and elsewhere it is a kept copy of any age.
        return Ok(Some(if in_tree { u64::MAX } else { 0 }));
    };
    let dot = mark.stamps.owner.max(mark.id.0);
    // The root has no maker.
    let is_own =
        dot == FileId::ROOT.0 || tree.roster.host_of(dot.writer) == Some(tree.replica.host.name);
    Ok((is_own && !tree.replica.is_read_only()).then_some(dot.counter))
}

#[inline(never)]
fn reown(tree: &mut Tree<'_>, inode: &Inode, renaming: Renaming<'_>) -> Result {
    let (mut shared, mut is_renamed, mut has_alias) =
        (boxed(owners::shared_properties(tree, inode)?)?, false, false);
    shared.renumber(&mut |class, id| {
        let owner = renaming.apply(class, id);
        let local = owners::local_id(tree, class, owner)?;
        let settled = tree.replica.bindings.of_local(class, local).map_or(local, |it| it.shared);
        (is_renamed, has_alias) = (is_renamed || owner != id, has_alias || settled != owner);
        Ok(owner)
    })?;
    let mut wanted = owners::localised(tree, &shared)?;
    let differs = differ_visibly(Kind::Directory, &properties::read(tree.disk, inode)?, &wanted);
    let mut object = tree.marked(inode)?.filter(|_| is_renamed || differs);
    object.iter_mut().try_for_each(|object| outside::own_inode(tree, object))?;
    let inode = object.as_ref().map_or(inode, |it| &it.inode);
    owners::keep_originals(tree, inode, has_alias.then_some((&wanted, &shared)))?;
    let now = properties::read(tree.disk, inode)?;
    wanted.modified = now.modified;
    properties::write(tree.disk, inode, &now, &wanted)?;

    let Some(mut object) = object else { return Ok(()) };
    notices::notice_all(tree, FileEvent::Altered, &object);
    if !is_renamed {
        return object.save_fingerprint(tree.store);
    }
    access::stamp_access(tree, &mut object)?;
    let dot = object.mark.stamps.permissions;
    for xattr in wanted.xattrs.iter().filter(|it| has_owners(&it.name)) {
        object.mark.stamps.stamp_xattr(&xattr.name, dot)?;
    }
    tree.replica.news.note_local();
    tree.commit(&mut object)
}

/// Updates a kept version's label, which records who may read it apart from the inode.
#[inline(never)]
fn reown_label(tree: &mut Tree<'_>, inode: &Inode, renaming: Renaming<'_>) -> Result {
    if tree.disk.xattr(inode, EARLIER_ACCESS_XATTR).unless(Error::ENODATA)?.is_some() {
        tree.disk.remove_xattr(inode, EARLIER_ACCESS_XATTR)?;
    }
    let Some(mut label) = Label::read(tree.disk, inode)? else { return Ok(()) };
    let mut renumber = |class, id| {
        let owner = renaming.apply(class, owners::shared_id(tree, class, id)?);
        owners::local_id(tree, class, owner)
    };
    for rules in label.way.iter_mut().chain([&mut label.rules]) {
        rules.owner.uid = renumber(Class::User, rules.owner.uid)?;
        rules.owner.gid = renumber(Class::Group, rules.owner.gid)?;
        rules.acl.iter_mut().try_for_each(|it| renumber_xattr(ACCESS_ACL, it, &mut renumber))?;
    }
    tree.disk.set_xattr(inode, LABEL_XATTR, &encode(&label)?, XattrMode::Any)
}
