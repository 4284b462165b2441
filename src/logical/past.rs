// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Who may reach a kept version: root, and those who could search every directory above it at the
//! time. The version's own permissions are then checked like any file's.

use crate::api::rights::{permits, EXECUTE};
use crate::base::error::Result;
use crate::base::platform::{credentials, Inode, Vec};
use crate::base::posix::Credentials;
use crate::physical::{self, Kept, Replica};

fn could_reach(user: &Credentials, kept: &Kept) -> bool {
    let mut rules = kept.way().iter().map(|it| (it.permissions, it.owner, it.acl.as_deref()));
    user.owner.uid == 0 || rules.all(|rules| permits(user, rules, EXECUTE))
}

pub(super) fn caller_could_reach(kept: &Kept) -> Result<bool> {
    Ok(could_reach(&credentials()?, kept))
}

/// As [`Replica::kept_versions`], for the calling process.
pub fn versions_for_caller(
    replica: &Replica,
    dir: &Inode,
    path: &[u8],
    number: Option<u64>,
) -> Result<Vec<Kept>> {
    let (mut versions, user) =
        (physical::kept_versions(replica, dir, path, number)?, credentials()?);
    versions.retain(|kept| could_reach(&user, kept));
    Ok(versions)
}
