// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open directories.

use super::file::locks;
use super::inode::Inode;
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::Vec;
use crate::base::posix::Entry;
use crate::linux::ffi::{self, status, zeroed, Defer, Table};
use crate::linux::{c, compat};

pub(super) static OPERATIONS: Table<c::file_operations> = Table(zeroed!(c::file_operations {
    llseek: Some(c::generic_file_llseek),
    read: Some(c::generic_read_dir),
    iterate_shared: Some(iterate),
    fsync: Some(fsync),
    lock: Some(locks::act),
    flock: Some(locks::act),
}));

/// The caller's buffer, for the length of a callback.
struct Reader<'a> {
    file: *mut c::file,
    context: *mut c::dir_context,
    dir: &'a Inode,
    /// The caller is a 32-bit program.
    is_narrow: bool,
}

impl Reader<'_> {
    /// Returns whether the entry was taken.
    #[inline(always)]
    fn give(&self, Entry { name, number, kind, position }: Entry<'_>) -> bool {
        // SAFETY: The VFS holds the file, the context is ours for the call, and the name is copied.
        unsafe {
            let number = match name {
                b".." if self.dir.superblock().is_remote() => {
                    c::d_parent_ino(compat::file_dentry(self.file)) as u64
                }
                _ => number,
            };
            let (length, kind) = (name.len() as i32, kind.map_or(0, |kind| kind as u32));
            let taken = (*self.context).actor.is_some_and(|take| {
                let shown = if self.is_narrow { narrow::from_wide(position) } else { position };
                take(self.context, name.as_ptr(), length, shown as i64, number, kind)
            });
            // In case the listing fails further on.
            (*self.context).pos = (position as i64).saturating_add(taken.into());
            taken
        }
    }

    /// Gives entries from `position` on, and returns the position to go on from.
    ///
    /// A fault in user memory can stall for as long as the user likes, so none is taken within the
    /// layer, which may hold locks. An entry that is refused there is offered again from outside.
    fn list(&self, mut position: u64) -> Result<u64> {
        let mut given: Option<Vec<u8>> = None;
        loop {
            let mut refused = None;
            // SAFETY: It only counts in the current task, and is undone.
            let no_faults = unsafe {
                c::pagefault_disable();
                Defer(|| c::pagefault_enable())
            };
            position = self.dir.layer().read_dir(&self.dir.node(), position, &mut |entry| {
                let is_repeat =
                    given.is_some() && given.take().is_some_and(|name| *name == *entry.name);
                if is_repeat || self.give(entry) {
                    return true;
                }
                refused =
                    Some(copy_of(entry.name).map(|name| (name, Entry { name: b"", ..entry })));
                false
            })?;
            drop(no_faults);
            match refused.transpose()? {
                Some((name, entry)) if self.give(Entry { name: &name, ..entry }) => {
                    given = Some(name)
                }
                _ => return Ok(position),
            }
        }
    }
}

/// The positions that 32-bit programs see. Small ones are offsets and stay as they are; the rest
/// are hashes, and keep their top 30 bits.
mod narrow {
    const HASHED: u64 = 1 << 30;
    const SHIFT: u32 = 33;
    const END: u64 = i32::MAX as u64;

    pub(super) fn from_wide(position: u64) -> u64 {
        if position < HASHED {
            position
        } else {
            HASHED | position >> SHIFT
        }
    }

    /// The first wide position that gives this one, so no entry is missed.
    pub(super) fn to_wide(position: u64) -> u64 {
        match position {
            ..HASHED => position,
            END.. => i64::MAX as u64,
            _ => HASHED.max((position - HASHED) << SHIFT),
        }
    }
}

unsafe extern "C" fn iterate(file: *mut c::file, context: *mut c::dir_context) -> i32 {
    // SAFETY: The VFS holds the file, and the context and `private_data` are ours for the call.
    status(|| unsafe {
        let (dir, is_narrow) = (Inode::from_raw((*file).f_inode), c::in_compat_syscall());
        let reader = Reader { file, context, dir, is_narrow };
        if !is_narrow {
            (*context).pos = ffi::offset(reader.list((*context).pos as u64)?)?;
            return Ok(());
        }
        // The file keeps the exact position, which holds unless the caller has sought another.
        let (given, exact) = ((*context).pos as u64, (*file).private_data.addr() as u64);
        let start = if narrow::from_wide(exact) == given { exact } else { narrow::to_wide(given) };
        (*context).pos = ffi::offset(start)?;
        let outcome = reader.list(start);
        let reached = outcome.unwrap_or((*context).pos as u64);
        (*file).private_data = core::ptr::without_provenance_mut(reached as usize);
        (*context).pos = narrow::from_wide(reached) as i64;
        outcome.map(drop)
    })
}

unsafe extern "C" fn fsync(file: *mut c::file, _: i64, _: i64, _: i32) -> i32 {
    // SAFETY: The VFS holds the file.
    let dir = unsafe { Inode::from_raw((*file).f_inode) };
    status(|| dir.commit())
}
