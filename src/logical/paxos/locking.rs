// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks on strict files, which hold across hosts.
//!
//! Taking a lock is a Paxos entry. Releasing it is not, so the agreed table may list locks that a
//! host no longer has, and a host that finds one in its way asks the holder. A holder that does not
//! answer is removed from the table. It learns that before it can read or change anything more, and
//! is fenced until it has released its locks.

use super::proposer::Proposer;
use super::quorum::{Need, Quorum};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Arc, Inode, Mutex, Rank, Vec};
use crate::model::ids::Dot;
use crate::model::locks::{Lock, LockAction, Locker, Locks};
use crate::model::paxos::Command;
use crate::model::policy_request::{Ask, Finding};
use crate::physical::{self, Acceptor};

#[derive(Default)]
struct Held {
    locks: Locks,
    /// The Paxos entry that took the last of them.
    stamp: Dot,
    /// The one that is being taken.
    wanted: Option<Lock>,
    /// Locks that were removed from the agreed table, and that their owners have not released.
    lost: Locks,
}

impl Held {
    fn rival(&self, wanted: &Lock) -> Option<Lock> {
        self.locks.0.iter().find(|it| it.owner != wanted.owner && it.excludes(wanted)).copied()
    }

    fn release(&mut self, range: &Lock) -> Result {
        (self.locks, self.lost) = (self.locks.without(range)?, self.lost.without(range)?);
        Ok(())
    }
}

pub(in crate::logical) struct StrictLocks {
    quorum: Arc<Quorum>,
    proposer: Arc<Proposer>,
    held: Mutex<Held>,
}

impl StrictLocks {
    pub(super) fn new(quorum: &Arc<Quorum>, proposer: &Arc<Proposer>) -> Result<StrictLocks> {
        let held = Mutex::new(Held::default(), Rank::Leaf)?;
        Ok(StrictLocks { quorum: quorum.clone(), proposer: proposer.clone(), held })
    }

    pub(super) fn own_locks(&self) -> Result<Locks> {
        let held = self.held.lock();
        let mut locks = held.locks.try_clone()?;
        held.wanted.iter().try_for_each(|wanted| locks.0.push(*wanted))?;
        Ok(locks)
    }

    /// Fails with `EIO` while this host has lost a lock in the same strict tree as the inode.
    #[inline(never)]
    pub(in crate::logical) fn check_fence(&self, acceptor: &Acceptor<'_>, inode: &Inode) -> Result {
        let (own, mut held) = (self.quorum.replica().identity.replica, self.held.lock());
        let is_ours = |it: &Locker| (it.replica, it.stamp.writer) == (own, held.stamp.writer);
        if !held.locks.0.is_empty() && !acceptor.agreed().lockers.iter().any(is_ours) {
            let Held { locks, lost, .. } = &mut *held;
            lost.0.extend_from_slice(&locks.0)?;
            locks.0.clear();
        }
        let lost = held.lost.try_clone()?;
        drop(held);
        for lock in &lost.0 {
            if physical::share_strict_top(self.quorum.replica(), inode, lock.file)? {
                return Err(Error::EIO);
            }
        }
        Ok(())
    }

    pub(in crate::logical) fn unlock(&self, range: &Lock) -> Result {
        self.held.lock().release(range)
    }

    /// Returns a lock that is in the way, if there is one. It never waits for that to go.
    #[inline(never)]
    pub(in crate::logical) fn lock(
        &self,
        inode: &Inode,
        wanted: &Lock,
        action: LockAction,
    ) -> Result<Option<Lock>> {
        let mut held = self.held.lock();
        match action {
            _ if action.releases() => return held.release(wanted).map(|()| None),
            LockAction::Take if held.locks.covers(wanted) => {
                held.locks = held.locks.with(wanted)?;
                return Ok(None);
            }
            // The old lock is released first, as on one host, or two owners that both upgrade a
            // shared lock would deadlock.
            LockAction::Take if wanted.flock => held.release(wanted)?,
            _ => {}
        }
        drop(held);
        let budget = &mut self.quorum.budget();
        loop {
            if let Some(rival) = self.held.lock().rival(wanted) {
                return Ok(Some(rival));
            }
            self.proposer.confirm()?;
            let mut rivals =
                self.rivals(&physical::lock_acceptor(self.quorum.replica()), wanted)?;
            for rival in rivals.iter_mut() {
                rival.locks = self.locks_of(rival)?;
                if let Some(lock) = rival.locks.rival(wanted) {
                    return Ok(Some(lock));
                }
            }
            if action == LockAction::Test || self.take(inode, wanted, &rivals)? {
                return Ok(None);
            }
            self.quorum.extend_deadline(budget);
            self.quorum.back_off(budget)?;
        }
    }

