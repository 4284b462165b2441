// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers other replicas: stretches of the change log, and the contents of versions.

use super::index::Slot;
use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::codec::{Coded, Encoder, TryClone};
use crate::error::{Error, Result};
use crate::platform::{DiskFile, DiskFileOps, DiskOps, Inode, Map, Vec};
use crate::replication::exchange::{
    Change, Changes, ChangesRequest, Piece, PieceSink, Want, MAX_FILES_ASKED, REPLY_BUDGET,
};
use crate::replication::ids::FileId;
use crate::replication::roster::{Access, Member};
use crate::replication::version::VersionVector;
use core::sync::atomic::Ordering::Relaxed;

/// The log entries read for one reply, and the live files among them, which cost more. These bound
/// how long users wait for the lock.
pub(super) const MAX_ENTRIES: u64 = 4096;
const MAX_LIVING: usize = 256;
const PIECE: usize = 256 << 10;
/// What a piece counts against the budget besides its data.
const PIECE_COST: usize = 32;

#[derive(Default)]
struct Reply {
    changes: Vec<Change>,
    bytes: usize,
    living: usize,
    /// The files looked at, and whether each was described.
    seen: Map<FileId, bool>,
}

impl Replica {
    /// Sends the log in shorter stretches, so that a small volume is pulled as a large one is.
    pub fn shorten_replies(&self, entries: u64) {
        self.entries_per_reply.store(entries.clamp(1, MAX_ENTRIES), Relaxed);
    }

    pub(super) fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        let mut tree = self.lock_sound()?;
        tree.receive(request)?;
        let changes = tree.read_log(request)?;

        // Nobody may hear of what a crash could still take back.
        tree.save_roster()?;
        let head = tree.state.head();
        if tree.state.durable < head.counter {
            let graveyard = tree.state.catalog.flush_graveyard()?;
            self.store.set_bookmark(head, false)?;
            let digest = tree.state.roster_digest;
            drop(tree);
            self.store.disk.finish_writeback(&graveyard)?;
            self.store.disk.commit()?;
            tree = self.lock()?;
            if tree.state.roster_digest == digest {
                tree.state.durable = tree.state.durable.max(head.counter);
            }
        }
        Ok(changes)
    }

    pub(super) fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        let mut budget = budget.min(REPLY_BUDGET);
        let mut buffer = Vec::new();
        for want in wants {
            if budget == 0 {
                break;
            }
            budget = budget.saturating_sub(PIECE_COST);
            let Some((inode, file, slot)) = self.lock_sound()?.open_holder(want)? else {
                sink(Piece::Gone)?;
                continue;
            };
            let read =
                self.read_version((&inode, &file), want.offset, &mut budget, &mut buffer, sink)?;
            // Writers take no lock, so only now is it known that the data was all of one version.
            let mut tree = self.lock_sound()?;
            let intact = !tree.is_dirty(&inode)
                && (tree.slot(want.id)? == Some(slot)
                    || tree.holder(want)?.is_some_and(|(_, now)| now.location == slot.location));
            drop(tree);
            match read {
                _ if !intact => sink(Piece::Gone)?,
                Some(size) => sink(Piece::End { size })?,
                None => break,
            }
        }
        Ok(())
    }

    /// Gives the file's data from `offset`, and returns its size if the budget reached that far.
    fn read_version(
        &self,
        (inode, file): (&Inode, &DiskFile),
        mut offset: u64,
        budget: &mut usize,
        buffer: &mut Vec<u8>,
        sink: PieceSink<'_>,
    ) -> Result<Option<u64>> {
        let attributes = self.store.disk.attributes(inode)?;
        let size = attributes.size;
        let dense = size <= 4096 && attributes.blocks > 0;
        let mut extent_end = if dense { size } else { 0 };
        while offset < size {
            if offset >= extent_end {
                let Some(extent) = file.next_extent(offset)? else { break };
                (offset, extent_end) = extent;
            }
            let length = extent_end.min(size).saturating_sub(offset).min(PIECE as u64) as usize;
            if buffer.len() < length {
                buffer.resize(length, 0)?;
            }
            let length = file.read_at(offset, buffer.get_mut(..length).ok_or(Error::EIO)?)?;
            let Some(bytes) = buffer.get(..length).filter(|bytes| !bytes.is_empty()) else { break };
            sink(Piece::Data { offset, bytes })?;
            offset += length as u64;
            *budget = budget.saturating_sub(length + PIECE_COST);
            if *budget == 0 && offset < size {
                return Ok(None);
            }
        }
        Ok(Some(size))
    }
}

