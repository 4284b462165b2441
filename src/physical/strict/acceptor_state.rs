// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica has promised, accepted and applied: an acceptor and a learner of Paxos.
//!
//! It accepts a motion only when it has applied all earlier ones, so one slot is enough, and a
//! majority always has every file whole.

use super::applying::Role;
use crate::base::codec::{coded_struct, decode, Coded, Encoder, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, log, Box, DiskOps, EventOps, Guard, Vec};
use crate::model::ids::Dot;
use crate::model::paxos::{Agreed, Electorate, Entry, Position};
use crate::model::policy::Key;
use crate::model::policy_request::{Answer, Proposal};
use crate::physical::replica::Replica;
use crate::physical::store::{seal, unseal, Store};

const FILE: &[u8] = b"token";
/// What is kept in memory of the latest motions, for replicas that are a little behind.
const RECENT: usize = 64;
const RECENT_BYTES: usize = 2 << 20;
/// More than a token ever moves. A peer that is further ahead could use up the ballots.
const MAX_BALLOT_JUMP: u64 = 1 << 36;

#[derive(Default)]
struct Saved {
    promised: Dot,
    agreed: Agreed,
    /// It follows the agreed position.
    accepted: Option<Box<Proposal>>,
}
coded_struct!(Saved { promised, agreed, accepted });

#[derive(Default)]
pub(in crate::physical) struct AcceptorState {
    saved: Saved,
    holds_token: bool,
    /// It has not moved on since it was loaded, and the tree may be far ahead of it.
    is_old: bool,
    /// Up to the agreed position.
    recent: Vec<Entry>,
}

impl AcceptorState {
    #[inline(never)]
    pub(in crate::physical) fn load(store: &Store) -> Result<Box<AcceptorState>> {
        let bytes = store.read(&store.private, FILE).unless(Error::ENOENT);
        let saved = bytes.and_then(|it| it.map_or(Ok(Saved::default()), |it| decode(unseal(&it)?)));
        let saved = saved.unless(Error::EBADMSG)?.unwrap_or_else(|| {
            log(format_args!("a store's .ficus/token is damaged; its votes start afresh"));
            Saved::default()
        });
        boxed(AcceptorState { is_old: saved.accepted.is_some(), saved, ..AcceptorState::default() })
    }
}

/// A replica's locked minutes. While it lasts, no motion is half applied.
pub struct Acceptor<'a> {
    pub(super) replica: &'a Replica,
    acceptor_state: Guard<'a, Box<AcceptorState>>,
}

impl Replica {
    pub fn acceptor(&self) -> Acceptor<'_> {
        Acceptor { replica: self, acceptor_state: self.acceptor_state.lock() }
    }
}

