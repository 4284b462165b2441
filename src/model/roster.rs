// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What replicates about the volume itself: its replicas, who may use it, and its writers.

use super::ids::{Dot, HostId, HostKey, Label, ReplicaId, VolumeId, WriterId};
use super::owners::OwnerNames;
use super::pattern::Patterns;
use super::version::Lineage;
use crate::base::codec::{checksum, coded_enum, coded_struct, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::Vec;
use core::cmp::Reverse;

/// The most replicas that a volume may ever have had, and the most hosts it may be shared with.
pub const MAX_MEMBERS: usize = 4096;
/// The most replicas that one host may ever have enrolled.
pub const MAX_MEMBERS_OF_HOST: usize = 64;
/// The most writers that are taken from peers. A roster must fit in a frame, and be read again.
pub const MAX_WRITERS: usize = 1 << 17;
/// In a volume with more hosts or replicas than this, only writers are told of them all.
pub const MAX_UNABRIDGED: usize = 32;
/// The highest counter of a grant's or a pattern's stamp. Only a lying peer reaches it.
pub const LAST_STAMP: u64 = Dot::MAX_COUNTER / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub replica: ReplicaId,
    pub host: HostId,
    /// The papers' ignore mask. It is never unset.
    pub forgotten: bool,
    /// It may have names without their contents. This is never unset either.
    pub skeletal: bool,
}
coded_struct!(Member { replica, host, forgotten, skeletal });

