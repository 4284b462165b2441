// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows changes of the host's accounts and maps. A file stays its owner's, whatever number that
//! owner comes to have here.

use crate::api::layer::Happening;
use crate::base::codec::encode;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, XattrMode, ACCESS_ACL};
use crate::model::ids::FileId;
use crate::model::owners::{has_owners, is_universal, parse_number, renumber_xattr, Class};
use crate::physical::disk::object::Object;
use crate::physical::disk::properties::{self, differ_visibly};
use crate::physical::disk::walk::Walk;
use crate::physical::history::label::{Label, LABEL_XATTR};
use crate::physical::membership::bindings::{Binding, Flag, Stage};
use crate::physical::namespace::keeping::EARLIER_GATE_XATTR;
use crate::physical::namespace::owners::PROVISIONAL;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// Accounts that swap their numbers take two rounds, by way of a placeholder.
const ROUNDS: usize = 3;

/// What the host's accounts now say of a binding.
struct Finding {
    binding: Binding,
    spelling: Vec<u8>,
    /// The id that its owner has.
    account: Option<u32>,
    /// Whose its id is, unless that is a placeholder.
    holder: Option<Vec<u8>>,
}

/// Which of the ids that have got new owners take one file along. Others' files stay their owners'.
#[derive(Clone, Copy)]
struct Renaming<'a> {
    unsettled: &'a [Binding],
    /// As [`Tree::owner_set_here`].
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

impl Replica {
    #[inline(never)]
    pub fn review_owners(&self) -> Result {
        for _ in 0..ROUNDS {
            let findings = self.look_up_owners()?;
            self.repair(&mut self.publication.lock())?;
            let mut tree = self.lock_sound()?;
            findings.iter().try_for_each(|finding| tree.follow_account(finding, &findings))?;
            tree.review_aliases()?;
            let outcome = tree.sweep();
            tree.announce();
            drop(tree);
            self.deliver_notices();
            if !outcome? {
                break;
            }
        }
        Ok(())
    }

    /// It holds no lock while it asks, since a directory service can be slow.
    #[inline(never)]
    fn look_up_owners(&self) -> Result<Vec<Finding>> {
        let (directory, mut findings) = (self.directory(), Vec::new());
        let bindings = self.bindings.all()?;
        for binding in bindings.into_iter().filter(|it| it.stage != Stage::Leaving) {
            let (class, spelling) = (binding.class, binding.spelling(&self.membership.roster())?);
            let account = match binding.inherited || parse_number(&spelling) == Some(binding.local)
            {
                true => directory.mapped(class, &spelling)?,
                false => directory.id(class, &spelling)?,
            };
            let holder =
                (!binding.is_placeholder()).then(|| directory.spelling(class, binding.local));
            findings.push(Finding { binding, spelling, account, holder: holder.transpose()? })?;
        }
        Ok(findings)
    }
}

