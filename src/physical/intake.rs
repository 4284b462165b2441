// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brackets one reconciliation pass, and records how far it got.

use super::replica::{Followed, Replica};
use crate::base::error::Result;
use crate::base::platform::EventOps;
use crate::model::ids::{Dot, HostKey, ReplicaId};
use crate::model::reclamation::Ledger;
use crate::model::roster::Access;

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
        let mut tree = self.lock_sound()?;
        let horizon = tree.horizon();
        tree.state.holds.push(horizon)?;
        Ok(Intake { replica: self, source, horizon, fresh_starts: self.fresh_starts() })
    }
}

impl Intake<'_> {
    /// Records that the source's log is taken in whole up to `cursor`.
    pub fn settle(&self, cursor: Dot) -> Result {
        let mut tree = self.replica.lock_sound()?;
        tree.announce_when_due();
        if self.replica.fresh_starts() == self.fresh_starts {
            tree.state.followed.retain(|it| it.host != self.source);
            tree.state.followed.push(Followed { host: self.source, cursor })?;
        }
        Ok(())
    }

    /// Records that every name in the source's log is merged, and returns whether that was news.
    pub fn absorb(&self, source: ReplicaId, ledger: &Ledger) -> Result<bool> {
        let mut tree = self.replica.lock_sound()?;
        let state = &mut **tree.state;
        if self.replica.fresh_starts() != self.fresh_starts {
            return Ok(false);
        }
        let (own, roster) = (self.replica.identity.replica, &state.roster);
        let host = roster.member(source).map(|member| member.host.key);
        let is_guest = |host: &HostKey| roster.access(host) == Access::SecondClass;
        let grew = match (host.as_ref().is_some_and(is_guest), ledger.row(source)) {
            // A second-class replica speaks only for itself. Its row comes behind its work.
            (true, Some(row)) => state.ledger.credit(source, row, &roster.lineage)?,
            (false, _) if !is_guest(&self.source) => {
                state.ledger.absorb(own, source, ledger, roster)?
            }
            _ => false,
        };
        state.news |= grew;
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
        if let Ok(mut tree) = self.replica.lock() {
            if let Some(index) = tree.state.holds.iter().position(|&hold| hold == self.horizon) {
                tree.state.holds.remove(index);
            }
            tree.announce_when_due();
            if tree.state.catalog.tombstones() > 0 {
                tree.state.publisher_idle = false;
                self.replica.work.signal();
            }
        }
    }
}
