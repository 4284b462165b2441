// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks a new policy against the volume, and makes files strict.
//!
//! Files that have been optimistic may differ between replicas. So one Paxos entry closes them to
//! optimistic changes, all writable replicas reconcile until they have them alike, and the very
//! next entry sets the policy. Any other entry opens them again, so a majority can always give up.

use super::quorum::{Need, Quorum, TimeBudget};
use super::{CatchUp, Proposer, Safety};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Arc, Inode};
use crate::base::posix::XattrMode;
use crate::base::text::{refusal, Refusal};
use crate::logical::turns::Turn;
use crate::model::ids::{FileId, HostKey, Label};
use crate::model::paxos::Command;
use crate::model::policy::{Key, Policy, KEYS, POLICY_XATTR};
use crate::model::policy_request::{Ask, Finding, Obstacle};
use crate::physical::{self, StrictChange};

/// An obstacle that lasts for this many rounds is reported, and no longer waited out.
const ROUNDS: u32 = 3;

fn explain(obstacle: Obstacle, host: Label) -> Refusal {
    let (error, cause) = match obstacle {
        Obstacle::Unsettled => {
            (Error::EBUSY, "its files are not yet the same as on the other hosts")
        }
        Obstacle::Writer => (Error::EBUSY, "a file in it is open for writing; close that first"),
        Obstacle::Conflict => (Error::EBUSY, "it has a conflict; settle that first"),
        Obstacle::OutsideLink => (Error::EXDEV, "a file in it has a hard link outside it"),
        Obstacle::GraftPoint => (Error::EXDEV, "it holds a graft point"),
        Obstacle::Ignored => (Error::EINVAL, "it holds an ignored file"),
    };
    Refusal { error, ..refusal!(EBUSY, "it cannot be made strict: on {host}, {cause}") }
}

pub(in crate::logical) struct PolicyChanges {
    quorum: Arc<Quorum>,
    proposer: Arc<Proposer>,
    safety: Arc<Safety>,
    catch_up: Arc<CatchUp>,
}

impl PolicyChanges {
    pub(super) fn new(
        quorum: &Arc<Quorum>,
        proposer: &Arc<Proposer>,
        safety: &Arc<Safety>,
        catch_up: &Arc<CatchUp>,
    ) -> PolicyChanges {
        let (quorum, proposer) = (quorum.clone(), proposer.clone());
        PolicyChanges { quorum, proposer, safety: safety.clone(), catch_up: catch_up.clone() }
    }

    /// Fails unless a file's own policy may go from `old` to `new`, below `above`. Returns whether
    /// that makes it strict.
    #[inline(never)]
    pub(in crate::logical) fn check_policy(
        &self,
        [old, new, above]: [&Policy; 3],
    ) -> Result<bool, Refusal> {
        let (mut before, mut after) = (*old, *new);
        before.inherit(above);
        after.inherit(above);
        let is_changed = |key: &Key| before.get(*key) != after.get(*key);
        let changed = KEYS.into_iter().filter(is_changed).map(Key::bit).sum();
        let opts_out = |it: &Policy| it.has(Key::Consistency) && !it.is_strict();
        if above.is_strict() && opts_out(new) && !opts_out(old) {
            return Err(refusal!(
                EINVAL,
                "consistency=optimistic contradicts consistency=strict on a directory above"
            ));
        }
        let (writable, full) = self.quorum.replica().with_roster(|roster| {
            let full = roster.writers().filter(|member| !member.skeletal).count();
            (roster.writers().count() as u64, full as u64)
        })?;
        after.check(changed, writable, full)?;
        if after.is_strict() && full == 0 {
            return Err(refusal!(EINVAL, "consistency=strict needs a full writable replica"));
        }
        // With replicas forgotten, a quorum may be more than there are.
        let quorum = before.get(Key::WriteQuorum).max(after.get(Key::WriteQuorum)).min(writable);
        self.safety.require_quorum(quorum, false).map_err(|error| match error {
            Error::EHOSTDOWN => refusal!(EHOSTDOWN, "changing this policy needs write-quorum={quorum}, and fewer replicas can be reached"),
            error => error.into(),
        })?;
        Ok(after.is_strict() && !before.is_strict())
    }

