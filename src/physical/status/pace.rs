// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A limit on the rate at which contents travel.

use crate::base::error::Result;
use crate::base::platform::{now_ms, Event, EventOps};
use crate::model::exchange::REPLY_BUDGET;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The lowest limit, in bytes a second. Below it, requests could wait their turn for too long.
pub const MIN_RATE: u64 = 16 << 10;
const REPLIES_PER_SECOND: u64 = 4;

pub struct Pace {
    /// In bytes a second; zero for no limit.
    rate: AtomicU64,
    /// When all bytes counted so far will have been sent at that rate, in microseconds.
    paid: AtomicU64,
    changed: Event,
}

impl Pace {
    pub(crate) fn new() -> Result<Pace> {
        Ok(Pace { rate: AtomicU64::new(0), paid: AtomicU64::new(0), changed: Event::new()? })
    }

    pub fn rate(&self) -> Option<u64> {
        Some(self.rate.load(SeqCst)).filter(|&rate| rate != 0)
    }

    pub fn set_rate(&self, rate: Option<u64>) {
        self.rate.store(rate.map_or(0, |rate| rate.max(MIN_RATE)), SeqCst);
        self.paid.store(0, SeqCst);
        self.changed.signal();
    }

    /// How much one reply should hold.
    pub fn budget(&self) -> usize {
        self.rate()
            .map_or(REPLY_BUDGET, |rate| REPLY_BUDGET.min((rate / REPLIES_PER_SECOND) as usize))
    }

    /// Counts `bytes`, and waits until the rate allows for all earlier ones.
    pub fn spend(&self, bytes: usize) -> Result {
        let seen = self.changed.count();
        let Some(rate) = self.rate() else { return Ok(()) };
        let (now, cost) = (now_ms() * 1000, bytes as u64 * 1_000_000 / rate);
        self.paid.fetch_max(now, SeqCst);
        self.changed.wait(seen, self.paid.fetch_add(cost, SeqCst).saturating_sub(now) / 1000)
    }
}
