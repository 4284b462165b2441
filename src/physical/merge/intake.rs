// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brackets one reconciliation pass, and records how far it got.

use super::settle;
use crate::base::error::Result;
use crate::model::ids::{Dot, HostKey, ReplicaId};
use crate::model::reclamation::Ledger;
use crate::model::roster::Access;
use crate::physical::files::conflicts;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::{removals, times};

/// A pass under way. Tombstones that were still needed when it began outlast it.
pub struct Intake<'a> {
    replica: &'a Replica,
    source: HostKey,
    horizon: u64,
    /// The cursors' count of fresh starts, as of the start of the pass.
    pub fresh_starts: u64,
}

pub fn begin_intake(replica: &Replica, source: HostKey) -> Result<Intake<'_>> {
    let tree = replica.lock_sound()?;
    let horizon = removals::horizon(&tree);
    replica.cursors.hold(horizon)?;
    Ok(Intake { replica, source, horizon, fresh_starts: replica.cursors.fresh_starts() })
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
        let is_second_class = |host: &HostKey| roster.access(host) == Access::SecondClass;
        let grew = self.replica.cursors.change_ledger(|ours| {
            match (host.as_ref().is_some_and(is_second_class), ledger.row(source)) {
                // A second-class replica speaks only for itself. Its row comes behind its work.
                (true, Some(row)) => ours.credit(source, row, &roster.lineage),
                (false, _) if !is_second_class(&self.source) => {
                    ours.absorb(own, source, ledger, roster)
                }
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
        let _ = settle::compare_suspects(self.replica);
        let _ = conflicts::report_conflicts(self.replica);
        // Failing that, they keep the times at which their entries came.
        let _ = times::set_directory_times(self.replica);
        self.replica.cursors.release_hold(self.horizon);
        if let Ok(mut tree) = self.replica.lock() {
            tree.announce_when_due();
            if self.replica.catalog.tombstones() > 0 {
                self.replica.schedule.wake();
            }
        }
    }
}
