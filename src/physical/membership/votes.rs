// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica has promised, accepted and applied: an acceptor and a learner of Paxos.
//!
//! It accepts an entry only when it has applied all earlier ones, so one slot is enough, and a
//! majority always has every file whole.

use crate::base::codec::{coded_struct, decode, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, log, Box, Vec};
use crate::model::ids::{Dot, ReplicaId};
use crate::model::paxos::{Agreed, Entry, Position};
use crate::model::policy_request::{Answer, Proposal};
use crate::physical::disk::store::{seal, unseal, Store};

const FILE: &[u8] = b"token";
/// Limits on the latest entries that are kept in memory, for replicas that are a little behind.
const RECENT: usize = 64;
const RECENT_BYTES: usize = 2 << 20;
/// More than ballots ever really advance. A peer that is further ahead could use them up.
const MAX_BALLOT_JUMP: u64 = 1 << 36;

#[derive(Default)]
struct Saved {
    promised: Dot,
    agreed: Agreed,
    /// The proposal that is accepted for the position after the agreed one.
    accepted: Option<Box<Proposal>>,
}
coded_struct!(Saved { promised, agreed, accepted });

#[derive(Default)]
pub struct AcceptorState {
    saved: Saved,
    holds_token: bool,
    /// It has not moved on since it was loaded, and the tree may be far ahead of it.
    is_old: bool,
    /// The latest entries, up to the agreed position.
    recent: Vec<Entry>,
}

impl AcceptorState {
    #[inline(never)]
    pub(crate) fn load(store: &Store) -> Result<Box<AcceptorState>> {
        let bytes = store.read(&store.private, FILE).unless(Error::ENOENT);
        let saved = bytes.and_then(|it| it.map_or(Ok(Saved::default()), |it| decode(unseal(&it)?)));
        let saved = saved.unless(Error::EBADMSG)?.unwrap_or_else(|| {
            log(format_args!("a store's .ficus/token is damaged; its votes start afresh"));
            Saved::default()
        });
        boxed(AcceptorState { is_old: saved.accepted.is_some(), saved, ..AcceptorState::default() })
    }
}

impl AcceptorState {
    pub fn agreed(&self) -> &Agreed {
        &self.saved.agreed
    }

    pub fn position(&self) -> Position {
        self.agreed().position
    }

    pub fn promised(&self) -> Dot {
        self.saved.promised
    }

    pub fn has_accepted(&self) -> bool {
        self.saved.accepted.is_some()
    }

    /// The ballot under which this replica has the token, as far as it knows.
    pub fn token(&self) -> Option<Dot> {
        self.holds_token.then_some(self.promised())
    }

    pub fn take_token(&mut self, ballot: Dot) {
        self.holds_token = ballot == self.promised();
    }

    pub fn drop_token(&mut self) {
        self.holds_token = false;
    }

    /// Takes note of a ballot that another replica has used.
    pub fn observe(&mut self, ballot: Dot) {
        if ballot > self.promised() && ballot.counter - self.promised().counter < MAX_BALLOT_JUMP {
            (self.saved.promised, self.holds_token) = (ballot, false);
        }
    }

    /// Whether it may apply entries on the word of a replica that could be behind itself. After a
    /// restart, the next entry might make a file that has been removed and reclaimed since.
    pub fn can_learn_from_any(&self) -> bool {
        !self.is_old
    }

    /// The reply to a request. Given the asker's position, it includes what the asker lacks.
    #[inline(never)]
    pub(crate) fn answer_as(
        &self,
        replica: ReplicaId,
        asker: Option<Position>,
        with_entry: bool,
    ) -> Result<Box<Answer>> {
        let (mut answer, accepted) = (boxed(Answer::default())?, self.saved.accepted.as_ref());
        answer.replica = replica;
        (answer.promised, answer.holds_token) = (self.promised(), self.holds_token);
        (answer.position, answer.accepted) = (self.position(), accepted.map(|it| it.ballot));
        if let Some(proposal) = accepted.filter(|_| with_entry) {
            answer.entry = Some(boxed(proposal.entry.try_clone()?)?);
        }
        if let Some(asker) = asker.filter(|&asker| asker < self.position()) {
            answer.agreed = Some(boxed(self.agreed().try_clone()?)?);
            for entry in self.recent.iter().skip_while(|it| it.after != asker) {
                answer.since.push(entry.try_clone()?)?;
            }
        }
        Ok(answer)
    }

    pub(crate) fn accepted_ballot(&self) -> Option<Dot> {
        self.saved.accepted.as_ref().map(|it| it.ballot)
    }

    /// Replaces the accepted proposal, and returns the old one.
    pub(crate) fn set_accepted(
        &mut self,
        proposal: Option<Box<Proposal>>,
    ) -> Option<Box<Proposal>> {
        core::mem::replace(&mut self.saved.accepted, proposal)
    }

    /// Takes the accepted proposal if it is for this position.
    pub(crate) fn take_accepted(&mut self, position: Position) -> Option<Box<Proposal>> {
        self.saved.accepted.take_if(|it| it.entry.position() == position)
    }

    /// Moves on to a later position. `entry` is the one that leads there, if others may replay it.
    pub(crate) fn advance(&mut self, mut agreed: Box<Agreed>, entry: Option<&Entry>) {
        core::mem::swap(&mut self.saved.agreed, &mut agreed);
        (self.saved.accepted, self.is_old) = (None, false);
        let recent = &mut self.recent;
        if entry.is_none_or(|it| it.try_clone().and_then(|entry| recent.push(entry)).is_err()) {
            recent.clear();
        }
        while recent.len() > RECENT
            || recent.iter().map(Entry::footprint).sum::<usize>() > RECENT_BYTES
        {
            recent.remove(0);
        }
    }

    pub(crate) fn write(&self, store: &Store) -> Result {
        store.replace(&store.private, FILE, &seal(&encode(&self.saved)?)?)
    }
}
