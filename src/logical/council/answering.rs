// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers other replicas' appeals.

use super::Council;
use crate::error::{Error, Result, Unless};
use crate::logical::Contents;
use crate::physical::Custody;
use crate::platform::{boxed, now_ms, Box, EventOps};
use crate::replication::appeal::{Answer, Appeal, Deposit, Finding, Obstacle, Plea};
use crate::replication::ids::{FileId, HostKey};
use crate::replication::roster::{Access, Member};
use core::sync::atomic::Ordering::SeqCst;

/// A holder that has made no change for this long is at the end of a burst.
const IDLE_MS: u64 = 20;

impl Council {
    #[inline(never)]
    pub fn answer(&self, host: &HostKey, appeal: &Appeal) -> Result<Box<Answer>> {
        let is_asker = |it: &Member| (it.replica, &it.host.key) == (appeal.asker, host);
        let trusted = self.replica().with_roster(|it| it.writers().any(is_asker))?;
        let is_guest = || self.replica().with_roster(|it| it.access(host) == Access::SecondClass);
        let deposits = matches!(appeal.plea, Plea::Secure(_) | Plea::Greet(())) && is_guest()?;
        if !self.is_writer()? {
            return Err(Error::ENODEV);
        } else if !trusted && !deposits && !appeal.plea.is_harmless() {
            return Err(Error::EACCES);
        }
        let mut answer = self.vote(appeal, trusted)?;
        answer.finding = match &appeal.plea {
            Plea::Poll(()) if appeal.roster_digest != self.replica().roster_digest()? => {
                answer.roster = Some(self.replica().stable_roster()?);
                Finding::default()
            }
            Plea::ListLocks(()) => Finding::Locks(self.own_locks()?),
            Plea::Yield(()) => self.give_way().map(Finding::Nothing)?,
            // It may have closed the same files for an earlier attempt, and be about to open them.
            Plea::Drain(_) if answer.position != appeal.position => {
                Finding::Hindered(Obstacle::Unsettled)
            }
            Plea::Drain(top) => self.drain_for(host, *top)?,
            Plea::Secure(deposit) => self.take_custody(host, deposit)?,
            _ => Finding::default(),
        };
        Ok(answer)
    }

    /// This replica's answer, as far as its minutes give it. Only a `trusted` asker's position is believed.
    #[inline(never)]
    pub(super) fn vote(&self, appeal: &Appeal, trusted: bool) -> Result<Box<Answer>> {
        if matches!(appeal.plea, Plea::Secure(_)) {
            return boxed(Answer { replica: self.replica().identity.replica, ..Answer::default() });
        }
        let mut sitting = self.replica().sit();
        if trusted && (sitting.can_learn_from_any() || matches!(appeal.plea, Plea::Accept(_))) {
            // What does not fit here is fetched instead.
            let _ = sitting.hear_of(appeal.position);
        }
        // A host that cannot take the token relies on the voters to finish a motion that is left over.
        let mut behind = match trusted {
            true => sitting.position() < appeal.position,
            false => sitting.has_accepted() && sitting.token().is_none(),
        };
        match &appeal.plea {
            Plea::Promise(ballot) => {
                sitting.promise(*ballot)?;
                if self.yielding.swap(0, SeqCst) != 0 {
                    self.replica().bell.signal();
                }
            }
            Plea::Accept(proposal) => behind |= !sitting.accept(proposal)?,
            _ => {}
        }
        if behind && !self.behind.swap(true, SeqCst) {
            self.replica().bell.signal();
        }
        let (polled, promised) =
            (matches!(appeal.plea, Plea::Poll(())), matches!(appeal.plea, Plea::Promise(_)));
        sitting.answer((polled || promised).then_some(appeal.position), promised)
    }

    /// Waits for the change that is under way here, and holds the next back for a moment.
    #[inline(never)]
    fn give_way(&self) -> Result {
        if self.replica().sit().has_last_ballot()? {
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
            self.replica().bell.wait(self.replica().bell.count(), IDLE_MS / 2)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn drain_for(&self, host: &HostKey, top: FileId) -> Result<Finding> {
        self.background.pull(host, now_ms() + self.timeout())?;
        self.replica().publish_all()?;
        self.sum_up(top)
    }

    #[inline(never)]
    fn take_custody(&self, host: &HostKey, deposit: &Deposit) -> Result<Finding> {
        self.group.note_deposit();
        let mut custody = self.replica().custody(deposit)?;
        if matches!(custody, Custody::Lacking) {
            self.background.pull(host, now_ms() + self.timeout() / 5)?;
            custody = self.replica().custody(deposit)?;
        }
        if let Custody::Hollow(inode) = &custody {
            let contents = Contents { group: &self.group, neighbours: &self.neighbours };
            contents.fill(inode).unless(Error::ESTALE).unless(Error::EHOSTDOWN)?;
            custody = self.replica().custody(deposit)?;
        }
        Ok(match custody {
            Custody::Kept => Finding::Secured(()),
            _ => Finding::default(),
        })
    }
}
