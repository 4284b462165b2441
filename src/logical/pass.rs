// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One reconciliation pass: reads a peer's change log from a cursor and merges what it finds.
//!
//! Records that fit are merged as they come. The others wait for the end of the log, when the
//! backlog is the rest of one state of the peer, and what still collides is a real conflict.

use super::pull::{pull, Large, Transfer};
use crate::codec::TryClone;
use crate::error::{Error, Result};
use crate::layer::Layer;
use crate::physical::{Backlog, Intake, Outcome, Replica, Resolve, Shadow};
use crate::platform::{boxed, Box, Map, Vec};
use crate::replication::exchange::{Change, Changes, ChangesRequest, MAX_FILES_ASKED};
use crate::replication::ids::{Dot, FileId, HostKey, ReplicaId};
use core::mem::take;

/// Tombstones wait for the end of the log, so that a replaced file never goes before its
/// replacement comes, unless there are more than this.
const MAX_HELD_TOMBSTONES: usize = 4096;
/// With more records waiting than this, conflicts are repaired early. One that later records
/// would have ended may then be reported, but nothing is lost.
const MAX_BACKLOG: usize = 200_000;

/// Called between requests with the number of log entries left. An error ends the pass.
pub type Pulse<'p> = &'p mut dyn FnMut(u64) -> Result;

/// What is remembered of one peer from pass to pass.
pub struct Follower {
    host: HostKey,
    /// The replica's count of scans that `cursor` belongs to; `None` before the first pass.
    scans: Option<u64>,
    cursor: Dot,
    /// Files before the cursor that are not merged.
    stalled: Vec<FileId>,
    /// The same count, where there are too many to remember and the cursor has stayed behind.
    overflow: usize,
    fault: Option<Error>,
    transfer: Option<Box<Transfer>>,
}

impl Follower {
    pub fn new(host: HostKey) -> Follower {
        Follower {
            host,
            scans: None,
            cursor: Dot::ZERO,
            stalled: Vec::new(),
            overflow: 0,
            fault: None,
            transfer: None,
        }
    }

    pub fn cursor(&self) -> Dot {
        self.cursor
    }

    pub fn stalled(&self) -> u64 {
        self.stalled.len().max(self.overflow) as u64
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
        self.scans != Some(replica.stats.scans.get())
    }

    /// Returns the id of the peer's replica.
    pub fn pass(
        &mut self,
        replica: &Replica,
        source: &dyn Layer,
        pulse: Pulse<'_>,
    ) -> Result<ReplicaId> {
        let intake = replica.begin_intake(self.host)?;
        if self.scans.replace(intake.scans) != Some(intake.scans) {
            self.cursor = replica.progress(&self.host)?.followed;
            self.stalled.clear();
        }
        self.fault = None;
        let mut pass = Pass::new(replica, source, pulse)?;
        pass.large.resumable = self.transfer.take();
        let outcome = self.read_log(&mut pass, &intake);
        // A transfer that a whole pass has not taken up again is no longer wanted.
        let resumable = pass.large.resumable.take().filter(|_| outcome.is_err());
        self.transfer = pass.large.unfinished.take().or(resumable);
        outcome
    }

    fn read_log(&mut self, pass: &mut Pass<'_>, intake: &Intake<'_>) -> Result<ReplicaId> {
        let (mut cursor, mut also) = (self.cursor, self.stalled.try_clone()?);
        let (mut floor, mut acknowledged) = (0, !pass.replica.is_read_only());
        loop {
            let mut reply = self.ask(pass, cursor, take(&mut also))?;
            floor = reply.advance_from(floor)?;
            (cursor, pass.remaining) = (reply.cursor, reply.remaining);
            (pass.pulse)(reply.remaining)?;
            pass.take(take(&mut reply.changes))?;
            if reply.ledger.is_some() || pass.backlog.changes.len() > MAX_BACKLOG {
                pass.large.due = reply.ledger.is_some();
                pass.finish()?;
            }
            self.fault = self.fault.or(pass.fault);
            self.remember(pass, cursor)?;
            if self.stalled() == 0 {
                intake.settle(self.cursor)?;
            } else if self.overflow > MAX_BACKLOG {
                return Err(self.fault.unwrap_or(Error::EOVERFLOW));
            }
            if let Some(ledger) = &reply.ledger {
                let whole =
                    pass.refused.is_empty() && pass.backlog.changes.len() == pass.waiting.len();
                // A read-only replica's row goes with its next request.
                if whole && intake.absorb(reply.replica, ledger)? && !acknowledged {
                    acknowledged = true;
                    continue;
                }
                pass.replica.stats.passes.add(1);
                return Ok(reply.replica);
            }
        }
    }

