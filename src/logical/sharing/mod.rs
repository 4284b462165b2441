// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes locks, leases and `ETXTBSY` hold between the users of remote mounts and this host's own.
//!
//! What remote users hold is kept here, so it does not depend on a mount. What local users hold
//! stays in the VFS, and the mounts are asked about it.

mod claims;
mod locks;

pub use claims::Claim;

use super::paxos::Coordinator;
use crate::base::error::Result;
use crate::base::platform::{share, Arc};

/// The opens and locks of one replica's remote users.
pub struct Sharing {
    coordinator: Arc<Coordinator>,
    claims: claims::Claims,
    locks: locks::RemoteLocks,
}

impl Sharing {
    #[inline(never)]
    pub(super) fn new(coordinator: Arc<Coordinator>) -> Result<Arc<Sharing>> {
        share(Sharing {
            coordinator,
            claims: claims::Claims::new()?,
            locks: locks::RemoteLocks::new()?,
        })
    }
}
