// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads one peer's change log, pass after pass, and remembers how far it has got.

use super::claims::Claims;
use super::pass::{forget_failures, Pass, Pulse, MAX_BACKLOG};
use super::setbacks::Setbacks;
use super::transfer::Transfer;
use crate::api::layer::{Peer, PendingReply};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, in_own_frame, Arc, Box, Map, Vec};
use crate::model::exchange::{Changes, ChangesRequest, Question, MAX_FILES_ASKED};
use crate::model::ids::{Dot, FileId, HostKey, ReplicaId};
use crate::physical::{self, Intake, Replica};
use core::mem::take;

pub struct Follower {
    host: HostKey,
    /// The replica's count of fresh starts that `cursor` belongs to; `None` before the first pass.
    fresh_starts: Option<u64>,
    cursor: Dot,
    /// Files before the cursor that are not merged.
    stalled: Vec<FileId>,
    /// All that the peer had when its log ended here is merged. Unlike the cursor, this is never
    /// within the log, where a file that has changed again would have moved on.
    caught_up: Dot,
    /// The next such point, and the files that it waits for.
    milestone: Option<(Dot, Vec<FileId>)>,
    /// None of the stalled files may be strict.
    has_strict_files: bool,
    fault: Option<Error>,
    transfer: Option<Box<Transfer>>,
    /// The digest of the last roster merged from the peer.
    roster_heard: u64,
    setbacks: Setbacks,
    claims: Option<Arc<Claims>>,
}

/// How far one pass has read.
struct Reading {
    cursor: Dot,
    /// How many of the stalled files it has asked for, and how many fit in one reply.
    asked: usize,
    batch: usize,
}

impl Follower {
    pub fn new(host: HostKey) -> Follower {
        Follower {
            host,
            fresh_starts: None,
            cursor: Dot::ZERO,
            stalled: Vec::new(),
            caught_up: Dot::ZERO,
            milestone: None,
            has_strict_files: false,
            fault: None,
            transfer: None,
            roster_heard: 0,
            setbacks: Setbacks::default(),
            claims: None,
        }
    }

    /// One that shares the work with the followers of other peers.
    pub(super) fn sharing(host: HostKey, claims: Arc<Claims>) -> Follower {
        Follower { claims: Some(claims), ..Follower::new(host) }
    }

    /// Has the next pass try every file that has failed, however lately.
    pub fn retry_now(&mut self) {
        self.setbacks.end_pauses();
    }

    /// The peer is not followed any more, so its files are no longer stuck.
    pub(super) fn give_up(&mut self, replica: &Replica) {
        self.transfer = None;
        for id in take(&mut self.setbacks).files() {
            forget_failures(replica, &mut self.setbacks, id);
        }
    }

    pub fn cursor(&self) -> Dot {
        self.cursor
    }

    pub(super) fn caught_up(&self) -> Dot {
        self.caught_up
    }

    pub fn stalled(&self) -> u64 {
        self.stalled.len() as u64
    }

    /// Whether the last pass, if it came to its end, left no strict file behind.
    pub fn has_strict_files(&self) -> bool {
        self.has_strict_files
    }

    /// Why a file failed in the last pass, if one did.
    pub fn fault(&self) -> Option<Error> {
        self.fault
    }

    /// Whether a large file is partly here.
    pub fn is_transferring(&self) -> bool {
        self.transfer.is_some()
    }

    pub fn must_start_over(&self, replica: &Replica) -> bool {
        self.fresh_starts != Some(replica.cursors.fresh_starts())
    }

    /// Returns the id of the peer's replica.
    pub fn pass(
        &mut self,
        replica: &Replica,
        source: &dyn Peer,
        pulse: Pulse<'_>,
    ) -> Result<ReplicaId> {
        let intake = physical::begin_intake(replica, self.host)?;
        if self.fresh_starts != Some(intake.fresh_starts) {
            self.start_over(replica, intake.fresh_starts)?;
        }
        let mut pass = Pass::new(replica, source, pulse)?;
        self.lend(&mut pass);
        let mut reading = Reading { cursor: self.cursor, asked: 0, batch: MAX_FILES_ASKED };
        let outcome = self.read_log(&mut pass, &intake, &mut reading);
        self.take_back(&mut pass, outcome.is_ok());
        let remembered = self.remember(&pass, &intake, &reading);
        let remembered = remembered.and_then(|()| self.pass_milestones(outcome.is_ok()));
        outcome.and_then(|source| remembered.map(|()| source))
    }

