// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The write token of a volume's strict files: Multi-Paxos, with the token as its leadership.
//!
//! A host takes the token by getting a majority's promise for a new ballot, which also fences the
//! last holder. Each change is then one round. A read asks a majority how far things have got, so
//! no clock matters to what anyone sees.

mod voting;

use super::quorum::{Need, Quorum, Replies, TimeBudget};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, share, Arc, Box, EventOps, Vec};
use crate::logical::turns::{Turn, Turns};
use crate::model::ids::{Dot, FileId, ReplicaId};
use crate::model::paxos::{Command, Electorate, Entry, Position};
use crate::model::policy_request::{Answer, Ask, PolicyRequest, Proposal};
use crate::model::roster::Roster;
use crate::physical::{self, Acceptor, Role, StrictChange};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Gives the next entry's id and command, or `None` if there is nothing to do. After `EAGAIN` it is
/// called again.
pub(super) type Drafter<'a> = &'a mut dyn FnMut(&Acceptor<'_>) -> Result<Option<(Dot, Command)>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// This replica has applied every entry that any replica had when it asked.
    Current,
    /// A majority answers, but only taking the token can show that this replica is current.
    Unsettled,
    NoMajority,
}

/// What a drafter has come up with.
enum Step {
    Done(Dot),
    /// The drafter proposed nothing. Its result holds if the position is still the latest.
    Declined(Position, Result),
    Move(Box<PolicyRequest>, Role),
    Again,
}

/// The full writable replicas, in order.
pub(super) fn eligible(roster: &Roster) -> impl Iterator<Item = ReplicaId> + '_ {
    roster.writers().filter(|member| !member.skeletal).map(|member| member.replica)
}

impl Replies {
    fn have_quorum(&self, electorate: &Electorate, agrees: impl Fn(&Answer) -> bool) -> bool {
        electorate.is_quorum(|voter| self.of(voter).is_some_and(&agrees))
    }

    fn furthest(&self) -> Position {
        self.answers.iter().map(|answer| answer.position).max().unwrap_or_default()
    }

    /// Whether no entry after `position` had been applied anywhere when the poll began. Such an
    /// entry would have been accepted by a majority, and applied first by the holder of the token.
    fn show_end(&self, position: Position, electorate: &Electorate) -> bool {
        let mut holders = self.answers.iter().filter(|answer| answer.holds_token);
        self.have_quorum(electorate, |it| it.accepted.is_none() || it.position < position)
            || holders
                .any(|holder| self.have_quorum(electorate, |it| it.promised <= holder.promised))
    }
}

/// A change that has been made.
pub(in crate::logical) struct Chosen {
    /// For a create, the new file.
    pub(in crate::logical) file: FileId,
    /// Where the data ends, for a write.
    pub(in crate::logical) end: u64,
}

/// Its methods are here and in `voting`.
pub(in crate::logical) struct Proposer {
    quorum: Arc<Quorum>,
    /// Held by the thread that is taking or using the token.
    turns: Turns,
    /// When the token was last taken, and last used.
    token_taken: AtomicU64,
    token_used: AtomicU64,
    /// Until when changes here wait for another host to take the token.
    yielding: AtomicU64,
    /// Another replica is known to be ahead.
    behind: AtomicBool,
}

impl Proposer {
    pub(super) fn new(quorum: &Arc<Quorum>) -> Result<Arc<Proposer>> {
        share(Proposer {
            quorum: quorum.clone(),
            turns: Turns::new()?,
            token_taken: AtomicU64::new(0),
            token_used: AtomicU64::new(0),
            yielding: AtomicU64::new(0),
            behind: AtomicBool::new(false),
        })
    }

    /// Whether another replica has been found to be ahead since the last call.
    pub(super) fn take_behind(&self) -> bool {
        self.behind.swap(false, SeqCst)
    }

    pub(super) fn set_behind(&self) {
        self.behind.store(true, SeqCst);
    }

