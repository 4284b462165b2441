// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An open file on the simulated disk.

use super::disk::{Inode, BLOCK};
use super::ext4::{Lie, Overwrite};
use crate::base::error::{Error, Result};
use crate::base::platform::DiskFileOps;
use crate::base::posix::{KEEP_SIZE, PUNCH_HOLE};
use std::sync::Arc;

pub struct DiskFile {
    pub(super) inode: Inode,
    pub(super) writable: bool,
    pub(super) quiet: bool,
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        self.inode.device.lock().nodes[self.inode.number].opens[usize::from(self.writable)] -= 1;
    }
}

impl DiskFile {
    fn data(&self) -> Arc<Vec<u8>> {
        self.inode.device.lock().nodes[self.inode.number].cached.clone()
    }
}

/// What tests fill files with, so that a limit on those spares the store's own files.
const FILLER: u8 = b'x';

impl DiskFile {
    /// With no offset, it appends. Returns where the bytes end.
    fn write(&self, offset: Option<usize>, bytes: &[u8]) -> Result<usize> {
        let (mut ext4, inode) = (self.inode.device.lock(), self.inode.number);
        let offset = offset.unwrap_or(ext4.nodes[inode].cached.len());
        let end = Some(offset + bytes.len()).filter(|&end| end < 1 << 30).ok_or(Error::EFBIG)?;
        assert!(self.writable);
        if end > ext4.largest_file && bytes.iter().all(|&byte| byte == FILLER) {
            return Err(Error::ENOSPC);
        }
        let grows = end > ext4.nodes[inode].cached.len();
        ext4.begin(if grows { 2 } else { 0 })?;
        let now = ext4.now();
        let meta = ext4.meta(inode);
        meta.modified = if self.quiet { meta.modified } else { now };
        if offset < meta.stable.len() {
            let (blocks, writebacks) = (meta.blocks, meta.writebacks);
            let overwrite = Overwrite { inode, blocks, writebacks, offset, bytes: bytes.to_vec() };
            ext4.overwrites.push(overwrite);
        }
        let data = Arc::make_mut(&mut ext4.nodes[inode].cached);
        data.resize(data.len().max(end), 0);
        data[offset..end].copy_from_slice(bytes);
        Ok(end)
    }
}

impl DiskFileOps for DiskFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let data = self.data();
        self.inode.device.lock().reads += 1;
        let rest = data.get(offset as usize..).unwrap_or_default();
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Ok(length)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result {
        self.write(Some(offset as usize), bytes).map(drop)
    }

    fn append(&self, bytes: &[u8]) -> Result<(usize, u64)> {
        Ok((bytes.len(), self.write(None, bytes)? as u64))
    }

    /// It can only punch holes and reserve space.
    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        let (mut ext4, inode) = (self.inode.device.lock(), self.inode.number);
        let size = ext4.nodes[inode].cached.len();
        if mode == KEEP_SIZE {
            return ext4.begin(2);
        } else if mode != PUNCH_HOLE {
            return Err(Error::EOPNOTSUPP);
        } else if (offset, self.quiet) != (0, true) || length < size as u64 {
            drop(ext4);
            let length = length.min((size as u64).saturating_sub(offset)) as usize;
            return if length == 0 { Ok(()) } else { self.write_at(offset, &vec![0; length]) };
        }
        ext4.begin(0)?;
        let hole = Arc::new(vec![0; size]);
        let meta = ext4.meta(inode);
        (meta.stable, meta.blocks) = (hole.clone(), meta.blocks + 1);
        ext4.nodes[inode].cached = hole;
        Ok(())
    }

    /// Blocks of zeros are holes.
    fn next_extent(&self, offset: u64) -> Result<Option<(u64, u64)>> {
        let data = self.data();
        let blocks = data.chunks(BLOCK).enumerate().skip(offset as usize / BLOCK);
        let mut blocks =
            blocks.map(|(index, block)| (index * BLOCK, block.iter().any(|&byte| byte != 0)));
        let Some((start, _)) = blocks.find(|block| block.1).filter(|_| offset < data.len() as u64)
        else {
            return Ok(None);
        };
        let end = blocks
            .take(512)
            .find(|block| !block.1)
            .map_or(data.len().min(start + 512 * BLOCK), |block| block.0);
        Ok(Some((offset.max(start as u64), end as u64)))
    }

    fn sync(&self, _: bool) -> Result {
        let mut ext4 = self.inode.device.lock();
        ext4.write_back(self.inode.number)?;
        ext4.commit()
    }

    fn commit(&self) -> Result {
        let mut ext4 = self.inode.device.lock();
        ext4.begin(0)?;
        let now = ext4.now();
        ext4.meta(self.inode.number).modified = now;
        match ext4.lie {
            Some(Lie::CommitDoesNothing) => Ok(()),
            _ => ext4.commit(),
        }
    }
}