    /// The other hosts that may have a lock in the way.
    fn rivals(&self, acceptor: &Acceptor<'_>, wanted: &Lock) -> Result<Vec<Locker>> {
        let (own, mut rivals) = (self.quorum.replica().identity.replica, Vec::new());
        for locker in acceptor.agreed().lockers.iter().filter(|it| it.replica != own) {
            if locker.locks.rival(wanted).is_some() {
                rivals.push(locker.try_clone()?)?;
            }
        }
        Ok(rivals)
    }

    /// The locks that a host still has; none if it does not answer.
    #[inline(never)]
    fn locks_of(&self, rival: &Locker) -> Result<Locks> {
        let (mut members, mut attempts) = (self.quorum.other_writers()?, 0);
        let (deadline, limit) = (now_ms() + self.quorum.timeout(), self.quorum.budget().limit);
        members.retain(|member| member.replica == rival.replica);
        while let Some(member) = members.first() {
            let mut replies =
                self.quorum.ask(&members, Ask::ListLocks(()), limit, &|_| Need::More)?;
            if let Some(Finding::Locks(locks)) =
                replies.answers.first_mut().map(|it| &mut it.finding)
            {
                return Ok(core::mem::take(locks));
            }
            attempts += 1;
            // Only a connection that stayed up shows that the silence began earlier.
            let host = &member.host.key;
            let long = self.quorum.neighbours.link_to(host)?.is_some()
                && self.quorum.silence(host)? > self.quorum.timeout();
            if long || !self.quorum.background.pause(attempts, deadline)? {
                break;
            }
        }
        Ok(Locks::default())
    }

    /// Returns false if a lock has been taken since the `rivals` were asked.
    #[inline(never)]
    fn take(&self, inode: &Inode, wanted: &Lock, rivals: &[Locker]) -> Result<bool> {
        let turn = self.proposer.take_turn().map_err(|it| {
            if it == Error::EROFS {
                Error::ENOLCK
            } else {
                it
            }
        })?;
        self.held.lock().wanted = Some(*wanted);
        let chosen =
            self.proposer.replicate(&turn, &mut self.quorum.budget(), false, &mut |acceptor| {
                self.check_fence(acceptor, inode)?;
                let (present, mut lockers) = (self.rivals(acceptor, wanted)?, Vec::new());
                for locker in &present {
                    let Some(asked) = rivals.iter().find(|it| it.stamp == locker.stamp) else {
                        return Ok(None);
                    };
                    lockers.push(asked.try_clone()?)?;
                }
                let (stamp, held) = (acceptor.next_id()?, self.held.lock());
                if held.rival(wanted).is_some() {
                    return Ok(None);
                }
                // This fails if there would be too many. Until the entry is known to be chosen, the
                // owner has what it had, so that is listed too.
                held.locks.with(wanted)?;
                let mut locks = held.locks.try_clone()?;
                locks.0.push(*wanted)?;
                lockers.push(Locker {
                    replica: self.quorum.replica().identity.replica,
                    stamp,
                    locks,
                })?;
                Ok(Some((stamp, Command::Lock(lockers))))
            });
        let mut held = self.held.lock();
        held.wanted = None;
        let Some(stamp) = chosen? else { return Ok(false) };
        (held.locks, held.stamp) = (held.locks.with(wanted)?, stamp);
        Ok(true)
    }
}
