// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers other replicas' requests.

use super::Proposer;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, now_ms, Box, EventOps};
use crate::logical::Contents;
use crate::model::ids::{FileId, HostKey};
use crate::model::policy_request::{Answer, Ask, Finding, FlushPoint, Obstacle, PolicyRequest};
use crate::model::roster::{Access, Member};
use crate::physical::{self, Flushed};
use core::sync::atomic::Ordering::SeqCst;

/// A holder that has made no change for this long is at the end of a burst.
const IDLE_MS: u64 = 20;

impl Proposer {
    #[inline(never)]
    pub fn answer(&self, host: &HostKey, policy_request: &PolicyRequest) -> Result<Box<Answer>> {
        let is_asker = |it: &Member| (it.replica, &it.host.key) == (policy_request.asker, host);
        let trusted = self.replica().with_roster(|it| it.writers().any(is_asker))?;
        let is_guest = || self.replica().with_roster(|it| it.access(host) == Access::SecondClass);
        let flushes = matches!(policy_request.ask, Ask::Secure(_) | Ask::Greet(())) && is_guest()?;
        if !self.is_writer()? {
            return Err(Error::ENODEV);
        } else if !trusted && !flushes && !policy_request.ask.is_harmless() {
            return Err(Error::EACCES);
        }
        let mut answer = self.vote(policy_request, trusted)?;
        answer.finding = match &policy_request.ask {
            Ask::Poll(()) if policy_request.roster_digest != self.replica().membership.digest() => {
                answer.roster = Some(physical::stable_roster(self.replica())?);
                Finding::default()
            }
            Ask::ListLocks(()) => Finding::Locks(self.own_locks()?),
            Ask::Yield(()) => self.yield_token().map(Finding::Nothing)?,
            // It may have closed the same files for an earlier attempt, and be about to open them.
            Ask::Drain(_) if answer.position != policy_request.position => {
                Finding::Hindered(Obstacle::Unsettled)
            }
            Ask::Drain(top) => self.drain_for(host, *top)?,
            Ask::Secure(flush_point) => self.fetch_and_flush(host, flush_point)?,
            _ => Finding::default(),
        };
        Ok(answer)
    }

    /// This replica's answer, from its acceptor state alone. Only a `trusted` asker's position is
    /// believed.
    #[inline(never)]
    pub(super) fn vote(
        &self,
        policy_request: &PolicyRequest,
        trusted: bool,
    ) -> Result<Box<Answer>> {
        if matches!(policy_request.ask, Ask::Secure(_)) {
            return boxed(Answer { replica: self.replica().identity.replica, ..Answer::default() });
        }
        let mut acceptor = physical::lock_acceptor(self.replica());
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
                    self.replica().wait_queue.signal();
                }
            }
            Ask::Accept(proposal) => behind |= !acceptor.accept(proposal)?,
            _ => {}
        }
        if behind && !self.behind.swap(true, SeqCst) {
            self.replica().wait_queue.signal();
        }
        let (polled, promised) = (
            matches!(policy_request.ask, Ask::Poll(())),
            matches!(policy_request.ask, Ask::Promise(_)),
        );
        acceptor.answer((polled || promised).then_some(policy_request.position), promised)
    }

    /// Waits for the change that is under way here, and holds the next back for a moment.
    #[inline(never)]
    fn yield_token(&self) -> Result {
        if physical::lock_acceptor(self.replica()).has_last_ballot()? {
            self.let_burst_end()?;
            let limit = now_ms() + self.neighbours.margin();
            self.yielding.store(limit, SeqCst);
            let _turn = self.turns.take_by(limit)?;
            self.yielding.store(now_ms() + self.timeout() / 10, SeqCst);
        }
        Ok(())
    }

    /// Moving the token costs more than a change does, so a host that is busy keeps it for a while.
    fn let_burst_end(&self) -> Result {
        let end = self.token_taken.load(SeqCst) + self.timeout() / 10;
        let is_busy =
            || self.turns.try_take().is_none() || now_ms() < self.token_used.load(SeqCst) + IDLE_MS;
        while now_ms() < end && is_busy() {
            self.replica().wait_queue.wait(self.replica().wait_queue.count(), IDLE_MS / 2)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn drain_for(&self, host: &HostKey, top: FileId) -> Result<Finding> {
        self.background.pull(host, now_ms() + self.timeout())?;
        physical::publish_all(self.replica())?;
        self.sum_up(top)
    }

    #[inline(never)]
    fn fetch_and_flush(&self, host: &HostKey, flush_point: &FlushPoint) -> Result<Finding> {
        self.group.note_remote_flush();
        let mut flush_up_to = physical::flush_up_to(self.replica(), flush_point)?;
        if matches!(flush_up_to, Flushed::Lacking) {
            self.background.pull(host, now_ms() + self.timeout() / 5)?;
            flush_up_to = physical::flush_up_to(self.replica(), flush_point)?;
        }
        if let Flushed::Placeholder(inode) = &flush_up_to {
            let contents = Contents { group: &self.group, neighbours: &self.neighbours };
            contents.fill(inode).unless(Error::ESTALE).unless(Error::EHOSTDOWN)?;
            flush_up_to = physical::flush_up_to(self.replica(), flush_point)?;
        }
        Ok(match flush_up_to {
            Flushed::Kept => Finding::Secured(()),
            _ => Finding::default(),
        })
    }
}
