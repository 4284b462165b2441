// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sums up contents, so that replicas can compare them without sending them.

use super::contents::Holding;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{sha256, DiskFile, DiskFileOps, Vec};
use crate::model::exchange::{Digest, SumsRequest, Want, MAX_FILES_ASKED, MAX_SUMMED, SEGMENT};
use crate::physical::namespace::replica::Replica;
use core::ops::{Range, RangeInclusive};

const BLOCK: u64 = 64 << 10;
const SUMMED_BLOCKS: RangeInclusive<u64> = 4 << 10..=1 << 20;
/// A reply ends once this much has been read for it.
const BUDGET: u64 = 2 * SEGMENT;

/// Shows the aligned blocks that hold more than zeros, with their offsets, while `visit` agrees.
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
    /// As [`crate::api::layer::Peer::sums`].
    pub fn sums(&self, request: &SumsRequest) -> Result<Option<Vec<Digest>>> {
        if !SUMMED_BLOCKS.contains(&request.block) || request.runs.weight(u64::MAX) > MAX_SUMMED {
            return Err(Error::EMSGSIZE);
        }
        let (mut sums, mut buffer) = (Vec::new(), Vec::new());
        let held =
            self.with_version(&Want::whole(request.of.id, request.of.version), &mut |holding| {
                for Range { start, end } in request.blocks() {
                    buffer.resize(end.min(holding.size).saturating_sub(start) as usize, 0)?;
                    let length = holding.file.read_at(start.min(holding.size), &mut buffer)?;
                    buffer.truncate(length);
                    sums.push(Digest(sha256(&buffer)))?;
                }
                Ok(())
            });
        // Whoever then asks for the contents themselves is told of a bad block.
        Ok(held.unless(Error::EIO)?.flatten().map(|()| sums))
    }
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
