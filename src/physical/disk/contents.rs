// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads, sums and compares files' contents. Every copy that Ficus makes goes through [`Reader`].

use crate::base::error::Result;
use crate::base::platform::{crc32c, Disk, DiskFile, DiskFileOps, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use core::ops::Range;

/// The size of the blocks that digests are computed over.
const BLOCK: u64 = 64 << 10;
const PIECE: u64 = 256 << 10;
/// Files up to this size have a checksum in their marks.
pub(super) const MAX_CHECKSUMMED: u64 = 1 << 20;

/// Reads the data of a file from front to back, and passes over its holes.
pub(crate) struct Reader<'a> {
    file: &'a DiskFile,
    /// The last extent that was found.
    extent: Range<u64>,
    buffer: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(file: &'a DiskFile) -> Reader<'a> {
        Reader { file, extent: 0..0, buffer: Vec::new() }
    }

    /// A reader that reads holes as zeros, and so never asks where they are.
    pub(crate) fn dense(file: &'a DiskFile) -> Reader<'a> {
        Reader { extent: 0..u64::MAX, ..Reader::new(file) }
    }

    /// The first piece of data within `range`, of at most `most` bytes, and its offset.
    fn next(&mut self, range: Range<u64>, most: u64) -> Result<Option<(u64, &[u8])>> {
        if range.start >= self.extent.end {
            let found = self.file.next_extent(range.start)?;
            self.extent = found.map_or(u64::MAX..u64::MAX, |(start, end)| start..end);
        }
        let start = range.start.max(self.extent.start);
        let length = range.end.min(self.extent.end).saturating_sub(start).min(most.min(PIECE));
        self.buffer.resize(length as usize, 0)?;
        let length = if length == 0 { 0 } else { self.file.read_at(start, &mut self.buffer)? };
        Ok(self.buffer.get(..length).filter(|it| !it.is_empty()).map(|it| (start, it)))
    }

    /// Gives `sink` the data within `range`, piece by piece with their offsets, until about
    /// `budget` bytes are spent. Returns where to go on from, which is the range's end once all is
    /// given.
    pub(crate) fn copy(
        &mut self,
        mut range: Range<u64>,
        budget: &mut u64,
        sink: &mut dyn FnMut(u64, &[u8]) -> Result,
    ) -> Result<u64> {
        while *budget > 0 && !range.is_empty() {
            let most = (*budget).min(PIECE).next_multiple_of(4096);
            let Some((offset, bytes)) = self.next(range.clone(), most)? else {
                return Ok(range.end);
            };
            sink(offset, bytes)?;
            range.start = offset + bytes.len() as u64;
            *budget = budget.saturating_sub(bytes.len() as u64);
        }
        Ok(range.start.min(range.end))
    }

    /// As [`Self::copy`], with no budget.
    pub(crate) fn copy_all(
        &mut self,
        range: Range<u64>,
        sink: &mut dyn FnMut(u64, &[u8]) -> Result,
    ) -> Result {
        self.copy(range, &mut { u64::MAX }, sink).map(drop)
    }
}

/// The CRC-32C of a small regular file.
#[inline(never)]
pub(crate) fn checksum_of(disk: &Disk, inode: &Inode) -> Result<Option<u32>> {
    let (size, mut sum) = (inode.size(), 0);
    if inode.kind() != Kind::Regular || size > MAX_CHECKSUMMED {
        return Ok(None);
    } else if size > 0 {
        Reader::dense(&disk.open(inode, false, None)?).copy_all(0..size, &mut |_, bytes| {
            sum = crc32c(sum, bytes);
            Ok(())
        })?;
    }
    Ok(Some(sum))
}

/// Whether two files hold the same data, or for other kinds the same target or device.
/// `None` if that would take reading more than `limit` bytes of each.
pub(crate) fn same_contents(disk: &Disk, a: &Inode, b: &Inode, limit: u64) -> Result<Option<bool>> {
    let (first, second) = (disk.attributes(a)?, disk.attributes(b)?);
    if (first.kind, first.size, first.device) != (second.kind, second.size, second.device) {
        return Ok(Some(false));
    }
    match a.kind() {
        Kind::Symlink => Ok(Some(disk.read_link(a)? == disk.read_link(b)?)),
        Kind::Regular if first.size > limit => Ok(None),
        Kind::Regular => start_alike(disk, a, b, first.size).map(Some),
        _ => Ok(Some(true)),
    }
}

/// Whether two regular files have the same first `length` bytes.
pub(crate) fn start_alike(disk: &Disk, a: &Inode, b: &Inode, length: u64) -> Result<bool> {
    const CHUNK: u64 = 64 << 10;
    let files = [disk.open(a, false, None)?, disk.open(b, false, None)?];
    let mut buffers = [Vec::new(), Vec::new()];
    let (mut offset, mut end) = (0, 0);
    while offset < length {
        // What is a hole in both needs no reading.
        if offset >= end {
            let extents = [files[0].next_extent(offset)?, files[1].next_extent(offset)?];
            let Some(first) = extents.into_iter().flatten().min() else { break };
            (offset, end) = first;
        }
        for (file, buffer) in files.iter().zip(&mut buffers) {
            buffer.resize(length.saturating_sub(offset).min(CHUNK) as usize, 0)?;
            let read = file.read_at(offset, buffer)?;
            buffer.truncate(read);
        }
        if buffers[0] != buffers[1] {
            return Ok(false);
        }
        offset = offset.saturating_add(CHUNK);
    }
    Ok(true)
}

/// Passes `visit` each aligned block that is not all zeros, and its offset, until it returns false.
pub(crate) fn each_block(
    file: &DiskFile,
    range: Range<u64>,
    visit: &mut dyn FnMut(u64, &[u8]) -> Result<bool>,
) -> Result {
    let (mut offset, mut extent_end, mut block) = (range.start, 0, Vec::new());
    while offset < range.end {
        if offset >= extent_end {
            let Some((start, end)) = file.next_extent(offset)? else { break };
            (offset, extent_end) = (offset.max(start - start % BLOCK), end);
        }
        block.resize(range.end.saturating_sub(offset).min(BLOCK) as usize, 0)?;
        let length = file.read_at(offset, &mut block)?;
        block.truncate(length);
        if block.iter().any(|&byte| byte != 0) && !visit(offset, &block)? {
            break;
        }
        offset = offset.saturating_add(BLOCK);
    }
    Ok(())
}
