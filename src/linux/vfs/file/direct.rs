// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The direct data path: every read and write is a call of the open file. Strict files take it, and
//! files whose absent contents are read from other hosts. Only read-only mappings use a cache.
//!
//! The `unsafe` functions take the arguments of the VFS's operation.

use super::OpenFile;
use super::{cached, mapping};
use crate::api::layer::OpenRequest;
use crate::base::error::{Error, Result};
use crate::linux::c;
use crate::linux::ffi::{check, check_size};
use crate::linux::sys::Origin;
use crate::linux::vfs::attributes::has_capabilities;
use crate::linux::vfs::inode::Inode;

/// Pages that earlier mappings have left may be of another version.
pub(super) fn opened(inode: &Inode) {
    // SAFETY: The inode is alive. None of its pages is ever dirty, so all of them go.
    unsafe { c::invalidate_inode_pages2((*inode.as_ptr()).i_mapping) };
}

pub(super) unsafe fn read(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // A strict file finds the latest version by itself.
    let later = if open.file.is_strict() { None } else { open.later_file()? };
    // SAFETY: The caller's promise.
    unsafe { cached::read_directly(later.as_ref().unwrap_or(open.file), iocb, iter) }
}

pub(super) fn seek(open: OpenFile<'_>, offset: i64, whence: i32) -> Result<i64> {
    let mut size = 0;
    if matches!(whence, c::SEEK_END | c::SEEK_DATA | c::SEEK_HOLE) {
        open.inode.confirm()?;
        size = open.inode.refresh()?.size.try_into().map_err(|_| Error::EOVERFLOW)?;
    }
    // SAFETY: The file is alive.
    Ok(unsafe { c::generic_file_llseek_size(open.raw, offset, whence, i64::MAX, size) })
}

/// The inode is locked only if there are privileges to drop. The layers order the changes.
fn change<T>(open: OpenFile<'_>, mut change: impl FnMut() -> Result<T>) -> Result<T> {
    let (inode, mut tries) = (open.inode, 8);
    loop {
        inode.ensure_current()?;
        if inode.mode() & (c::S_ISUID | c::S_ISGID) != 0 || has_capabilities(inode)? {
            let _lock = inode.lock_killable()?;
            open.drop_privileges()?;
        }
        let outcome = change();
        inode.changed();
        inode.pages().iter().for_each(|pages| pages.changing());
        tries -= 1;
        // Otherwise another host has changed its mode meanwhile, and may have given it privileges.
        if tries == 0 || !matches!(outcome, Err(Error::ESTALE)) {
            return outcome;
        }
    }
}

pub(super) unsafe fn write(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise. The checks apply limits, by the size that was last seen.
    let (flags, length) =
        unsafe { ((*iocb).ki_flags, check_size(c::generic_write_checks(iocb, iter))?) };
    // SAFETY: The caller's promise.
    let done = change(open, || unsafe { cached::write_directly(open, iocb, iter, length) })?;
    if flags & c::IOCB_DSYNC != 0 {
        open.sync(false)?;
    }
    Ok(done)
}

pub(super) fn allocate(open: OpenFile<'_>, mode: i32, offset: i64, length: i64) -> Result {
    change(open, || open.file.allocate(mode as u32, offset as u64, length as u64))
}

/// Even a read of a strict file may have to apply a change, and ext4's locks come before those of a
/// user's pipe. The pipes that `sendfile` and `copy_file_range` use are not locked.
pub(super) unsafe fn check_pipe(open: OpenFile<'_>, pipe: *mut c::pipe_inode_info) -> Result {
    // SAFETY: The caller's promise.
    (!open.file.is_strict() || unsafe { (*pipe).files } == 0).then_some(()).ok_or(Error::EINVAL)
}

/// A shared writable mapping is refused, since stores to it would reach no layer.
pub(super) unsafe fn map(open: OpenFile<'_>, area: *mut c::vm_area_struct) -> Result {
    // SAFETY: The caller's promise.
    unsafe {
        if c::vma_is_shared_maywrite(area) {
            return Err(Error::ENODEV);
        } else if !open.file.is_strict() || open.inode.versions().is_none() {
            return check(c::generic_file_mmap(open.raw, area));
        } else if open.inode.superblock().changes_data {
            // Reading a local strict file takes the replica's lock, which a page fault must not.
            return Err(Error::ENODEV);
        }
        let origin = Origin::new(open.raw);
        let request =
            OpenRequest { origin: Some(&origin), mapping: true, ..OpenRequest::default() };
        mapping::map(open, &open.bottom_layer()?.open(&open.inode.node(), &request)?, area)
    }
}
