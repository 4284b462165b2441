// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The data path of a stored file whose absent contents are read from other hosts.
//!
//! Reads pass by the page cache, since the contents may arrive and be written at any time. Only
//! mappings use it, and the descriptor under one holds the inode to its version.

use super::file::OpenFile;
use super::inode::Inode;
use super::remote;
use crate::base::error::Result;
use crate::linux::c;

/// Pages that earlier mappings have left may be of another version.
pub(super) fn opened(inode: &Inode) {
    // SAFETY: The inode is alive. None of its pages is ever dirty, so all of them go.
    unsafe { c::invalidate_inode_pages2((*inode.as_ptr()).i_mapping) };
}

/// # Safety
///
/// The arguments are those of the VFS's `read_iter`.
pub(super) unsafe fn read(
    open: OpenFile<'_>,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    let later = open.later_file()?;
    // SAFETY: The caller's promise.
    unsafe { remote::read_directly(open.inode, later.as_ref().unwrap_or(open.file), iocb, iter) }
}
