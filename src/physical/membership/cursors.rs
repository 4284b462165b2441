// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How far this replica has read each peer's log, and how far the peers are known to have got.

use crate::base::codec::{coded_struct, TryClone};
use crate::base::error::Result;
use crate::base::platform::{Arc, Mutex, Rank, Vec};
use crate::model::ids::{Dot, FileId, HostKey, ReplicaId};
use crate::model::reclamation::Ledger;
use crate::model::version::Lineage;
use crate::physical::disk::store::Store;

/// With more files than this to ask for again, it is cheaper to read the logs from their starts.
const MAX_MISSING: usize = 1 << 16;

/// How much of a host's log has been merged.
struct Followed {
    host: HostKey,
    cursor: Dot,
    /// Files before the cursor that were lost in a crash, and that the host has not been asked for.
    missing: Vec<FileId>,
}
coded_struct!(Followed { host, cursor, missing });

/// What a checkpoint saves of the cursors.
#[derive(Default)]
pub(crate) struct SavedCursors {
    ledger: Ledger,
    followed: Vec<Followed>,
}
coded_struct!(SavedCursors { ledger, followed });

#[derive(Default)]
struct State {
    saved: SavedCursors,
    fresh_starts: u64,
    /// The reclamation horizon at the start of each pass that is under way.
    holds: Vec<u64>,
}

pub struct Cursors {
    store: Arc<Store>,
    state: Mutex<State>,
}

impl Cursors {
    pub(crate) fn new(store: &Arc<Store>, saved: SavedCursors) -> Result<Cursors> {
        let state = Mutex::new(State { saved, ..State::default() }, Rank::Leaf)?;
        Ok(Cursors { store: store.clone(), state })
    }

    pub(crate) fn to_save(&self) -> Result<SavedCursors> {
        self.state.lock().saved.try_clone()
    }

    /// `look` runs under a leaf lock.
    pub(crate) fn with_ledger<T>(&self, look: impl FnOnce(&Ledger) -> T) -> T {
        look(&self.state.lock().saved.ledger)
    }

    /// Runs `change` under a leaf lock. It returns whether it has changed the ledger.
    pub(crate) fn change_ledger(
        &self,
        change: impl FnOnce(&mut Ledger) -> Result<bool>,
    ) -> Result<bool> {
        let changed = change(&mut self.state.lock().saved.ledger)?;
        if changed {
            self.store.journal.set_dirty();
        }
        Ok(changed)
    }

    pub(crate) fn has_merged(&self, replica: ReplicaId, event: Dot, lineage: &Lineage) -> bool {
        self.with_ledger(|ledger| ledger.has_merged(replica, event, lineage))
    }

    /// How much of the host's log is merged with nothing missing.
    pub(crate) fn followed(&self, host: &HostKey) -> Dot {
        let state = self.state.lock();
        let found =
            state.saved.followed.iter().find(|it| it.host == *host && it.missing.is_empty());
        found.map_or(Dot::ZERO, |it| it.cursor)
    }

    /// Where to go on reading the host's log, and which earlier files to ask for besides.
    pub fn resume_point(&self, host: &HostKey) -> Result<(Dot, Vec<FileId>)> {
        let state = self.state.lock();
        let found = state.saved.followed.iter().find(|it| it.host == *host);
        found.map_or(Ok((Dot::ZERO, Vec::new())), |it| Ok((it.cursor, it.missing.try_clone()?)))
    }

    pub(crate) fn set_followed(&self, host: HostKey, cursor: Dot) -> Result {
        if self.followed(&host) != cursor {
            self.store.journal.set_dirty();
            let followed = &mut self.state.lock().saved.followed;
            followed.retain(|it| it.host != host);
            followed.push(Followed { host, cursor, missing: Vec::new() })?;
        }
        Ok(())
    }

    /// Counts the times that followers have had to go back to their resume points.
    pub fn fresh_starts(&self) -> u64 {
        self.state.lock().fresh_starts
    }

    /// Makes every peer's log be read again from its start.
    pub(crate) fn start_afresh(&self) {
        self.store.journal.set_dirty();
        let mut state = self.state.lock();
        state.saved.followed.clear();
        state.fresh_starts += 1;
    }

    /// Queues these files to be requested again from every peer.
    pub(crate) fn ask_again(&self, files: &[FileId]) {
        self.store.journal.set_dirty();
        let mut state = self.state.lock();
        let followed = &mut state.saved.followed;
        let outcome = followed.iter_mut().try_for_each(|it| it.missing.extend_from_slice(files));
        followed.retain(|it| outcome.is_ok() && it.missing.len() <= MAX_MISSING);
        state.fresh_starts += 1;
    }

    pub(crate) fn hold(&self, horizon: u64) -> Result {
        self.state.lock().holds.push(horizon)
    }

    pub(crate) fn release_hold(&self, horizon: u64) {
        let holds = &mut self.state.lock().holds;
        holds.iter().position(|&hold| hold == horizon).map(|index| holds.remove(index));
    }

    pub(crate) fn lowest_hold(&self) -> Option<u64> {
        self.state.lock().holds.iter().copied().min()
    }
}
