// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Remembers which files were removed after their tombstones have gone, at a bit for each.
//!
//! Reclamation holds for replicas that only move forward. A restored or forgotten one can still have
//! such a file, and offers it as if it were new.

use super::merge::Merge;
use super::store::{seal, unseal, Store};
use super::table::Table;
use super::tree::Tree;
use crate::base::codec::{decode, encode, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::posix::Kind;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::Mark;
use crate::model::record::Record;
use crate::model::version::{Lineage, VersionVector};

const SEEN: &[u8] = b"seen";
const SHARD_BITS: u32 = 16;
/// A slot of the table has a bit for each of so many counters.
const PER_SLOT: u64 = 128;

pub(super) struct Removed {
    ids: Option<Table>,
    /// The names and versions that their removers had seen, of all the files together.
    seen: VersionVector,
    is_saved: bool,
}

impl Removed {
    /// What cannot be read is not known, and such files come back.
    #[inline(never)]
    pub(super) fn open(store: &Store) -> Removed {
        let read = |dir| store.read(dir, SEEN).and_then(|bytes| decode(unseal(&bytes)?)).ok();
        Removed {
            ids: store.removed.as_ref().map(|dir| Table::new(dir, SHARD_BITS)),
            seen: store.removed.as_ref().and_then(read).unwrap_or_default(),
            is_saved: true,
        }
    }

    /// Returns whether the id was there.
    fn access(&mut self, store: &Store, FileId(dot): FileId, new: Option<bool>) -> Result<bool> {
        let Some(ids) = &mut self.ids else { return Ok(false) };
        let (address, bit) =
            ((dot.writer.0, dot.counter / PER_SLOT), 1 << (dot.counter % PER_SLOT));
        let bits = u128::from_le_bytes(ids.get(&store.disk, address)?);
        if new == Some(bits & bit == 0) {
            ids.set(address, (bits ^ bit).to_le_bytes())?;
        }
        Ok(bits & bit != 0)
    }

    fn has(&mut self, store: &Store, id: FileId) -> Result<bool> {
        Ok(!self.seen.dots().is_empty() && self.access(store, id, None)?)
    }

    pub(super) fn clear(&mut self, store: &Store, id: FileId) -> Result {
        match self.has(store, id)? {
            true => self.access(store, id, Some(false)).map(drop),
            false => Ok(()),
        }
    }

    fn add(&mut self, store: &Store, tombstone: &Mark, lineage: &Lineage) -> Result {
        for vector in [&tombstone.history, &tombstone.removed] {
            self.is_saved &=
                self.seen.join(vector, lineage).unless(Error::EOVERFLOW)? == Some(false);
        }
        self.access(store, tombstone.id, Some(true)).map(drop)
    }

    pub(super) fn flush(&mut self, store: &Store) -> Result {
        let (Some(ids), Some(dir)) = (&mut self.ids, &store.removed) else { return Ok(()) };
        ids.flush(&store.disk)?;
        if !self.is_saved {
            store.replace(dir, SEEN, &seal(&encode(&self.seen)?)?)?;
        }
        self.is_saved = true;
        Ok(())
    }
}

impl Tree<'_> {
    /// Drops a tombstone, or spares making one that nobody would be told of.
    #[inline(never)]
    pub(super) fn forget_removal(&mut self, tombstone: &Mark) -> Result {
        let state = &mut **self.state;
        if self.replica.is_first_class() && state.roster.members().len() > 1 {
            state.removed.add(self.store, tombstone, &state.roster.lineage)?;
        }
        self.forget(tombstone.id)
    }

    /// Removes again a file that is unknown here, if it was removed under all the names that `theirs`
    /// has. Returns whether it did. A version that the removers had not seen becomes an orphan.
    #[inline(never)]
    pub(super) fn remove_again(&mut self, theirs: &Record, merge: &Merge<'_>) -> Result<bool> {
        let (id, state) = (theirs.mark.id, &mut **self.state);
        if !self.replica.is_first_class() || !state.removed.has(self.store, id)? {
            return Ok(false);
        }
        let (roster, seen) = (&state.roster, &state.removed.seen);
        if !theirs.mark.names.iter().all(|name| seen.covers(name.dot, &roster.lineage)) {
            return state.removed.clear(self.store, id).map(|()| false);
        }
        // A replica can be forgotten between the news of a version and its contents.
        let version = theirs.mark.version_dot();
        let source = Dot { counter: Dot::MAX_COUNTER, writer: merge.pending.source };
        let author = roster.lineage.writer(version.writer);
        let may_be_unsent = author.is_some_and(|it| roster.is_forgotten(it.replica))
            && roster.lineage.covers(source, version);

        let mut record = theirs.try_clone()?;
        if may_be_unsent || !seen.covers(version, &roster.lineage) {
            record.mark.version = None;
        }
        record.mark.note_removal(self.tick(), self.lineage())?;
        let place = record.mark.names.pop().map(|name| name.place);
        record.mark.former = place.filter(|_| record.mark.kind == Kind::Directory);
        self.bury(&record.into_tombstone()).map(|()| true)
    }
}
