// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tombstones, oldest first. Unlike the index and the log, they cannot be rebuilt from marks.
//!
//! A tombstone is known by its offset, which includes the bytes that have been cut from the front.

use crate::base::codec::{decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskOps, Inode, Vec};
use crate::base::posix::XattrMode;
use crate::model::record::Record;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::spool::Spool;
use crate::physical::disk::store::{own_file, seal, unseal, Store, SEAL};
use core::ops::Range;

const FILE: &[u8] = b"graveyard";
/// Holds the count of bytes cut from the front. It is on the file, so the two change together.
const CUT_XATTR: &[u8] = b"trusted.ficus.cut";

pub(super) struct TombstoneLog {
    spool: Spool,
    cut: u64,
}

impl TombstoneLog {
    pub(super) fn open(store: &Store) -> Result<TombstoneLog> {
        let inode = own_file(&store.disk, &store.private, FILE)?;
        let bytes = store.disk.xattr(&inode, CUT_XATTR).unless(Error::ENODATA)?;
        let cut = bytes.and_then(|bytes| decode(&bytes).ok()).filter(|&it| it < 1 << 62);
        Ok(TombstoneLog { spool: Spool::open(&store.disk, &inode)?, cut: cut.unwrap_or(0) })
    }

    pub(super) fn spool(&mut self) -> &mut Spool {
        &mut self.spool
    }

    /// The offsets that it holds, and the end of those that are in its file.
    pub(super) fn span(&self) -> (Range<u64>, u64) {
        (self.cut..self.cut + self.spool.len(), self.cut + self.spool.flushed())
    }

    /// Appends a tombstone, and returns its offset.
    pub(super) fn append(&mut self, record: &Record) -> Result<u64> {
        let offset = self.span().0.end;
        self.spool.append(&seal(&encode(record)?)?).map(|()| offset)
    }

    /// The tombstone at `offset`, and the offset of the next.
    #[inline(never)]
    pub(super) fn read(&self, offset: u64) -> Result<(Record, u64)> {
        let start = offset.checked_sub(self.cut).ok_or(Error::EBADMSG)?;
        let mut length = [0; 4];
        self.spool.read(start, &mut length)?;
        let length = u64::from(u32::from_le_bytes(length)) + SEAL as u64;
        if length > self.spool.len().saturating_sub(start) {
            return Err(Error::EBADMSG);
        }
        let mut bytes = Vec::new();
        bytes.resize(length as usize, 0)?;
        self.spool.read(start, &mut bytes)?;
        Ok((decode(unseal(&bytes)?)?, offset.saturating_add(length)))
    }

    /// Cuts off any partly written tail, and returns how many tombstones follow `offset`.
    pub(super) fn trim(&mut self, disk: &Disk, mut offset: u64) -> Result<u64> {
        let mut count = 0;
        while let Some((_, next)) = self.read(offset).unless(Error::EBADMSG)? {
            (offset, count) = (next, count + 1);
        }
        self.spool.truncate(disk, offset.saturating_sub(self.cut)).map(|()| count)
    }

    /// Replaces the file with its part from the offset `first` on. `old` is its inode, and `span`
    /// the offsets in it. Nobody may write to it meanwhile, and the caller then calls `move_to`.
    #[inline(never)]
    pub(super) fn rewrite(
        store: &Store,
        old: &Inode,
        span: Range<u64>,
        first: u64,
    ) -> Result<Spool> {
        let (mut fresh, spent) = (Shadow::private(&store.shadows)?, first - span.start);
        Reader::dense(&store.disk.open(old, false, None)?)
            .copy_all(spent..span.end - span.start, &mut |at, bytes| {
                fresh.write(at - spent, bytes)
            })?;
        store.disk.set_xattr(fresh.inode(), CUT_XATTR, &encode(&first)?, XattrMode::Any)?;
        let spool = Spool::open(&store.disk, fresh.inode())?;
        fresh.install(&store.private, FILE).map(|()| spool)
    }

    /// Returns the old spool.
    pub(super) fn move_to(&mut self, spool: Spool, first: u64) -> Spool {
        self.cut = first;
        self.spool.move_to(spool)
    }
}
