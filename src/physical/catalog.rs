// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The change log, the index and the graveyard, kept in step.
//!
//! The log lists files in the order of their last change; an entry is stale once the index gives
//! its file a later position. Both are derived, and are rebuilt by a scan after a crash. The
//! graveyard holds tombstones, also in order of position, and is not derived.

use super::index::{Index, Location, Slot};
use super::spool::Spool;
use super::store::{seal, unseal, Store, SEAL};
use crate::base::codec::{coded_struct, decode, encode, Decoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Handle, Inode, Vec};
use crate::model::ids::{Dot, FileId, WriterId};
use crate::model::record::Record;

const LOG: &[u8] = b"log";
const GRAVEYARD: &[u8] = b"graveyard";
const ENTRY: u64 = 24;
const UNWRITTEN_SLOTS: usize = 4096;
/// Compaction waits until it would save at least this many bytes.
const SLACK: u64 = 256 << 10;

/// What a clean detach saves of the catalog.
#[derive(Clone, Copy, Default)]
pub(super) struct Extents {
    /// The log's length when it was last compacted.
    compacted: u64,
    /// The bytes cut from the front of the graveyard, which offsets still count.
    cut: u64,
    /// The offset of the first tombstone that is not reclaimed.
    first: u64,
    tombstones: u64,
}
coded_struct!(Extents { compacted, cut, first, tombstones });

pub(super) struct Catalog {
    index: Index,
    log: Spool,
    graveyard: Spool,
    flush_at: usize,
    pub(super) extents: Extents,
}

impl Catalog {
    pub(super) fn open(store: &Store, extents: Extents) -> Result<Catalog> {
        let spool = |name| Spool::open(store, store.file(&store.private, name)?);
        Ok(Catalog {
            index: Index::new(store),
            log: spool(LOG)?,
            graveyard: spool(GRAVEYARD)?,
            flush_at: UNWRITTEN_SLOTS,
            extents,
        })
    }

    pub(super) fn lengths(&self) -> (u64, u64) {
        (self.log.len(), self.graveyard.len())
    }

    pub(super) fn tombstones(&self) -> u64 {
        self.extents.tombstones
    }

    pub(super) fn slot(&mut self, store: &Store, id: FileId) -> Result<Option<Slot>> {
        self.index.get(store, id)
    }

    pub(super) fn note_inode(&mut self, id: FileId, handle: Handle, position: u64) -> Result {
        self.note(id, Slot { position, location: Location::Inode(handle) })
    }

    pub(super) fn note_tombstone(&mut self, record: &Record, position: u64) -> Result {
        let location = Location::Tombstone(self.graveyard_end());
        self.graveyard.append(&seal(&encode(record)?)?)?;
        self.extents.tombstones = self.extents.tombstones.saturating_add(1);
        self.note(record.mark.id, Slot { position, location })
    }

    pub(super) fn forget(&mut self, id: FileId) -> Result {
        self.index.set(id, None)
    }

    fn note(&mut self, id: FileId, slot: Slot) -> Result {
        self.log.append(&pack(slot.position, id))?;
        self.index.set(id, Some(slot))
    }

    fn graveyard_end(&self) -> u64 {
        self.extents.cut.saturating_add(self.graveyard.len())
    }

    /// The tombstone at `offset`, and the offset of the next.
    pub(super) fn tombstone(&self, offset: u64) -> Result<(Record, u64)> {
        let start = offset.checked_sub(self.extents.cut).ok_or(Error::EBADMSG)?;
        let mut length = [0; 4];
        self.graveyard.read(start, &mut length)?;
        let length = u64::from(u32::from_le_bytes(length)) + SEAL as u64;
        if length > self.graveyard.len().saturating_sub(start) {
            return Err(Error::EBADMSG);
        }
        let mut bytes = Vec::new();
        bytes.resize(length as usize, 0)?;
        self.graveyard.read(start, &mut bytes)?;
        Ok((decode(unseal(&bytes)?)?, offset.saturating_add(length)))
    }

    pub(super) fn entries(&self) -> u64 {
        self.log.len() / ENTRY
    }

    pub(super) fn entry(&self, number: u64) -> Result<(u64, FileId)> {
        let mut bytes = [0; ENTRY as usize];
        self.log.read(number * ENTRY, &mut bytes)?;
        let mut input = Decoder::new(&bytes);
        let (position, writer) = (input.fixed()?, WriterId(input.fixed()?));
        Ok((position, FileId(Dot { counter: input.fixed()?, writer })))
    }

    /// The entry's file and slot, unless the entry is stale.
    pub(super) fn current(&mut self, store: &Store, number: u64) -> Result<Option<(FileId, Slot)>> {
        let (position, id) = self.entry(number)?;
        Ok(self.slot(store, id)?.filter(|slot| slot.position == position).map(|slot| (id, slot)))
    }

