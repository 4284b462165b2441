// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mutual exclusion for work that waits for the network: unlike a lock, waiting for it is killable.

use crate::base::error::Result;
use crate::base::platform::{now_ms, Event, EventOps};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(super) struct Turns {
    taken: AtomicBool,
    freed: Event,
}

pub(super) struct Turn<'a>(&'a Turns);

impl Turns {
    pub(super) fn new() -> Result<Turns> {
        Ok(Turns { taken: AtomicBool::new(false), freed: Event::new()? })
    }

    pub(super) fn try_take(&self) -> Option<Turn<'_>> {
        (!self.taken.swap(true, SeqCst)).then(|| Turn(self))
    }

    /// `None` if it is not free by the deadline.
    pub(super) fn take_by(&self, deadline: u64) -> Result<Option<Turn<'_>>> {
        loop {
            let (seen, left) = (self.freed.count(), deadline.saturating_sub(now_ms()));
            match self.try_take() {
                None if left > 0 => self.freed.wait(seen, left)?,
                turn => return Ok(turn),
            }
        }
    }

    pub(super) fn take(&self) -> Result<Turn<'_>> {
        loop {
            let seen = self.freed.count();
            if let Some(turn) = self.try_take() {
                return Ok(turn);
            }
            self.freed.wait(seen, u64::MAX)?;
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.taken.store(false, SeqCst);
        self.0.freed.signal();
    }
}
