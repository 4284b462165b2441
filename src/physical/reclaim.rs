// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Forgets the tombstones that have finished both phases; see `replication::reclamation`.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::{Error, Result};
use crate::model::record::Record;
use crate::model::roster::{Access, Member};

/// Tombstones reclaimed under one hold of the lock.
const CHUNK: usize = 256;

impl Replica {
    pub(super) fn reclaim(&self) -> Result {
        loop {
            let mut tree = self.lock_sound()?;
            for _ in 0..CHUNK {
                if !tree.reclaim_oldest()? {
                    return Ok(());
                }
            }
            tree.state.catalog.relieve(&self.store);
        }
    }

    /// Whether tombstones here are waiting for this replica to confirm them.
    pub fn is_held_by(&self, member: &Member) -> Result<bool> {
        let mut tree = self.lock()?;
        let counts =
            !member.forgotten && member.replica != self.identity.replica && !tree.state.needs_scan;
        let Some((record, position)) = (if counts { tree.oldest()? } else { None }) else {
            return Ok(false);
        };
        let state = &tree.state;
        Ok(match self.is_first_class() {
            false => {
                state.roster.access(&member.host.key) == Access::ReadWrite
                    && !state.ledger.has_merged(
                        member.replica,
                        record.mark.history.latest(),
                        tree.lineage(),
                    )
            }
            true => position > state.ledger.confirmed(member.replica, state.writer, tree.lineage()),
        })
    }
}

impl Tree<'_> {
    pub(super) fn horizon(&self) -> u64 {
        self.state.ledger.horizon(
            self.replica.identity.replica,
            self.state.writer,
            &self.state.roster,
        )
    }

    fn oldest(&mut self) -> Result<Option<(Record, u64)>> {
        let oldest = self.state.catalog.oldest(self.store);
        self.state.needs_scan |= matches!(oldest, Err(Error::EBADMSG));
        oldest
    }

    /// Returns whether it could.
    fn reclaim_oldest(&mut self) -> Result<bool> {
        let Some((mut record, position)) = self.oldest()? else { return Ok(false) };
        let (state, own, last) =
            (&self.state, self.replica.identity.replica, record.mark.history.latest());
        // A pass that began earlier may still carry a live record that the tombstone must stop.
        let done = match self.replica.is_first_class() {
            true => position <= state.holds.iter().copied().fold(self.horizon(), u64::min),
            false if self.replica.is_second_class() && position > self.adopted().counter => false,
            false => {
                state.holds.is_empty() && state.ledger.writers_have_merged(last, &state.roster)
            }
        };
        if !done {
            return Ok(false);
        }
        if self.has_company()
            && self.replica.is_first_class()
            && !state.ledger.has_merged(own, last, self.lineage())
        {
            // Its remover crashed or was forgotten before any row covered the removal. Nobody could
            // tell it from a new tombstone afterwards, so it goes round again under an event of ours.
            self.observe(&record.mark);
            record.mark.note_removal(self.tick(), self.lineage())?;
            return self.bury(&record).map(|()| true);
        }
        self.forget_removal(&record.mark)?;
        self.replica.stats.reclaimed.add(1);
        Ok(true)
    }
}
