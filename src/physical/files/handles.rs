// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds files by the handles and places that users see.

use crate::base::error::{Error, Result};
use crate::base::platform::{Handle, Inode, InodeOps};
use crate::physical::namespace::replica::Replica;

/// The file of the volume that shows this handle. A handle can be made up, so whatever else is
/// on the disk gives `ESTALE`.
pub(crate) fn find_shown(replica: &Replica, shown: Handle) -> Result<Inode> {
    let mut tree = replica.lock_sound()?;
    let inode = replica.numbers.find(tree.disk, shown)?;
    if let Some(activity) = replica.tracker.get(&inode) {
        return Ok(activity.inode.clone());
    }
    let ours = inode.handle() == replica.store.service.handle() || tree.marked(&inode)?.is_some();
    ours.then_some(inode).ok_or(Error::ESTALE)
}