    /// Returns once this replica has every change that was complete when it was called.
    #[inline(never)]
    pub(in crate::logical) fn confirm(&self) -> Result {
        let budget = &mut self.quorum.budget();
        loop {
            match self.poll(budget)? {
                Verdict::Current => return Ok(()),
                Verdict::Unsettled if self.quorum.is_writer()? => {
                    if self
                        .turns
                        .try_take()
                        .map_or(Ok(false), |turn| self.campaign(&turn, budget))?
                    {
                        continue;
                    }
                }
                _ => {}
            }
            self.quorum.back_off(budget)?;
        }
    }

    /// Makes a change to strict files. Fails with `EREMOTE` if they are not strict after all, and
    /// with `ESTALE` if the caller's rights must be checked again. After `EHOSTDOWN` or `EINTR`,
    /// the change may still come about.
    #[inline(never)]
    pub(in crate::logical) fn change(
        &self,
        intent: &StrictChange<'_>,
        check_fence: &dyn Fn(&Acceptor<'_>) -> Result,
    ) -> Result<Chosen> {
        let rights = || {
            intent
                .alters_subject()
                .then(|| physical::rights_stamp(self.quorum.replica(), intent.subject()))
        };
        let (checked, turn, mut ends) = (rights(), self.take_turn()?, Vec::new());
        let id = self.replicate(&turn, &mut self.quorum.budget(), false, &mut |acceptor| {
            check_fence(acceptor)?;
            if rights() != checked {
                return Err(Error::ESTALE);
            }
            let draft = acceptor.draft(intent)?;
            if let Some((id, Command::Amend(amendment))) = &draft {
                ends.push((*id, amendment.offset + amendment.length))?;
            }
            Ok(draft)
        })?;
        let end = ends.iter().find(|it| Some(it.0) == id).map_or(0, |it| it.1);
        Ok(Chosen { file: FileId(id.unwrap_or_default()), end })
    }

    fn first_voters(&self) -> Result<Vec<ReplicaId>> {
        let mut voters = Vec::new();
        self.quorum
            .replica()
            .with_roster(|it| eligible(it).try_for_each(|voter| voters.push(voter)))??;
        (!voters.is_empty()).then_some(voters).ok_or(Error::EHOSTDOWN)
    }

    /// The turn to change something, once a host that has asked for the token has had its chance.
    pub(super) fn take_turn(&self) -> Result<Turn<'_>> {
        self.quorum.replica().check_writable()?;
        if !self.quorum.is_writer()? {
            return Err(Error::EROFS);
        }
        loop {
            let seen = self.quorum.replica().wait_queue.count();
            match self.yielding.load(SeqCst).saturating_sub(now_ms()) {
                0 => return self.turns.take(),
                left => self
                    .quorum
                    .replica()
                    .wait_queue
                    .wait(seen, left.min(self.quorum.timeout() / 20))?,
            }
        }
    }

    /// Has one entry chosen, and returns its id. Unless it is to `follow_closing`, files that were
    /// closed are opened first.
    #[inline(never)]
    pub(super) fn replicate(
        &self,
        turn: &Turn<'_>,
        budget: &mut TimeBudget,
        follow_closing: bool,
        drafter: Drafter<'_>,
    ) -> Result<Option<Dot>> {
        let mut proposed = Vec::new();
        loop {
            let has_token = physical::lock_acceptor(self.quorum.replica()).token().is_some();
            let advanced = match has_token {
                false => self.campaign(turn, budget)?,
                true => match self.next_step(&mut proposed, follow_closing, drafter)? {
                    Step::Done(id) => return Ok(Some(id)),
                    Step::Declined(position, outcome) => {
                        if self.poll(budget)? == Verdict::Current
                            && physical::lock_acceptor(self.quorum.replica()).position() == position
                        {
                            return outcome.map(|()| None);
                        }
                        false
                    }
                    Step::Move(policy_request, role) => {
                        match self.propose(&policy_request, role, budget)? {
                            true if role == Role::Author => return Ok(proposed.pop()),
                            chosen => chosen,
                        }
                    }
                    Step::Again => false,
                },
            };
            if !advanced || now_ms() > budget.limit {
                self.quorum.back_off(budget)?;
            }
        }
    }

