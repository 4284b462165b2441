// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brackets one reconciliation pass, and records how far it got.

use crate::base::error::Result;
use crate::model::ids::{Dot, HostKey, ReplicaId};
use crate::model::reclamation::Ledger;
use crate::model::roster::Access;
use crate::physical::namespace::replica::Replica;

/// A pass under way. Tombstones that were still needed when it began outlast it.
pub struct Intake<'a> {
    replica: &'a Replica,
    source: HostKey,
    horizon: u64,
    /// [`Replica::fresh_starts`], as of the start of the pass.
    pub fresh_starts: u64,
}

impl Replica {
    pub fn begin_intake(&self, source: HostKey) -> Result<Intake<'_>> {
        let tree = self.lock_sound()?;
        let horizon = tree.horizon();
        self.cursors.hold(horizon)?;
        Ok(Intake { replica: self, source, horizon, fresh_starts: self.cursors.fresh_starts() })
    }
}

impl Intake<'_> {
    /// Records that the source's log is taken in whole up to `cursor`.
    pub fn settle(&self, cursor: Dot) -> Result {
        let mut tree = self.replica.lock_sound()?;
        tree.announce_when_due();
        if self.replica.cursors.fresh_starts() == self.fresh_starts {
            self.replica.cursors.set_followed(self.source, cursor)?;
        }
        Ok(())
    }

    /// Records that every name in the source's log is merged, and returns whether that was news.
    pub fn absorb(&self, source: ReplicaId, ledger: &Ledger) -> Result<bool> {
        let tree = self.replica.lock_sound()?;
        if self.replica.cursors.fresh_starts() != self.fresh_starts {
            return Ok(false);
        }
        let (own, roster) = (self.replica.identity.replica, &tree.roster);
        let host = roster.member(source).map(|member| member.host.key);
        let is_guest = |host: &HostKey| roster.access(host) == Access::SecondClass;
        let grew = self.replica.cursors.change_ledger(|ours| {
            match (host.as_ref().is_some_and(is_guest), ledger.row(source)) {
                // A second-class replica speaks only for itself. Its row comes behind its work.
                (true, Some(row)) => ours.credit(source, row, &roster.lineage),
                (false, _) if !is_guest(&self.source) => ours.absorb(own, source, ledger, roster),
                _ => Ok(false),
            }
        })?;
        if grew {
            self.replica.news.note();
        }
        Ok(grew)
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        // What fails here stays a conflict, and is listed as one.
        let _ = self.replica.compare_suspects();
        let _ = self.replica.report_conflicts();
        // Failing that, they keep the times at which their entries came.
        let _ = self.replica.set_directory_times();
        self.replica.cursors.release_hold(self.horizon);
        if let Ok(mut tree) = self.replica.lock() {
            tree.announce_when_due();
            if self.replica.catalog.tombstones() > 0 {
                self.replica.schedule.wake();
            }
        }
    }
}
