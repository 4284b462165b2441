// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The locks that hold across hosts: on strict files, and through remote mounts.

use super::ids::{Dot, FileId, ReplicaId};
use crate::base::codec::{coded_enum, coded_struct};
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;

/// The most locks that one host may have in a volume.
pub const MAX_LOCKS: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lock {
    pub file: FileId,
    /// Tells apart the owners on one host.
    pub owner: u64,
    /// It is an `flock` lock. Those never conflict with POSIX locks.
    pub flock: bool,
    pub exclusive: bool,
    pub first: u64,
    pub last: u64,
}
coded_struct!(Lock { file, owner, flock, exclusive, first, last });

impl Lock {
    /// The range of a whole file.
    pub fn all(owner: u64, flock: bool) -> Lock {
        Lock { owner, flock, last: u64::MAX, ..Lock::default() }
    }

    /// A copy without the file and the owner, for callers that know them already.
    pub fn anonymous(&self) -> Lock {
        Lock { file: FileId::default(), owner: 0, ..*self }
    }

    fn overlaps(&self, other: &Lock) -> bool {
        (self.file, self.flock) == (other.file, other.flock)
            && self.first <= other.last
            && other.first <= self.last
    }

    fn is_replaced_by(&self, other: &Lock) -> bool {
        self.owner == other.owner && self.overlaps(other)
    }

    /// Whether the two would conflict if they had different owners.
    pub fn excludes(&self, other: &Lock) -> bool {
        (self.exclusive || other.exclusive) && self.overlaps(other)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockAction {
    Test,
    Take,
    Release,
    /// Releases it without waiting for the server's answer.
    Abandon,
}
coded_enum!(LockAction { Test = 0, Take = 1, Release = 2, Abandon = 3 });

impl LockAction {
    pub fn releases(self) -> bool {
        matches!(self, LockAction::Release | LockAction::Abandon)
    }
}

/// One owner's locks never overlap, and those that touch differ in their mode.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Locks(pub Vec<Lock>);
coded_struct!(Locks { 0 });

impl Locks {
    /// A lock that conflicts with `wanted`, whoever owns it.
    pub fn rival(&self, wanted: &Lock) -> Option<Lock> {
        self.0.iter().find(|it| it.excludes(wanted)).copied()
    }

    /// The locks that remain once the owner of `range` has unlocked it.
    pub fn without(&self, range: &Lock) -> Result<Locks> {
        let mut rest = Vec::with_capacity(self.0.len() + 2)?;
        for lock in &self.0 {
            if !lock.is_replaced_by(range) {
                rest.push(*lock)?;
                continue;
            }
            if lock.first < range.first {
                rest.push(Lock { last: range.first - 1, ..*lock })?;
            }
            if lock.last > range.last {
                rest.push(Lock { first: range.last + 1, ..*lock })?;
            }
        }
        (rest.len() <= MAX_LOCKS.max(self.0.len())).then_some(Locks(rest)).ok_or(Error::ENOLCK)
    }

    pub fn with(&self, new: &Lock) -> Result<Locks> {
        let (Locks(mut locks), mut joined) = (self.without(new)?, *new);
        let (first, last) = (new.first.saturating_sub(1), new.last.saturating_add(1));
        locks.retain(|lock| {
            let joins = lock.exclusive == new.exclusive
                && lock.is_replaced_by(&Lock { first, last, ..*new });
            if joins {
                (joined.first, joined.last) =
                    (joined.first.min(lock.first), joined.last.max(lock.last));
            }
            !joins
        });
        locks.push(joined)?;
        (locks.len() <= MAX_LOCKS).then_some(Locks(locks)).ok_or(Error::ENOLCK)
    }

    /// Whether taking `wanted` would exclude nobody who is not excluded already.
    pub fn covers(&self, wanted: &Lock) -> bool {
        let enough = |it: &&Lock| it.is_replaced_by(wanted) && it.exclusive >= wanted.exclusive;
        let length = |first: u64, last: u64| u128::from(last.saturating_sub(first)) + 1;
        let within = |it: &Lock| length(it.first.max(wanted.first), it.last.min(wanted.last));
        self.0.iter().filter(enough).map(within).sum::<u128>() >= length(wanted.first, wanted.last)
    }
}

/// The locks that a host may have: it gives them up without telling anyone.
#[derive(Debug, PartialEq, Eq)]
pub struct Locker {
    pub replica: ReplicaId,
    /// The Paxos entry by which it last took one.
    pub stamp: Dot,
    pub locks: Locks,
}
coded_struct!(Locker { replica, stamp, locks });
