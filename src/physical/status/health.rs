// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether the marks and the catalog can be trusted, and what the publisher last failed with.

use crate::base::error::{Error, Result};
use crate::base::platform::{Event, EventOps, Mutex, Rank};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Why the marks or the catalog cannot be trusted. Each kind's repair covers those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Damage {
    /// A change was cut short. The journal says where to look.
    Unfinished,
    /// Any file may disagree with its mark, so the store must be scanned.
    Unscanned,
    /// The index and the log must be rebuilt too.
    Corrupt,
}

#[derive(Default)]
struct State {
    waiting: Option<Damage>,
    under_repair: Option<Damage>,
    fault: Option<Error>,
}

pub(crate) struct Health {
    state: Mutex<State>,
    is_damaged: AtomicBool,
    is_closed: AtomicBool,
    repair_ended: Event,
}

impl Health {
    pub(crate) fn new(damage: Option<Damage>) -> Result<Health> {
        Ok(Health {
            state: Mutex::new(State { waiting: damage, ..State::default() }, Rank::Leaf)?,
            is_damaged: AtomicBool::new(damage.is_some()),
            is_closed: AtomicBool::new(false),
            repair_ended: Event::new()?,
        })
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.is_damaged.load(SeqCst)
    }

    pub(crate) fn report(&self, damage: Damage) {
        let mut state = self.state.lock();
        state.waiting = state.waiting.max(Some(damage));
        self.is_damaged.store(true, SeqCst);
    }

    /// Reports damage that the caller is about to repair, so that others wait instead of failing.
    pub(crate) fn expect_repair(&self, damage: Damage) {
        self.state.lock().under_repair = Some(damage);
        self.is_damaged.store(true, SeqCst);
    }

    /// The damage to repair, if there is any. One repair runs at a time.
    pub(crate) fn begin_repair(&self) -> Option<Damage> {
        let mut state = self.state.lock();
        state.under_repair = state.waiting.take().max(state.under_repair);
        state.under_repair
    }

    pub(crate) fn end_repair(&self, succeeded: bool) {
        let mut state = self.state.lock();
        state.waiting = state.under_repair.take().filter(|_| !succeeded).max(state.waiting);
        self.is_damaged.store(state.waiting.is_some(), SeqCst);
        drop(state);
        self.repair_ended.signal();
    }

    /// Waits for a repair that is under way, and returns whether there was one.
    pub(crate) fn await_repair(&self) -> Result<bool> {
        let seen = self.repair_ended.count();
        let is_running = self.state.lock().under_repair.is_some();
        is_running.then(|| self.repair_ended.wait(seen, u64::MAX)).transpose().map(|_| is_running)
    }

    pub(crate) fn fault(&self) -> Option<Error> {
        self.state.lock().fault
    }

    /// Records the publisher's last error, and returns the one before.
    pub(crate) fn set_fault(&self, fault: Option<Error>) -> Option<Error> {
        core::mem::replace(&mut self.state.lock().fault, fault)
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    /// Fails with `ENODEV` once the replica is closed.
    pub(crate) fn check_open(&self) -> Result {
        (!self.is_closed.load(SeqCst)).then_some(()).ok_or(Error::ENODEV)
    }
}
