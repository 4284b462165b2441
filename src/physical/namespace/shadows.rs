// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes the shadows in which incoming files are built.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::{Error, Result};
use crate::base::platform::DiskOps;
use crate::base::posix::Kind;
use crate::model::exchange::Change;
use crate::model::record::Record;
use crate::physical::disk::shadow::Shadow;

impl Replica {
    /// An empty file of the record's kind and owner.
    pub fn shadow(&self, record: &Record) -> Result<Shadow> {
        Shadow::like(&self.store.shadows, record, self.local_owner(record.properties.owner)?)
    }

    /// Holds an inode and so many bytes for the record's owner, until the result is dropped.
    #[inline(never)]
    pub fn reserve(&self, record: &Record, bytes: u64) -> Result<Shadow> {
        self.with_room(bytes, || {
            // An allocation that fails would first fill the disk, and fail users' writes.
            let space = self.store.disk.space()?;
            if space.available_blocks.saturating_mul(space.block_size) < bytes {
                return Err(Error::ENOSPC);
            }
            let mut shadow = self.shadow(record)?;
            shadow.reserve(bytes).map(|()| shadow)
        })
    }

    /// Starts what has been written to the shadows so far on its way to the device.
    pub fn push_out<'s>(&self, shadows: impl IntoIterator<Item = &'s Shadow>) {
        self.store.disk.start_writeback(shadows.into_iter().map(|shadow| shadow.inode()));
    }
}

impl Tree<'_> {
    /// As [`Replica::shadow`].
    pub(crate) fn shadow(&mut self, record: &Record) -> Result<Shadow> {
        Shadow::like(&self.store.shadows, record, self.local_owner(record.properties.owner)?)
    }

    /// A shadow for which nothing is fetched. If the version has contents, they are absent.
    #[inline(never)]
    pub(crate) fn empty_shadow(&mut self, record: &Record, change: &Change) -> Result<Shadow> {
        let mut shadow = self.shadow(record)?;
        if let Some(size @ 1..) = change.size.filter(|_| record.mark.kind == Kind::Regular) {
            if !self.replica.is_selective() {
                return Err(Error::EBADMSG);
            }
            // Only a roster that says so makes an open look for absent contents.
            self.save_roster()?;
            shadow.finish_absent(size)?;
        }
        Ok(shadow)
    }
}
