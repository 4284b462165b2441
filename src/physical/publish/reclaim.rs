// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Forgets the tombstones that have finished both phases; see `model::reclamation`.

use crate::base::error::{Error, Result};
use crate::model::record::Record;
use crate::model::roster::{Access, Member};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::health::Damage;

/// Tombstones reclaimed under one hold of the lock.
const CHUNK: usize = 64;

impl Replica {
    pub(crate) fn reclaim(&self) -> Result {
        loop {
            let mut tree = self.lock_sound()?;
            for _ in 0..CHUNK {
                if !tree.reclaim_oldest()? {
                    return Ok(());
                }
            }
            drop(tree);
            self.checkpoint_when_due()?;
        }
    }

    /// Whether tombstones here are waiting for this replica to confirm them.
    pub fn is_held_by(&self, member: &Member) -> Result<bool> {
        self.health.check_open()?;
        let counts = !member.forgotten
            && member.replica != self.identity.replica
            && !self.health.is_damaged();
        let Some((record, position)) = (if counts { self.oldest_tombstone()? } else { None })
        else {
            return Ok(false);
        };
        let (roster, writer) = (self.membership.roster(), self.clock().writer());
        Ok(self.cursors.with_ledger(|ledger| match self.is_first_class() {
            false => {
                roster.access(&member.host.key) == Access::ReadWrite
                    && !ledger.has_merged(
                        member.replica,
                        record.mark.history.latest(),
                        &roster.lineage,
                    )
            }
            true => position > ledger.confirmed(member.replica, writer, &roster.lineage),
        }))
    }

    fn oldest_tombstone(&self) -> Result<Option<(Record, u64)>> {
        let oldest = self.catalog.oldest();
        if matches!(oldest, Err(Error::EBADMSG)) {
            self.report_damage(Damage::Corrupt);
        }
        oldest
    }
}

impl Tree<'_> {
    /// Returns whether it could.
    fn reclaim_oldest(&mut self) -> Result<bool> {
        let Some((mut record, position)) = self.replica.oldest_tombstone()? else {
            return Ok(false);
        };
        let (own, last) = (self.replica.identity.replica, record.mark.history.latest());
        let (cursors, hold) = (&self.replica.cursors, self.replica.cursors.lowest_hold());
        // A pass that began earlier may still carry a live record that the tombstone must stop.
        let done = match self.replica.is_first_class() {
            true => position <= self.horizon().min(hold.unwrap_or(u64::MAX)),
            false if self.replica.is_second_class() && position > self.adopted().counter => false,
            false => {
                hold.is_none()
                    && cursors.with_ledger(|it| it.writers_have_merged(last, &self.roster))
            }
        };
        if !done {
            return Ok(false);
        }
        if self.has_company()
            && self.replica.is_first_class()
            && !cursors.has_merged(own, last, self.lineage())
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