    /// The number of the first entry after `position`.
    pub(super) fn after(&self, position: u64) -> Result<u64> {
        let (mut low, mut high) = (0, self.entries());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.entry(middle)?.0 <= position {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }

    /// Whether the log has the entry that a slot refers to.
    pub(super) fn is_logged(&self, id: FileId, slot: Slot) -> Result<bool> {
        let number = self.after(slot.position.saturating_sub(1))?;
        Ok(number < self.entries() && self.entry(number)? == (slot.position, id))
    }

    /// Returns the graveyard's inode, to be written back.
    pub(super) fn flush_tombstones(&mut self) -> Result<Inode> {
        self.graveyard.flush().map(|()| self.graveyard.inode.clone())
    }

    pub(super) fn flush(&mut self, store: &Store) -> Result {
        self.graveyard.flush()?;
        self.log.flush()?;
        self.index.flush(store)?;
        self.flush_at = UNWRITTEN_SLOTS;
        Ok(())
    }

    /// Keeps memory bounded in long work. What cannot be written now stays in memory.
    pub(super) fn relieve(&mut self, store: &Store) {
        if self.index.unwritten() >= self.flush_at {
            let _ = self.flush(store);
            self.flush_at = self.index.unwritten() + UNWRITTEN_SLOTS;
        }
    }

    /// The oldest tombstone that is still its file's latest state, and its position.
    pub(super) fn oldest(&mut self, store: &Store) -> Result<Option<(Record, u64)>> {
        while self.extents.first < self.graveyard_end() {
            let (record, next) = self.tombstone(self.extents.first)?;
            let here = Location::Tombstone(self.extents.first);
            if let Some(slot) =
                self.slot(store, record.mark.id)?.filter(|slot| slot.location == here)
            {
                return Ok(Some((record, slot.position)));
            }
            self.extents.first = next;
            self.extents.tombstones = self.extents.tombstones.saturating_sub(1);
        }
        Ok(None)
    }

    /// Drops stale entries and reclaimed tombstones once they are the greater part.
    pub(super) fn compact(&mut self, store: &Store) -> Result {
        let spent = self.extents.first.saturating_sub(self.extents.cut);
        if spent >= self.graveyard.len() {
            self.graveyard.truncate(store, 0)?;
            self.extents.cut = self.extents.first;
        } else if spent >= SLACK && spent > self.graveyard.len() / 2 {
            let mut rest = Spool::open(store, store.draft(&store.private)?)?;
            let mut chunk = Vec::new();
            while spent + rest.len() < self.graveyard.len() {
                let from = spent + rest.len();
                chunk.clear();
                chunk.resize((self.graveyard.len() - from).min(SLACK) as usize, 0)?;
                self.graveyard.read(from, &mut chunk)?;
                rest.append(&chunk)?;
                rest.flush()?;
            }
            store.install_draft(&rest.inode, &store.private, GRAVEYARD)?;
            self.graveyard = rest;
            self.extents.cut = self.extents.first;
        }

        if self.log.len() > self.extents.compacted.saturating_mul(2).saturating_add(SLACK) {
            let mut fresh = Spool::open(store, store.draft(&store.private)?)?;
            for number in 0..self.entries() {
                if let Some((id, slot)) = self.current(store, number)? {
                    fresh.append(&pack(slot.position, id))?;
                }
                if number % 4096 == 0 {
                    fresh.flush()?;
                }
            }
            fresh.flush()?;
            store.install_draft(&fresh.inode, &store.private, LOG)?;
            self.log = fresh;
            self.extents.compacted = self.log.len();
        }
        Ok(())
    }

    /// Empties what is derived, for a scan to fill.
    pub(super) fn clear(&mut self, store: &Store) -> Result {
        self.index.clear(store)?;
        self.log.truncate(store, 0)
    }

    /// Ends a scan: logs each tombstone whose file was not found, at the positions that `tick`
    /// gives, and cuts off a tail that a crash tore.
    pub(super) fn relog_tombstones(
        &mut self,
        store: &Store,
        tick: &mut dyn FnMut() -> u64,
    ) -> Result {
        let mut offset = self.extents.first;
        self.extents.tombstones = 0;
        while let Some((record, next)) = self.tombstone(offset).unless(Error::EBADMSG)? {
            let found = self.slot(store, record.mark.id)?;
            if !matches!(found, Some(Slot { location: Location::Inode(_), .. })) {
                self.note(
                    record.mark.id,
                    Slot { position: tick(), location: Location::Tombstone(offset) },
                )?;
                self.relieve(store);
            }
            self.extents.tombstones += 1;
            offset = next;
        }
        self.extents.compacted = self.log.len();
        self.graveyard.truncate(store, offset.saturating_sub(self.extents.cut))
    }
}

fn pack(position: u64, FileId(dot): FileId) -> [u8; ENTRY as usize] {
    let mut bytes = [0; ENTRY as usize];
    for (field, value) in bytes.chunks_exact_mut(8).zip([position, dot.writer.0, dot.counter]) {
        field.copy_from_slice(&value.to_le_bytes());
    }
    bytes
}
