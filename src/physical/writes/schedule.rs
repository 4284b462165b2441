// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides when the publisher runs, and which new files it leaves for later. Time is counted in its
//! rounds, called ticks.

use super::activity::Activity;
use crate::base::error::Result;
use crate::base::platform::{Arc, Event, EventOps};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

/// So many files in one tick are a burst.
const BURST_FILES: u32 = 16;
/// The most ticks that anything waits for a burst to end.
const MAX_WAIT: u64 = 75;
/// New files wait out a burst while no more than so many are tracked. Some will not last, and the
/// rest cost less afterwards.
const MAX_DEFERRED: usize = 1 << 15;
/// The publisher hurries at most once in so many ticks.
const EARLY_TICKS: u64 = 5;

/// Tells when users make or remove files in bulk.
#[derive(Default)]
pub(crate) struct Burst {
    /// In this tick.
    files: AtomicU32,
    /// How many ticks it has lasted, up to the last.
    ticks: AtomicU64,
}

impl Burst {
    pub(crate) fn count_file(&self) {
        if self.files.load(SeqCst) < BURST_FILES {
            self.files.fetch_add(1, SeqCst);
        }
    }

    fn tick(&self) {
        let goes_on = self.files.swap(0, SeqCst) >= BURST_FILES;
        self.ticks.store(if goes_on { self.ticks.load(SeqCst) + 1 } else { 0 }, SeqCst);
    }

    pub(crate) fn is_on(&self) -> bool {
        self.ticks.load(SeqCst) > 0 || self.files.load(SeqCst) >= BURST_FILES
    }

    /// Whether the burst defers work now. Once in [`MAX_WAIT`] ticks, all deferred work is let go.
    pub(crate) fn holds_back(&self) -> bool {
        self.is_on() && (self.ticks.load(SeqCst) + 1) % MAX_WAIT != 0
    }
}

pub(crate) struct Schedule {
    ticks: AtomicU64,
    /// The tick from which the publisher may be hurried again.
    next_early_round: AtomicU64,
    making: Burst,
    /// Removals of files that peers may have.
    removing: Burst,
    is_idle: AtomicBool,
    /// Ends the publisher's sleep when it is idle.
    work: Arc<Event>,
    /// Wakes the publisher before its next tick.
    early: Event,
}

impl Schedule {
    pub(crate) fn new(work: Arc<Event>) -> Result<Schedule> {
        Ok(Schedule {
            ticks: AtomicU64::new(1),
            next_early_round: AtomicU64::new(0),
            making: Burst::default(),
            removing: Burst::default(),
            is_idle: AtomicBool::new(false),
            work,
            early: Event::new()?,
        })
    }

    pub(crate) fn ticks(&self) -> u64 {
        self.ticks.load(SeqCst)
    }

    pub(crate) fn tick(&self) {
        self.ticks.fetch_add(1, SeqCst);
        self.making.tick();
        self.removing.tick();
    }

    pub(crate) fn making(&self) -> &Burst {
        &self.making
    }

    pub(crate) fn removing(&self) -> &Burst {
        &self.removing
    }

    /// Whether a new file is to wait, given how many files are tracked.
    pub(crate) fn defers(&self, activity: &Activity, tracked: usize) -> bool {
        let born = activity.born.load(SeqCst);
        self.making.is_on()
            && born != 0
            && self.ticks() < born + MAX_WAIT
            && tracked <= MAX_DEFERRED
    }

    pub(crate) fn work(&self) -> &Arc<Event> {
        &self.work
    }

    pub(crate) fn early(&self) -> &Event {
        &self.early
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.is_idle.load(SeqCst)
    }

    /// Sets whether the publisher is idle. The whole tree is locked, so the next change sees this.
    pub(crate) fn set_idle(&self, is_idle: bool) {
        self.is_idle.store(is_idle, SeqCst);
        if is_idle {
            self.next_early_round.store(0, SeqCst);
        }
    }

    pub(crate) fn wake(&self) {
        self.is_idle.store(false, SeqCst);
        self.work.signal();
    }

    /// Wakes the publisher before its next tick, unless that has been done recently.
    pub(crate) fn request_early_round(&self) {
        if self.ticks() >= self.next_early_round.load(SeqCst) {
            self.next_early_round.store(self.ticks() + EARLY_TICKS, SeqCst);
            self.early.signal();
        }
    }
}
