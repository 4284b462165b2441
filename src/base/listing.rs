// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a directory a little at a time, so that the disk can be used in between.

use super::codec::copy_of;
use super::error::{Error, Result, Unless};
use super::platform::{Disk, DiskOps, Inode, Vec};

/// The names in a directory.
pub struct Listing {
    dir: Inode,
    position: u64,
    batch: Vec<Vec<u8>>,
    ended: bool,
}

impl Listing {
    const BATCH: usize = 256;

    pub fn of(dir: &Inode) -> Listing {
        Listing { dir: dir.clone(), position: 0, batch: Vec::new(), ended: false }
    }

    pub fn dir(&self) -> &Inode {
        &self.dir
    }

    pub fn next(&mut self, disk: &Disk) -> Result<Option<Vec<u8>>> {
        if self.batch.is_empty() && !self.ended {
            let (batch, mut outcome, mut refused) = (&mut self.batch, Ok(()), false);
            self.position = disk.read_dir(&self.dir, self.position, &mut |entry| {
                refused = batch.len() >= Self::BATCH;
                if !refused && !matches!(entry.name, b"." | b"..") {
                    outcome = copy_of(entry.name).and_then(|name| batch.push(name));
                }
                !refused && outcome.is_ok()
            })?;
            outcome?;
            self.ended = !refused;
            self.batch.reverse();
        }
        Ok(self.batch.pop())
    }
}

/// Removes the files in a directory.
pub fn empty_directory(disk: &Disk, dir: &Inode) -> Result {
    let mut listing = Listing::of(dir);
    while let Some(name) = listing.next(disk)? {
        disk.remove(dir, &name).unless(Error::ENOENT)?;
    }
    Ok(())
}
