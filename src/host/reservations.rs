// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The names of the volumes that are being attached or detached. That waits for the volume's disk,
//! so it holds the name and no lock.

use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, Event, EventOps, Mutex, Rank, Vec};
use crate::model::ids::Label;
use crate::physical::Stats;

#[derive(Default)]
struct Table {
    /// Each with the counters of its store, once that is being opened.
    names: Vec<(Label, Option<Arc<Stats>>)>,
    closed: bool,
}

pub(super) struct Reservations {
    table: Mutex<Table>,
    freed: Event,
}

/// The sole right to attach or detach the volume of one name.
pub(super) struct Reservation<'a> {
    reservations: &'a Reservations,
    name: Label,
}

impl Reservations {
    pub(super) fn new() -> Result<Reservations> {
        Ok(Reservations { table: Mutex::new(Table::default(), Rank::Leaf)?, freed: Event::new()? })
    }

    /// Waits until the name is free. Fails with `ENODEV` once the host is shutting down.
    #[inline(never)]
    pub(super) fn reserve(&self, name: Label) -> Result<Reservation<'_>> {
        loop {
            let (seen, mut table) = (self.freed.count(), self.table.lock());
            if table.closed {
                return Err(Error::ENODEV);
            } else if table.names.iter().all(|it| it.0 != name) {
                table.names.push((name, None))?;
                return Ok(Reservation { reservations: self, name });
            }
            drop(table);
            self.freed.wait(seen, u64::MAX)?;
        }
    }

    /// Runs `attempt`, and again after each name is freed for as long as it is `thwarted` while
    /// some name is reserved.
    pub(super) fn retry<T>(
        &self,
        attempt: impl Fn() -> T,
        thwarted: impl Fn(&T) -> bool,
    ) -> Result<T> {
        loop {
            let (seen, outcome) = (self.freed.count(), attempt());
            let is_quiet = self.table.lock().names.is_empty() && self.freed.count() == seen;
            if is_quiet || !thwarted(&outcome) {
                return Ok(outcome);
            }
            self.freed.wait(seen, u64::MAX)?;
        }
    }

    /// The stores that are being opened, and how many files each one's scan has met.
    pub(super) fn scans(&self) -> Result<Vec<(Label, u64)>> {
        let (table, mut scans) = (self.table.lock(), Vec::new());
        for (name, stats) in table.names.iter() {
            stats.iter().try_for_each(|stats| scans.push((*name, stats.files_scanned.get())))?;
        }
        Ok(scans)
    }

    /// Refuses new reservations, and waits for those that exist.
    pub(super) fn close(&self) {
        loop {
            let (seen, mut table) = (self.freed.count(), self.table.lock());
            table.closed = true;
            if table.names.is_empty() {
                return;
            }
            drop(table);
            // This must finish even in a process that is being killed.
            let _ = self.freed.wait(seen, u64::MAX);
        }
    }
}

impl Reservation<'_> {
    /// New counters for the store, whose scan the report `opening` shows from now on.
    pub(super) fn watch_scan(&self) -> Result<Arc<Stats>> {
        let stats = share(Stats::default())?;
        let mut table = self.reservations.table.lock();
        for entry in table.names.iter_mut().filter(|it| it.0 == self.name) {
            entry.1 = Some(stats.clone());
        }
        Ok(stats)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut table = self.reservations.table.lock();
        table.names.retain(|it| it.0 != self.name);
        self.reservations.freed.signal();
    }
}