    #[inline(never)]
    fn next_step(
        &self,
        proposed: &mut Vec<Dot>,
        follow_closing: bool,
        drafter: Drafter<'_>,
    ) -> Result<Step> {
        let acceptor = physical::lock_acceptor(self.quorum.replica());
        let (Some(ballot), after) = (acceptor.token(), acceptor.position()) else {
            return Ok(Step::Again);
        };
        // Another holder may have finished any of this one's attempts.
        if let Some(&id) = proposed.iter().find(|&&id| acceptor.agreed().has_chosen(id)) {
            return Ok(Step::Done(id));
        }
        let (id, command, role) = if !acceptor.electorate()?.appointed {
            (acceptor.next_id()?, Command::Appoint(self.first_voters()?), Role::Holder)
        } else if acceptor.agreed().closing.is_some() && !follow_closing {
            (acceptor.next_id()?, Command::Nothing(()), Role::Holder)
        } else {
            match drafter(&acceptor) {
                Ok(Some((id, command))) => {
                    proposed.push(id).map(|()| (id, command, Role::Author))?
                }
                Err(Error::EAGAIN) => return Ok(Step::Again),
                Err(Error::EREMOTE) => return Err(Error::EREMOTE),
                outcome => return Ok(Step::Declined(after, outcome.map(drop))),
            }
        };
        let entry = Entry { id, author: self.quorum.replica().identity.replica, after, command };
        entry.validate().and_then(|()| acceptor.make_room(&entry))?;
        drop(acceptor);
        Ok(Step::Move(
            self.quorum.policy_request(Ask::Accept(boxed(Proposal { ballot, entry })?))?,
            role,
        ))
    }

    /// Returns whether the entry was chosen. If not, the token is gone, since a ballot may be used
    /// for only one entry at each position.
    #[inline(never)]
    fn propose(
        &self,
        policy_request: &PolicyRequest,
        role: Role,
        budget: &mut TimeBudget,
    ) -> Result<bool> {
        let Ask::Accept(proposal) = &policy_request.ask else { return Err(Error::EINVAL) };
        let accepted = self.seek_acceptance(policy_request, proposal, budget);
        let mut acceptor = physical::lock_acceptor(self.quorum.replica());
        let outcome = match accepted {
            Ok(true) => acceptor.apply(&proposal.entry, role, &[]).map(|()| true),
            other => other,
        };
        // Other voters have made no promise yet.
        if outcome != Ok(true) || matches!(proposal.entry.command, Command::Appoint(_)) {
            acceptor.drop_token();
        }
        drop(acceptor);
        if outcome == Ok(true) {
            // If this fails, the others learn of it with the next entry, or by reconciling.
            let _ = self.announce();
            self.token_used.store(now_ms(), SeqCst);
        }
        outcome.map_err(|error| if error == Error::ESTALE { Error::EBUSY } else { error })
    }

    #[inline(never)]
    fn announce(&self) -> Result {
        self.quorum
            .quorum_call(
                &self.quorum.other_writers()?,
                &*self.quorum.policy_request(Ask::Greet(()))?,
            )
            .map(drop)
    }

    #[inline(never)]
    fn seek_acceptance(
        &self,
        policy_request: &PolicyRequest,
        proposal: &Proposal,
        budget: &mut TimeBudget,
    ) -> Result<bool> {
        let (ballot, after) = (proposal.ballot, proposal.entry.after);
        let accepts = |it: &Answer| (it.accepted, it.position) == (Some(ballot), after);
        let overtakes = |it: &Answer| it.promised > ballot || it.position > after;
        loop {
            let acceptor = physical::lock_acceptor(self.quorum.replica());
            let electorate = Some(acceptor.electorate()?).filter(|_| acceptor.position() == after);
            drop(acceptor);
            let Some(electorate) = electorate else { return Ok(false) };
            let mut quorum_call =
                self.quorum.quorum_call(&self.quorum.other_writers()?, policy_request)?;
            quorum_call.replies.take(self.vote(policy_request, true))?;
            let replies = quorum_call.gather(budget.limit, &|replies| {
                let decided = replies.answers.iter().any(|it| overtakes(it));
                Need::unless(decided || replies.have_quorum(&electorate, accepts))
            })?;
            if replies.have_quorum(&electorate, accepts) {
                self.quorum.extend_deadline(budget);
                return Ok(true);
            } else if let Some(answer) = replies.answers.iter().find(|it| overtakes(it)) {
                physical::lock_acceptor(self.quorum.replica()).observe(answer.promised);
                return Ok(false);
            }
            // One that is behind is catching up meanwhile.
            self.note_replies(&replies, &electorate, budget);
            self.quorum.back_off(budget)?;
        }
    }

