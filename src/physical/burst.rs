// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells when users make or remove files in bulk, so that replication can wait for the end of it.

/// So many files in one of the publisher's ticks are a burst.
const FILES: u32 = 16;
/// The most ticks that anything waits for a burst to end.
pub(super) const MAX_WAIT: u64 = 75;

#[derive(Default)]
pub(super) struct Burst {
    /// In this tick.
    files: u32,
    /// How many ticks it has lasted, up to the last.
    ticks: u64,
}

impl Burst {
    pub(super) fn count_file(&mut self) {
        self.files = self.files.saturating_add(1);
    }

    pub(super) fn tick(&mut self) {
        self.ticks = if core::mem::take(&mut self.files) >= FILES { self.ticks + 1 } else { 0 };
    }

    pub(super) fn is_on(&self) -> bool {
        self.ticks > 0 || self.files >= FILES
    }

    /// Whether it is on, and this is not one of the ticks in which all that has waited may go.
    pub(super) fn holds_back(&self) -> bool {
        self.is_on() && (self.ticks + 1) % MAX_WAIT != 0
    }
}
