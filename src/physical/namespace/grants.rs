// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes to the roster that are made on this host.

use super::replica::Replica;
use crate::base::error::Result;
use crate::model::ids::{Dot, HostId, HostKey};
use crate::model::roster::{Access, Grant, Member, Roster};

impl Replica {
    pub fn merge_roster(&self, other: &Roster) -> Result {
        self.lock()?.change_roster(|roster| roster.merge(other))
    }

    pub fn share(&self, host: HostId, access: Access) -> Result {
        self.grant(host, access, false)
    }

    /// With `root`, the host's root is not squashed.
    pub fn grant(&self, host: HostId, access: Access, root: bool) -> Result {
        self.decree(|roster, stamp| roster.grant(Grant { host, access, root, stamp }))
    }

    /// Ignores a replica for good.
    pub fn forget(&self, member: Member) -> Result {
        self.decree(|roster, _| roster.enrol(Member { forgotten: true, ..member }))
    }

    /// Follows a host from the key `old` to `new`. Any replica passes the grant on, so that it can
    /// hear from `new`; only a writer ends `old`, and not while that is its own key.
    pub fn succeed(&self, old: &HostKey, new: HostKey) -> Result {
        let mut tree = self.lock()?;
        tree.change_roster(|roster| roster.inherit(old, new))?;
        tree.save_roster()?;
        drop(tree);
        match self.is_first_class() && *old != self.host.key {
            true => self.decree(|roster, stamp| roster.supersede(old, &new, stamp)),
            false => self.store.journal.commit(),
        }
    }

    /// Takes a peer's word that the volume has forgotten this replica.
    pub fn learn_forgotten(&self) {
        let member = Member { forgotten: true, ..self.member() };
        let _ = self.lock().and_then(|mut tree| tree.change_roster(|roster| roster.enrol(member)));
    }

    /// Changes the roster for good, under a stamp that is later than any in it.
    pub(crate) fn decree(&self, change: impl FnOnce(&mut Roster, Dot) -> Result<bool>) -> Result {
        let mut tree = self.lock()?;
        self.check_first_class()?;
        let now = tree.tick();
        tree.change_roster(|roster| change(roster, roster.next_stamp(now)))?;
        tree.save_roster()?;
        tree.replica.news.note_local();
        tree.announce();
        self.store.journal.commit()
    }
}
