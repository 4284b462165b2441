// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the users of remote mounts meet this host's own: in locks, leases and `ETXTBSY`.
//!
//! What remote users hold is kept here, so it does not depend on a mount. What local users hold
//! stays in the VFS, and the mounts are asked about it.

mod claims;
mod locks;

pub use claims::Claim;
pub use locks::LockHolder;

use super::council::Council;
use crate::error::Result;
use crate::platform::{share, Arc};

/// One replica's.
pub struct Sharing {
    council: Arc<Council>,
    claims: claims::Claims,
    locks: locks::RemoteLocks,
}

impl Sharing {
    #[inline(never)]
    pub(super) fn new(council: Arc<Council>) -> Result<Arc<Sharing>> {
        share(Sharing {
            council,
            claims: claims::Claims::new()?,
            locks: locks::RemoteLocks::new()?,
        })
    }
}