    /// Returns whether a majority has answered.
    fn note_replies(
        &self,
        replies: &Replies,
        electorate: &Electorate,
        budget: &mut TimeBudget,
    ) -> bool {
        let quorate = replies.have_quorum(electorate, |_| true);
        match (quorate, replies.refusal) {
            (true, _) => self.quorum.extend_deadline(budget),
            (false, Some(error @ (Error::ENOSPC | Error::EDQUOT))) => budget.error = error,
            (false, _) if budget.attempts == 0 => self.quorum.neighbours.dial_missing(),
            (false, _) => {}
        }
        quorate
    }

    /// One attempt to take the token. Returns whether it got anywhere.
    #[inline(never)]
    fn campaign(&self, _: &Turn<'_>, budget: &mut TimeBudget) -> Result<bool> {
        // A host that cannot win must not raise the ballot, and so depose the holder when it is
        // back.
        if self.consult(Ask::Poll(()), budget)?.is_none() {
            return Ok(false);
        }
        self.ask_to_yield()?;
        let ballot = physical::lock_acceptor(self.quorum.replica()).next_ballot()?;
        let Some(replies) = self.consult(Ask::Promise(ballot), budget)? else { return Ok(false) };
        self.fetch_missing(&replies, budget)?;

        let acceptor = physical::lock_acceptor(self.quorum.replica());
        let (position, promises) = (acceptor.position(), |it: &Answer| it.promised == ballot);
        if position < replies.furthest() || !replies.have_quorum(&acceptor.electorate()?, promises)
        {
            return Ok(false);
        }
        drop(acceptor);
        let mut appointed = false;
        if let Some(policy_request) = self.unfinished(&replies, position, ballot)? {
            if !self.propose(&policy_request, Role::Holder, budget)? {
                return Ok(false);
            }
            appointed = matches!(&policy_request.ask, Ask::Accept(it) if matches!(it.entry.command, Command::Appoint(_)));
        }
        if !appointed {
            physical::lock_acceptor(self.quorum.replica()).take_token(ballot);
            self.quorum.replica().stats.tokens_taken.add(1);
            self.token_taken.store(now_ms(), SeqCst);
        }
        Ok(true)
    }

    /// The request that proposes again an entry which an earlier holder may have had chosen, if
    /// there is one.
    #[inline(never)]
    fn unfinished(
        &self,
        replies: &Replies,
        position: Position,
        ballot: Dot,
    ) -> Result<Option<Box<PolicyRequest>>> {
        let level = replies.answers.iter().filter(|it| it.position == position);
        let latest = level.max_by_key(|it| it.accepted).and_then(|it| it.entry.as_deref());
        let Some(entry) = latest else { return Ok(None) };
        entry.validate().and((entry.after == position).then_some(()).ok_or(Error::EPROTO))?;
        let proposal = boxed(Proposal { ballot, entry: entry.try_clone()? })?;
        self.quorum.policy_request(Ask::Accept(proposal)).map(Some)
    }

