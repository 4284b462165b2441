// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The data path of a strict file: every read and write passes through the layers, uncached.
//!
//! The `unsafe` functions take the arguments of the VFS's operation.

use super::attributes::has_capabilities;
use super::file::OpenFile;
use super::{mapping, remote};
use crate::api::layer::OpenRequest;
use crate::base::error::{Error, Result};
use crate::base::platform::share;
use crate::linux::c;
use crate::linux::ffi::{check, check_size};
use crate::linux::sys::Origin;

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
    let done = change(open, || unsafe { remote::write_directly(open, iocb, iter, length) })?;
    if flags & c::IOCB_DSYNC != 0 {
        open.sync(false)?;
    }
    Ok(done)
}

pub(super) fn allocate(open: OpenFile<'_>, mode: i32, offset: i64, length: i64) -> Result {
    let layer = open.inode.layer();
    change(open, || layer.allocate(open.file, mode as u32, offset as u64, length as u64))
}

/// Even a read may have to apply a change, and ext4's locks come before those of a user's pipe.
/// The pipes that `sendfile` and `copy_file_range` use are not locked.
pub(super) unsafe fn check_pipe(pipe: *mut c::pipe_inode_info) -> Result {
    // SAFETY: The caller's promise.
    (unsafe { (*pipe).files } == 0).then_some(()).ok_or(Error::EINVAL)
}

/// A store through a mapping could not wait for a majority.
pub(super) unsafe fn map(open: OpenFile<'_>, area: *mut c::vm_area_struct) -> Result {
    // SAFETY: The caller's promise.
    unsafe {
        if c::vma_is_shared_maywrite(area) {
            return Err(Error::ENODEV);
        } else if open.inode.pages().is_some() {
            return check(c::generic_file_mmap(open.raw, area));
        }
        let origin = Origin::new(open.raw);
        let request =
            OpenRequest { origin: Some(&origin), mapping: true, ..OpenRequest::default() };
        mapping::map(open, &share(open.bottom_layer()?.open(&open.inode.node(), &request)?)?, area)
    }
}
