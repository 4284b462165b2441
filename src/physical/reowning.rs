// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows changes of the host's accounts and maps. A file stays its owner's, whatever number that
//! owner comes to have here.

use super::bindings::{Binding, Stage};
use super::keeping::EARLIER_GATE_XATTR;
use super::kept::{Label, LABEL_XATTR};
use super::properties;
use super::replica::Replica;
use super::tree::Tree;
use super::walk::Walk;
use crate::codec::{encode, TryClone};
use crate::error::{Error, Result, Unless};
use crate::layer::Happening;
use crate::platform::{DiskOps, Inode, Vec};
use crate::posix::{XattrMode, ACCESS_ACL};
use crate::replication::owners::{has_owners, is_universal, parse_number, renumber_xattr, Class};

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

impl Replica {
    #[inline(never)]
    pub fn review_owners(&self) -> Result {
        for _ in 0..ROUNDS {
            let findings = self.look_up_owners()?;
            let mut tree = self.lock()?;
            tree.mend()?;
            findings.iter().try_for_each(|finding| tree.follow_account(finding, &findings))?;
            tree.state.bindings.forget_aliases()?;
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
        let bindings = self.lock()?.state.bindings.all()?;
        for binding in bindings.into_iter().filter(|it| it.stage != Stage::Leaving) {
            let (class, spelling) = (binding.class, self.lock()?.spelling_of(&binding)?);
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
        let now = self.state.bindings.of_local(class, local);
        if now.is_none_or(|it| it.shared != shared || it.stage == Stage::Leaving) {
            return Ok(());
        }
        let is_settled = |id| {
            let is_its = |it: &&Finding| (it.binding.class, it.binding.local) == (class, id);
            is_universal(id) || all.iter().find(is_its).is_some_and(|it| it.account == Some(id))
        };
        let other =
            holder.as_deref().filter(|it| **it != **spelling && parse_number(it) != Some(local));
        match *account {
            Some(id) if id == local => other.map_or(Ok(()), |it| self.rename_owner(binding, it)),
            Some(id) if is_settled(id) => {
                self.state.roster_saved = false;
                self.state.bindings.redirect(class, shared, id)
            }
            Some(id) if self.state.bindings.of_local(class, id).is_none() => {
                self.bind(Binding { local: id, ..*binding })
            }
            _ if binding.is_placeholder() => Ok(()),
            // An account that is gone, or whose directory is out of reach, leaves its files closed.
            None if other.is_none() => Ok(()),
            _ => {
                let local = self.state.bindings.free_placeholder(class, spelling)?;
                self.bind(Binding { local, ..*binding })
            }
        }
    }

    /// The id has got a name, or a map has given it another.
    fn rename_owner(&mut self, binding: &Binding, name: &[u8]) -> Result {
        let Binding { class, local, shared, inherited, .. } = *binding;
        if !inherited {
            let shared = self.register(class, name)?;
            return self
                .bind(Binding { stage: Stage::Renamed, ..Binding::new(class, local, shared) });
        }
        // Hosts that join from now on go by the name.
        match self.replica.is_read_only() || self.state.roster.owners.name(class, shared).is_some()
        {
            true => Ok(()),
            false => self.change_roster(|roster| roster.owners.add(class, shared, name)),
        }
    }

    /// Brings every file in line with the bindings, and returns whether there was anything to do.
    /// One hold of the lock covers it, so that no file moves out of its way.
    #[inline(never)]
    fn sweep(&mut self) -> Result<bool> {
        let mut unsettled = self.state.bindings.all()?;
        unsettled.retain(|it| it.stage != Stage::Current);
        if unsettled.is_empty() {
            return Ok(false);
        }
        self.save_roster()?;
        let (mut outcome, shelf) = (Ok(()), self.state.shelf.as_ref().map(|it| it.dir.clone()));
        for top in [&self.store.root, &self.store.limbo].into_iter().chain(&shelf) {
            let mut walk = Walk::from(top);
            while let Some(inode) = walk.next(self.store)? {
                // One file that cannot be changed holds up no other.
                outcome = outcome.and(self.reown(&inode)).and(self.reown_label(&inode));
            }
        }
        self.replica.invalidate();
        outcome?;
        unsettled.iter().for_each(|&binding| self.state.bindings.settle(binding));
        self.state.roster_saved = false;
        self.save_roster().map(|()| true)
    }

    fn stage_of(&self, class: Class, id: u32) -> Stage {
        self.state.bindings.of_local(class, id).map_or(Stage::Current, |it| it.stage)
    }

    fn successor_id(&self, class: Class, id: u32) -> u32 {
        let bindings = &self.state.bindings;
        bindings.shared(class, id).and_then(|it| bindings.local(class, it)).unwrap_or(id)
    }

    #[inline(never)]
    fn reown(&mut self, inode: &Inode) -> Result {
        let now = properties::read(self.disk, inode)?;
        let (mut wanted, mut is_renamed) = (now.try_clone()?, false);
        wanted.renumber(&mut |class, id| {
            is_renamed |= self.stage_of(class, id) == Stage::Renamed;
            Ok(self.successor_id(class, id))
        })?;
        let Some(mut object) = self.marked(inode)?.filter(|_| is_renamed || wanted != now) else {
            properties::write(self.disk, inode, &now, &wanted)?;
            return Ok(());
        };
        self.own_inode(&mut object)?;
        properties::write(self.disk, &object.inode, &now, &wanted)?;
        self.notice_all(Happening::Altered, &object);
        if !is_renamed || self.replica.is_read_only() {
            return object.save_outline(self.store);
        }
        self.stamp_access(&mut object)?;
        let dot = object.mark.stamps.permissions;
        for xattr in wanted.xattrs.iter().filter(|it| has_owners(&it.name)) {
            object.mark.stamps.stamp_xattr(&xattr.name, dot)?;
        }
        self.state.local_news = true;
        self.commit(&mut object)
    }

    /// Who may read a kept version is recorded apart from its inode's attributes.
    #[inline(never)]
    fn reown_label(&mut self, inode: &Inode) -> Result {
        if self.disk.xattr(inode, EARLIER_GATE_XATTR).unless(Error::ENODATA)?.is_some() {
            self.disk.remove_xattr(inode, EARLIER_GATE_XATTR)?;
        }
        let Some(mut label) = Label::read(self.disk, inode)? else { return Ok(()) };
        let mut renumber = |class, id| Ok(self.successor_id(class, id));
        for gate in label.way.iter_mut().chain([&mut label.gate]) {
            gate.owner.uid = renumber(Class::User, gate.owner.uid)?;
            gate.owner.gid = renumber(Class::Group, gate.owner.gid)?;
            gate.acl.iter_mut().try_for_each(|it| renumber_xattr(ACCESS_ACL, it, &mut renumber))?;
        }
        self.disk.set_xattr(inode, LABEL_XATTR, &encode(&label)?, XattrMode::Any)
    }
}
