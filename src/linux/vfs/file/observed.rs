// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operations of open files in a stack that has an [`Observer`](crate::api::layer::Observer).
//! They are the usual ones, and tell it of the data that goes straight to ext4. Other stacks pay
//! nothing for that.

use super::OpenFile;
use crate::api::layer::{Bypass, Layer};
use crate::base::error::Error;
use crate::base::platform::now_ns;
use crate::linux::c;
use crate::linux::ffi::{size, Table};

static OPERATIONS: Table<c::file_operations> = Table(c::file_operations {
    read_iter: Some(read),
    write_iter: Some(write),
    splice_read: Some(splice_read),
    splice_write: Some(splice_write),
    fallocate: Some(fallocate),
    ..super::OPERATIONS.0
});

/// The table for the regular files of `layer`.
pub(in crate::linux::vfs) fn operations_for(layer: &dyn Layer) -> &'static c::file_operations {
    layer.observer().map_or(&super::OPERATIONS.0, |_| &OPERATIONS.0)
}

/// # Safety
///
/// `raw` is an open regular file of ours, and is held until `call` has begun.
unsafe fn observe(raw: *mut c::file, what: Bypass, call: impl FnOnce() -> Option<isize>) -> isize {
    // SAFETY: The caller's promise.
    let open = unsafe { OpenFile::new(raw) };
    // An asynchronous request may end, and let go of the file and its mount, before `call` returns.
    let layer = open.backing().map(|_| open.inode.superblock().shared_layer());
    let start = now_ns();
    let code = size(|| call().ok_or(Error::EINVAL));
    if let Some(observer) = layer.as_ref().and_then(|layer| layer.observer()) {
        let outcome = match code {
            0.. => Ok(code as usize),
            _ if code == -c::EIOCBQUEUED as isize => Ok(0),
            _ => Err(Error::from_errno(code.unsigned_abs() as u64)),
        };
        observer.bypassed(what, outcome, now_ns().saturating_sub(start));
    }
    code
}

unsafe extern "C" fn read(iocb: *mut c::kiocb, iter: *mut c::iov_iter) -> isize {
    let plain = super::OPERATIONS.0.read_iter;
    // SAFETY: The contract of this slot, in both tables.
    unsafe { observe((*iocb).ki_filp, Bypass::Read, || Some(plain?(iocb, iter))) }
}

unsafe extern "C" fn write(iocb: *mut c::kiocb, iter: *mut c::iov_iter) -> isize {
    let plain = super::OPERATIONS.0.write_iter;
    // SAFETY: The contract of this slot, in both tables.
    unsafe { observe((*iocb).ki_filp, Bypass::Write, || Some(plain?(iocb, iter))) }
}

unsafe extern "C" fn splice_read(
    raw: *mut c::file,
    position: *mut i64,
    pipe: *mut c::pipe_inode_info,
    length: usize,
    flags: u32,
) -> isize {
    let plain = super::OPERATIONS.0.splice_read;
    // SAFETY: The contract of this slot, in both tables.
    unsafe { observe(raw, Bypass::Read, || Some(plain?(raw, position, pipe, length, flags))) }
}

unsafe extern "C" fn splice_write(
    pipe: *mut c::pipe_inode_info,
    raw: *mut c::file,
    position: *mut i64,
    length: usize,
    flags: u32,
) -> isize {
    let plain = super::OPERATIONS.0.splice_write;
    // SAFETY: The contract of this slot, in both tables.
    unsafe { observe(raw, Bypass::Write, || Some(plain?(pipe, raw, position, length, flags))) }
}

unsafe extern "C" fn fallocate(raw: *mut c::file, mode: i32, offset: i64, length: i64) -> isize {
    let plain = super::OPERATIONS.0.fallocate;
    // SAFETY: The contract of this slot, in both tables.
    unsafe { observe(raw, Bypass::Allocate, || Some(plain?(raw, mode, offset, length))) }
}