    /// Safety does not need this. It is so that two busy hosts take turns and do not spoil each
    /// other's rounds.
    #[inline(never)]
    fn ask_to_yield(&self) -> Result {
        let (writer, mut members) = (
            physical::lock_acceptor(self.quorum.replica()).promised().writer,
            self.quorum.other_writers()?,
        );
        let holder =
            self.quorum.replica().with_roster(|it| Some(it.lineage.writer(writer)?.replica))?;
        members.retain(|member| Some(member.replica) == holder);
        let limit = now_ms() + self.quorum.timeout() / 2;
        self.quorum.ask(&members, Ask::Yield(()), limit, &|_| Need::More).map(drop)
    }

    #[inline(never)]
    fn poll(&self, budget: &mut TimeBudget) -> Result<Verdict> {
        let Some(replies) = self.consult(Ask::Poll(()), budget)? else {
            return Ok(Verdict::NoMajority);
        };
        self.fetch_missing(&replies, budget)?;
        let acceptor = physical::lock_acceptor(self.quorum.replica());
        let position = acceptor.position();
        Ok(
            match position >= replies.furthest()
                && replies.show_end(position, &acceptor.electorate()?)
            {
                true => Verdict::Current,
                false => Verdict::Unsettled,
            },
        )
    }

    /// Asks where the voters stand, and applies the entries that they send. `None` if there is
    /// neither a majority nor anything to learn.
    #[inline(never)]
    fn consult(&self, ask: Ask, budget: &mut TimeBudget) -> Result<Option<Replies>> {
        let (policy_request, electorate) = (
            self.quorum.policy_request(ask)?,
            physical::lock_acceptor(self.quorum.replica()).electorate()?,
        );
        let mut quorum_call =
            self.quorum.quorum_call(&self.quorum.other_writers()?, &policy_request)?;
        quorum_call.replies.take(self.vote(&policy_request, true))?;
        let replies = quorum_call.gather(budget.limit, &|replies| match policy_request.ask {
            // The voters may be others by now.
            _ if !replies.have_quorum(&electorate, |_| true)
                && replies.furthest() > policy_request.position =>
            {
                Need::Optional
            }
            _ if !replies.have_quorum(&electorate, |_| true) => Need::More,
            Ask::Poll(()) if !replies.show_end(replies.furthest(), &electorate) => Need::Optional,
            _ => Need::Nothing,
        })?;
        for answer in &replies.answers {
            answer
                .roster
                .iter()
                .try_for_each(|roster| physical::merge_roster(self.quorum.replica(), roster))?;
        }
        let mut acceptor = physical::lock_acceptor(self.quorum.replica());
        replies.answers.iter().for_each(|answer| acceptor.observe(answer.promised));
        let best = replies.answers.iter().max_by_key(|it| (it.position, it.since.len()));
        let credible = acceptor.can_learn_from_any() || replies.have_quorum(&electorate, |_| true);
        if let Some(best) = best.filter(|_| credible) {
            // An entry that cannot be applied here comes by reconciliation instead.
            let _ = acceptor.replay(&best.since);
            let _ = acceptor.hear_of(best.position);
        }
        let (behind, electorate) =
            (acceptor.position() < replies.furthest(), acceptor.electorate()?);
        drop(acceptor);
        Ok((self.note_replies(&replies, &electorate, budget) || behind).then_some(replies))
    }

    /// Catches up by reconciliation, with one of the replicas that are furthest on.
    #[inline(never)]
    fn fetch_missing(&self, replies: &Replies, budget: &TimeBudget) -> Result {
        if physical::lock_acceptor(self.quorum.replica()).position() >= replies.furthest() {
            return Ok(());
        }
        let mut sources = Vec::new();
        for member in &self.quorum.other_writers()? {
            let answer = replies.of(member.replica).filter(|it| it.position == replies.furthest());
            if let Some(agreed) = answer.and_then(|it| it.agreed.as_ref()) {
                sources.insert(
                    if member.skeletal { sources.len() } else { 0 },
                    (member.host.key, agreed),
                )?;
            }
        }
        for (host, agreed) in &sources {
            if self.quorum.background.pull(host, budget.deadline)? {
                return physical::lock_acceptor(self.quorum.replica())
                    .skip_to((*agreed).try_clone()?);
            }
        }
        Ok(())
    }
}
