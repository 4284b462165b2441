// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sums up contents, so that replicas can compare them without sending them.

use super::contents::Holding;
use super::replica::Replica;
use crate::error::{Error, Result};
use crate::platform::{sha256, DiskFile, DiskFileOps, Vec};
use crate::replication::exchange::{Digest, Want, MAX_FILES_ASKED, SEGMENT};
use core::ops::Range;

const BLOCK: u64 = 64 << 10;
/// A reply ends once this much has been read for it.
const BUDGET: u64 = 2 * SEGMENT;

/// Shows the aligned blocks that hold more than zeros, with their offsets, while `visit` agrees.
pub(super) fn each_block(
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

/// A hole and written zeros give the same.
fn digest(holding: &Holding, start: u64) -> Result<Digest> {
    let mut sums = Vec::new();
    sums.extend_from_slice(&holding.size.to_le_bytes())?;
    each_block(
        &holding.file,
        start..holding.size.min(start.saturating_add(SEGMENT)),
        &mut |offset, block| {
            sums.extend_from_slice(&offset.to_le_bytes())?;
            sums.extend_from_slice(&sha256(block)).map(|()| true)
        },
    )?;
    Ok(Digest(sha256(&sums)))
}

impl Replica {
    pub fn digest(&self, wants: &[Want]) -> Result<Vec<Option<Digest>>> {
        if wants.len() > MAX_FILES_ASKED {
            return Err(Error::EMSGSIZE);
        }
        let (mut digests, mut read) = (Vec::new(), 0);
        for want in wants {
            if read >= BUDGET {
                break;
            }
            digests.push(self.with_version(want, &mut |holding| {
                read += holding.size.saturating_sub(want.offset).min(SEGMENT);
                digest(holding, want.offset)
            })?)?;
        }
        Ok(digests)
    }
}
