// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The write token of a volume's strict files: Multi-Paxos, with the token as its leadership.
//!
//! A host takes the token by getting a majority's promise for a new ballot, which also fences the
//! last holder. Each change is then one round. A read asks a majority how far things have got, so
//! no clock matters to what anyone sees.

use super::canvass::{Need, Replies};
use super::{Council, Effort};
use crate::codec::TryClone;
use crate::error::{Error, Result};
use crate::logical::turns::Turn;
use crate::physical::{Intent, Role, Sitting};
use crate::platform::{boxed, now_ms, Box, EventOps, Vec};
use crate::replication::appeal::{Answer, Appeal, Plea, Proposal};
use crate::replication::ids::{Dot, FileId};
use crate::replication::motion::{Deed, Electorate, Motion, Position};
use core::sync::atomic::Ordering::SeqCst;

/// Gives a motion's id and deed, or nothing if there is nothing to do. `EAGAIN` is to be asked again.
pub(super) type Drafter<'a> = &'a mut dyn FnMut(&Sitting<'_>) -> Result<Option<(Dot, Deed)>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// This replica has applied every motion that anybody had when it asked.
    Current,
    /// A majority answers, but it would take the token to get there.
    Unsettled,
    NoMajority,
}

/// What a drafter has come up with.
enum Step {
    Done(Dot),
    /// It stands if the position is still the latest.
    Declined(Position, Result),
    Move(Box<Appeal>, Role),
    Again,
}

impl Replies {
    fn carry(&self, electorate: &Electorate, agrees: impl Fn(&Answer) -> bool) -> bool {
        electorate.is_quorum(|voter| self.of(voter).is_some_and(&agrees))
    }

    fn front(&self) -> Position {
        self.answers.iter().map(|answer| answer.position).max().unwrap_or_default()
    }

    /// Whether no motion after `position` had been applied anywhere when the poll began. Such a one
    /// would have been accepted by a majority, and applied first by the holder of the token.
    fn show_end(&self, position: Position, electorate: &Electorate) -> bool {
        let mut holders = self.answers.iter().filter(|answer| answer.holds_token);
        self.carry(electorate, |it| it.accepted.is_none() || it.position < position)
            || holders.any(|holder| self.carry(electorate, |it| it.promised <= holder.promised))
    }
}

/// A change that has been made.
pub struct Carried {
    /// For a create, the new file.
    pub file: FileId,
    /// Where the data ends, for a write.
    pub end: u64,
}

impl Council {
    /// Returns once this replica has every change that was complete when it was called.
    #[inline(never)]
    pub fn confirm(&self) -> Result {
        let effort = &mut self.effort();
        loop {
            match self.poll(effort)? {
                Verdict::Current => return Ok(()),
                Verdict::Unsettled if self.is_writer()? => {
                    if self
                        .turns
                        .try_take()
                        .map_or(Ok(false), |turn| self.campaign(&turn, effort))?
                    {
                        continue;
                    }
                }
                _ => {}
            }
            self.persevere(effort)?;
        }
    }

    /// Makes a change to strict files. Fails with `EREMOTE` if they are not strict after all, and with
    /// `ESTALE` if the caller's rights must be checked again. After
    /// `EHOSTDOWN` or `EINTR`, the change may still come about.
    #[inline(never)]
    pub fn change(&self, intent: &Intent<'_>) -> Result<Carried> {
        let rights =
            || intent.alters_subject().then(|| self.replica().rights_stamp(intent.subject()));
        let (checked, turn, mut ends) = (rights(), self.take_turn()?, Vec::new());
        let id = self.conduct(&turn, &mut self.effort(), false, &mut |sitting| {
            self.check_fence(sitting, intent.subject())?;
            if rights() != checked {
                return Err(Error::ESTALE);
            }
            let draft = sitting.draft(intent)?;
            if let Some((id, Deed::Amend(amendment))) = &draft {
                ends.push((*id, amendment.offset + amendment.length))?;
            }
            Ok(draft)
        })?;
        let end = ends.iter().find(|it| Some(it.0) == id).map_or(0, |it| it.1);
        Ok(Carried { file: FileId(id.unwrap_or_default()), end })
    }

