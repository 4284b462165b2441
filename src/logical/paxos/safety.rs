// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `write-quorum` and `write-safety`.

use super::quorum_call::{Need, Replies, SUSPECT_MS};
use super::{Effort, Proposer};
use crate::base::error::{Error, Result};
use crate::base::platform::{insert_sorted, now_ms, Inode, Vec};
use crate::model::ids::ReplicaId;
use crate::model::policy_request::{Ask, Finding, FlushPoint};
use crate::model::roster::Member;
use crate::physical;

/// For how long a count of the replicas within reach serves for writes to open files.
const REACH_MS: u64 = 500;
/// The time allowed for copying a file grows by a millisecond for each so many bytes.
const BYTES_PER_MS: u64 = 1024;

fn holders_of(replies: &Replies) -> impl Iterator<Item = ReplicaId> + '_ {
    let answers = replies.answers.iter();
    answers.filter(|it| matches!(it.finding, Finding::Secured(()))).map(|it| it.replica)
}

impl Proposer {
    /// Fails with `EHOSTDOWN` unless so many writable replicas, this one included, answer now; or,
    /// if `lately` will do, did a moment ago.
    #[inline(never)]
    pub fn require_quorum(&self, needed: u64, lately: bool) -> Result {
        let (now, (count, asked)) = (now_ms(), *self.reach.lock());
        if needed <= 1 || (lately && count >= needed && now < asked + REACH_MS.min(self.timeout()))
        {
            return Ok(());
        }
        let count = |replies: &Replies| {
            replies.answers.len() as u64 + u64::from(self.replica().is_first_class())
        };
        let need = |replies: &Replies| Need::unless(count(replies) >= needed);
        let replies =
            self.ask(&self.other_writers()?, Ask::Greet(()), self.effort().limit, &need)?;
        *self.reach.lock() = (count(&replies), now);
        if count(&replies) < needed {
            self.neighbours.summon();
            return Err(Error::EHOSTDOWN);
        }
        Ok(())
    }

    /// Waits until `copies` other replicas have the file as it is now on stable storage, or for a
    /// directory its entries. Fails with `EHOSTDOWN` if that takes too long.
    #[inline(never)]
    pub fn secure(&self, inode: &Inode, size: u64, copies: usize) -> Result {
        if self.replica().is_read_only() {
            return Ok(());
        }
        let (watermark, effort) =
            (physical::watermark_of(self.replica(), inode)?, &mut self.effort());
        effort.limit = effort.limit.saturating_add(size / BYTES_PER_MS);
        self.group.note_remote_flush();
        let flush_point = loop {
            let flush_point = physical::flush_point_of(self.replica(), inode, &watermark);
            match flush_point
                .and_then(|it| it.map(|it| physical::as_adopted(self.replica(), it)).transpose())
            {
                Err(Error::EAGAIN) => self.extend_deadline(effort),
                Ok(None) => return Ok(()),
                outcome => break outcome?.unwrap_or_default(),
            }
            self.back_off(effort)?;
        };
        // A second-class replica's own copy does not count.
        self.place(&flush_point, copies + usize::from(self.replica().is_second_class()), effort)?;
        self.replica().stats.secured.add(1);
        Ok(())
    }

    #[inline(never)]
    fn place(&self, flush_point: &FlushPoint, copies: usize, effort: &mut Effort) -> Result {
        let mut keepers = Vec::new();
        for round in 0..u32::MAX {
            let wanted = copies.saturating_sub(keepers.len());
            let members = self.candidates(&keepers, wanted, round)?;
            let limit = if round == 0 { now_ms() + self.timeout() / 4 } else { effort.limit };
            let need = |replies: &Replies| Need::unless(holders_of(replies).count() >= wanted);
            let replies = self.ask(&members, Ask::Secure(*flush_point), limit, &need)?;
            holders_of(&replies).try_for_each(|keeper| keepers.push(keeper))?;
            if replies.answers.len() >= wanted {
                self.extend_deadline(effort);
            } else if round == 0 {
                self.neighbours.summon();
            }
            if keepers.len() >= copies {
                break;
            } else if round > 0 {
                self.back_off(effort)?;
            }
        }
        Ok(())
    }

    /// Whom to ask: at first just enough, since the rest get it more cheaply in their own time.
    /// Skeletal replicas come last, since they would not have fetched it otherwise.
    #[inline(never)]
    fn candidates(&self, keepers: &[ReplicaId], wanted: usize, round: u32) -> Result<Vec<Member>> {
        let other_writers = self.other_writers()?;
        let (mut ranked, mut members) = (Vec::new(), Vec::new());
        for member in other_writers.iter().filter(|it| !keepers.contains(&it.replica)) {
            let is_away = self.neighbours.link_to(&member.host.key)?.is_none()
                || self.silence(&member.host.key)? >= SUSPECT_MS;
            insert_sorted(&mut ranked, ((is_away, member.skeletal), member), |a, b| a.0 <= b.0)?;
        }
        for (index, (_, member)) in ranked.iter().enumerate() {
            if index < wanted || round > if member.skeletal { 2 } else { 0 } {
                members.push(**member)?;
            }
        }
        Ok(members)
    }
}
