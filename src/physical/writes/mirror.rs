// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A copy of a file that is being written, brought up to date round by round.

use crate::base::error::{Error, Result};
use crate::base::platform::{DiskFile, DiskOps, Inode};
use crate::model::ranges::Ranges;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::store::Store;

pub(crate) struct Mirror {
    original: DiskFile,
    pub(crate) copy: Shadow,
    /// What this round copies, how far it has got, and the size that the file had at its start.
    round: Option<(Ranges, u64, u64)>,
}

impl Mirror {
    /// Makes an empty copy. Fails with `ENOSPC` rather than take most of the space that is left.
    pub(crate) fn new(store: &Store, inode: &Inode) -> Result<Mirror> {
        let disk = &store.disk;
        let space = disk.space()?;
        if disk.attributes(inode)?.blocks.saturating_mul(2 * 512)
            > space.available_blocks.saturating_mul(space.block_size)
        {
            return Err(Error::ENOSPC);
        }
        Ok(Mirror {
            original: disk.open(inode, false, None)?,
            copy: Shadow::private(&store.shadows)?,
            round: None,
        })
    }

    /// The ranges that the copy lacks: these writes, and any appends since the last round.
    pub(crate) fn lacking(&self, mut written: Ranges) -> Ranges {
        written.add_from(self.copy.length());
        written
    }

    pub(crate) fn begin_round(&mut self, changed: Ranges, size: u64) -> Result {
        self.copy.resize(changed.tail().min(size))?;
        self.round = Some((changed, 0, size));
        Ok(())
    }

    /// Copies the rest of the round. It reads holes too: finding them takes a lock of ext4's, which
    /// someone who waits for the file to thaw may hold.
    pub(crate) fn finish_frozen(&mut self) -> Result {
        let Some((changed, mut offset, size)) = self.round.take() else { return Ok(()) };
        let mut reader = Reader::dense(&self.original);
        while let Some(run) = changed.next(offset, size) {
            offset = run.end;
            reader.copy_all(run, &mut |offset, bytes| store(&mut self.copy, offset, bytes))?;
        }
        self.copy.resize(size)
    }

    /// Copies about `budget` bytes at most. Returns whether the round is over. If the file is cut
    /// short meanwhile, the next round knows.
    pub(crate) fn advance(&mut self, mut budget: u64) -> Result<bool> {
        let Some((changed, mut offset, size)) = self.round.take() else { return Ok(true) };
        let sink = &mut |offset, bytes: &[u8]| store(&mut self.copy, offset, bytes);
        // The copy has old data where a run has holes now, and nothing yet past the tail.
        let mut reader = Reader::dense(&self.original);
        while let Some(run) = changed.next_run(offset).filter(|it| it.start < size && budget > 0) {
            offset = reader.copy(run, &mut budget, sink)?;
        }
        if budget > 0 {
            let tail = offset.max(changed.tail())..size;
            offset = Reader::new(&self.original).copy(tail, &mut budget, sink)?;
        }
        if budget > 0 {
            return self.copy.resize(size).map(|()| true);
        }
        self.round = Some((changed, offset, size));
        Ok(false)
    }
}

fn store(copy: &mut Shadow, offset: u64, bytes: &[u8]) -> Result {
    match bytes.iter().all(|&byte| byte == 0) {
        true => copy.punch(offset..offset + bytes.len() as u64),
        false => copy.write(offset, bytes),
    }
}
