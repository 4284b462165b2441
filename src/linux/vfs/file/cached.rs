// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The data path through the mount's own page cache, for a file on another host or one whose data a
//! layer changes. `O_DIRECT`, appends and writes to a locked file go to the layers at once.
//!
//! The `unsafe` functions take the arguments of the VFS's operation.

use super::locks;
use super::OpenFile;
use crate::api::layer::File;
use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use crate::linux::ffi::check_size;
use crate::linux::vfs::pages::{self, Pages};
use crate::linux::{c, compat};
use kernel::iov::{IovIterDest, IovIterSource};

/// The most that passes through the layer in one direct call.
const BOUNCE_MAX: usize = 1 << 20;

fn pages_of(open: OpenFile<'_>) -> Result<&Pages> {
    open.inode.pages().ok_or(Error::EIO)
}

pub(super) fn seek(open: OpenFile<'_>, offset: i64, whence: i32) -> Result<i64> {
    if matches!(whence, c::SEEK_END | c::SEEK_DATA | c::SEEK_HOLE) {
        let _lock = open.inode.lock_killable()?;
        pages_of(open)?.find_end(open.inode)?;
    }
    // SAFETY: The file is alive.
    Ok(unsafe { c::generic_file_llseek(open.raw, offset, whence) })
}

/// Moves up to `length` bytes from `start` on, a buffer at a time, until `step` moves less than it
/// was offered. An error is reported only if nothing has been moved.
fn in_pieces(
    start: i64,
    length: usize,
    mut step: impl FnMut(u64, &mut [u8]) -> Result<usize>,
) -> Result<isize> {
    let (mut buffer, mut done) = (Vec::new(), 0);
    while done < length {
        buffer.resize(BOUNCE_MAX.min(length - done), 0)?;
        let moved = match step((start as u64).saturating_add(done as u64), &mut buffer) {
            Err(_) if done > 0 => break,
            moved => moved?,
        };
        done += moved;
        if moved < buffer.len() {
            break;
        }
    }
    Ok(done as isize)
}

fn fault() -> Error {
    Error::from_errno(c::EFAULT as u64)
}

pub(super) fn prepare_to_read(open: OpenFile<'_>) -> Result {
    let pages = pages_of(open)?;
    pages.check_fence(open.inode).and_then(|()| pages.keep_fresh(open.inode))
}

pub(super) unsafe fn read(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise.
    if unsafe { (*iocb).ki_flags } & c::IOCB_DIRECT == 0 {
        prepare_to_read(open)?;
        // SAFETY: As above.
        return Ok(unsafe { c::filemap_read(iocb, iter, 0) });
    }
    pages::send(open.inode)?;
    // SAFETY: The caller's promise.
    unsafe { read_directly(open.file, iocb, iter) }
}

pub(super) unsafe fn read_directly(
    file: &File,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise.
    let (position, length, iter) = unsafe {
        (&mut (*iocb).ki_pos, compat::iter_count(iter), IovIterDest::from_raw(iter.cast()))
    };
    let done = in_pieces(*position, length, |offset, buffer| {
        let read = file.read(offset, buffer)?;
        match iter.copy_to_iter(buffer.get(..read).ok_or(Error::EIO)?) {
            0 if read > 0 => Err(fault()),
            copied => Ok(copied),
        }
    })?;
    *position = position.saturating_add(done as i64);
    Ok(done)
}

pub(super) unsafe fn write(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    let (inode, pages) = (open.inode, pages_of(open)?);
    pages.check_fence(inode)?;
    inode.ensure_current()?;
    let lock = inode.lock_killable()?;
    open.drop_privileges()?;
    // SAFETY: The caller's promise.
    let flags = unsafe { (*iocb).ki_flags };
    // SAFETY: The caller's promise, and the inode is locked. The checks apply limits, by the size
    // that was last seen.
    let done = unsafe {
        let length = check_size(c::generic_write_checks(iocb, iter))?;
        // A page is sent whole, and the rest of it may be under another host's lock.
        if flags & (c::IOCB_DIRECT | c::IOCB_APPEND) != 0 || locks::is_locked(inode) {
            pages.bypass(inode, || write_directly(open, iocb, iter, length))?
        } else {
            pages::clear_past_end(inode, (*iocb).ki_pos);
            c::generic_perform_write(iocb, iter)
        }
    };
    drop(lock);
    if done > 0 && flags & c::IOCB_DSYNC != 0 {
        open.sync(flags & c::IOCB_SYNC == 0)?;
    }
    Ok(done)
}

/// Writes or appends `length` bytes through the layers.
pub(super) unsafe fn write_directly(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
    length: usize,
) -> Result<isize> {
    // SAFETY: The caller's promise.
    let appends = unsafe { (*iocb).ki_flags } & c::IOCB_APPEND != 0;
    let mut end = None;
    let mut store = |offset: u64, data: &[u8]| match appends {
        true => open.file.append(data).map(|at| end = Some(at)),
        false => open.file.write(offset, data),
    };
    // SAFETY: The caller's promise.
    let (position, iter) = unsafe { (&mut (*iocb).ki_pos, IovIterSource::from_raw(iter.cast())) };
    let done = in_pieces(*position, length, |offset, buffer| {
        let copied = iter.copy_from_iter(buffer);
        let data = buffer.get(..copied).filter(|data| !data.is_empty()).ok_or_else(fault)?;
        // SAFETY: That many bytes were just taken.
        store(offset, data).inspect_err(|_| unsafe { iter.revert(copied) })?;
        Ok(copied)
    })?;
    *position = match end {
        Some(end) => end.try_into().unwrap_or(i64::MAX),
        None => position.saturating_add(done as i64),
    };
    Ok(done)
}

pub(super) fn allocate(open: OpenFile<'_>, mode: i32, offset: i64, length: i64) -> Result {
    open.inode.ensure_current()?;
    let _lock = open.inode.lock_killable()?;
    open.drop_privileges()?;
    let allocate = || open.file.allocate(mode as u32, offset as u64, length as u64);
    pages_of(open)?.bypass(open.inode, allocate)
}
