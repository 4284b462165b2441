// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a removed file's contents until its tombstone is reclaimed.
//!
//! A name can outlive a removal, by a concurrent rename or link. Where every replica has all
//! contents, whoever made that name has the data too. With skeletal replicas, those who removed
//! the file may have had the only copies, and must be able to bring it back.

use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{Arc, DiskOps, Inode, InodeOps, Mutex, Rank};
use crate::base::text::Text;
use crate::model::ids::FileId;
use crate::physical::disk::store::Store;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub(crate) struct PendingDeletions {
    store: Arc<Store>,
    lock: Mutex<()>,
    /// Never zero while there is any file.
    bytes: AtomicU64,
}

fn name_of(id: FileId) -> Result<Text> {
    Text::of(format_args!("{id}")).whole()
}

fn weight(inode: &Inode) -> u64 {
    inode.size().max(1)
}

impl PendingDeletions {
    pub(crate) fn new(store: &Arc<Store>, bytes: u64) -> Result<PendingDeletions> {
        let lock = Mutex::new((), Rank::PendingDeletions)?;
        Ok(PendingDeletions { store: store.clone(), lock, bytes: AtomicU64::new(bytes) })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(SeqCst)
    }

    pub(crate) fn get(&self, id: FileId) -> Result<Option<Inode>> {
        let store = &self.store;
        store.disk.lookup(&store.pending_deletions, name_of(id)?.as_bytes()).unless(Error::ENOENT)
    }

    /// Keeps the file, or returns false if there is no room: removals must work on a full disk.
    pub(crate) fn add(&self, id: FileId, inode: &Inode) -> Result<bool> {
        let (_lock, store) = (self.lock.lock(), &self.store);
        let linked = store.disk.link(inode, &store.pending_deletions, name_of(id)?.as_bytes());
        let is_linked = linked.unless(Error::ENOSPC).unless(Error::EDQUOT)?.flatten().is_some();
        self.bytes.store(self.bytes().saturating_add(weight(inode) * u64::from(is_linked)), SeqCst);
        Ok(is_linked)
    }

    /// Returns the file, if it was there.
    pub(crate) fn remove(&self, id: FileId) -> Result<Option<Inode>> {
        match self.bytes() {
            0 => Ok(None),
            _ => self.remove_entry(name_of(id)?.as_bytes()),
        }
    }

    #[inline(never)]
    pub(crate) fn remove_entry(&self, name: &[u8]) -> Result<Option<Inode>> {
        let (_lock, disk, dir) =
            (self.lock.lock(), &self.store.disk, &self.store.pending_deletions);
        let Some(inode) = disk.lookup(dir, name).unless(Error::ENOENT)? else { return Ok(None) };
        disk.remove(dir, name)?;
        // An open file can change its size, so the sum alone cannot show that none is left.
        let mut others = false;
        disk.read_dir(dir, 0, &mut |entry| {
            others = !matches!(entry.name, b"." | b"..");
            !others
        })?;
        let left = if others { self.bytes().saturating_sub(weight(&inode)).max(1) } else { 0 };
        self.bytes.store(left, SeqCst);
        Ok(Some(inode))
    }

    /// Counts the files afresh, and removes those that are not to `stay`. The caller has the whole
    /// tree locked.
    pub(crate) fn review(&self, stays: &mut dyn FnMut(&Inode) -> Result<bool>) -> Result {
        let (disk, dir) = (&self.store.disk, &self.store.pending_deletions);
        let (mut listing, mut bytes) = (Listing::of(dir), 0u64);
        while let Some(name) = listing.next(disk)? {
            let Some(inode) = disk.lookup(dir, &name).unless(Error::ENOENT)? else { continue };
            match stays(&inode)? {
                true => bytes = bytes.saturating_add(weight(&inode)),
                false => drop(disk.remove(dir, &name).unless(Error::ENOENT)?),
            }
        }
        self.bytes.store(bytes, SeqCst);
        Ok(())
    }
}
