// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Detects a peer that stops in the middle of a frame. TCP does not, while the peer's kernel
//! answers.

use crate::base::error::{Error, Result};

const LOOK_MS: u64 = 5000;
/// Checks are counted instead of time, so that a pause of this whole machine is not blamed on the
/// peer.
const LOOKS_IN_VAIN: u32 = 2;

#[derive(Default)]
pub(super) struct Stall {
    next_look: u64,
    position: Option<u64>,
    looks_in_vain: u32,
}

impl Stall {
    /// `position` is how much has been received, while more is owed. Returns how soon to call
    /// again, or fails with `ETIMEDOUT`.
    pub(super) fn check(&mut self, now: u64, position: Option<u64>) -> Result<u64> {
        if now >= self.next_look {
            let stuck = position.is_some() && position == self.position;
            let looks_in_vain = if stuck { self.looks_in_vain + 1 } else { 0 };
            *self = Stall { next_look: now + LOOK_MS, position, looks_in_vain };
        }
        (self.looks_in_vain < LOOKS_IN_VAIN).then_some(self.next_look - now).ok_or(Error::ETIMEDOUT)
    }
}
