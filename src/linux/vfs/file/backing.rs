// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The data path of a file in a local store: straight to ext4 and its page cache.
//!
//! The I/O runs with the caller's credentials, so quotas and reserved space apply as on ext4, and
//! ext4 finds no setuid bit to take away that has not already gone through the layer.
//! The `unsafe` functions take the arguments of the VFS's operation of the same purpose.

use super::OpenFile;
use crate::api::layer::{BackingFile, Extent};
use crate::base::error::{Error, Result};
use crate::linux::ffi::{spin_lock, zeroed};
use crate::linux::{c, compat};
use core::ptr::null_mut;

/// The ext4 file, with `O_DIRECT` as the file above now has it; `fcntl` changes that unannounced.
fn lower_file(open: OpenFile<'_>, file: &dyn BackingFile) -> Result<*mut c::file> {
    let lower = file.disk_file().as_ptr();
    // SAFETY: Both files are alive, and flags are changed under `f_lock`.
    unsafe {
        let direct = (&raw const (*open.raw).f_flags).read_volatile() & c::O_DIRECT;
        if (&raw const (*lower).f_flags).read_volatile() & c::O_DIRECT != direct {
            if (*lower).f_mode & c::FMODE_CAN_ODIRECT == 0 {
                return Err(Error::EINVAL);
            }
            let _lock = spin_lock(&raw mut (*lower).f_lock);
            (*lower).f_flags = ((*lower).f_flags & !c::O_DIRECT) | direct;
            (*lower).f_iocb_flags = c::iocb_flags(lower) as u32;
        }
    }
    Ok(lower)
}

pub(super) fn context() -> c::backing_file_ctx {
    // SAFETY: It only looks at the current task.
    let cred = unsafe { c::current_cred() };
    c::backing_file_ctx { cred, accessed: Some(c::file_accessed), end_write: Some(written) }
}

/// Called when a write is done, which for asynchronous I/O is later and in another thread.
unsafe extern "C" fn written(iocb: *mut c::kiocb, _: isize) {
    // SAFETY: The request holds the file above until it is complete, and that holds the lower one.
    unsafe {
        let open = OpenFile::new((*iocb).ki_filp);
        let Some(file) = open.backing() else { return };
        let size = c::i_size_read(open.inode.as_ptr());
        open.inode.follow((*file.disk_file().as_ptr()).f_inode);
        if size != c::i_size_read(open.inode.as_ptr()) {
            open.inode.announce_size();
        }
        if !c::is_sync_kiocb(iocb)
            && !core::mem::replace(&mut (*iocb).private, null_mut()).is_null()
        {
            file.end_write();
        }
    }
}

/// A synchronous request at `position`.
fn request(open: OpenFile<'_>, position: i64) -> c::kiocb {
    let mut iocb = zeroed!(c::kiocb {});
    // SAFETY: The file is alive.
    unsafe { c::init_sync_kiocb(&mut iocb, open.raw) };
    iocb.ki_pos = position;
    iocb
}

pub(super) fn seek(open: OpenFile<'_>, file: &dyn BackingFile, offset: i64, whence: i32) -> i64 {
    let lower = file.disk_file().as_ptr();
    // SAFETY: Both files are alive. Nothing else here uses the position of the lower one.
    unsafe {
        let limit = (*(*(*lower).f_inode).i_sb).s_maxbytes;
        if whence != c::SEEK_DATA && whence != c::SEEK_HOLE {
            let size = c::i_size_read((*lower).f_inode);
            return c::generic_file_llseek_size(open.raw, offset, whence, limit, size);
        }
        match c::vfs_llseek(lower, offset, whence) {
            found @ 0.. => c::vfs_setpos(open.raw, found, limit),
            code => code,
        }
    }
}

pub(super) unsafe fn read(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    let lower = lower_file(open, file)?;
    // SAFETY: The caller's promise; an asynchronous request takes its own reference to `lower`.
    Ok(unsafe { c::backing_file_read_iter(lower, iter, iocb, (*iocb).ki_flags, &mut context()) })
}

