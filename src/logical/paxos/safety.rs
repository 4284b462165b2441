// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `write-quorum` and `write-safety`.

use super::quorum::{Need, Quorum, Replies, TimeBudget, SUSPECT_MS};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{insert_sorted, now_ms, share, Arc, Inode, Mutex, Rank, Vec};
use crate::logical::Contents;
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::policy_request::{Ask, Finding, FlushPoint};
use crate::model::roster::Member;
use crate::physical::{self, Flushed};

/// For how long a count of the replicas within reach serves for writes to open files.
const REACH_MS: u64 = 500;
/// The time allowed for copying a file grows by a millisecond for each so many bytes.
const BYTES_PER_MS: u64 = 1024;

fn holders_of(replies: &Replies) -> impl Iterator<Item = ReplicaId> + '_ {
    let answers = replies.answers.iter();
    answers.filter(|it| matches!(it.finding, Finding::Secured(()))).map(|it| it.replica)
}

pub(in crate::logical) struct Safety {
    quorum: Arc<Quorum>,
    /// How many replicas last answered, and when they were asked.
    reach: Mutex<(u64, u64)>,
}

impl Safety {
    pub(super) fn new(quorum: &Arc<Quorum>) -> Result<Arc<Safety>> {
        share(Safety { quorum: quorum.clone(), reach: Mutex::new((0, 0), Rank::Leaf)? })
    }

    /// Fails with `EHOSTDOWN` unless so many writable replicas, this one included, answer now; or,
    /// if `lately` will do, did a moment ago.
    #[inline(never)]
    pub(in crate::logical) fn require_quorum(&self, needed: u64, lately: bool) -> Result {
        let (now, (count, asked)) = (now_ms(), *self.reach.lock());
        if needed <= 1
            || (lately && count >= needed && now < asked + REACH_MS.min(self.quorum.timeout()))
        {
            return Ok(());
        }
        let count = |replies: &Replies| {
            replies.answers.len() as u64 + u64::from(self.quorum.replica().is_first_class())
        };
        let need = |replies: &Replies| Need::unless(count(replies) >= needed);
        let replies = self.quorum.ask(
            &self.quorum.other_writers()?,
            Ask::Greet(()),
            self.quorum.budget().limit,
            &need,
        )?;
        *self.reach.lock() = (count(&replies), now);
        if count(&replies) < needed {
            self.quorum.neighbours.dial_missing();
            return Err(Error::EHOSTDOWN);
        }
        Ok(())
    }

    /// Waits until `copies` other replicas have the file as it is now on stable storage, or for a
    /// directory its entries. Fails with `EHOSTDOWN` if that takes too long.
    #[inline(never)]
    pub(in crate::logical) fn secure(&self, inode: &Inode, size: u64, copies: usize) -> Result {
        if self.quorum.replica().is_read_only() {
            return Ok(());
        }
        let (watermark, budget) =
            (physical::watermark_of(self.quorum.replica(), inode)?, &mut self.quorum.budget());
        budget.limit = budget.limit.saturating_add(size / BYTES_PER_MS);
        self.quorum.group.note_remote_flush();
        let flush_point = loop {
            let flush_point = physical::flush_point_of(self.quorum.replica(), inode, &watermark);
            match flush_point.and_then(|it| {
                it.map(|it| physical::as_adopted(self.quorum.replica(), it)).transpose()
            }) {
                Err(Error::EAGAIN) => self.quorum.extend_deadline(budget),
                Ok(None) => return Ok(()),
                outcome => break outcome?.unwrap_or_default(),
            }
            self.quorum.back_off(budget)?;
        };
        // A second-class replica's own copy does not count.
        self.place(
            &flush_point,
            copies + usize::from(self.quorum.replica().is_second_class()),
            budget,
        )?;
        self.quorum.replica().stats.secured.add(1);
        Ok(())
    }

    #[inline(never)]
    fn place(&self, flush_point: &FlushPoint, copies: usize, budget: &mut TimeBudget) -> Result {
        let mut keepers = Vec::new();
        for round in 0..u32::MAX {
            let wanted = copies.saturating_sub(keepers.len());
            let members = self.candidates(&keepers, wanted, round)?;
            let limit =
                if round == 0 { now_ms() + self.quorum.timeout() / 4 } else { budget.limit };
            let need = |replies: &Replies| Need::unless(holders_of(replies).count() >= wanted);
            let replies = self.quorum.ask(&members, Ask::Secure(*flush_point), limit, &need)?;
            holders_of(&replies).try_for_each(|keeper| keepers.push(keeper))?;
            if replies.answers.len() >= wanted {
                self.quorum.extend_deadline(budget);
            } else if round == 0 {
                self.quorum.neighbours.dial_missing();
            }
            if keepers.len() >= copies {
                break;
            } else if round > 0 {
                self.quorum.back_off(budget)?;
            }
        }
        Ok(())
    }

    /// Whom to ask: at first just enough, since the rest get it more cheaply in their own time.
    /// Skeletal replicas come last, since they would not have fetched it otherwise.
    #[inline(never)]
    fn candidates(&self, keepers: &[ReplicaId], wanted: usize, round: u32) -> Result<Vec<Member>> {
        let other_writers = self.quorum.other_writers()?;
        let (mut ranked, mut members) = (Vec::new(), Vec::new());
        for member in other_writers.iter().filter(|it| !keepers.contains(&it.replica)) {
            let is_away = self.quorum.neighbours.link_to(&member.host.key)?.is_none()
                || self.quorum.silence(&member.host.key)? >= SUSPECT_MS;
            insert_sorted(&mut ranked, ((is_away, member.skeletal), member), |a, b| a.0 <= b.0)?;
        }
        for (index, (_, member)) in ranked.iter().enumerate() {
            if index < wanted || round > if member.skeletal { 2 } else { 0 } {
                members.push(**member)?;
            }
        }
        Ok(members)
    }

    /// Answers a request for a copy on stable storage.
    #[inline(never)]
    pub(super) fn fetch_and_flush(
        &self,
        host: &HostKey,
        flush_point: &FlushPoint,
    ) -> Result<Finding> {
        self.quorum.group.note_remote_flush();
        let mut flush_up_to = physical::flush_up_to(self.quorum.replica(), flush_point)?;
        if matches!(flush_up_to, Flushed::Lacking) {
            self.quorum.background.pull(host, now_ms() + self.quorum.timeout() / 5)?;
            flush_up_to = physical::flush_up_to(self.quorum.replica(), flush_point)?;
        }
        if let Flushed::Placeholder(inode) = &flush_up_to {
            let contents =
                Contents { group: &self.quorum.group, neighbours: &self.quorum.neighbours };
            contents.fill(inode).unless(Error::ESTALE).unless(Error::EHOSTDOWN)?;
            flush_up_to = physical::flush_up_to(self.quorum.replica(), flush_point)?;
        }
        Ok(match flush_up_to {
            Flushed::Kept => Finding::Secured(()),
            _ => Finding::default(),
        })
    }
}
