// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers other replicas with stretches of the change log.

use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::base::codec::{checksum, Coded, Encoder, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Map, Vec};
use crate::model::exchange::{Change, Changes, ChangesRequest, MAX_FILES_ASKED, REPLY_BUDGET};
use crate::model::ids::{FileId, HostKey};
use crate::model::reclamation::Ledger;
use crate::model::roster::{Access, Member, Roster};
use crate::model::version::VersionVector;
use core::sync::atomic::Ordering::Relaxed;

/// The log entries read for one reply, and the live files among them, which cost more. These bound
/// how long users wait for the lock.
pub(super) const MAX_ENTRIES: u64 = 4096;
const MAX_LIVING: usize = 256;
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

    /// Changes whenever a pull would tell `host`, which is no writer, anything new.
    #[inline(never)]
    pub fn outlook(&self, host: &HostKey) -> Result<u64> {
        let (tree, mut out) = (self.lock()?, Encoder::default());
        tree.state.head().put(&mut out)?;
        tree.state.roster.as_told_to(host)?.put(&mut out)?;
        tree.ledger_for(host)?.put(&mut out)?;
        Ok(checksum(&out.bytes))
    }

    pub(super) fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        let mut tree = self.lock_sound()?;
        tree.receive(request)?;
        tree.state.pulled = true;
        let changes = tree.read_log(request)?;

        // Nobody may hear of what a crash could still take back.
        tree.save_roster()?;
        let head = tree.state.head();
        if tree.state.durable < head.counter {
            let graveyard = tree.state.catalog.flush_tombstones()?;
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
}

impl Tree<'_> {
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

        let host = &request.asker.host.key;
        self.offer(&reply.changes, *host)?;

        let (own, head) = (self.replica.identity.replica, self.state.head());
        let state = &mut **self.state;
        let (cursor, ledger) = if next == end {
            state.ledger.credit(own, &VersionVector::of(head)?, &state.roster.lineage)?;
            (head, Some(self.ledger_for(host)?))
        } else {
            (state.roster.lineage.ancestor(head, state.catalog.entry(next - 1)?.0), None)
        };
        Ok(Changes {
            replica: own,
            roster: self.roster_for(request)?,
            changes: reply.changes,
            cursor,
            remaining: end - next,
            ledger,
        })
    }

    /// `None` if the asker has all that it would be told.
    #[inline(never)]
    fn roster_for(&self, request: &ChangesRequest) -> Result<Option<Roster>> {
        if request.roster_digest == self.state.roster_digest {
            return Ok(None);
        }
        let roster = self.state.roster.as_told_to(&request.asker.host.key)?;
        Ok((roster.digest()? != request.roster_digest).then_some(roster))
    }

    /// Only writers wait for every replica, so the others need the writers' rows alone.
    #[inline(never)]
    fn ledger_for(&self, host: &HostKey) -> Result<Ledger> {
        let (state, own) = (&self.state, self.replica.identity.replica);
        if self.replica.is_second_class() {
            return state.ledger.rows_of(|replica| replica == own);
        } else if !state.roster.denies_writing(host) {
            return state.ledger.try_clone();
        }
        let mut kept = Vec::new();
        state.roster.writers().try_for_each(|member| kept.push(member.replica))?;
        let mut ledger = state.ledger.rows_of(|it| it == own || kept.binary_search(&it).is_ok())?;
        // This is how a second-class replica learns what has been adopted.
        ledger.acknowledge(own, state.followed(host), self.lineage())?;
        Ok(ledger)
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
        let mut found = self.find(id)?;
        if let Found::Live(object) = &mut found {
            self.confine(object)?;
        }
        let (record, size, absent) = match found {
            Found::Unknown => return Ok(()),
            Found::Live(object) if object.ignored => return Ok(()),
            Found::Dead(tombstone) => (tombstone, None, false),
            Found::Live(object) => {
                reply.living += 1;
                let mut record = self.record(&object)?;
                if object.has_private_names() {
                    record.mark.names = self.names_of(&object, true)?;
                }
                if let Some(time) = self.deferred_time(&object) {
                    record.properties.modified = time;
                }
                let size = match self.snapshot(&object) {
                    _ if object.mark.version.is_none() => None,
                    _ if !self.is_dirty(&object.inode) => {
                        Some(self.disk.attributes(&object.inode)?.size)
                    }
                    Some(snapshot) => {
                        if object.mark.modified == snapshot.version {
                            record.properties.modified = snapshot.modified;
                        }
                        Some(snapshot.size)
                    }
                    None => None,
                };
                (record, size, object.absent)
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
