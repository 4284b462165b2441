// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The proposer's answers to other proposers: its vote, and yielding the token.

use super::Proposer;
use crate::base::error::Result;
use crate::base::platform::{boxed, now_ms, Box, EventOps};
use crate::model::policy_request::{Answer, Ask, PolicyRequest};
use crate::physical;
use core::sync::atomic::Ordering::SeqCst;

/// A holder that has made no change for this long is at the end of a burst.
const IDLE_MS: u64 = 20;

impl Proposer {
    /// This replica's answer, from its acceptor state alone. Only a `trusted` asker's position is
    /// believed.
    #[inline(never)]
    pub(in crate::logical::paxos) fn vote(
        &self,
        policy_request: &PolicyRequest,
        trusted: bool,
    ) -> Result<Box<Answer>> {
        if matches!(policy_request.ask, Ask::Secure(_)) {
            return boxed(Answer {
                replica: self.quorum.replica().identity.replica,
                ..Answer::default()
            });
        }
        let mut acceptor = physical::lock_acceptor(self.quorum.replica());
        if trusted
            && (acceptor.can_learn_from_any() || matches!(policy_request.ask, Ask::Accept(_)))
        {
            // An entry that cannot be applied here comes by reconciliation instead.
            let _ = acceptor.hear_of(policy_request.position);
        }
        // A host that cannot take the token relies on the voters to finish an entry that was
        // accepted but not chosen.
        let mut behind = match trusted {
            true => acceptor.position() < policy_request.position,
            false => acceptor.has_accepted() && acceptor.token().is_none(),
        };
        match &policy_request.ask {
            Ask::Promise(ballot) => {
                acceptor.promise(*ballot)?;
                if self.yielding.swap(0, SeqCst) != 0 {
                    self.quorum.replica().wait_queue.signal();
                }
            }
            Ask::Accept(proposal) => behind |= !acceptor.accept(proposal)?,
            _ => {}
        }
        if behind && !self.behind.swap(true, SeqCst) {
            self.quorum.replica().wait_queue.signal();
        }
        let (polled, promised) = (
            matches!(policy_request.ask, Ask::Poll(())),
            matches!(policy_request.ask, Ask::Promise(_)),
        );
        acceptor.answer((polled || promised).then_some(policy_request.position), promised)
    }

    /// Waits for the change that is under way here, and holds the next back for a moment.
    #[inline(never)]
    pub(in crate::logical::paxos) fn yield_token(&self) -> Result {
        if physical::lock_acceptor(self.quorum.replica()).has_last_ballot()? {
            self.let_burst_end()?;
            let limit = now_ms() + self.quorum.neighbours.margin();
            self.yielding.store(limit, SeqCst);
            let _turn = self.turns.take_by(limit)?;
            self.yielding.store(now_ms() + self.quorum.timeout() / 10, SeqCst);
        }
        Ok(())
    }

    /// Moving the token costs more than a change does, so a host that is busy keeps it for a while.
    fn let_burst_end(&self) -> Result {
        let end = self.token_taken.load(SeqCst) + self.quorum.timeout() / 10;
        let is_busy =
            || self.turns.try_take().is_none() || now_ms() < self.token_used.load(SeqCst) + IDLE_MS;
        while now_ms() < end && is_busy() {
            self.quorum
                .replica()
                .wait_queue
                .wait(self.quorum.replica().wait_queue.count(), IDLE_MS / 2)?;
        }
        Ok(())
    }
}
