// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The data path of a file on another host: each read and write goes through the layer.
//!
//! The page cache serves only mappings, which cannot be written back. It is emptied at each open
//! and after each write. The `unsafe` functions take the arguments of the VFS's operation.

use super::file::OpenFile;
use super::inode::Inode;
use crate::error::{Error, Result};
use crate::linux::ffi::{check, check_size, status, zeroed, Defer, Table};
use crate::linux::{c, compat};
use crate::platform::Vec;
use core::slice;
use kernel::iov::{IovIterDest, IovIterSource};
use kernel::page::PAGE_SIZE;

/// The most that passes through the layer in one call.
const BOUNCE_MAX: usize = 1 << 20;

pub(super) static PAGES: Table<c::address_space_operations> =
    Table(zeroed!(c::address_space_operations { read_folio: Some(read_folio) }));

fn drop_pages(inode: &Inode) {
    // SAFETY: The inode is alive. No page is ever dirty, so none is lost.
    unsafe { c::invalidate_inode_pages2((*inode.as_ptr()).i_mapping) };
}

/// Asks for the attributes whatever the stamp says, since writers elsewhere change the size.
fn refresh_size(inode: &Inode) -> Result {
    inode.invalidate();
    inode.ensure_current()
}

/// Makes a new open see what was written before it, anywhere.
pub(super) fn forget_contents(inode: &Inode) -> Result {
    refresh_size(inode)?;
    drop_pages(inode);
    Ok(())
}

pub(super) fn seek(open: OpenFile<'_>, offset: i64, whence: i32) -> Result<i64> {
    if matches!(whence, c::SEEK_END | c::SEEK_DATA | c::SEEK_HOLE) {
        refresh_size(open.inode)?;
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

pub(super) unsafe fn read(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise.
    let (position, length, iter) = unsafe {
        (&mut (*iocb).ki_pos, compat::iter_count(iter), IovIterDest::from_raw(iter.cast()))
    };
    let done = in_pieces(*position, length, |offset, buffer| {
        let read = open.inode.layer().read(open.file, offset, buffer)?;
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
    let (inode, layer) = (open.inode, open.inode.layer());
    let _lock = open.lock_for_write(true)?;
    // SAFETY: The caller's promise.
    let flags = unsafe { (*iocb).ki_flags };
    if flags & c::IOCB_APPEND != 0 {
        refresh_size(inode)?;
    }
    // SAFETY: The caller's promise. The checks apply limits, and move an append to the end.
    let (length, position, iter) = unsafe {
        let length = check_size(c::generic_write_checks(iocb, iter))?;
        (length, &mut (*iocb).ki_pos, IovIterSource::from_raw(iter.cast()))
    };
    let done = in_pieces(*position, length, |offset, buffer| {
        let copied = iter.copy_from_iter(buffer);
        let data = buffer.get(..copied).filter(|data| !data.is_empty()).ok_or_else(fault)?;
        // SAFETY: That many bytes were just taken.
        layer.write(open.file, offset, data).inspect_err(|_| unsafe { iter.revert(copied) })?;
        Ok(copied)
    });
    drop_pages(inode);
    let done = done?;
    *position = position.saturating_add(done as i64);
    inode.extend_to(*position);
    if flags & c::IOCB_DSYNC != 0 {
        layer.sync_file(open.file, flags & c::IOCB_SYNC == 0)?;
    }
    Ok(done)
}

pub(super) fn allocate(open: OpenFile<'_>, mode: i32, offset: i64, length: i64) -> Result {
    let _lock = open.lock_for_write(true)?;
    open.inode.layer().allocate(open.file, mode as u32, offset as u64, length as u64)?;
    forget_contents(open.inode)
}

pub(super) unsafe fn map(open: OpenFile<'_>, area: *mut c::vm_area_struct) -> Result {
    // SAFETY: The caller's promise; the area is still being set up.
    unsafe {
        // A file that is open for writing can be shared too, if the mapping stays read-only.
        if c::vma_is_shared_maywrite(area) && !c::vma_is_writable(area) {
            c::vma_forbid_write(area);
        }
        check(c::generic_file_readonly_mmap(open.raw, area))
    }
}

unsafe extern "C" fn read_folio(raw: *mut c::file, folio: *mut c::folio) -> i32 {
    let code = status(|| {
        // Only the kernel's own probes read with no open file.
        if raw.is_null() {
            return Err(Error::EIO);
        }
        // SAFETY: The file is one of ours. The folio is locked and not up to date, so nobody else
        // uses its memory, and it is one page, since large ones are never asked for.
        unsafe {
            let (open, start) = (OpenFile::new(raw), c::kmap_local_folio(folio));
            let _unmap = Defer(|| c::kunmap_local(start));
            start.write_bytes(0, PAGE_SIZE);
            let page = slice::from_raw_parts_mut(start.cast(), PAGE_SIZE);
            open.inode.layer().read(open.file, c::folio_pos(folio) as u64, page)?;
            c::flush_dcache_folio(folio);
        }
        Ok(())
    });
    // SAFETY: The folio is locked, and this unlocks it.
    unsafe { c::folio_end_read(folio, code == 0) };
    code
}