    /// The turn to change something, once a host that has asked for the token has had its chance.
    pub(super) fn take_turn(&self) -> Result<Turn<'_>> {
        self.replica().check_writable()?;
        if !self.is_writer()? {
            return Err(Error::EROFS);
        }
        loop {
            let seen = self.replica().bell.count();
            match self.yielding.load(SeqCst).saturating_sub(now_ms()) {
                0 => return self.turns.take(),
                left => self.replica().bell.wait(seen, left.min(self.timeout() / 20))?,
            }
        }
    }

    /// Has one motion carried, and returns its id. Unless it is to `follow_closing`, files that were
    /// closed are opened first.
    #[inline(never)]
    pub(super) fn conduct(
        &self,
        turn: &Turn<'_>,
        effort: &mut Effort,
        follow_closing: bool,
        drafter: Drafter<'_>,
    ) -> Result<Option<Dot>> {
        let mut proposed = Vec::new();
        loop {
            let has_token = self.replica().sit().token().is_some();
            let advanced = match has_token {
                false => self.campaign(turn, effort)?,
                true => match self.next_step(&mut proposed, follow_closing, drafter)? {
                    Step::Done(id) => return Ok(Some(id)),
                    Step::Declined(position, outcome) => {
                        if self.poll(effort)? == Verdict::Current
                            && self.replica().sit().position() == position
                        {
                            return outcome.map(|()| None);
                        }
                        false
                    }
                    Step::Move(appeal, role) => match self.propose(&appeal, role, effort)? {
                        true if role == Role::Author => return Ok(proposed.pop()),
                        carried => carried,
                    },
                    Step::Again => false,
                },
            };
            if !advanced || now_ms() > effort.limit {
                self.persevere(effort)?;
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
        let sitting = self.replica().sit();
        let (Some(ballot), after) = (sitting.token(), sitting.position()) else {
            return Ok(Step::Again);
        };
        // Another holder may have finished any of this one's attempts.
        if let Some(&id) = proposed.iter().find(|&&id| sitting.agreed().has_carried(id)) {
            return Ok(Step::Done(id));
        }
        let (id, deed, role) = if !sitting.electorate()?.appointed {
            (sitting.next_id()?, Deed::Appoint(self.first_voters()?), Role::Holder)
        } else if sitting.agreed().closing.is_some() && !follow_closing {
            (sitting.next_id()?, Deed::Nothing(()), Role::Holder)
        } else {
            match drafter(&sitting) {
                Ok(Some((id, deed))) => proposed.push(id).map(|()| (id, deed, Role::Author))?,
                Err(Error::EAGAIN) => return Ok(Step::Again),
                Err(Error::EREMOTE) => return Err(Error::EREMOTE),
                outcome => return Ok(Step::Declined(after, outcome.map(drop))),
            }
        };
        let motion = Motion { id, author: self.replica().identity.replica, after, deed };
        motion.validate().and_then(|()| sitting.make_room(&motion))?;
        drop(sitting);
        Ok(Step::Move(self.appeal(Plea::Accept(boxed(Proposal { ballot, motion })?))?, role))
    }

    /// Returns whether the motion was carried. If not, the token is gone, since a ballot may be
    /// used for only one motion at each position.
    #[inline(never)]
    fn propose(&self, appeal: &Appeal, role: Role, effort: &mut Effort) -> Result<bool> {
        let Plea::Accept(proposal) = &appeal.plea else { return Err(Error::EINVAL) };
        let accepted = self.seek_acceptance(appeal, proposal, effort);
        let mut sitting = self.replica().sit();
        let outcome = match accepted {
            Ok(true) => sitting.apply(&proposal.motion, role, &[]).map(|()| true),
            other => other,
        };
        // Other voters have made no promise yet.
        if outcome != Ok(true) || matches!(proposal.motion.deed, Deed::Appoint(_)) {
            sitting.drop_token();
        }
        drop(sitting);
        if outcome == Ok(true) {
            // They would find out with the next motion, or by reconciling.
            let _ = self.announce();
            self.token_used.store(now_ms(), SeqCst);
        }
        outcome.map_err(|error| if error == Error::ESTALE { Error::EBUSY } else { error })
    }

    #[inline(never)]
    fn announce(&self) -> Result {
        self.canvass(&self.colleagues()?, &*self.appeal(Plea::Greet(()))?).map(drop)
    }

    #[inline(never)]
    fn seek_acceptance(
        &self,
        appeal: &Appeal,
        proposal: &Proposal,
        effort: &mut Effort,
    ) -> Result<bool> {
        let (ballot, after) = (proposal.ballot, proposal.motion.after);
        let accepts = |it: &Answer| (it.accepted, it.position) == (Some(ballot), after);
        let overtakes = |it: &Answer| it.promised > ballot || it.position > after;
        loop {
            let sitting = self.replica().sit();
            let electorate = Some(sitting.electorate()?).filter(|_| sitting.position() == after);
            drop(sitting);
            let Some(electorate) = electorate else { return Ok(false) };
            let mut canvass = self.canvass(&self.colleagues()?, appeal)?;
            canvass.replies.take(self.vote(appeal, true))?;
            let replies = canvass.gather(effort.limit, &|replies| {
                let decided = replies.answers.iter().any(|it| overtakes(it));
                Need::unless(decided || replies.carry(&electorate, accepts))
            })?;
            if replies.carry(&electorate, accepts) {
                self.encourage(effort);
                return Ok(true);
            } else if let Some(answer) = replies.answers.iter().find(|it| overtakes(it)) {
                self.replica().sit().observe(answer.promised);
                return Ok(false);
            }
            // One that is behind is catching up meanwhile.
            self.take_stock(&replies, &electorate, effort);
            self.persevere(effort)?;
        }
    }

    /// Returns whether a majority has answered.
    fn take_stock(&self, replies: &Replies, electorate: &Electorate, effort: &mut Effort) -> bool {
        let quorate = replies.carry(electorate, |_| true);
        match (quorate, replies.refusal) {
            (true, _) => self.encourage(effort),
            (false, Some(error @ (Error::ENOSPC | Error::EDQUOT))) => effort.error = error,
            (false, _) if effort.attempts == 0 => self.neighbours.summon(),
            (false, _) => {}
        }
        quorate
    }

    /// One attempt to take the token. Returns whether it got anywhere.
    #[inline(never)]
    fn campaign(&self, _: &Turn<'_>, effort: &mut Effort) -> Result<bool> {
        // A host that cannot win must not raise the ballot, and so depose the holder when it is back.
        if self.consult(Plea::Poll(()), effort)?.is_none() {
            return Ok(false);
        }
        self.ask_to_yield()?;
        let ballot = self.replica().sit().next_ballot()?;
        let Some(replies) = self.consult(Plea::Promise(ballot), effort)? else { return Ok(false) };
        self.fetch_missing(&replies, effort)?;

        let sitting = self.replica().sit();
        let (position, promises) = (sitting.position(), |it: &Answer| it.promised == ballot);
        if position < replies.front() || !replies.carry(&sitting.electorate()?, promises) {
            return Ok(false);
        }
        drop(sitting);
        let mut appointed = false;
        if let Some(appeal) = self.unfinished(&replies, position, ballot)? {
            if !self.propose(&appeal, Role::Holder, effort)? {
                return Ok(false);
            }
            appointed = matches!(&appeal.plea, Plea::Accept(it) if matches!(it.motion.deed, Deed::Appoint(_)));
        }
        if !appointed {
            self.replica().sit().take_token(ballot);
            self.replica().stats.tokens_taken.add(1);
            self.token_taken.store(now_ms(), SeqCst);
        }
        Ok(true)
    }

    /// Proposes again the motion that an earlier holder may have had carried, if there is one.
    #[inline(never)]
    fn unfinished(
        &self,
        replies: &Replies,
        position: Position,
        ballot: Dot,
    ) -> Result<Option<Box<Appeal>>> {
        let level = replies.answers.iter().filter(|it| it.position == position);
        let latest = level.max_by_key(|it| it.accepted).and_then(|it| it.motion.as_deref());
        let Some(motion) = latest else { return Ok(None) };
        motion.validate().and((motion.after == position).then_some(()).ok_or(Error::EPROTO))?;
        let proposal = boxed(Proposal { ballot, motion: motion.try_clone()? })?;
        self.appeal(Plea::Accept(proposal)).map(Some)
    }

    /// Only a courtesy, so that two busy hosts take turns and do not spoil each other's rounds.
    #[inline(never)]
    fn ask_to_yield(&self) -> Result {
        let (writer, mut members) = (self.replica().sit().promised().writer, self.colleagues()?);
        let holder = self.replica().with_roster(|it| Some(it.lineage.writer(writer)?.replica))?;
        members.retain(|member| Some(member.replica) == holder);
        let limit = now_ms() + self.timeout() / 2;
        self.ask(&members, Plea::Yield(()), limit, &|_| Need::More).map(drop)
    }

    #[inline(never)]
    fn poll(&self, effort: &mut Effort) -> Result<Verdict> {
        let Some(replies) = self.consult(Plea::Poll(()), effort)? else {
            return Ok(Verdict::NoMajority);
        };
        self.fetch_missing(&replies, effort)?;
        let sitting = self.replica().sit();
        let position = sitting.position();
        Ok(
            match position >= replies.front() && replies.show_end(position, &sitting.electorate()?)
            {
                true => Verdict::Current,
                false => Verdict::Unsettled,
            },
        )
    }

    /// Asks where the voters stand, and applies the motions that they send. `None` if there is
    /// neither a majority nor anything to learn.
    #[inline(never)]
    fn consult(&self, plea: Plea, effort: &mut Effort) -> Result<Option<Replies>> {
        let (appeal, electorate) = (self.appeal(plea)?, self.replica().sit().electorate()?);
        let mut canvass = self.canvass(&self.colleagues()?, &appeal)?;
        canvass.replies.take(self.vote(&appeal, true))?;
        let replies = canvass.gather(effort.limit, &|replies| match appeal.plea {
            // The voters may be others by now.
            _ if !replies.carry(&electorate, |_| true) && replies.front() > appeal.position => {
                Need::Hoped
            }
            _ if !replies.carry(&electorate, |_| true) => Need::More,
            Plea::Poll(()) if !replies.show_end(replies.front(), &electorate) => Need::Hoped,
            _ => Need::Nothing,
        })?;
        for answer in &replies.answers {
            answer.roster.iter().try_for_each(|roster| self.replica().merge_roster(roster))?;
        }
        let mut sitting = self.replica().sit();
        replies.answers.iter().for_each(|answer| sitting.observe(answer.promised));
        let best = replies.answers.iter().max_by_key(|it| (it.position, it.since.len()));
        let credible = sitting.can_learn_from_any() || replies.carry(&electorate, |_| true);
        if let Some(best) = best.filter(|_| credible) {
            // What does not fit here is fetched instead.
            let _ = sitting.replay(&best.since);
            let _ = sitting.hear_of(best.position);
        }
        let (behind, electorate) = (sitting.position() < replies.front(), sitting.electorate()?);
        drop(sitting);
        Ok((self.take_stock(&replies, &electorate, effort) || behind).then_some(replies))
    }

    /// Catches up by reconciliation, with one of the replicas that are furthest on.
    #[inline(never)]
    fn fetch_missing(&self, replies: &Replies, effort: &Effort) -> Result {
        if self.replica().sit().position() >= replies.front() {
            return Ok(());
        }
        let mut sources = Vec::new();
        for member in &self.colleagues()? {
            let answer = replies.of(member.replica).filter(|it| it.position == replies.front());
            if let Some(agreed) = answer.and_then(|it| it.agreed.as_ref()) {
                sources.insert(
                    if member.skeletal { sources.len() } else { 0 },
                    (member.host.key, agreed),
                )?;
            }
        }
        for (host, agreed) in &sources {
            if self.background.pull(host, effort.deadline)? {
                return self.replica().sit().skip_to((*agreed).try_clone()?);
            }
        }
        Ok(())
    }
}
