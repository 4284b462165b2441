// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Saves the acceptor's votes, and applies the entries that have been chosen.

use super::applying::Role;
use crate::base::codec::TryClone;
use crate::base::error::Result;
use crate::base::platform::{boxed, Box, EventOps, Guard};
use crate::model::ids::Dot;
use crate::model::paxos::{Agreed, Electorate, Entry, Position};
use crate::model::policy::Key;
use crate::model::policy_request::{Answer, Proposal};
use crate::physical::membership::votes::AcceptorState;
use crate::physical::namespace::replica::Replica;
use core::ops::{Deref, DerefMut};

/// A replica's Paxos acceptor, locked. While it is held, no entry is half applied.
pub struct Acceptor<'a> {
    pub(crate) replica: &'a Replica,
    state: Guard<'a, Box<AcceptorState>>,
}

pub fn lock_acceptor(replica: &Replica) -> Acceptor<'_> {
    Acceptor { replica, state: replica.votes.lock() }
}

impl Deref for Acceptor<'_> {
    type Target = AcceptorState;

    fn deref(&self) -> &AcceptorState {
        &self.state
    }
}

impl DerefMut for Acceptor<'_> {
    fn deref_mut(&mut self) -> &mut AcceptorState {
        &mut self.state
    }
}

impl Acceptor<'_> {
    pub fn electorate(&self) -> Result<Electorate> {
        self.replica.with_roster(|roster| self.agreed().electorate(roster))?
    }

    /// Whether this replica has the token, or is the last to have sought it.
    pub fn has_last_ballot(&self) -> Result<bool> {
        Ok(self.promised().writer == self.replica.clock().writer())
    }

    /// A ballot that is higher than any that this replica has heard of.
    pub fn next_ballot(&self) -> Result<Dot> {
        let writer = self.replica.clock().writer();
        Ok(Dot { counter: self.promised().counter + 1, writer })
    }

    pub fn promise(&mut self, ballot: Dot) -> Result {
        self.observe(ballot);
        match ballot == self.promised() {
            true => self.save(),
            false => Ok(()),
        }
    }

    /// Accepts a proposal, unless it has promised not to, or its position is not the proposer's.
    #[inline(never)]
    pub fn accept(&mut self, proposal: &Proposal) -> Result<bool> {
        let Proposal { ballot, entry } = proposal;
        entry.validate()?;
        self.observe(*ballot);
        let accepted = self.accepted_ballot();
        let fits = *ballot == self.promised() && entry.after == self.position();
        if !fits || accepted == Some(*ballot) || !self.can_apply(entry)? {
            return Ok(fits && accepted == Some(*ballot));
        }
        let earlier = self.set_accepted(Some(boxed(proposal.try_clone()?)?));
        self.save().inspect_err(|_| drop(self.set_accepted(earlier))).map(|()| true)
    }

    /// Saves the votes. The effects of all applied entries are made stable first.
    #[inline(never)]
    pub fn save(&mut self) -> Result {
        self.replica.flush_for_peers()?;
        self.state.write(&self.replica.store)?;
        self.replica.store.journal.commit()
    }

    /// Takes another replica's word that it has got this far.
    pub fn hear_of(&mut self, position: Position) -> Result {
        let Some(proposal) = self.take_accepted(position) else {
            return Ok(());
        };
        self.apply(&proposal.entry, Role::Follower, &[])
            .inspect_err(|_| drop(self.set_accepted(Some(proposal))))
    }

    /// Applies those of these chosen entries that come next.
    pub fn replay(&mut self, entries: &[Entry]) -> Result {
        for entry in entries {
            if entry.after == self.position() {
                entry.validate()?;
                self.apply(entry, Role::Follower, entries)?;
            }
        }
        Ok(())
    }

    /// Applies a chosen entry, if it is the next. `later` are known to be chosen too.
    #[inline(never)]
    pub fn apply(&mut self, entry: &Entry, role: Role, later: &[Entry]) -> Result {
        if entry.after != self.position() {
            return Ok(());
        }
        let next = self.following(entry)?;
        self.apply_to_tree(entry, role, later).inspect_err(|_| self.drop_token())?;
        // A replica that was not drained while files were closed needs more than the entries.
        let replayable = self.agreed().closing.is_none();
        self.move_to(next, replayable.then_some(entry))?;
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
            self.move_to(agreed, None)?;
            self.drop_token();
        }
        Ok(())
    }

    fn move_to(&mut self, agreed: Box<Agreed>, entry: Option<&Entry>) -> Result {
        if agreed.closing != self.agreed().closing {
            close_off(self.replica, &agreed)?;
        }
        self.advance(agreed, entry);
        Ok(())
    }

    /// The reply to a request. Given the asker's position, it includes what the asker lacks.
    pub fn answer(&self, asker: Option<Position>, with_entry: bool) -> Result<Box<Answer>> {
        self.state.answer_as(self.replica.identity.replica, asker, with_entry)
    }
}

/// Blocks optimistic changes under the file that `agreed` has closed, or lifts that block.
pub(crate) fn close_off(replica: &Replica, agreed: &Agreed) -> Result {
    replica.policies.add_keys(agreed.closing.map_or(0, |_| Key::Consistency.bit()));
    replica.lock().map(|_tree| replica.policies.set_closing(agreed.closing))?;
    replica.invalidate();
    replica.wait_queue.signal();
    Ok(())
}
