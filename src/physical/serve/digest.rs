// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hashes contents, so that replicas can compare them without sending them.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{sha256, DiskFileOps, Vec};
use crate::model::exchange::{Digest, SumsRequest, Want, MAX_FILES_ASKED, MAX_SUMMED, SEGMENT};
use crate::physical::disk::contents::each_block;
use crate::physical::files::reading::{self, OpenVersion};
use crate::physical::namespace::replica::Replica;
use core::ops::{Range, RangeInclusive};

const SUMMED_BLOCKS: RangeInclusive<u64> = 4 << 10..=1 << 20;
/// A reply ends once this much has been read for it.
const BUDGET: u64 = 2 * SEGMENT;

/// Hashes one segment. A hole and written zeros give the same digest.
fn digest(holding: &OpenVersion, start: u64) -> Result<Digest> {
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

/// As [`crate::api::layer::Peer::sums`].
pub fn sums(replica: &Replica, request: &SumsRequest) -> Result<Option<Vec<Digest>>> {
    if !SUMMED_BLOCKS.contains(&request.block) || request.runs.weight(u64::MAX) > MAX_SUMMED {
        return Err(Error::EMSGSIZE);
    }
    let (mut sums, mut buffer) = (Vec::new(), Vec::new());
    let held = reading::with_version(
        replica,
        &Want::whole(request.of.id, request.of.version),
        &mut |holding| {
            for Range { start, end } in request.blocks() {
                buffer.resize(end.min(holding.size).saturating_sub(start) as usize, 0)?;
                let length = holding.file.read_at(start.min(holding.size), &mut buffer)?;
                buffer.truncate(length);
                sums.push(Digest(sha256(&buffer)))?;
            }
            Ok(())
        },
    );
    // Whoever then asks for the contents themselves is told of a bad block.
    Ok(held.unless(Error::EIO)?.flatten().map(|()| sums))
}
pub fn digests(replica: &Replica, wants: &[Want]) -> Result<Vec<Option<Digest>>> {
    if wants.len() > MAX_FILES_ASKED {
        return Err(Error::EMSGSIZE);
    }
    let (mut digests, mut read) = (Vec::new(), 0);
    for want in wants {
        if read >= BUDGET {
            break;
        }
        digests.push(reading::with_version(replica, want, &mut |holding| {
            read += holding.size.saturating_sub(want.offset).min(SEGMENT);
            digest(holding, want.offset)
        })?)?;
    }
    Ok(digests)
}
