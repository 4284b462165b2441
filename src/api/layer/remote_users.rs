// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the users of remote mounts hold at the host that serves them: opens and locks.

use super::{Layer, Node, Usage};
use crate::base::error::Result;
use crate::base::platform::Arc;
use crate::model::ids::HostKey;
use crate::model::locks::{Lock, LockAction, Locks};

/// Records one use of a file, until it is dropped.
pub type UseClaim = Arc<dyn Send + Sync>;

/// Checks remote users against each other and against local ones. `layer` is the stack served.
pub trait RemoteUsers {
    /// Fails as [`Watcher::admit`](super::Watcher::admit) does.
    fn claim(&self, layer: &dyn Layer, node: &Node, usage: Usage) -> Result<UseClaim>;
    /// A new owner of locks on the file, which `host` can reclaim by `token`.
    fn lock_owner(
        &self,
        layer: &dyn Layer,
        node: &Node,
        host: HostKey,
        token: u64,
    ) -> Result<Arc<dyn LockOwner>>;
    /// Takes over `claimed` from the earlier owner with this token, and releases whatever else that
    /// had. Fails with `ENOLCK` unless they have been held without a break.
    fn reclaim(&self, host: HostKey, token: u64, claimed: &Locks) -> Result<Arc<dyn LockOwner>>;
}

/// One remote owner of locks on one file. Dropping it releases them.
pub trait LockOwner: Send + Sync {
    /// Whether its locks hold among all replicas.
    fn is_strict(&self) -> bool;
    /// Returns a lock that is in the way. It never waits for that to go.
    fn act(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>>;
    /// Says that its connection has ended.
    fn lapse(&self);
}