pub(super) unsafe fn write(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise.
    let (flags, position, length) =
        unsafe { ((*iocb).ki_flags, (*iocb).ki_pos, compat::iter_count(iter)) };
    let extent = if flags & c::IOCB_APPEND != 0 {
        Extent::Append
    } else {
        Extent::Range(position as u64, length as u64)
    };
    let lower = lower_file(open, file)?;
    let _lock = open.lock_for_write()?;
    let writing = file.writing(extent)?;
    // SAFETY: The caller's promise; an asynchronous request takes its own reference to `lower`.
    // Its `private` is ours until it is queued, and says that the write is still to be ended.
    unsafe {
        if c::is_sync_kiocb(iocb) {
            return Ok(c::backing_file_write_iter(lower, iter, iocb, flags, &mut context()));
        }
        (*iocb).private = lower.cast();
        let done = c::backing_file_write_iter(lower, iter, iocb, flags, &mut context());
        if done == -c::EIOCBQUEUED as isize
            || core::mem::replace(&mut (*iocb).private, null_mut()).is_null()
        {
            core::mem::forget(writing);
        }
        Ok(done)
    }
}

/// A write that must be stable when it returns, on a file with `write-safety`. It is never
/// asynchronous, since nothing could wait for the other replicas afterwards.
#[inline(never)]
pub(super) unsafe fn write_safely(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    iocb: *mut c::kiocb,
    iter: *mut c::iov_iter,
) -> Result<isize> {
    // SAFETY: The caller's promise; the copy is a request for the same file.
    let done = unsafe {
        let mut copy = request(open, (*iocb).ki_pos);
        copy.ki_flags = (*iocb).ki_flags;
        let done = write(open, file, &mut copy, iter)?;
        (*iocb).ki_pos = copy.ki_pos;
        done
    };
    if done > 0 {
        open.inode.layer().policies().secure(&open.inode.node())?;
    }
    Ok(done)
}

pub(super) unsafe fn splice_read(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    position: &mut i64,
    pipe: *mut c::pipe_inode_info,
    length: usize,
    flags: u32,
) -> Result<isize> {
    let (lower, mut iocb) = (lower_file(open, file)?, request(open, *position));
    // SAFETY: The caller's promise.
    let moved = unsafe {
        c::backing_file_splice_read(lower, &mut iocb, pipe, length, flags, &mut context())
    };
    *position = iocb.ki_pos;
    Ok(moved)
}

pub(super) unsafe fn splice_write(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    position: &mut i64,
    pipe: *mut c::pipe_inode_info,
    length: usize,
    flags: u32,
) -> Result<isize> {
    let (lower, mut iocb) = (lower_file(open, file)?, request(open, *position));
    let (may_wait, flags) = (flags & c::SPLICE_F_NONBLOCK == 0, flags | c::SPLICE_F_NONBLOCK);
    loop {
        // A pipe can stay empty for ever, so the wait holds no lock and does not count as a write.
        if may_wait {
            // SAFETY: The caller's promise.
            let interrupted = unsafe { c::wait_for_pipe(pipe) };
            if interrupted != 0 {
                return Ok(interrupted as isize);
            }
        }
        let _lock = open.lock_for_write()?;
        let _writing = file.writing(Extent::Range(*position as u64, length as u64))?;
        // SAFETY: The caller's promise.
        let moved = unsafe {
            c::backing_file_splice_write(pipe, lower, &mut iocb, length, flags, &mut context())
        };
        // Otherwise another reader has emptied the pipe meanwhile.
        if !may_wait || moved != -c::EAGAIN as isize {
            *position = iocb.ki_pos;
            return Ok(moved);
        }
    }
}

pub(super) fn allocate(
    open: OpenFile<'_>,
    file: &dyn BackingFile,
    mode: i32,
    offset: i64,
    length: i64,
) -> Result<isize> {
    let _lock = open.lock_for_write()?;
    let _writing = file.writing(Extent::allocated(mode as u32, offset as u64, length as u64))?;
    // SAFETY: The file is alive.
    let code = unsafe { c::vfs_fallocate(file.disk_file().as_ptr(), mode, offset, length) };
    open.inode.follow_lower();
    open.inode.announce_size();
    Ok(code as isize)
}