    #[inline(never)]
    fn start_over(&mut self, replica: &Replica, fresh_starts: u64) -> Result {
        (self.cursor, self.stalled) = replica.cursors.resume_point(&self.host)?;
        (self.caught_up, self.milestone) = (Dot::ZERO, None);
        self.fresh_starts = Some(fresh_starts);
        Ok(())
    }

    #[inline(never)]
    fn pass_milestones(&mut self, completed: bool) -> Result {
        if let Some((_, awaited)) = &mut self.milestone {
            awaited.retain(|id| self.stalled.binary_search(id).is_ok());
        }
        if let Some((cursor, _)) = self.milestone.take_if(|(_, awaited)| awaited.is_empty()) {
            self.caught_up = cursor;
        }
        if completed && self.stalled.is_empty() {
            self.caught_up = self.cursor;
        } else if completed && self.milestone.is_none() {
            let mut awaited = Vec::new();
            awaited.extend_from_slice(&self.stalled)?;
            self.milestone = Some((self.cursor, awaited));
        }
        Ok(())
    }

    /// Gives a pass what is kept from one to the next.
    #[inline(never)]
    fn lend(&mut self, pass: &mut Pass<'_>) {
        self.setbacks.begin_pass();
        (pass.large.resumable, pass.setbacks) = (self.transfer.take(), take(&mut self.setbacks));
        pass.claims = self.claims.clone();
    }

    #[inline(never)]
    fn take_back(&mut self, pass: &mut Pass<'_>, completed: bool) {
        // A transfer that a whole pass has not taken up again is no longer wanted.
        let resumable = pass.large.resumable.take().filter(|_| !completed);
        (self.transfer, self.fault) = (pass.large.unfinished.take().or(resumable), pass.fault);
        self.setbacks = take(&mut pass.setbacks);
        if let Some(transfer) = self.transfer.as_mut().filter(|_| !completed) {
            // The peer may be away for long.
            transfer.claim = None;
        }
    }

    fn read_log(
        &mut self,
        pass: &mut Pass<'_>,
        intake: &Intake<'_>,
        reading: &mut Reading,
    ) -> Result<ReplicaId> {
        let (mut floor, mut acknowledged) = (0, !pass.replica.is_read_only());
        let mut early = None;
        loop {
            let unasked = self.stalled.get(reading.asked..).unwrap_or_default();
            let also = unasked.get(..reading.batch).unwrap_or(unasked);
            let mut reply = match self.ask(pass, reading.cursor, also, early.take()) {
                Err(Error::EMSGSIZE) if also.len() > 1 => {
                    reading.batch = also.len() / 2;
                    continue;
                }
                reply => reply?,
            };
            if let Some(roster) = &reply.roster {
                self.roster_heard = in_own_frame(|| roster.digest())?;
            }
            floor = reply.advance_from(floor)?;
            if reply.ledger.is_none() && also.len() == unasked.len() {
                early = self.ask_early(pass, reply.cursor);
            }
            pass.note_unreadable(&reply.unreadable)?;
            pass.take(take(&mut reply.changes))?;
            (reading.cursor, reading.asked) = (reply.cursor, reading.asked + also.len());

            let ledger = reply.ledger.as_ref().filter(|_| also.len() == unasked.len());
            if ledger.is_some() || pass.is_overfull() {
                pass.large.due = ledger.is_some();
                pass.finish()?;
            }
            if pass.is_overfull() {
                return Err(pass.fault.unwrap_or(Error::EOVERFLOW));
            }
            let Some(ledger) = ledger else { continue };
            // A read-only replica's row goes with its next request.
            let news =
                pass.has_every_name() && in_own_frame(|| intake.absorb(reply.replica, ledger))?;
            if !news || core::mem::replace(&mut acknowledged, true) {
                pass.replica.stats.passes.add(1);
                return Ok(reply.replica);
            }
        }
    }

