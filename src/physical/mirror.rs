// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A copy of a file that is being written, brought up to date round by round.

use super::replica::Replica;
use super::shadow::Shadow;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskFile, DiskFileOps, DiskOps, Inode, Vec};
use crate::model::ranges::Ranges;
use core::ops::Range;

const PIECE: u64 = 256 << 10;

pub(super) struct Mirror {
    original: DiskFile,
    pub(super) copy: Shadow,
    /// What this round copies, how far it has got, and the size that the file had at its start.
    round: Option<(Ranges, u64, u64)>,
}

impl Mirror {
    /// Fails with `ENOSPC` rather than take the greater part of the room that users have left.
    pub(super) fn new(replica: &Replica, inode: &Inode) -> Result<Mirror> {
        let disk = &replica.store.disk;
        let space = disk.space()?;
        if disk.attributes(inode)?.blocks.saturating_mul(2 * 512)
            > space.available_blocks.saturating_mul(space.block_size)
        {
            return Err(Error::ENOSPC);
        }
        Ok(Mirror {
            original: disk.open(inode, false, None)?,
            copy: replica.private_shadow()?,
            round: None,
        })
    }

    /// What the copy lacks, of a file that has had these writes and any appends since the last round.
    pub(super) fn lacking(&self, mut written: Ranges) -> Ranges {
        written.add_from(self.copy.length());
        written
    }

    pub(super) fn begin_round(&mut self, changed: Ranges, size: u64) -> Result {
        self.copy.resize(changed.tail().min(size))?;
        self.round = Some((changed, 0, size));
        Ok(())
    }

    /// Copies the rest of the round. It reads holes too: finding them takes a lock of ext4's, which
    /// someone who waits for the file to thaw may hold.
    pub(super) fn finish_frozen(&mut self) -> Result {
        let Some((changed, mut offset, size)) = self.round.take() else { return Ok(()) };
        let mut buffer = Vec::new();
        while let Some(run) = changed.next(offset, size) {
            offset = self.transfer(run, &mut buffer)?;
        }
        self.copy.resize(size)
    }

    /// Copies about `budget` bytes at most. Returns whether the round is over.
    pub(super) fn advance(&mut self, mut budget: u64) -> Result<bool> {
        let Some((changed, mut offset, size)) = self.round.take() else { return Ok(true) };
        let (mut buffer, mut extent) = (Vec::new(), 0..0);
        while budget > 0 {
            let run = match changed.next_run(offset).filter(|run| run.start < size) {
                Some(run) => run,
                None if extent.contains(&offset) => offset..extent.end,
                None => {
                    let found = self.original.next_extent(offset.max(changed.tail()))?;
                    let Some((start, end)) = found.filter(|&(start, end)| start < end.min(size))
                    else {
                        return self.copy.resize(size).map(|()| true);
                    };
                    extent = start..end.min(size);
                    extent.clone()
                }
            };
            offset = self.transfer(run.clone(), &mut buffer)?;
            budget = budget.saturating_sub(offset - run.start);
        }
        self.round = Some((changed, offset, size));
        Ok(false)
    }

    /// Copies the first piece of a run, and returns its end. If the file has been cut short
    /// meanwhile, the next round knows.
    fn transfer(&mut self, Range { start, end }: Range<u64>, buffer: &mut Vec<u8>) -> Result<u64> {
        let end = end.min(start.saturating_add(PIECE));
        buffer.resize((end - start) as usize, 0)?;
        let length = self.original.read_at(start, buffer)?;
        buffer.truncate(length);
        match buffer.iter().all(|&byte| byte == 0) {
            true => self.copy.punch(start..end)?,
            false => self.copy.write(start, buffer)?,
        }
        Ok(end)
    }
}
