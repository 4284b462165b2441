// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds files by the handles and places that users see.

use super::replica::Replica;
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Vec};
use crate::model::record::SERVICE_NAME;

impl Replica {
    /// The file of the volume that shows this handle. A handle can be made up, so whatever else is
    /// on the disk gives `ESTALE`.
    pub(crate) fn find_shown(&self, shown: Handle) -> Result<Inode> {
        let mut tree = self.lock_sound()?;
        let inode = self.numbers.find(tree.disk, shown)?;
        if let Some(activity) = self.tracker.get(&inode) {
            return Ok(activity.inode.clone());
        }
        let ours = inode.handle() == self.store.service.handle() || tree.marked(&inode)?.is_some();
        ours.then_some(inode).ok_or(Error::ESTALE)
    }

    /// The directory that users find `dir` in, and its name there.
    pub(crate) fn place_shown(&self, dir: &Inode) -> Result<(Inode, Vec<u8>)> {
        if dir.handle() == self.store.service.handle() {
            return Ok((self.store.root.clone(), copy_of(SERVICE_NAME)?));
        }
        self.store.disk.place(dir)?.ok_or(Error::ESTALE)
    }
}
