// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An append-only file whose tail waits in memory, so that appending works on a full disk.

use super::store::Store;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskFile, DiskFileOps, DiskOps, Inode, Vec};
use crate::base::posix::AttributeChange;

pub(super) struct Spool {
    pub(super) inode: Inode,
    file: DiskFile,
    flushed: u64,
    tail: Vec<u8>,
}

impl Spool {
    pub(super) fn open(store: &Store, inode: Inode) -> Result<Spool> {
        let file = store.disk.open(&inode, true, None)?;
        Ok(Spool { flushed: store.disk.attributes(&inode)?.size, file, inode, tail: Vec::new() })
    }

    pub(super) fn len(&self) -> u64 {
        self.flushed + self.tail.len() as u64
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> Result {
        self.tail.extend_from_slice(bytes)
    }

    pub(super) fn flush(&mut self) -> Result {
        if !self.tail.is_empty() {
            self.file.write_at(self.flushed, &self.tail)?;
            self.flushed = self.len();
            self.tail = Vec::new();
        }
        Ok(())
    }

    /// Fills `buffer`, or fails with `EBADMSG`.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        let on_disk = self.flushed.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (front, back) = buffer.split_at_mut(on_disk);
        if !front.is_empty() && self.file.read_at(offset, front)? < front.len() {
            return Err(Error::EBADMSG);
        }
        let start = offset.saturating_sub(self.flushed) as usize;
        let tail = self.tail.get(start..).and_then(|tail| tail.get(..back.len()));
        back.copy_from_slice(tail.ok_or(Error::EBADMSG)?);
        Ok(())
    }

    pub(super) fn truncate(&mut self, store: &Store, length: u64) -> Result {
        if length < self.flushed {
            let change = AttributeChange { size: Some(length), ..AttributeChange::default() };
            store.disk.set_attributes(&self.inode, &change)?;
            self.flushed = length;
        }
        self.tail.truncate((length - self.flushed) as usize);
        Ok(())
    }
}
