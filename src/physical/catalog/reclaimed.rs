// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Remembers which files were removed after their tombstones have gone, at a bit for each.
//!
//! Reclamation holds for replicas that only move forward. A restored or forgotten one can still
//! have such a file, and offers it as if it were new.

use crate::base::codec::{decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Mutex, Rank};
use crate::model::ids::{Dot, FileId};
use crate::model::mark::Mark;
use crate::model::version::{Lineage, VersionVector};
use crate::physical::disk::store::{seal, unseal, Store};
use crate::physical::disk::table::{Batch, Table};

const SEEN: &[u8] = b"seen";
const SHARD_BITS: u32 = 16;
/// A slot of the table has a bit for each of so many counters.
const PER_SLOT: u64 = 128;

struct State {
    ids: Option<Table>,
    /// The names and versions that had been seen at removal, joined over all the files.
    seen: VersionVector,
    is_saved: bool,
}

pub(crate) struct Reclaimed {
    store: Arc<Store>,
    state: Mutex<State>,
}

impl Reclaimed {
    /// Opens the table. What cannot be read counts as not removed, so such files can come back.
    #[inline(never)]
    pub(crate) fn open(store: &Arc<Store>) -> Result<Reclaimed> {
        let read = |dir| store.read(dir, SEEN).and_then(|bytes| decode(unseal(&bytes)?)).ok();
        let state = State {
            ids: store.removed.as_ref().map(|dir| Table::new(dir, SHARD_BITS)),
            seen: store.removed.as_ref().and_then(read).unwrap_or_default(),
            is_saved: true,
        };
        Ok(Reclaimed { store: store.clone(), state: Mutex::new(state, Rank::Catalog)? })
    }

    /// Sets the id's bit to `new`, if that is given, and returns what it was.
    fn access(&self, FileId(dot): FileId, new: Option<bool>) -> Result<bool> {
        let State { ids, seen, .. } = &mut *self.state.lock();
        let Some(ids) = ids.as_mut().filter(|_| !seen.dots().is_empty()) else { return Ok(false) };
        let (address, bit) =
            ((dot.writer.0, dot.counter / PER_SLOT), 1 << (dot.counter % PER_SLOT));
        let bits = u128::from_le_bytes(ids.get(&self.store.disk, address)?);
        if new == Some(bits & bit == 0) {
            ids.set(address, (bits ^ bit).to_le_bytes())?;
            self.store.journal.set_dirty();
        }
        Ok(bits & bit != 0)
    }

    pub(crate) fn has(&self, id: FileId) -> Result<bool> {
        self.access(id, None)
    }

    pub(crate) fn clear(&self, id: FileId) -> Result {
        self.access(id, Some(false)).map(drop)
    }

    pub(crate) fn add(&self, tombstone: &Mark, lineage: &Lineage) -> Result {
        let mut state = self.state.lock();
        for vector in [&tombstone.history, &tombstone.removed] {
            let grew = state.seen.join(vector, lineage).unless(Error::EOVERFLOW)?;
            state.is_saved &= grew == Some(false);
        }
        drop(state);
        self.access(tombstone.id, Some(true)).map(drop)
    }

    /// Whether the removers of those files had seen this event.
    pub(crate) fn has_seen(&self, dot: Dot, lineage: &Lineage) -> bool {
        self.state.lock().seen.covers(dot, lineage)
    }

    pub(crate) fn begin_batch(&self) -> Result<Option<Batch>> {
        self.state.lock().ids.as_mut().map(Table::begin_batch).transpose()
    }

    #[inline(never)]
    pub(crate) fn write_batch(&self, batch: &Batch) -> Result {
        batch.write(&self.store.disk)?;
        let mut state = self.state.lock();
        state.ids.iter_mut().for_each(Table::end_batch);
        let Some(dir) = self.store.removed.as_ref().filter(|_| !state.is_saved) else {
            return Ok(());
        };
        let bytes = seal(&encode(&state.seen)?)?;
        state.is_saved = true;
        drop(state);
        self.store.replace(dir, SEEN, &bytes).inspect_err(|_| self.state.lock().is_saved = false)
    }
}
