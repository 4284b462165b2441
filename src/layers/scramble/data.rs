// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A file is stored as a header of zeros, where a cipher would keep its nonce, followed by each
//! byte multiplied by an odd number that depends on its offset. Zero stays zero, so a hole below
//! is a hole above.

use crate::api::layer::{DataPath, File, FileOps, Layer, Node};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::Arc;
use crate::base::posix::COLLAPSE_OR_INSERT;

const HEADER: u64 = 16;

/// An empty file has no header.
pub(super) fn stored_size(shown: u64) -> Result<u64> {
    match shown {
        0 => Ok(0),
        _ => stored_offset(shown),
    }
}

pub(super) fn shown_size(stored: u64) -> u64 {
    stored.saturating_sub(HEADER)
}

fn stored_offset(shown: u64) -> Result<u64> {
    shown.checked_add(HEADER).filter(|&it| it <= i64::MAX as u64).ok_or(Error::EFBIG)
}

/// It is odd, so that it has an inverse modulo 256.
fn factor(offset: u64) -> u8 {
    (offset.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8 | 1
}

/// An odd number is its own inverse in the low three bits, and each step of Newton's method
/// doubles the bits that are right.
fn inverse(odd: u8) -> u8 {
    let step = |guess: u8| guess.wrapping_mul(2u8.wrapping_sub(odd.wrapping_mul(guess)));
    step(step(odd))
}

fn multiply(data: &mut [u8], offset: u64, factor: impl Fn(u64) -> u8) {
    for (index, byte) in data.iter_mut().enumerate() {
        *byte = byte.wrapping_mul(factor(offset.wrapping_add(index as u64)));
    }
}

pub(super) struct ScrambledFile {
    below: File,
    /// The layer below and the file's node, to ask for its size.
    layer: Arc<dyn Layer>,
    node: Node,
}

impl ScrambledFile {
    pub(super) fn new(below: File, layer: Arc<dyn Layer>, node: Node) -> ScrambledFile {
        ScrambledFile { below, layer, node }
    }
}

impl FileOps for ScrambledFile {
    fn below(&self) -> Option<&dyn FileOps> {
        Some(&*self.below)
    }

    fn path(&self) -> DataPath<'_> {
        match self.is_strict() {
            true => DataPath::Direct,
            false => DataPath::PageCache,
        }
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let Ok(stored) = stored_offset(offset) else { return Ok(0) };
        let length = self.below.read(stored, buffer)?;
        multiply(buffer.get_mut(..length).ok_or(Error::EIO)?, offset, |at| inverse(factor(at)));
        Ok(length)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        let mut stored = copy_of(data)?;
        multiply(&mut stored, offset, factor);
        self.below.write(stored_offset(offset)?, &stored)
    }

    /// The offset must be known first, so this takes two steps. The mount's lock on the inode makes
    /// them one for its own users. It is refused for a strict file, which promises that to all.
    fn append(&self, data: &[u8]) -> Result<u64> {
        if self.is_strict() {
            return Err(Error::EOPNOTSUPP);
        }
        self.layer.forget_cached(&self.node, None);
        let end = shown_size(self.layer.attributes(&self.node)?.size);
        self.write(end, data).map(|()| end.saturating_add(data.len() as u64))
    }

    /// Data cannot be moved to another offset.
    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        match mode & COLLAPSE_OR_INSERT {
            0 => self.below.allocate(mode, stored_offset(offset)?, length),
            _ => Err(Error::EOPNOTSUPP),
        }
    }
}