impl Tree<'_> {
    /// The inode that holds exactly the version wanted.
    fn holder(&mut self, want: &Want) -> Result<Option<(Inode, Slot)>> {
        let object = self.live(want.id)?.filter(|object| {
            object.mark.version.as_ref().is_some_and(|it| it.dot == want.version)
                && !(object.absent || object.ignored || self.is_dirty(&object.inode))
        });
        Ok(object.map(|object| object.inode).zip(self.slot(want.id)?))
    }

    /// It is opened under the lock, since an open file is not evicted.
    fn open_holder(&mut self, want: &Want) -> Result<Option<(Inode, DiskFile, Slot)>> {
        let Some((inode, slot)) = self.holder(want)? else { return Ok(None) };
        let file = self.disk.open(&inode, false, None)?;
        Ok(Some((inode, file, slot)))
    }

    /// Takes note of who is asking.
    pub(super) fn enrol_asker(&mut self, asker: Member) -> Result {
        let known = match self.state.roster.member(asker.replica) {
            _ if asker.replica == self.replica.identity.replica => return Err(Error::EEXIST),
            Some(known) if known.host.key != asker.host.key => return Err(Error::EACCES),
            Some(known) if known.forgotten => return Err(Error::EIDRM),
            Some(known) if known.skeletal || !asker.skeletal => return Ok(()),
            Some(known) => *known,
            None => self.state.roster.newcomer(asker.replica, asker.host)?,
        };
        self.change_roster(|roster| roster.enrol(Member { skeletal: asker.skeletal, ..known }))
    }

    fn receive(&mut self, request: &ChangesRequest) -> Result {
        let asker = request.asker;
        if request.also.len() > MAX_FILES_ASKED {
            return Err(Error::EMSGSIZE);
        }
        self.enrol_asker(asker)?;
        let state = &mut **self.state;
        if let Some(merged) = request
            .merged
            .as_ref()
            .filter(|_| state.roster.access(&asker.host.key) == Access::ReadOnly)
        {
            state.news |= state.ledger.credit(asker.replica, merged, &state.roster.lineage)?;
        }
        Ok(())
    }

    fn read_log(&mut self, request: &ChangesRequest) -> Result<Changes> {
        let mut reply = Reply::default();
        for &id in &request.also {
            if reply.bytes > REPLY_BUDGET {
                return Err(Error::EMSGSIZE);
            }
            self.describe(id, &mut reply)?;
        }

        let first = self.first_entry_after(request.cursor)?;
        let (mut next, end) = (first, self.state.catalog.entries());
        while next < end.min(first + self.replica.entries_per_reply.load(Relaxed))
            && (next == first || (reply.bytes < REPLY_BUDGET && reply.living < MAX_LIVING))
        {
            if let Some((id, slot)) = self.state.catalog.current(self.store, next)? {
                self.describe_with_ancestors(id, slot.position, &mut reply)?;
            }
            next += 1;
        }

        let (own, head) = (self.replica.identity.replica, self.state.head());
        let state = &mut **self.state;
        let (cursor, ledger) = if next == end {
            state.ledger.credit(own, &VersionVector::of(head)?, &state.roster.lineage)?;
            (head, Some(state.ledger.try_clone()?))
        } else {
            (state.roster.lineage.ancestor(head, state.catalog.entry(next - 1)?.0), None)
        };
        let roster = (request.roster_digest != state.roster_digest)
            .then(|| state.roster.try_clone())
            .transpose()?;
        Ok(Changes {
            replica: own,
            roster,
            changes: reply.changes,
            cursor,
            remaining: end - next,
            ledger,
        })
    }

    /// Puts first the directories above the file that the log has only further on, while there
    /// is room.
    fn describe_with_ancestors(&mut self, id: FileId, position: u64, reply: &mut Reply) -> Result {
        let start = reply.changes.len();
        self.describe(id, reply)?;
        let mut next = start;
        while let Some(change) = reply.changes.get(next) {
            let mut parents = Vec::new();
            change.record.mark.names.iter().try_for_each(|name| parents.push(name.place.parent))?;
            for parent in parents {
                if reply.bytes < REPLY_BUDGET && reply.seen.get(&parent).is_none() {
                    reply.seen.insert(parent, false)?;
                    if self.slot(parent)?.is_some_and(|slot| slot.position > position) {
                        self.describe(parent, reply)?;
                    }
                }
            }
            next += 1;
        }
        reply.changes.get_mut(start..).unwrap_or_default().reverse();
        Ok(())
    }

    fn describe(&mut self, id: FileId, reply: &mut Reply) -> Result {
        if reply.seen.get(&id) == Some(&true) {
            return Ok(());
        }
        let (record, size, absent) = match self.find(id)? {
            Found::Unknown => return Ok(()),
            Found::Live(object) if object.ignored => return Ok(()),
            Found::Dead(tombstone) => (tombstone, None, false),
            Found::Live(object) => {
                reply.living += 1;
                let whole = object.mark.version.is_some() && !self.is_dirty(&object.inode);
                let size = whole.then(|| self.disk.attributes(&object.inode)).transpose()?;
                (self.record(&object)?, size.map(|attributes| attributes.size), object.absent)
            }
        };
        let change = Change { record, size, absent };
        let mut measure = Encoder::default();
        change.put(&mut measure)?;
        reply.bytes += measure.bytes.len();
        reply.seen.insert(id, true)?;
        reply.changes.push(change)
    }
}
