// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What Paxos needs of reconciliation.

use crate::base::error::Result;
use crate::model::ids::HostKey;

/// The reconciliation that an operation on a strict file may have to wait for. The simulator has
/// its own, which runs in the caller's thread.
pub trait Background: Send + Sync {
    /// Reads a peer's log to its end. Returns whether all of its strict files have come.
    fn pull(&self, host: &HostKey, deadline: u64) -> Result<bool>;
    /// Lets a little time pass after a failed attempt. Returns whether to make another.
    fn pause(&self, attempts: u32, deadline: u64) -> Result<bool>;
}
