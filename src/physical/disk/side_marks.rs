// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds the marks that cannot go on their inodes: those of immutable files, and those for which
//! the disk or the owner's quota has no room. A mark here overrides the one on its inode.

use super::store::{seal, unseal, Store};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{share, Arc, Disk, DiskOps, Handle, Inode, Vec};
use crate::base::shared_map::SharedMap;
use crate::base::text::{parse_hex, split_at_last, Text};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

pub(crate) struct SideMarks {
    /// The inodes that have a side mark, with its bytes while the disk has no room for its file.
    marks: SharedMap<Handle, Option<Arc<Vec<u8>>>>,
    has_unwritten: AtomicBool,
}

fn file_name(Handle { number, generation }: Handle) -> Result<Text> {
    Text::of(format_args!("{number:x}-{generation:x}")).whole()
}

fn parse_name(name: &[u8]) -> Option<Handle> {
    let (number, generation) = split_at_last(name, b'-')?;
    let parse = |digits| parse_hex(digits)?.try_into().ok();
    Some(Handle { number: parse(number)?, generation: parse(generation)? })
}

impl SideMarks {
    #[inline(never)]
    pub(crate) fn open(disk: &Disk, dir: &Inode) -> Result<SideMarks> {
        let (marks, mut listing) = (SharedMap::new()?, Listing::of(dir));
        while let Some(name) = listing.next(disk)? {
            parse_name(&name).into_iter().try_for_each(|handle| marks.insert(handle, None))?;
        }
        Ok(SideMarks { marks, has_unwritten: AtomicBool::new(false) })
    }

    #[inline]
    pub(crate) fn has(&self, handle: Handle) -> bool {
        self.marks.contains(&handle)
    }

    #[inline(never)]
    pub(crate) fn read(&self, store: &Store, handle: Handle) -> Result<Option<Vec<u8>>> {
        match self.marks.get(&handle) {
            None => Ok(None),
            Some(Some(bytes)) => copy_of(&bytes).map(Some),
            Some(None) => {
                let name = file_name(handle)?;
                let bytes = store.read(&store.long_marks, name.as_bytes()).unless(Error::ENOENT)?;
                bytes.map(|bytes| copy_of(unseal(&bytes).unwrap_or_default())).transpose()
            }
        }
    }

    /// Writes a side mark. With `must`, it waits in memory if the disk is full.
    #[inline(never)]
    pub(crate) fn write(&self, store: &Store, handle: Handle, bytes: &[u8], must: bool) -> Result {
        if !self.has(handle) {
            // An entry with no file is harmless, and a file with no entry is not.
            self.marks.insert(handle, None)?;
        }
        match store.replace(&store.long_marks, file_name(handle)?.as_bytes(), &seal(bytes)?) {
            Ok(()) => self.marks.insert(handle, None),
            Err(Error::ENOSPC | Error::EDQUOT) if must => {
                self.has_unwritten.store(true, SeqCst);
                self.marks.insert(handle, Some(share(copy_of(bytes)?)?))
            }
            Err(error) => Err(error),
        }
    }

    #[inline(never)]
    pub(crate) fn remove(&self, store: &Store, handle: Handle) -> Result {
        if self.has(handle) {
            store
                .disk
                .remove(&store.long_marks, file_name(handle)?.as_bytes())
                .unless(Error::ENOENT)?;
            self.marks.remove(&handle);
        }
        Ok(())
    }

    /// Writes the marks that wait in memory. The caller has the whole tree locked.
    #[inline(never)]
    pub(crate) fn flush(&self, store: &Store) -> Result {
        if self.has_unwritten.load(SeqCst) {
            for (handle, bytes) in self.marks.entries()? {
                bytes.iter().try_for_each(|bytes| self.write(store, handle, bytes, false))?;
            }
            self.has_unwritten.store(false, SeqCst);
        }
        Ok(())
    }
}