    /// Gets the next stretch of the log, and merges the roster that comes with it.
    #[inline(never)]
    fn ask(&mut self, pass: &Pass<'_>, cursor: Dot, also: Vec<FileId>) -> Result<Box<Changes>> {
        let replica = pass.replica;
        let request = ChangesRequest {
            asker: replica.member(),
            cursor,
            roster_digest: replica.progress(&self.host)?.roster_digest,
            also,
            merged: replica.is_read_only().then(|| replica.merged()).transpose()?,
        };
        let reply = pass.source.changes(&request).inspect_err(|&error| match error {
            Error::EMSGSIZE => self.scans = None,
            Error::EIDRM => replica.learn_forgotten(),
            _ => {}
        })?;
        reply.roster.iter().try_for_each(|roster| replica.merge_roster(roster))?;
        match replica.with_roster(|roster| roster.is_forgotten(reply.replica))? {
            true => Err(Error::ENODEV),
            false => boxed(reply),
        }
    }

    /// Moves the cursor on, so that an interrupted pass resumes here, if the files it leaves behind
    /// are few enough to ask for by id. Their parents are asked for too, in case one is missing.
    #[inline(never)]
    fn remember(&mut self, pass: &Pass<'_>, cursor: Dot) -> Result {
        self.overflow = pass.backlog.changes.len() + pass.refused.len();
        if self.overflow > MAX_FILES_ASKED / 2 {
            return Ok(());
        }
        let mut ids = pass.refused.try_clone()?;
        for (&id, change) in pass.backlog.changes.iter() {
            ids.push(id)?;
            let parents = change.record.mark.names.iter().map(|name| name.place.parent);
            for parent in parents.filter(|_| pass.waiting.get(&id).is_none()) {
                if !ids.contains(&parent) && !pass.replica.knows(parent)? {
                    ids.push(parent)?;
                }
            }
        }
        if ids.len() <= MAX_FILES_ASKED {
            (self.cursor, self.stalled) = (cursor, ids);
        }
        Ok(())
    }
}

pub(super) struct Pass<'a> {
    pub(super) replica: &'a Replica,
    pub(super) source: &'a dyn Layer,
    pub(super) pulse: Pulse<'a>,
    pub(super) remaining: u64,
    pub(super) backlog: Backlog,
    pub(super) large: Large,
    /// The backlog's files in the order they came; some are merged by now.
    order: Vec<FileId>,
    tombstones: Vec<FileId>,
    /// Files in the backlog that lack only contents which cannot be had now.
    waiting: Map<FileId, ()>,
    /// Files in the backlog that this pass will not try again.
    set_aside: Map<FileId, ()>,
    /// Files whose records are not sound.
    refused: Vec<FileId>,
    fault: Option<Error>,
}

