// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open directories.

use super::inode::Inode;
use crate::error::{Error, Result};
use crate::linux::ffi::{self, status, zeroed, Table};
use crate::linux::{c, compat};
use crate::platform::Vec;
use crate::posix::{Entry, Kind, NAME_MAX};

/// The most that one call lists, measured as `getdents64` would.
const BATCH_BYTES: usize = 32 * 1024;

pub(super) static OPERATIONS: Table<c::file_operations> = Table(zeroed!(c::file_operations {
    llseek: Some(c::generic_file_llseek),
    read: Some(c::generic_read_dir),
    iterate_shared: Some(iterate),
    fsync: Some(fsync),
}));

/// An entry, apart from its name.
struct Listed {
    name_length: u8,
    kind: Option<Kind>,
    number: u64,
    position: i64,
}

/// Entries on their way to the caller. Copying to user memory can stall for as long as the user
/// likes, so it is not done from within the layer, which may hold locks.
#[derive(Default)]
struct Batch {
    entries: Vec<Listed>,
    names: Vec<u8>,
    bytes: usize,
}

impl Batch {
    /// Takes `entry` if it is the first, or fits within `room`.
    fn add(&mut self, entry: Entry<'_>, room: usize) -> Result<bool> {
        let Entry { name, number, kind, position } = entry;
        if name.is_empty() || name.len() > NAME_MAX || name.iter().any(|byte| b"/\0".contains(byte))
        {
            return Err(Error::EUCLEAN);
        }
        self.bytes += (name.len() + 20).next_multiple_of(8);
        if self.bytes > room && !self.entries.is_empty() {
            return Ok(false);
        }
        let position = ffi::offset(position)?;
        self.names.extend_from_slice(name)?;
        self.entries.push(Listed { name_length: name.len() as u8, kind, number, position })?;
        Ok(true)
    }
}

unsafe extern "C" fn iterate(file: *mut c::file, context: *mut c::dir_context) -> i32 {
    // SAFETY: The VFS holds the file, and the context is ours for the call.
    let (dir, start, hint) =
        unsafe { (Inode::from_raw((*file).f_inode), (*context).pos, (*context).count) };
    let room = if hint > 0 { BATCH_BYTES.min(hint as usize) } else { BATCH_BYTES };
    status(|| {
        let (mut batch, mut failure) = (Batch::default(), Ok(()));
        let end = dir.layer().read_dir(&dir.node(), start as u64, &mut |entry| {
            batch.add(entry, room).inspect_err(|&error| failure = Err(error)).unwrap_or(false)
        })?;
        failure?;
        let mut names = &*batch.names;
        for &Listed { name_length, kind, number, position } in &batch.entries {
            let (name, rest) = names.split_at_checked(name_length.into()).ok_or(Error::EIO)?;
            names = rest;
            let kind = kind.map_or(0, |kind| kind as u32);
            // SAFETY: The context is ours for the call, and the name is copied.
            unsafe {
                let number = match name {
                    b".." if dir.superblock().is_remote() => {
                        c::d_parent_ino(compat::file_dentry(file)) as u64
                    }
                    _ => number,
                };
                (*context).pos = position;
                if !c::dir_emit(context, name.as_ptr(), name_length.into(), number, kind) {
                    return Ok(());
                }
            }
        }
        // SAFETY: The context is ours for the call.
        unsafe { (*context).pos = ffi::offset(end)? };
        Ok(())
    })
}

unsafe extern "C" fn fsync(file: *mut c::file, _: i64, _: i64, _: i32) -> i32 {
    // SAFETY: The VFS holds the file.
    let dir = unsafe { Inode::from_raw((*file).f_inode) };
    status(|| dir.layer().sync(false))
}