impl Member {
    pub fn new(replica: ReplicaId, host: HostId) -> Member {
        Member { replica, host, forgotten: false, skeletal: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    ReadOnly,
    /// It may write, but its replica's changes count only once a writer has adopted them.
    SecondClass,
    ReadWrite,
}
coded_enum!(Access { None = 0, ReadOnly = 1, ReadWrite = 2, SecondClass = 3 });

impl Access {
    pub fn word(self) -> &'static str {
        match self {
            Access::None => "none",
            Access::ReadOnly => "ro",
            Access::SecondClass => "second-class",
            Access::ReadWrite => "rw",
        }
    }

    /// Whether a replica with this access reads the log of one with the access `source`.
    pub fn pulls_from(self, source: Access) -> bool {
        source == Access::ReadWrite || (source, self) == (Access::SecondClass, Access::ReadWrite)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub host: HostId,
    pub access: Access,
    /// Root on that host is root in its remote mounts too, and not squashed.
    pub root: bool,
    /// The later grant to a host wins.
    pub stamp: Dot,
}
coded_struct!(Grant { host, access, root, stamp });

impl Grant {
    /// Orders grants. No stamp is later than [`LAST_STAMP`], so there the narrower grant wins.
    fn rank(&self) -> impl Ord {
        let narrowness = Reverse((self.access, self.root));
        let Dot { counter, writer } = self.stamp;
        (counter, (counter == LAST_STAMP).then_some(narrowness), writer)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Roster {
    pub volume: VolumeId,
    pub name: Label,
    /// In order of replica id, which is the order of the ring.
    members: Vec<Member>,
    /// In order of key.
    grants: Vec<Grant>,
    pub lineage: Lineage,
    pub ignored: Patterns,
    /// The hosts that have had grants on different terms, in order. A replica with an abridged
    /// roster may hold an earlier one.
    regranted: Vec<HostKey>,
    pub owners: OwnerNames,
}
coded_struct!(Roster { volume, name, members, grants, lineage, ignored, regranted, owners });

impl Roster {
    pub fn new(volume: VolumeId, name: Label) -> Roster {
        Roster {
            volume,
            name,
            members: Vec::new(),
            grants: Vec::new(),
            lineage: Lineage::default(),
            ignored: Patterns::default(),
            regranted: Vec::new(),
            owners: OwnerNames::default(),
        }
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The replicas that are not forgotten.
    pub fn active(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| !member.forgotten)
    }

    pub fn member(&self, replica: ReplicaId) -> Option<&Member> {
        self.members.get(self.members.binary_search_by_key(&replica, |it| it.replica).ok()?)
    }

    pub fn is_forgotten(&self, replica: ReplicaId) -> bool {
        self.member(replica).is_some_and(|member| member.forgotten)
    }

    /// The replicas whose changes and contents others take.
    pub fn writers(&self) -> impl Iterator<Item = &Member> {
        self.active().filter(|member| self.access(&member.host.key) == Access::ReadWrite)
    }

    /// Whether any replica may have, or have passed on, names without their contents.
    pub fn is_selective(&self) -> bool {
        self.members.iter().any(|member| member.skeletal)
    }

    pub fn squashes_root(&self, host: &HostKey) -> bool {
        !self.grants.iter().any(|grant| grant.host.key == *host && grant.root)
    }

    pub fn grants(&self) -> &[Grant] {
        &self.grants
    }

    pub fn access(&self, host: &HostKey) -> Access {
        self.grant_to(host).map_or(Access::None, |grant| grant.access)
    }

    fn grant_to(&self, host: &HostKey) -> Option<&Grant> {
        self.grants.get(self.grants.binary_search_by(|it| it.host.key.cmp(host)).ok()?)
    }

    /// The roster that `host` is sent. In a large volume, a host that is no writer hears only of
    /// itself, the writers, and the hosts whose access has changed; so its cost does not grow with
    /// the volume.
    #[inline(never)]
    pub fn as_told_to(&self, host: &HostKey) -> Result<Roster> {
        if self.access(host) == Access::ReadWrite
            || self.grants.len().max(self.members.len()) <= MAX_UNABRIDGED
        {
            return self.try_clone();
        }
        let mut told = Roster::new(self.volume, self.name);
        for grant in &self.grants {
            if matches!(grant.access, Access::None | Access::ReadWrite)
                || grant.host.key == *host
                || self.regranted.binary_search(&grant.host.key).is_ok()
            {
                told.grants.push(*grant)?;
            }
        }
        for member in &self.members {
            // One skeletal replica makes the volume selective.
            if told.grant_to(&member.host.key).is_some()
                || (member.skeletal && !told.is_selective())
            {
                told.members.push(*member)?;
            }
        }
        (told.lineage, told.ignored) = (self.lineage.try_clone()?, self.ignored.try_clone()?);
        (told.regranted, told.owners) = (self.regranted.try_clone()?, self.owners.try_clone()?);
        Ok(told)
    }

    /// Whether the host has been made read-only or revoked, rather than never named.
    pub fn denies_writing(&self, host: &HostKey) -> bool {
        self.grants.iter().any(|it| it.host.key == *host && it.access != Access::ReadWrite)
    }

    /// Whether a replica on `host` may have its own dots in others' vectors.
    pub fn has_slot(&self, host: &HostKey) -> bool {
        let mut replicas = self.active().filter(|it| it.host.key == *host);
        replicas.any(|member| match self.access(host) {
            Access::ReadWrite => true,
            Access::SecondClass => false,
            _ => self.lineage.writers().iter().any(|it| it.replica == member.replica),
        })
    }

    /// A new replica on `host`, under the name by which the volume is shared with that host.
    pub fn newcomer(&self, replica: ReplicaId, host: HostId) -> Result<Member> {
        if self.members.iter().filter(|it| it.host.key == host.key).count() >= MAX_MEMBERS_OF_HOST {
            return Err(Error::EOVERFLOW);
        }
        Ok(Member::new(replica, self.grant_to(&host.key).map_or(host, |grant| grant.host)))
    }

    pub fn host_of(&self, writer: WriterId) -> Option<Label> {
        Some(self.member(self.lineage.writer(writer)?.replica)?.host.name)
    }

    /// The stamp for a grant or a pattern made at the event `now`.
    pub fn next_stamp(&self, now: Dot) -> Dot {
        Dot { counter: now.counter.max(self.clock() + 1).min(LAST_STAMP), ..now }
    }

    fn clock(&self) -> u64 {
        self.grants.iter().fold(self.ignored.clock(), |clock, grant| clock.max(grant.stamp.counter))
    }

    pub fn digest(&self) -> Result<u64> {
        Ok(checksum(&encode(self)?))
    }

    /// Adds or forgets a replica, and returns whether that changed anything.
    pub fn enrol(&mut self, member: Member) -> Result<bool> {
        let index = self.members.partition_point(|known| known.replica < member.replica);
        let full = self.members.len() >= MAX_MEMBERS;
        match self.members.get_mut(index) {
            Some(known) if known.replica == member.replica => {
                let before = *known;
                known.forgotten |= member.forgotten;
                known.skeletal |= member.skeletal;
                known.host.name = known.host.name.max(member.host.name);
                Ok(*known != before)
            }
            _ if full => Err(Error::EOVERFLOW),
            _ => self.members.insert(index, member).map(|()| true),
        }
    }

    fn note_regranted(&mut self, host: HostKey) -> Result<bool> {
        match self.regranted.binary_search(&host) {
            Err(index) if self.grant_to(&host).is_some() => {
                self.regranted.insert(index, host).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    /// Takes the grant if it is later than the one it had, and returns whether anything was new.
    pub fn grant(&mut self, grant: Grant) -> Result<bool> {
        let differs = |known: &Grant| (known.access, known.root) != (grant.access, grant.root);
        let noted = self.grant_to(&grant.host.key).is_some_and(differs)
            && self.note_regranted(grant.host.key)?;
        let index = self.grants.partition_point(|known| known.host.key < grant.host.key);
        let full = self.grants.len() >= MAX_MEMBERS;
        match self.grants.get_mut(index) {
            Some(known) if known.host.key == grant.host.key => {
                let later = grant.rank() > known.rank();
                if later {
                    *known = grant;
                }
                Ok(later || noted)
            }
            _ if full => Err(Error::EOVERFLOW),
            _ => self.grants.insert(index, grant).map(|()| true),
        }
    }

    /// Gives the key `new` the grant of `old`, unless it has had one. The stamp goes with it, so
    /// that any decision about `new` outranks it, however late a replica hears of the change of
    /// key.
    pub fn inherit(&mut self, old: &HostKey, new: HostKey) -> Result<bool> {
        match self.grant_to(old).filter(|it| it.access != Access::None).copied() {
            Some(grant) if self.grant_to(&new).is_none() => {
                self.grant(Grant { host: HostId { key: new, ..grant.host }, ..grant })
            }
            _ => Ok(false),
        }
    }

    /// Withdraws the grant of `old`. Its replicas are forgotten only once `new` has one, so that no
    /// removal is reclaimed in between.
    pub fn supersede(&mut self, old: &HostKey, new: &HostKey, stamp: Dot) -> Result<bool> {
        let mut changed = false;
        if let Some(Grant { host, .. }) =
            self.grant_to(old).filter(|it| it.access != Access::None).copied()
        {
            changed = self.grant(Grant { host, access: Access::None, root: false, stamp })?;
        }
        if self.active().any(|it| it.host.key == *new) {
            for member in self.members.iter_mut().filter(|it| it.host.key == *old) {
                changed |= !core::mem::replace(&mut member.forgotten, true);
            }
        }
        Ok(changed)
    }

    /// Returns whether anything was new.
    pub fn merge(&mut self, other: &Roster) -> Result<bool> {
        let writers = other.lineage.writers();
        if other.volume != self.volume
            || other.clock() > LAST_STAMP
            || !writers.is_sorted_by(|a, b| a.id < b.id)
        {
            return Err(Error::EBADMSG);
        }
        let mut grew = false;
        for &writer in writers {
            grew |= self.lineage.writers().len() < MAX_WRITERS && self.lineage.add(writer)?;
        }
        // A full list must not keep a revocation, or anything else, from getting through.
        for &grant in &other.grants {
            grew |= self.grant(grant).unless(Error::EOVERFLOW)?.unwrap_or(false);
        }
        for &host in &other.regranted {
            grew |= self.note_regranted(host)?;
        }
        for &member in &other.members {
            grew |= self.enrol(member).unless(Error::EOVERFLOW)?.unwrap_or(false);
        }
        grew |= self.owners.merge(&other.owners)?;
        Ok(self.ignored.merge(&other.ignored)? || grew)
    }
}
