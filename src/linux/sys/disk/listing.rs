// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a directory of a store.

use crate::base::error::{Error, Result};
use crate::base::posix::{Entry, EntrySink, Kind};
use crate::linux::c;
use crate::linux::ffi::{check, zeroed};
use crate::linux::sys::credentials::Credentials;
use crate::linux::sys::{DiskFile, Inode};
use core::slice;

/// Where ext4 leaves a hashed directory that has been read to its end.
const END: u64 = i64::MAX as u64;

#[repr(C)]
struct Listing<'s> {
    context: c::dir_context,
    sink: EntrySink<'s>,
}

unsafe extern "C" fn take_entry(
    context: *mut c::dir_context,
    name: *const u8,
    length: i32,
    position: i64,
    number: u64,
    kind: u32,
) -> bool {
    // SAFETY: The context is the first field of a `Listing`, and the name has `length` bytes.
    let (sink, name) = unsafe {
        (&mut (*context.cast::<Listing<'_>>()).sink, slice::from_raw_parts(name, length as usize))
    };
    sink(Entry { name, number, kind: Kind::from_number(kind as u8), position: position as u64 })
}

/// As [`crate::base::platform::DiskOps::read_dir`]. A position is a hash of a name, so it outlasts
/// the open file, and changes to the directory.
pub(super) fn read_dir(
    dir: &Inode,
    position: u64,
    sink: EntrySink<'_>,
    credentials: &Credentials,
) -> Result<u64> {
    dir.directory()?;
    if position >= END {
        return Ok(position);
    }
    let file = DiskFile::open(&dir.0, c::O_RDONLY | c::O_DIRECTORY, None, credentials)?;
    // Otherwise a 32-bit caller would get positions that mean something else to everyone else.
    // SAFETY: The file is ours alone.
    unsafe { (*file.as_ptr()).f_mode |= c::FMODE_64BITHASH };
    if position != 0 {
        file.seek(position, c::SEEK_SET)?.ok_or(Error::EINVAL)?;
    }
    let mut listing =
        Listing { context: zeroed!(c::dir_context { actor: Some(take_entry) }), sink };
    let _rights = credentials.assume();
    // SAFETY: The file is alive, and the pointer covers the whole `Listing`.
    check(unsafe { c::iterate_dir(file.as_ptr(), (&raw mut listing).cast()) })?;
    Ok(listing.context.pos as u64)
}