    fn request(&self, replica: &Replica, cursor: Dot, also: &[FileId]) -> Result<ChangesRequest> {
        let mut request = ChangesRequest {
            asker: replica.member(),
            cursor,
            // Only writers' rosters come to be the same.
            roster_digest: match replica.is_first_class() {
                true => replica.membership.digest(),
                false => self.roster_heard,
            },
            also: Vec::new(),
            merged: replica.is_read_only().then(|| replica.merged()).transpose()?,
        };
        request.also.extend_from_slice(also).map(|()| request)
    }

    #[inline(never)]
    fn ask_early(&self, pass: &Pass<'_>, cursor: Dot) -> Option<Box<dyn PendingReply>> {
        pass.source.ask_early(Question::Changes(&self.request(pass.replica, cursor, &[]).ok()?))
    }

    /// Gets the next stretch of the log, and merges the roster that comes with it.
    #[inline(never)]
    fn ask(
        &self,
        pass: &mut Pass<'_>,
        cursor: Dot,
        also: &[FileId],
        early: Option<Box<dyn PendingReply>>,
    ) -> Result<Box<Changes>> {
        let replica = pass.replica;
        let reply = match early {
            Some(early) => early.changes(),
            None => pass.source.changes(&self.request(replica, cursor, also)?),
        };
        if matches!(reply, Err(Error::EIDRM)) {
            physical::learn_forgotten(replica);
        }
        let reply = boxed(reply?)?;

        // The peer may have been shut out while it was answering, or may say so itself.
        (pass.remaining, pass.backlog.source) = (reply.remaining, reply.cursor.writer);
        (pass.pulse)(reply.remaining)?;
        let is_forgotten = || replica.with_roster(|roster| roster.is_forgotten(reply.replica));
        if !is_forgotten()? {
            pass.backlog.second_class =
                physical::meet_peer(replica, reply.replica, &self.host, reply.roster.as_ref())?;
        }
        if is_forgotten()? {
            return Err(Error::ENODEV);
        }
        Ok(reply)
    }

    /// Moves the cursor on, so that an interrupted pass resumes here. The files that it leaves
    /// behind will be asked for by id, and with them any of their parents that is missing.
    #[inline(never)]
    fn remember(&mut self, pass: &Pass<'_>, intake: &Intake<'_>, reading: &Reading) -> Result {
        let mut ids = Map::new();
        let unasked = self.stalled.get(reading.asked..).unwrap_or_default();
        unasked.iter().chain(&pass.refused).try_for_each(|&id| ids.insert(id, ()))?;
        self.has_strict_files = ids.is_empty();
        for (&id, change) in pass.backlog.changes.iter() {
            self.has_strict_files =
                self.has_strict_files && !physical::may_be_strict(pass.replica, change)?;
            ids.insert(id, ())?;
            for name in change.record.mark.names.iter().filter(|_| pass.waiting.get(&id).is_none())
            {
                if ids.get(&name.place.parent).is_none()
                    && !physical::knows(pass.replica, name.place.parent)?
                {
                    ids.insert(name.place.parent, ())?;
                }
            }
        }
        if ids.len() > 4 * MAX_BACKLOG {
            return Err(Error::EOVERFLOW);
        }
        let mut obsolete = Vec::new();
        let mut failed = self.setbacks.files().filter(|id| ids.get(id).is_none());
        failed.try_for_each(|id| obsolete.push(id))?;
        drop(failed);
        obsolete.iter().for_each(|&id| forget_failures(pass.replica, &mut self.setbacks, id));

        let mut stalled = Vec::with_capacity(ids.len())?;
        ids.iter().try_for_each(|(&id, ())| stalled.push(id))?;
        (self.cursor, self.stalled) = (reading.cursor, stalled);
        match self.stalled.is_empty() {
            true => intake.settle(self.cursor),
            false => Ok(()),
        }
    }
}