    /// Gives an optimistic file a policy that is strict.
    #[inline(never)]
    pub(in crate::logical) fn make_strict(
        &self,
        inode: &Inode,
        text: &[u8],
    ) -> Result<(), Refusal> {
        let (top, turn) =
            (physical::adopt_or_recall(self.quorum.replica(), inode)?, self.proposer.take_turn()?);
        let budget = &mut self.quorum.budget();
        self.require_everyone(budget)?;
        let outcome = self.close_and_set(&turn, top, (inode, text), budget);
        if outcome.is_err()
            && physical::lock_acceptor(self.quorum.replica()).agreed().closing.is_some()
        {
            // A caller that is being killed cannot do it, and leaves it to the catch-up worker.
            if self
                .proposer
                .replicate(&turn, &mut self.quorum.budget(), false, &mut |_| Ok(None))
                .is_err()
            {
                self.catch_up.reopen_soon();
            }
        }
        outcome
    }

    #[inline(never)]
    fn require_everyone(&self, budget: &mut TimeBudget) -> Result<(), Refusal> {
        loop {
            let members = self.quorum.other_writers()?;
            let replies =
                self.quorum.ask(&members, Ask::Greet(()), budget.limit, &|_| Need::More)?;
            let Some(away) = members.iter().find(|it| replies.of(it.replica).is_none()) else {
                return Ok(());
            };
            self.quorum.neighbours.dial_missing();
            let host = away.host.name;
            self.quorum.back_off(budget).map_err(|_| refusal!(EHOSTDOWN, "making files strict needs every writable replica, and the one on {host} cannot be reached; try again when it can, or forget it"))?;
        }
    }

    #[inline(never)]
    fn close_and_set(
        &self,
        turn: &Turn<'_>,
        top: FileId,
        (inode, text): (&Inode, &[u8]),
        budget: &mut TimeBudget,
    ) -> Result<(), Refusal> {
        let intent = StrictChange::SetXattr(inode, POLICY_XATTR, Some(text), XattrMode::Any);
        loop {
            let closing = self.proposer.replicate(turn, budget, false, &mut |acceptor| {
                Ok(Some((acceptor.next_id()?, Command::Close(top))))
            })?;
            let set = self.drain(top, budget)?
                && self
                    .proposer
                    .replicate(turn, budget, true, &mut |acceptor| match Some(
                        acceptor.position().last,
                    ) == closing
                    {
                        true => acceptor.draft(&intent),
                        false => Ok(None),
                    })?
                    .is_some();
            if set {
                return Ok(());
            }
            self.quorum.back_off(budget)?;
        }
    }

    /// Answers another replica that is making the files below `top` strict.
    #[inline(never)]
    pub(super) fn drain_for(&self, host: &HostKey, top: FileId) -> Result<Finding> {
        self.quorum.background.pull(host, now_ms() + self.quorum.timeout())?;
        physical::publish_all(self.quorum.replica())?;
        self.summarise(top)
    }

    /// Summarises the closed files, and saves the acceptor state, so that a crash can neither open
    /// them again nor lose any of them.
    fn summarise(&self, top: FileId) -> Result<Finding> {
        let finding = physical::summarise_closed(self.quorum.replica(), top)?;
        physical::lock_acceptor(self.quorum.replica()).save().map(|()| finding)
    }

    /// Returns true once all writable replicas have the files alike, and false if they are opened.
    #[inline(never)]
    fn drain(&self, top: FileId, budget: &mut TimeBudget) -> Result<bool, Refusal> {
        for round in 0..u32::MAX {
            physical::publish_all(self.quorum.replica())?;
            let (ask, members) = (Ask::Drain(top), self.quorum.other_writers()?);
            let replies = self.quorum.ask(&members, ask, budget.limit, &|_| Need::More)?;
            for member in &members {
                self.quorum.background.pull(&member.host.key, budget.deadline)?;
            }
            if physical::lock_acceptor(self.quorum.replica()).agreed().closing != Some(top) {
                break;
            }
            let (own, members) = (self.summarise(top)?, self.quorum.other_writers()?);
            let theirs = members.iter().map(|it| (it.host.name, replies.of(it.replica)));
            let findings = theirs.map(|(host, answer)| (host, answer.map(|it| &it.finding)));
            let mut trouble = None;
            for (host, finding) in
                [(self.quorum.replica().host.name, Some(&own))].into_iter().chain(findings)
            {
                match (finding, &own) {
                    (Some(Finding::Drained(theirs)), Finding::Drained(ours)) if theirs == ours => {}
                    (Some(&Finding::Hindered(it)), _)
                        if it != Obstacle::Unsettled && round >= ROUNDS =>
                    {
                        return Err(explain(it, host))
                    }
                    _ => trouble = Some(host),
                }
            }
            let Some(host) = trouble else { return Ok(true) };
            if replies.answers.len() >= members.len() {
                self.quorum.extend_deadline(budget);
            }
            if round > 0 {
                self.quorum.back_off(budget).map_err(|_| explain(Obstacle::Unsettled, host))?;
            }
        }
        Ok(false)
    }
}
