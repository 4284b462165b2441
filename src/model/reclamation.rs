// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The papers' two-phase reclamation, run for all of a replica's tombstones at once.
//!
//! A tombstone has a position in its replica's change log, and gets a new one whenever a merge
//! changes it; an unchanged position is the papers' unchanged total name count. Replicas gossip
//! not about files but about positions: each one's row of the ledger says how far it has merged
//! every log, directly or through others.
//!
//! Phase one ends for a tombstone when every replica's row covers its position: all have seen the
//! removal. Phase two is those rows' way back. A row is taken only from a replica whose whole log
//! has just been merged, so it arrives behind every name and update that its owner had when it saw
//! the removal, and behind every replica that its owner knew of. A tombstone that still has its
//! position then is dead everywhere for good.

use super::ids::{Dot, ReplicaId, WriterId};
use super::roster::Roster;
use super::version::{Lineage, VersionVector};
use crate::base::codec::{coded_struct, TryClone};
use crate::base::error::Result;
use crate::base::platform::Vec;

#[derive(Debug, PartialEq, Eq)]
struct Row {
    replica: ReplicaId,
    merged: VersionVector,
}
coded_struct!(Row { replica, merged });

/// How far each replica is known to have merged each log.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Ledger(Vec<Row>);
coded_struct!(Ledger { 0 });

impl Ledger {
    pub fn row(&self, replica: ReplicaId) -> Option<&VersionVector> {
        let index = self.0.binary_search_by_key(&replica, |row| row.replica).ok()?;
        self.0.get(index).map(|row| &row.merged)
    }

    /// A copy with only these replicas' rows. Fewer rows can only make reclamation wait.
    pub fn rows_of(&self, wanted: impl Fn(ReplicaId) -> bool) -> Result<Ledger> {
        let mut rows = Vec::new();
        for row in self.0.iter().filter(|row| wanted(row.replica)) {
            rows.push(row.try_clone()?)?;
        }
        Ok(Ledger(rows))
    }

    /// Adds to an outgoing row a position in a log whose writer only the asker knows.
    pub fn acknowledge(&mut self, replica: ReplicaId, position: Dot, lineage: &Lineage) -> Result {
        let mut row = self.0.iter_mut().filter(|row| row.replica == replica);
        row.try_for_each(|row| row.merged.add(position, lineage).map(drop))
    }

    /// Whether `replica` has merged this event; one clock gives both events and positions. If it
    /// is a tombstone's last and the replica has no record of the file, the replica has reclaimed
    /// the tombstone, and must not take it again.
    pub fn has_merged(&self, replica: ReplicaId, event: Dot, lineage: &Lineage) -> bool {
        self.row(replica).is_some_and(|row| row.covers(event, lineage))
    }

    /// Records that `replica` has merged this much, and returns whether that was news.
    pub fn credit(
        &mut self,
        replica: ReplicaId,
        merged: &VersionVector,
        lineage: &Lineage,
    ) -> Result<bool> {
        let index = self.0.partition_point(|row| row.replica < replica);
        if self.0.get(index).is_none_or(|row| row.replica != replica) {
            self.0.insert(index, Row { replica, merged: VersionVector::default() })?;
        }
        let Some(row) = self.0.get_mut(index) else { return Ok(false) };
        // The roster travels ahead of the ledger, so every real log's writer is known.
        let mut known = merged.dots().iter().filter(|dot| lineage.writer(dot.writer).is_some());
        known.try_fold(false, |grew, &dot| Ok(row.merged.add(dot, lineage)? || grew))
    }

    /// Takes in the ledger that came with the end of `source`'s log, once all of that log and its
    /// roster are merged at `own`. Returns whether anything was news.
    pub fn absorb(
        &mut self,
        own: ReplicaId,
        source: ReplicaId,
        theirs: &Ledger,
        roster: &Roster,
    ) -> Result<bool> {
        let mut grew = false;
        for member in roster.active().filter(|member| member.replica != own) {
            if let Some(row) = theirs.row(member.replica) {
                grew |= self.credit(member.replica, row, &roster.lineage)?;
            }
        }
        if let Some(row) = theirs.row(source) {
            grew |= self.credit(own, row, &roster.lineage)?;
        }
        Ok(grew)
    }

    /// How far `replica` has confirmed the log that `writer` is now writing. The row may show
    /// that only through a clone of the writer's disk.
    pub fn confirmed(&self, replica: ReplicaId, writer: WriterId, lineage: &Lineage) -> u64 {
        let dots = self.row(replica).map_or(&[][..], VersionVector::dots);
        dots.iter().map(|&dot| lineage.reach(dot, writer)).max().unwrap_or(0)
    }

    /// Whether every replica that others pull from has merged this event. Nobody confirms a
    /// read-only replica's log, so it goes by each tombstone's last event.
    pub fn writers_have_merged(&self, event: Dot, roster: &Roster) -> bool {
        roster.writers().all(|it| self.has_merged(it.replica, event, &roster.lineage))
    }

    /// The position in `own`'s log up to which tombstones have finished both phases.
    pub fn horizon(&self, own: ReplicaId, writer: WriterId, roster: &Roster) -> u64 {
        let others = roster.active().filter(|member| member.replica != own);
        let confirmed =
            others.map(|member| self.confirmed(member.replica, writer, &roster.lineage));
        confirmed.min().unwrap_or(u64::MAX)
    }
}