impl<'a> Pass<'a> {
    #[inline(never)]
    fn new(replica: &'a Replica, source: &'a dyn Layer, pulse: Pulse<'a>) -> Result<Box<Pass<'a>>> {
        boxed(Pass {
            large: Large::default(),
            replica,
            source,
            pulse,
            remaining: 0,
            backlog: Backlog::default(),
            order: Vec::new(),
            tombstones: Vec::new(),
            waiting: Map::new(),
            set_aside: Map::new(),
            refused: Vec::new(),
            fault: None,
        })
    }

    /// Merges what fits of one stretch of the log.
    #[inline(never)]
    fn take(&mut self, changes: Vec<Change>) -> Result {
        self.replica.stats.records_received.add(changes.len() as u64);
        let mut living = Vec::new();
        for change in changes {
            let id = change.record.mark.id;
            self.waiting.remove(&id);
            self.set_aside.remove(&id);
            if let Err(error) = change.record.validate() {
                self.fault = Some(error);
                self.backlog.changes.remove(&id);
                self.refused.push(id)?;
                continue;
            }
            if change.record.mark.is_live() { &mut living } else { &mut self.tombstones }
                .push(id)?;
            self.order.push(id)?;
            self.backlog.changes.insert(id, change)?;
        }
        self.round(&living, Resolve::Wait)?;
        if self.tombstones.len() > MAX_HELD_TOMBSTONES {
            let tombstones = take(&mut self.tombstones);
            self.round(&tombstones, Resolve::Wait)?;
        }
        if self.order.len() > 2 * self.backlog.changes.len() {
            self.order = self.open_files()?;
        }
        Ok(())
    }

    /// The files that are still worth trying, each once.
    fn open_files(&self) -> Result<Vec<FileId>> {
        let (mut ids, mut seen) = (Vec::new(), Map::new());
        for &id in self.order.iter().filter(|id| self.is_open(id)) {
            if seen.get(&id).is_none() {
                seen.insert(id, ())?;
                ids.push(id)?;
            }
        }
        Ok(ids)
    }

    fn is_open(&self, id: &FileId) -> bool {
        self.backlog.changes.get(id).is_some() && self.set_aside.get(id).is_none()
    }

    /// Merges the backlog, with no more force than it needs.
    fn finish(&mut self) -> Result {
        let (mut resolve, mut published) = (Resolve::Wait, false);
        loop {
            self.order = self.open_files()?;
            let ids = self.order.try_clone()?;
            let mut moved = false;
            match resolve {
                _ if ids.is_empty() => return Ok(()),
                Resolve::Insist => {
                    for id in ids.chunks(1) {
                        moved = moved || self.round(id, resolve)?;
                    }
                }
                _ => moved = self.round(&ids, resolve)?,
            }
            resolve = match (resolve, moved) {
                (Resolve::Insist, false) => return Ok(()),
                (Resolve::Insist, true) | (Resolve::Wait, false) => Resolve::Repair,
                (Resolve::Repair, false) => Resolve::Insist,
                (resolve, true) => resolve,
            };
            // Local work must have versions before it can be weighed against the peer's.
            if resolve == Resolve::Repair && !core::mem::replace(&mut published, true) {
                let _ = self.replica.publish_all();
            }
        }
    }

    /// Tries each file once: names first, then contents, then removals. Returns whether any merged.
    fn round(&mut self, ids: &[FileId], resolve: Resolve) -> Result<bool> {
        let before = self.backlog.changes.len() - self.waiting.len();
        let (mut wanted, mut removals) = (Vec::new(), Vec::new());
        for &id in ids {
            match self
                .backlog
                .changes
                .get(&id)
                .filter(|_| self.is_open(&id))
                .map(|it| it.record.mark.is_live())
            {
                Some(true) if self.merge(id, None, resolve)? == Outcome::NeedsContents => {
                    wanted.push(id)?
                }
                Some(false) => removals.push(id)?,
                _ => {}
            }
        }
        pull(self, &wanted, resolve)?;
        for &id in &removals {
            self.merge(id, None, resolve)?;
        }
        Ok(self.backlog.changes.len() - self.waiting.len() < before)
    }

    pub(super) fn merge(
        &mut self,
        id: FileId,
        shadow: Option<Shadow>,
        resolve: Resolve,
    ) -> Result<Outcome> {
        let Some(change) = self.backlog.changes.get(&id) else { return Ok(Outcome::Merged) };
        let outcome = match self.replica.merge(change, shadow, &self.backlog, resolve) {
            Ok(outcome) => outcome,
            Err(error) => return self.fail(id, error).map(|()| Outcome::Blocked),
        };
        match outcome {
            Outcome::Merged => drop(self.backlog.changes.remove(&id)),
            Outcome::ContentsWait => self.wait_for_contents(id)?,
            Outcome::NeedsContents | Outcome::Blocked => {}
        }
        Ok(outcome)
    }

    pub(super) fn wait_for_contents(&mut self, id: FileId) -> Result {
        self.waiting.insert(id, ())?;
        self.postpone(id)
    }

    pub(super) fn postpone(&mut self, id: FileId) -> Result {
        self.backlog.await_contents(id)?;
        self.set_aside.insert(id, ())
    }

    /// One file's failure holds up no other, unless the whole replica is in trouble.
    pub(super) fn fail(&mut self, id: FileId, error: Error) -> Result {
        if matches!(error, Error::EAGAIN | Error::ENODEV | Error::EROFS) {
            return Err(error);
        }
        self.fault = Some(error);
        self.postpone(id)
    }
}