impl Acceptor<'_> {
    pub fn agreed(&self) -> &Agreed {
        &self.acceptor_state.saved.agreed
    }

    pub fn position(&self) -> Position {
        self.agreed().position
    }

    pub fn promised(&self) -> Dot {
        self.acceptor_state.saved.promised
    }

    pub fn has_accepted(&self) -> bool {
        self.acceptor_state.saved.accepted.is_some()
    }

    pub fn electorate(&self) -> Result<Electorate> {
        self.replica.with_roster(|roster| self.agreed().electorate(roster))?
    }

    /// The ballot under which this replica has the token, as far as it knows.
    pub fn token(&self) -> Option<Dot> {
        self.acceptor_state.holds_token.then_some(self.promised())
    }

    pub fn take_token(&mut self, ballot: Dot) {
        self.acceptor_state.holds_token = ballot == self.promised();
    }

    pub fn drop_token(&mut self) {
        self.acceptor_state.holds_token = false;
    }

    /// Takes note of a ballot that somebody has.
    pub fn observe(&mut self, ballot: Dot) {
        if ballot > self.promised() && ballot.counter - self.promised().counter < MAX_BALLOT_JUMP {
            (self.acceptor_state.saved.promised, self.acceptor_state.holds_token) = (ballot, false);
        }
    }

    /// Whether this replica has the token, or is the last to have sought it.
    pub fn has_last_ballot(&self) -> Result<bool> {
        Ok(self.promised().writer == self.replica.lock()?.state.writer)
    }

    /// Higher than any that it has heard of.
    pub fn next_ballot(&self) -> Result<Dot> {
        let writer = self.replica.lock()?.state.writer;
        Ok(Dot { counter: self.promised().counter + 1, writer })
    }

    pub fn promise(&mut self, ballot: Dot) -> Result {
        self.observe(ballot);
        match ballot == self.promised() {
            true => self.save(),
            false => Ok(()),
        }
    }

    /// Returns false if it has promised not to, or is not level with the proposer.
    #[inline(never)]
    pub fn accept(&mut self, proposal: &Proposal) -> Result<bool> {
        let Proposal { ballot, entry } = proposal;
        entry.validate()?;
        self.observe(*ballot);
        let accepted = self.acceptor_state.saved.accepted.as_ref().map(|it| it.ballot);
        let fits = *ballot == self.promised() && entry.after == self.position();
        if !fits || accepted == Some(*ballot) || !self.can_apply(entry)? {
            return Ok(fits && accepted == Some(*ballot));
        }
        let earlier = self.acceptor_state.saved.accepted.replace(boxed(proposal.try_clone()?)?);
        self.save().inspect_err(|_| self.acceptor_state.saved.accepted = earlier).map(|()| true)
    }

    /// All that the motions so far have done is on stable storage before the file says so.
    #[inline(never)]
    pub fn save(&mut self) -> Result {
        let (store, mut out) = (&self.replica.store, Encoder::default());
        self.acceptor_state.saved.put(&mut out)?;
        let bytes = seal(&out.bytes)?;
        // The lock guards the draft.
        let mut tree = self.replica.lock()?;
        tree.save_roster()?;
        store.disk.finish_writeback(&tree.state.catalog.flush_tombstones()?)?;
        store.replace(&store.private, FILE, &bytes)?;
        drop(tree);
        store.disk.commit()
    }

    /// Whether it may apply motions on the word of a replica that could be behind itself. After a
    /// restart, the next might make a file that has been removed and reclaimed since.
    pub fn can_learn_from_any(&self) -> bool {
        !self.acceptor_state.is_old
    }

    /// Takes another replica's word that it has got this far.
    pub fn hear_of(&mut self, position: Position) -> Result {
        let is_it = |it: &mut Box<Proposal>| it.entry.position() == position;
        let Some(proposal) = self.acceptor_state.saved.accepted.take_if(is_it) else {
            return Ok(());
        };
        self.apply(&proposal.entry, Role::Follower, &[])
            .inspect_err(|_| self.acceptor_state.saved.accepted = Some(proposal))
    }

    /// Applies those of some carried motions that are next.
    pub fn replay(&mut self, entries: &[Entry]) -> Result {
        for entry in entries {
            if entry.after == self.position() {
                entry.validate()?;
                self.apply(entry, Role::Follower, entries)?;
            }
        }
        Ok(())
    }

    /// Applies a motion that has been carried, if it is the next. `later` are known to be carried too.
    #[inline(never)]
    pub fn apply(&mut self, entry: &Entry, role: Role, later: &[Entry]) -> Result {
        if entry.after != self.position() {
            return Ok(());
        }
        let next = self.following(entry)?;
        self.apply_to_tree(entry, role, later).inspect_err(|_| self.drop_token())?;
        // Whoever was not drained while files were closed has more to fetch than motions.
        let replayable = self.agreed().closing.is_none();
        self.move_to(next)?;
        let recent = &mut self.acceptor_state.recent;
        if !replayable || entry.try_clone().and_then(|entry| recent.push(entry)).is_err() {
            recent.clear();
        }
        while recent.len() > RECENT
            || recent.iter().map(Entry::footprint).sum::<usize>() > RECENT_BYTES
        {
            recent.remove(0);
        }
        self.replica.stats.motions.add(1);
        Ok(())
    }

    #[inline(never)]
    fn following(&self, entry: &Entry) -> Result<Box<Agreed>> {
        boxed(self.agreed().after(entry)?)
    }

    /// Moves on to a later position, all of whose files reconciliation has brought.
    pub fn skip_to(&mut self, agreed: Box<Agreed>) -> Result {
        if agreed.position > self.position() {
            agreed.validate()?;
            self.move_to(agreed)?;
            self.acceptor_state.recent.clear();
            self.drop_token();
        }
        Ok(())
    }

    fn move_to(&mut self, mut agreed: Box<Agreed>) -> Result {
        let saved = &mut self.acceptor_state.saved;
        if agreed.closing != saved.agreed.closing {
            self.replica.close_off(&agreed)?;
        }
        core::mem::swap(&mut saved.agreed, &mut agreed);
        saved.accepted = None;
        self.acceptor_state.is_old = false;
        Ok(())
    }

    /// Where it stands. If the asker's position is given, with what that lacks.
    #[inline(never)]
    pub fn answer(&self, asker: Option<Position>, with_entry: bool) -> Result<Box<Answer>> {
        let (mut answer, accepted) =
            (boxed(Answer::default())?, self.acceptor_state.saved.accepted.as_ref());
        answer.replica = self.replica.identity.replica;
        (answer.promised, answer.holds_token) = (self.promised(), self.acceptor_state.holds_token);
        (answer.position, answer.accepted) = (self.position(), accepted.map(|it| it.ballot));
        if let Some(proposal) = accepted.filter(|_| with_entry) {
            answer.entry = Some(boxed(proposal.entry.try_clone()?)?);
        }
        if let Some(asker) = asker.filter(|&asker| asker < self.position()) {
            answer.agreed = Some(boxed(self.agreed().try_clone()?)?);
            for entry in self.acceptor_state.recent.iter().skip_while(|it| it.after != asker) {
                answer.since.push(entry.try_clone()?)?;
            }
        }
        Ok(answer)
    }
}

impl Replica {
    /// Makes the tree follow what is closed.
    pub(in crate::physical) fn close_off(&self, agreed: &Agreed) -> Result {
        self.note_keys(agreed.closing.map_or(0, |_| Key::Consistency.bit()));
        self.lock()?.state.closing = agreed.closing;
        self.invalidate();
        self.wait_queue.signal();
        Ok(())
    }
}
