// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One reconciliation pass: merges the records of a peer's change log.
//!
//! Records that fit are merged as they come. The others wait for the end of the log, when the
//! backlog is the rest of one state of the peer, and what still collides is a real conflict.

use super::claims::{Claim, Claims};
use super::pull::{pull, Large};
use super::setbacks::Setbacks;
use super::trace;
use super::transfer::Transfer;
use crate::api::layer::Peer;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Arc, Box, Map, Vec};
use crate::model::exchange::{Change, NewVersion};
use crate::model::ids::FileId;
use crate::physical::{self, Action, Backlog, Outcome, Replica, Resolve, Shadow};
use core::mem::take;

/// Tombstones wait for the end of the log, so that a replaced file never goes before its
/// replacement comes, unless there are more than this.
const MAX_HELD_TOMBSTONES: usize = 4096;

/// With more records waiting than this, or larger ones, conflicts are repaired early. One that
/// later records would have ended may then be reported, but nothing is lost.
pub(super) const MAX_BACKLOG: usize = 200_000;
const MAX_BACKLOG_BYTES: usize = 256 << 20;

/// ext4 says `ENOSPC` also when extended attributes do not fit their block. That is taken to be the
/// cause if a file has any, and the disk has room for this many bytes.
const ROOM_FOR_XATTRS: u64 = 1 << 20;

/// Called between requests with the number of log entries left. An error ends the pass.
pub type Pulse<'p> = &'p mut dyn FnMut(u64) -> Result;

pub(super) struct Pass<'a> {
    pub(super) replica: &'a Replica,
    pub(super) source: &'a dyn Peer,
    pub(super) pulse: Pulse<'a>,
    pub(super) remaining: u64,
    pub(super) backlog: Backlog,
    /// No less than the backlog's footprint.
    footprint: usize,
    pub(super) large: Large,
    /// The backlog's files in the order they came; some are merged by now.
    order: Vec<FileId>,
    tombstones: Vec<FileId>,
    /// Files in the backlog that lack only their contents, which are being written here or there.
    pub(super) waiting: Map<FileId, ()>,
    /// Files in the backlog that this pass will not try again.
    set_aside: Map<FileId, ()>,
    /// Files whose records are not sound, or could not be read by the peer.
    pub(super) refused: Vec<FileId>,
    /// The peer could not read a record. That file may have replaced or left any other, so removals
    /// and repairs wait.
    has_gaps: bool,
    pub(super) fault: Option<Error>,
    pub(super) setbacks: Setbacks,
    /// `None` if no other pass can run beside this one.
    pub(super) claims: Option<Arc<Claims>>,
    /// Files that another pass is fetching. They are tried again with the next stretch of the log.
    deferred: Vec<FileId>,
}

