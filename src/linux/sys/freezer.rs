// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lets a process that waits inside Ficus be frozen, for a suspend.
//!
//! It may hold a lock of the VFS, and whoever waits for that cannot be frozen. So it freezes only
//! once no other process is left asleep in the kernel. If some stay so for longer than a call to a
//! dead server takes to fail, the waits here fail, and their locks are let go.

use super::now_ms;
use crate::base::error::{Error, Result};
use crate::linux::c;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The kernel gives up on freezing after 20 seconds.
const PATIENCE_MS: u64 = 7000;
/// How long a process that has given up gets to reach the freezer, before the next gives up too.
const SETTLING_MS: u64 = 500;

/// When others were first and last seen to hold this freeze up.
static STALLED_SINCE: AtomicU64 = AtomicU64::new(0);
static STALLED_UNTIL: AtomicU64 = AtomicU64::new(0);

pub(in crate::linux) fn is_freezing() -> bool {
    // SAFETY: It only looks at the current task.
    unsafe { c::being_frozen() }
}

/// How long a waiter that the freezer cannot wake may sleep.
pub(super) fn look_ms() -> u32 {
    if is_freezing() {
        20
    } else {
        1000
    }
}

/// Called while the current task is to be frozen. Returns after the thaw, or at once if that must
/// wait; or fails, for the caller to let go of its locks.
#[cold]
pub(super) fn try_to_freeze() -> Result {
    // SAFETY: It only looks at tasks, under RCU.
    if !unsafe { c::others_resist_freezing() } {
        // SAFETY: The caller may sleep.
        unsafe { c::__refrigerator(false) };
        return Ok(());
    }
    let now = now_ms();
    if now.saturating_sub(STALLED_UNTIL.swap(now, Relaxed)) > 1000 {
        STALLED_SINCE.store(now, Relaxed);
    }
    if now < STALLED_SINCE.load(Relaxed) + PATIENCE_MS {
        return Ok(());
    }
    STALLED_SINCE.store((now + SETTLING_MS).saturating_sub(PATIENCE_MS), Relaxed);
    Err(Error::EINTR)
}
