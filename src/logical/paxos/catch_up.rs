// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The catch-up worker. It applies the entries that this replica has missed, and keeps the list of
//! voters up to date, without waiting for a user to need either.

use super::proposer::{eligible, Proposer};
use super::quorum::Quorum;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{insert_sorted, now_ms, share, Arc, EventOps, Vec};
use crate::base::worker::Stop;
use crate::model::ids::ReplicaId;
use crate::model::paxos::Command;
use crate::model::policy::Key;
use crate::physical::{self, Acceptor};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const FIRST_RETRY_MS: u64 = 500;
const LAST_RETRY_MS: u64 = 60_000;

pub struct CatchUp {
    quorum: Arc<Quorum>,
    proposer: Arc<Proposer>,
    /// When to allow optimistic changes again to files that are being made strict, in case the host
    /// that began that has gone. It is zero if there are no such files.
    reopening: AtomicU64,
    /// A new connection may show that another replica is ahead.
    reconnected: AtomicBool,
}

impl CatchUp {
    pub(super) fn new(quorum: &Arc<Quorum>, proposer: &Arc<Proposer>) -> Result<Arc<CatchUp>> {
        let (reopening, reconnected) = (AtomicU64::new(0), AtomicBool::new(true));
        share(CatchUp {
            quorum: quorum.clone(),
            proposer: proposer.clone(),
            reopening,
            reconnected,
        })
    }

    pub(super) fn reopen_soon(&self) {
        self.reopening.store(now_ms(), SeqCst);
    }

    pub(in crate::logical) fn note_connection(&self) {
        self.reconnected.store(true, SeqCst);
    }

    /// The new list of voters, if it should change. A replica adds only itself, once it has caught
    /// up, so that a new one does not hold the rest up.
    fn better_voters(&self, acceptor: &Acceptor<'_>) -> Result<Option<Vec<ReplicaId>>> {
        let (own, old) = (self.quorum.replica().identity.replica, &acceptor.agreed().voters);
        let mut voters = old.try_clone()?;
        if !voters.contains(&own) {
            insert_sorted(&mut voters, own, |a, b| a < b)?;
        }
        self.quorum.replica().with_roster(|roster| {
            voters.retain(|&it| roster.member(it).is_none() || eligible(roster).any(|id| id == it))
        })?;
        Ok(Some(voters).filter(|voters| voters != old && !voters.is_empty()))
    }

    /// Gives up an attempt to make files strict that has been interrupted. `EAGAIN` while it may
    /// still be under way.
    #[inline(never)]
    fn reopen(&self) -> Result {
        if physical::lock_acceptor(self.quorum.replica()).agreed().closing.is_none()
            || !self.quorum.is_writer()?
        {
            self.reopening.store(0, SeqCst);
            return Ok(());
        }
        let _ = self.reopening.compare_exchange(0, self.quorum.budget().limit, SeqCst, SeqCst);
        if now_ms() <= self.reopening.load(SeqCst) {
            return Err(Error::EAGAIN);
        }
        self.proposer.replicate(
            &self.proposer.take_turn()?,
            &mut self.quorum.budget(),
            false,
            &mut |_| Ok(None),
        )?;
        self.reopening.store(0, SeqCst);
        Ok(())
    }

    /// Catches up, abandons a stalled attempt to make files strict, and updates the voters, as
    /// needed.
    #[inline(never)]
    pub fn run_round(&self) -> Result {
        let in_use = self.quorum.replica().uses(Key::Consistency);
        if self.proposer.take_behind() | (in_use && self.reconnected.swap(false, SeqCst)) {
            self.proposer.confirm().inspect_err(|_| self.proposer.set_behind())?;
        }
        if !in_use {
            return Ok(());
        }
        self.reopen()?;
        if self.better_voters(&physical::lock_acceptor(self.quorum.replica()))?.is_none()
            || !self.quorum.is_writer()?
        {
            return Ok(());
        }
        let (turn, budget) = (self.proposer.take_turn()?, &mut self.quorum.budget());
        let appointment = self.proposer.replicate(&turn, budget, false, &mut |acceptor| {
            let Some(voters) = self.better_voters(acceptor)? else { return Ok(None) };
            Ok(Some((acceptor.next_id()?, Command::Appoint(voters))))
        })?;
        // A majority of the new voters is known to have every earlier entry only once it has
        // accepted a later one.
        if appointment.is_some() {
            self.proposer.replicate(&turn, budget, false, &mut |acceptor| {
                Ok(Some((acceptor.next_id()?, Command::Nothing(()))))
            })?;
        }
        Ok(())
    }

    pub(in crate::logical) fn run_worker(&self, stop: &Stop) {
        let (wait_queue, mut pause, mut retry) = (&self.quorum.replica().wait_queue, 0, 0);
        loop {
            let seen = wait_queue.count();
            if stop.is_set() {
                return;
            }
            let is_connected =
                self.reconnected.load(SeqCst) && self.quorum.replica().uses(Key::Consistency);
            // While files are closed it only waits, and must not miss anything else meanwhile.
            let is_waiting = now_ms() <= self.reopening.load(SeqCst);
            if now_ms() >= retry || is_connected || is_waiting {
                pause = match self.run_round() {
                    Ok(()) => 0,
                    Err(_) if is_connected || is_waiting => FIRST_RETRY_MS,
                    Err(_) => (pause * 2).clamp(FIRST_RETRY_MS, LAST_RETRY_MS),
                };
                retry = now_ms() + pause;
            }
            let _ = wait_queue
                .wait(seen, if pause == 0 { u64::MAX } else { retry.saturating_sub(now_ms()) });
        }
    }
}