impl<'a> Pass<'a> {
    #[inline(never)]
    pub(super) fn new(
        replica: &'a Replica,
        source: &'a dyn Peer,
        pulse: Pulse<'a>,
    ) -> Result<Box<Pass<'a>>> {
        boxed(Pass {
            large: Large::default(),
            replica,
            source,
            pulse,
            remaining: 0,
            backlog: Backlog::default(),
            footprint: 0,
            order: Vec::new(),
            tombstones: Vec::new(),
            waiting: Map::new(),
            set_aside: Map::new(),
            refused: Vec::new(),
            has_gaps: false,
            fault: None,
            setbacks: Setbacks::default(),
            claims: None,
            deferred: Vec::new(),
        })
    }

    fn unmerged(&self) -> usize {
        self.backlog.changes.len() + self.refused.len()
    }

    pub(super) fn is_overfull(&mut self) -> bool {
        if self.footprint > MAX_BACKLOG_BYTES {
            self.footprint = self.backlog.changes.values().map(|it| it.record.footprint()).sum();
        }
        self.unmerged() > MAX_BACKLOG || self.footprint > MAX_BACKLOG_BYTES
    }

    /// Whether all that is unmerged is contents, which the peer will log again.
    pub(super) fn has_every_name(&self) -> bool {
        self.unmerged() == self.waiting.len()
    }

    /// Adds records to the backlog, and returns the ids of those that are no tombstones.
    #[inline(never)]
    fn admit(&mut self, changes: Vec<Change>) -> Result<Vec<FileId>> {
        self.replica.stats.records_received.add(changes.len() as u64);
        let mut living = Vec::new();
        for change in changes {
            let id = change.record.mark.id;
            self.waiting.remove(&id);
            self.set_aside.remove(&id);
            if let Err(error) = change.record.validate() {
                self.backlog.changes.remove(&id);
                self.setbacks.note(version_in(&change), Some(error), 0)?;
                self.report(id, Action::Merge, error);
                self.refused.push(id)?;
                continue;
            }
            if change.record.mark.is_live() { &mut living } else { &mut self.tombstones }
                .push(id)?;
            self.order.push(id)?;
            self.footprint += change.record.footprint();
            self.backlog.changes.insert(id, change)?;
        }
        Ok(living)
    }

    pub(super) fn note_unreadable(&mut self, ids: &[FileId]) -> Result {
        self.fault = ids.first().map(|_| Error::EREMOTEIO).or(self.fault);
        self.has_gaps |= !ids.is_empty();
        self.refused.extend_from_slice(ids)
    }

    /// Merges what fits of one stretch of the log.
    pub(super) fn take(&mut self, changes: Vec<Change>) -> Result {
        let mut living = self.admit(changes)?;
        for id in take(&mut self.deferred) {
            if !living.contains(&id) {
                living.push(id)?;
            }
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

    /// Merges the backlog. It repairs conflicts only once no record merges without that.
    pub(super) fn finish(&mut self) -> Result {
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
                (Resolve::Wait, false) if self.has_gaps => return Ok(()),
                (Resolve::Insist, true) | (Resolve::Wait, false) => Resolve::Repair,
                (Resolve::Repair, false) => Resolve::Insist,
                (resolve, true) => resolve,
            };
            // Local changes need versions before they can be compared with the peer's.
            if resolve == Resolve::Repair && !core::mem::replace(&mut published, true) {
                let _ = physical::publish_all(self.replica);
            }
        }
    }

    /// Tries each file once: names first, then contents, then removals. Returns whether any merged.
    fn round(&mut self, ids: &[FileId], resolve: Resolve) -> Result<bool> {
        let before = (self.backlog.changes.len(), self.waiting.len());
        let (mut wanted, mut removals) = (Vec::new(), Vec::new());
        for &id in ids {
            match self
                .backlog
                .changes
                .get(&id)
                .filter(|_| self.is_open(&id))
                .map(|it| it.record.mark.is_live())
            {
                Some(true) if self.merge(id, &mut None, 0, resolve)? == Outcome::NeedsContents => {
                    self.prepare_transfer(id, resolve, &mut wanted)?
                }
                Some(false) if !self.has_gaps => removals.push(id)?,
                _ => {}
            }
        }
        pull(self, wanted, resolve)?;
        for &id in &removals {
            self.merge(id, &mut None, 0, resolve)?;
        }
        Ok(self.backlog.changes.len() < before.0 || self.waiting.len() > before.1)
    }

    /// Adds a transfer of the file's contents to `wanted`, unless they have to wait.
    #[inline(never)]
    fn prepare_transfer(
        &mut self,
        id: FileId,
        resolve: Resolve,
        wanted: &mut Vec<Box<Transfer>>,
    ) -> Result {
        let Some(change) = self.backlog.changes.get(&id) else { return Ok(()) };
        let (new, size) = (version_in(change), change.size.unwrap_or(0));
        match self.setbacks.pauses_fetch(new) {
            Some(None) => return self.wait_for_contents(id),
            Some(error) => {
                self.fault = error;
                return self.postpone(id);
            }
            None => {}
        }
        let mut transfer = self.large.resume(new).map_or_else(|| Transfer::new(new, size), Ok)?;
        if let Some(claims) = self.claims.as_ref().filter(|_| transfer.claim.is_none()) {
            transfer.claim = Claim::stake(claims, new, size, self.large.due)?;
            if transfer.claim.is_none() {
                return self.defer(id, resolve);
            }
        }
        wanted.push(transfer)
    }

    /// Leaves a file to the pass that is fetching it.
    pub(super) fn defer(&mut self, id: FileId, resolve: Resolve) -> Result {
        if self.large.due || resolve > Resolve::Wait {
            return self.postpone(id);
        }
        self.backlog.await_contents(id)?;
        self.deferred.push(id)
    }

    /// `fetched` is how many bytes a failure would waste.
    pub(super) fn merge(
        &mut self,
        id: FileId,
        shadow: &mut Option<Shadow>,
        fetched: u64,
        resolve: Resolve,
    ) -> Result<Outcome> {
        let Some(change) = self.backlog.changes.get(&id) else { return Ok(Outcome::Merged) };
        if let Some(error) = self.setbacks.pauses_merge(id) {
            self.fault = Some(error);
            return self.postpone(id).map(|()| Outcome::Blocked);
        }
        let outcome =
            match physical::merge_change(self.replica, change, shadow, &self.backlog, resolve) {
                Ok(outcome) => outcome,
                Err(error) => {
                    return self.fail(id, Action::Merge, error, fetched).map(|()| Outcome::Blocked)
                }
            };
        trace::record(self.replica, &id, Ok(outcome));
        match outcome {
            Outcome::Merged => {
                self.backlog.changes.remove(&id);
                self.waiting.remove(&id);
                forget_failures(self.replica, &mut self.setbacks, id);
            }
            Outcome::ContentsWait => self.wait_for_contents(id)?,
            Outcome::NeedsContents | Outcome::Blocked => {}
        }
        Ok(outcome)
    }

    pub(super) fn wait_for_contents(&mut self, id: FileId) -> Result {
        if self.backlog.changes.get(&id).is_none() {
            return Ok(());
        }
        self.waiting.insert(id, ())?;
        self.postpone(id)
    }

    pub(super) fn postpone(&mut self, id: FileId) -> Result {
        self.backlog.await_contents(id)?;
        self.set_aside.insert(id, ())
    }

    /// One file's failure holds up no other, unless the whole replica is in trouble.
    #[inline(never)]
    pub(super) fn fail(
        &mut self,
        id: FileId,
        action: Action,
        error: Error,
        fetched: u64,
    ) -> Result {
        trace::record(self.replica, &id, Err(error));
        if matches!(error, Error::ENODEV | Error::EROFS) {
            return Err(error);
        } else if action == Action::Merge && physical::knows(self.replica, id) == Err(Error::EAGAIN)
        {
            // One scan usually puts it right. If not, later passes must get past this file.
            let cause = if error == Error::EAGAIN { Error::EUCLEAN } else { error };
            if self.setbacks.note_forced_scan(id, cause)? {
                self.report(id, action, cause);
            }
            return Err(error);
        } else if error == Error::EAGAIN {
            return Err(error);
        }
        let Some(change) = self.backlog.changes.get(&id) else { return Ok(()) };
        let has_large_xattrs = (action, error) == (Action::Merge, Error::ENOSPC)
            && !change.record.properties.xattrs.is_empty()
            && physical::reserve_space(self.replica, &change.record, ROOM_FOR_XATTRS).is_ok();
        let error = if has_large_xattrs { Error::E2BIG } else { error };
        self.setbacks.note(version_in(change), Some(error), fetched)?;
        self.report(id, action, error);
        self.postpone(id)
    }

    /// Shows a failure in the replica's table of faults, in place of the file's last one.
    #[inline(never)]
    fn report(&mut self, id: FileId, action: Action, error: Error) {
        self.fault = Some(error);
        let (replica, change) = (self.replica, self.backlog.changes.get(&id));
        let place = change.and_then(|it| it.record.mark.names.first()).map(|name| &name.place);
        replica
            .faults
            .clear(id, if action == Action::Store { Action::Merge } else { Action::Store });
        replica.faults.note(id, action, error, || physical::shown_path(replica, id, place).ok());
    }
}

fn version_in(change: &Change) -> NewVersion {
    NewVersion { id: change.record.mark.id, version: change.record.mark.version_dot() }
}

/// The file has been merged, or no longer needs to be.
pub(super) fn forget_failures(replica: &Replica, setbacks: &mut Setbacks, id: FileId) {
    setbacks.forget(id);
    replica.faults.clear(id, Action::Store);
    replica.faults.clear(id, Action::Merge);
}
