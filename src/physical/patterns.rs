// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Adds and withdraws the patterns of ignored paths.

use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, InodeOps};
use crate::base::posix::Kind;
use crate::model::pattern::{covers, is_pattern, Pattern};
use crate::model::policy::Key::Consistency;
use crate::physical::disk::walk::Walk;
use crate::physical::files::grants;
use crate::physical::namespace::ignored;
use crate::physical::namespace::replica::Replica;
use crate::physical::publish::publisher;

/// Adds a pattern of paths that stay where they are made, or withdraws it. Fails with `EXDEV` if
/// it matches the top of a strict tree.
pub fn set_pattern(replica: &Replica, pattern: &[u8], active: bool) -> Result {
    if active && is_pattern(pattern) && replica.uses(Consistency) {
        check_spares_strict_tops(replica, pattern)?;
    }
    let text = copy_of(pattern)?;
    grants::amend_roster(replica, |roster, stamp| {
        roster.ignored.set(Pattern { text, active, stamp })
    })?;
    publisher::publish_all(replica)
}

#[inline(never)]
fn check_spares_strict_tops(replica: &Replica, pattern: &[u8]) -> Result {
    let mut walk = Walk::from(&replica.store.root);
    while let Some(inode) = walk.next(&replica.store)? {
        let is_strict = replica.own_policy(&inode)?.is_strict();
        if let Some((dir, name)) = if is_strict { replica.store.disk.place(&inode)? } else { None }
        {
            let path = ignored::pattern_path(&replica.lock()?, &dir, &name)?;
            if covers(pattern, &path, inode.kind() == Kind::Directory) {
                return Err(Error::EXDEV);
            }
        }
    }
    Ok(())
}
