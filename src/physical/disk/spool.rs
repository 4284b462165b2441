// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An append-only file whose tail waits in memory, so that appending works on a full disk.

use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{
    share, Arc, Disk, DiskFile, DiskFileOps, DiskOps, Inode, InodeOps, Vec,
};
use crate::base::posix::AttributeChange;

pub(crate) struct Spool {
    inode: Inode,
    file: Arc<DiskFile>,
    flushed: u64,
    tail: Vec<u8>,
}

/// A copy of a spool's tail, to be written without its owner's lock.
pub(crate) struct Tail {
    inode: Inode,
    file: Arc<DiskFile>,
    offset: u64,
    bytes: Vec<u8>,
}

impl Tail {
    /// Writes the tail, and waits until it is on the device.
    pub(crate) fn write(&self, disk: &Disk) -> Result {
        self.file.write_at(self.offset, &self.bytes)?;
        disk.finish_writeback(&self.inode)
    }
}

impl Spool {
    pub(crate) fn open(disk: &Disk, inode: &Inode) -> Result<Spool> {
        let (file, size) = (share(disk.open(inode, true, None)?)?, inode.size());
        Ok(Spool { inode: inode.clone(), file, flushed: size, tail: Vec::new() })
    }

    pub(crate) fn inode(&self) -> &Inode {
        &self.inode
    }

    pub(crate) fn len(&self) -> u64 {
        self.flushed + self.tail.len() as u64
    }

    /// How much of it is in the file.
    pub(crate) fn flushed(&self) -> u64 {
        self.flushed
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result {
        self.tail.extend_from_slice(bytes)
    }

    /// Copies the tail for writing. `None` if the whole spool is on the device.
    pub(crate) fn begin_flush(&self) -> Result<Option<Tail>> {
        let (inode, file, offset) = (self.inode.clone(), self.file.clone(), self.flushed);
        let tail = || Ok(Tail { inode, file, offset, bytes: copy_of(&self.tail)? });
        (!self.tail.is_empty()).then(tail).transpose()
    }

    /// Says that `written` is in the file.
    pub(crate) fn end_flush(&mut self, written: &Tail) -> Result {
        self.tail = copy_of(self.tail.get(written.bytes.len()..).unwrap_or_default())?;
        self.flushed += written.bytes.len() as u64;
        Ok(())
    }

    /// Switches to another file, which replaces all of this one's. Returns the old spool.
    pub(crate) fn move_to(&mut self, mut other: Spool) -> Spool {
        core::mem::swap(&mut self.tail, &mut other.tail);
        core::mem::replace(self, other)
    }

    /// Fills `buffer`, or fails with `EBADMSG`.
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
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

    pub(crate) fn truncate(&mut self, disk: &Disk, length: u64) -> Result {
        if length < self.flushed {
            let change = AttributeChange { size: Some(length), ..AttributeChange::default() };
            disk.set_attributes(&self.inode, &change)?;
            self.flushed = length;
        }
        self.tail.truncate((length - self.flushed) as usize);
        Ok(())
    }
}