impl Tree<'_> {
    #[inline(never)]
    fn follow_account(&mut self, finding: &Finding, all: &[Finding]) -> Result {
        let Finding { binding, spelling, account, holder } = finding;
        let Binding { class, local, shared, .. } = *binding;
        let now = self.replica.bindings.of_local(class, local);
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
                Some(name) => self.rename_owner(binding, name, 0),
                None => self.set_since(binding, u64::MAX),
            },
            Some(id) if is_settled(id) => self.replica.bindings.redirect(class, shared, id),
            Some(id) if self.replica.bindings.of_local(class, id).is_none() => {
                self.replica.bindings.bind(Binding { local: id, since: u64::MAX, ..*binding })
            }
            _ if binding.is_placeholder() => Ok(()),
            // Its directory may only be out of reach, so the files stay as they are. But those that
            // are made from now on must be somebody's who has just been given the number.
            None => match other {
                Some(name) => self.rename_owner(binding, name, binding.since),
                None => self
                    .set_since(binding, binding.since.min(self.replica.clock().now().counter + 1)),
            },
            Some(_) => {
                let local = self.replica.bindings.free_placeholder(class, spelling)?;
                self.replica.bindings.bind(Binding { local, since: u64::MAX, ..*binding })
            }
        }
    }

    fn set_since(&mut self, binding: &Binding, since: u64) -> Result {
        match since == binding.since {
            true => Ok(()),
            false => self.replica.bindings.bind(Binding { since, ..*binding }),
        }
    }

    /// The id has got a name, or another one.
    fn rename_owner(&mut self, binding: &Binding, name: &[u8], since: u64) -> Result {
        let Binding { class, local, shared, inherited, .. } = *binding;
        if !inherited {
            let renamed = Binding::new(class, local, self.register(class, name)?);
            return self.replica.bindings.bind(Binding {
                stage: Stage::Renamed,
                former: shared,
                since,
                ..renamed
            });
        }
        // Hosts that join from now on go by the name.
        match self.replica.is_read_only() || self.roster.owners.name(class, shared).is_some() {
            true => Ok(()),
            false => self.change_roster(|roster| roster.owners.add(class, shared, name)),
        }
    }

    /// Notes whether an owner that is stored as another should be stored otherwise by now.
    #[inline(never)]
    fn review_aliases(&mut self) -> Result {
        let bindings = &self.replica.bindings;
        let mut is_stale = bindings.has(Flag::HasStaleAliases)
            || bindings.find(|it| it.stage != Stage::Current).is_some();
        for (class, shared, local) in bindings.aliases()?.into_iter() {
            // It is saved as stale until it is known not to be. A sweep binds those that files have.
            bindings.set(Flag::HasStaleAliases, true);
            bindings.forget_alias(class, shared);
            is_stale = is_stale || self.local_id(class, shared)? != local;
        }
        bindings.set(Flag::HasStaleAliases, is_stale);
        self.save_roster()
    }

    /// Brings every file in line with the bindings, and returns whether there was anything to do.
    /// One hold of the lock covers it, so that no file moves out of its way.
    #[inline(never)]
    fn sweep(&mut self) -> Result<bool> {
        let mut unsettled = self.replica.bindings.all()?;
        unsettled.retain(|it| it.stage != Stage::Current);
        if unsettled.is_empty() && !self.replica.bindings.has(Flag::HasStaleAliases) {
            return Ok(false);
        }
        let (mut outcome, history) = (Ok(()), self.replica.history.directory()?);
        for top in [&self.store.root, &self.store.pending_deletions].into_iter().chain(&history) {
            let (mut walk, in_tree) = (Walk::from(top), top.handle() == self.store.root.handle());
            while let Some(inode) = walk.next(self.store)? {
                // One file that cannot be changed holds up no other.
                outcome = outcome.and(self.owner_set_here(&inode, in_tree).and_then(|set_at| {
                    let renaming = Renaming { unsettled: &unsettled, set_at };
                    self.reown(&inode, renaming).and(self.reown_label(&inode, renaming))
                }));
            }
        }
        self.replica.invalidate();
        outcome?;
        unsettled.iter().for_each(|&binding| self.replica.bindings.settle(binding));
        self.replica.bindings.set(Flag::HasStaleAliases, false);
        self.save_roster().map(|()| true)
    }

    /// The counter at which a user of this host gave the file its owner, if one did.
    #[inline(never)]
    fn owner_set_here(&mut self, inode: &Inode, in_tree: bool) -> Result<Option<u64>> {
        let Some(Object { mark, .. }) = self.load(inode)? else {
            // In the tree it is brand new, and elsewhere it is a kept copy of any age.
            return Ok(Some(if in_tree { u64::MAX } else { 0 }));
        };
        let dot = mark.stamps.owner.max(mark.id.0);
        // The root has no maker.
        let is_own = dot == FileId::ROOT.0
            || self.roster.host_of(dot.writer) == Some(self.replica.host.name);
        Ok((is_own && !self.replica.is_read_only()).then_some(dot.counter))
    }

    #[inline(never)]
    fn reown(&mut self, inode: &Inode, renaming: Renaming<'_>) -> Result {
        let (mut shared, mut is_renamed, mut has_alias) =
            (boxed(self.properties(inode)?)?, false, false);
        shared.renumber(&mut |class, id| {
            let owner = renaming.apply(class, id);
            let local = self.local_id(class, owner)?;
            let settled =
                self.replica.bindings.of_local(class, local).map_or(local, |it| it.shared);
            (is_renamed, has_alias) = (is_renamed || owner != id, has_alias || settled != owner);
            Ok(owner)
        })?;
        let mut wanted = self.localised(&shared)?;
        let differs =
            differ_visibly(Kind::Directory, &properties::read(self.disk, inode)?, &wanted);
        let mut object = self.marked(inode)?.filter(|_| is_renamed || differs);
        object.iter_mut().try_for_each(|object| self.own_inode(object))?;
        let inode = object.as_ref().map_or(inode, |it| &it.inode);
        self.keep_originals(inode, has_alias.then_some((&wanted, &shared)))?;
        let now = properties::read(self.disk, inode)?;
        wanted.modified = now.modified;
        properties::write(self.disk, inode, &now, &wanted)?;

        let Some(mut object) = object else { return Ok(()) };
        self.notice_all(Happening::Altered, &object);
        if !is_renamed {
            return object.save_outline(self.store);
        }
        self.stamp_access(&mut object)?;
        let dot = object.mark.stamps.permissions;
        for xattr in wanted.xattrs.iter().filter(|it| has_owners(&it.name)) {
            object.mark.stamps.stamp_xattr(&xattr.name, dot)?;
        }
        self.replica.news.note_local();
        self.commit(&mut object)
    }

    /// Who may read a kept version is recorded apart from its inode's attributes.
    #[inline(never)]
    fn reown_label(&mut self, inode: &Inode, renaming: Renaming<'_>) -> Result {
        if self.disk.xattr(inode, EARLIER_GATE_XATTR).unless(Error::ENODATA)?.is_some() {
            self.disk.remove_xattr(inode, EARLIER_GATE_XATTR)?;
        }
        let Some(mut label) = Label::read(self.disk, inode)? else { return Ok(()) };
        let mut renumber = |class, id| {
            let owner = renaming.apply(class, self.shared_id(class, id)?);
            self.local_id(class, owner)
        };
        for gate in label.way.iter_mut().chain([&mut label.gate]) {
            gate.owner.uid = renumber(Class::User, gate.owner.uid)?;
            gate.owner.gid = renumber(Class::Group, gate.owner.gid)?;
            gate.acl.iter_mut().try_for_each(|it| renumber_xattr(ACCESS_ACL, it, &mut renumber))?;
        }
        self.disk.set_xattr(inode, LABEL_XATTR, &encode(&label)?, XattrMode::Any)
    }
}
