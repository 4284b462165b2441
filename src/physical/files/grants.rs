// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes to the roster that are made on this host.

use crate::base::error::{Error, Result};
use crate::model::ids::{Dot, HostId, HostKey};
use crate::model::roster::{Access, Grant, Member, Roster};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

pub fn merge_roster(replica: &Replica, other: &Roster) -> Result {
    replica.lock()?.change_roster(|roster| roster.merge(other))
}

pub fn share_with(replica: &Replica, host: HostId, access: Access) -> Result {
    grant(replica, host, access, false)
}

/// Sets a host's access to the volume. With `root`, the host's root is not squashed.
pub fn grant(replica: &Replica, host: HostId, access: Access, root: bool) -> Result {
    amend_roster(replica, |roster, stamp| roster.grant(Grant { host, access, root, stamp }))
}

/// Ignores a replica for good.
pub fn forget_replica(replica: &Replica, member: Member) -> Result {
    amend_roster(replica, |roster, _| roster.enrol(Member { forgotten: true, ..member }))
}

/// Follows a host from the key `old` to `new`. Any replica passes the grant on, so that it can
/// hear from `new`; only a writer ends `old`, and not while that is its own key.
pub fn follow_key(replica: &Replica, old: &HostKey, new: HostKey) -> Result {
    let mut tree = replica.lock()?;
    tree.change_roster(|roster| roster.inherit(old, new))?;
    tree.save_roster()?;
    drop(tree);
    match replica.is_first_class() && *old != replica.host.key {
        true => amend_roster(replica, |roster, stamp| roster.supersede(old, &new, stamp)),
        false => replica.store.journal.commit(),
    }
}

/// Takes a peer's word that the volume has forgotten this replica.
pub fn learn_forgotten(replica: &Replica) {
    let member = Member { forgotten: true, ..replica.member() };
    let _ = replica.lock().and_then(|mut tree| tree.change_roster(|roster| roster.enrol(member)));
}

/// Changes the roster for good, under a stamp that is later than any in it.
pub(crate) fn amend_roster(
    replica: &Replica,
    change: impl FnOnce(&mut Roster, Dot) -> Result<bool>,
) -> Result {
    let mut tree = replica.lock()?;
    replica.check_first_class()?;
    let now = tree.tick();
    tree.change_roster(|roster| change(roster, roster.next_stamp(now)))?;
    tree.save_roster()?;
    tree.replica.news.note_local();
    tree.announce();
    replica.store.journal.commit()
}

/// Adds the replica that sent a request to the roster.
pub(crate) fn enrol_asker(tree: &mut Tree<'_>, asker: Member) -> Result {
    let known = match tree.roster.member(asker.replica) {
        _ if asker.replica == tree.replica.identity.replica => return Err(Error::EEXIST),
        Some(known) if known.host.key != asker.host.key => return Err(Error::EACCES),
        Some(known) if known.forgotten => return Err(Error::EIDRM),
        Some(known) if known.skeletal || !asker.skeletal => return Ok(()),
        Some(known) => *known,
        None => tree.roster.newcomer(asker.replica, asker.host)?,
    };
    tree.change_roster(|roster| roster.enrol(Member { skeletal: asker.skeletal, ..known }))
}
