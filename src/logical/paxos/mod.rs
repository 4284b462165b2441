// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a policy needs of the other replicas: a quorum, copies on stable storage, or their votes.

mod catch_up;
mod locking;
mod policy;
mod proposer;
mod quorum;
mod safety;

use super::neighbours::Neighbours;
use super::reconcile::group::Group;
use super::Background;
use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, Box};
use crate::model::ids::HostKey;
use crate::model::policy_request::{Answer, Ask, Finding, Obstacle, PolicyRequest};
use crate::model::roster::{Access, Member};
use crate::physical::{self, Replica, StrictChange};
use catch_up::CatchUp;
use locking::StrictLocks;
use policy::PolicyChanges;
use proposer::{Chosen, Proposer};
use quorum::Quorum;
use safety::Safety;

/// The parts that enforce one replica's policies.
pub struct Coordinator {
    pub(super) quorum: Arc<Quorum>,
    pub(super) safety: Arc<Safety>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) locks: StrictLocks,
    pub catch_up: Arc<CatchUp>,
    pub(super) policies: PolicyChanges,
}

impl Coordinator {
    #[inline(never)]
    pub(super) fn new(
        group: Arc<Group>,
        neighbours: Neighbours,
        background: Arc<dyn Background>,
    ) -> Result<Arc<Coordinator>> {
        let quorum = Quorum::new(group, neighbours, background)?;
        let (safety, proposer) = (Safety::new(&quorum)?, Proposer::new(&quorum)?);
        let catch_up = CatchUp::new(&quorum, &proposer)?;
        let policies = PolicyChanges::new(&quorum, &proposer, &safety, &catch_up);
        let locks = StrictLocks::new(&quorum, &proposer)?;
        share(Coordinator { quorum, safety, proposer, locks, catch_up, policies })
    }

    pub(super) fn replica(&self) -> &Replica {
        self.quorum.replica()
    }

    /// As [`Proposer::change`], unless this host has lost a lock there.
    pub(super) fn change(&self, intent: &StrictChange<'_>) -> Result<Chosen> {
        self.proposer.change(intent, &|acceptor| self.locks.check_fence(acceptor, intent.subject()))
    }

    /// Answers another replica's request.
    #[inline(never)]
    pub fn answer(&self, host: &HostKey, policy_request: &PolicyRequest) -> Result<Box<Answer>> {
        let is_asker = |it: &Member| (it.replica, &it.host.key) == (policy_request.asker, host);
        let trusted = self.replica().with_roster(|it| it.writers().any(is_asker))?;
        let is_second_class =
            || self.replica().with_roster(|it| it.access(host) == Access::SecondClass);
        let flushes =
            matches!(policy_request.ask, Ask::Secure(_) | Ask::Greet(())) && is_second_class()?;
        if !self.quorum.is_writer()? {
            return Err(Error::ENODEV);
        } else if !trusted && !flushes && !policy_request.ask.is_harmless() {
            return Err(Error::EACCES);
        }
        let mut answer = self.proposer.vote(policy_request, trusted)?;
        answer.finding = match &policy_request.ask {
            Ask::Poll(()) if policy_request.roster_digest != self.replica().membership.digest() => {
                answer.roster = Some(physical::stable_roster(self.replica())?);
                Finding::default()
            }
            Ask::ListLocks(()) => Finding::Locks(self.locks.own_locks()?),
            Ask::Yield(()) => self.proposer.yield_token().map(Finding::Nothing)?,
            // It may have closed the same files for an earlier attempt, and be about to open them.
            Ask::Drain(_) if answer.position != policy_request.position => {
                Finding::Hindered(Obstacle::Unsettled)
            }
            Ask::Drain(top) => self.policies.drain_for(host, *top)?,
            Ask::Secure(flush_point) => self.safety.fetch_and_flush(host, flush_point)?,
            _ => Finding::default(),
        };
        Ok(answer)
    }
}
