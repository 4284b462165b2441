// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Open files of a store.

use crate::base::error::{Error, Result};
use crate::base::platform::DiskFileOps;
use crate::linux::ffi::{self, check, check_pointer, check_size, Defer};
use crate::linux::sys::credentials::{assume, Credentials};
use crate::linux::sys::work::without_size_limit;
use crate::linux::sys::Path;
use crate::linux::{c, compat};

/// A file of a Ficus mount that is being opened.
pub struct Origin(*mut c::file);

impl Origin {
    /// # Safety
    ///
    /// `file` outlives the result.
    pub(in crate::linux) unsafe fn new(file: *mut c::file) -> Origin {
        Origin(file)
    }
}

/// An open file of a [`Disk`](super::Disk). It holds the disk's mount too, and so may outlive the
/// disk.
pub struct DiskFile {
    /// A counted reference.
    file: *mut c::file,
    backing: bool,
}

// SAFETY: An open file does its own locking, and belongs to no thread.
unsafe impl Send for DiskFile {}
// SAFETY: As above.
unsafe impl Sync for DiskFile {}

impl DiskFile {
    /// Opens `path` with no check of permissions.
    pub(super) fn open(
        path: &Path,
        flags: u32,
        origin: Option<&Origin>,
        credentials: &Credentials,
    ) -> Result<DiskFile> {
        // The mount above decides when the access time changes.
        let flags = flags | c::O_LARGEFILE | c::O_NOATIME;
        let (path, cred) = (path.as_ptr(), credentials.as_ptr());
        let _rights = credentials.assume();
        // SAFETY: All three are alive, and the new file takes its own references.
        let file = check_pointer(unsafe {
            match origin {
                Some(&Origin(upper)) => {
                    let flags = flags | ((*upper).f_flags & (c::O_DIRECT | c::O_SYNC));
                    c::backing_file_open(upper, flags as i32, path, cred)
                }
                None => c::kernel_file_open(path, flags as i32, cred),
            }
        })?;
        // Events are the business of the mount above, and the store's own watch must hear none.
        // SAFETY: The file is not shared yet.
        unsafe { c::file_set_nonotify(file) };
        Ok(DiskFile { file, backing: origin.is_some() })
    }

    /// Opens a backing file a second time, for the same user.
    pub(in crate::linux) fn reopen(&self) -> Result<DiskFile> {
        let (old, _rights) = (self.file, self.rights());
        // SAFETY: The old file is alive, and the new one takes its own references.
        unsafe {
            let (flags, path) = ((*old).f_flags & !c::O_DIRECT, compat::file_path(old));
            let file = check_pointer(c::backing_file_open(old, flags as i32, path, (*old).f_cred))?;
            c::file_set_nonotify(file);
            Ok(DiskFile { file, backing: true })
        }
    }

    pub(in crate::linux) fn as_ptr(&self) -> *mut c::file {
        self.file
    }

    /// Acts with the rights that the file was opened with.
    fn rights(&self) -> impl Drop + '_ {
        // SAFETY: The file holds its credentials, and the result borrows it.
        unsafe { assume((*self.file).f_cred) }
    }

    /// A forced remount leaves files open for writing, and ext4 warns if they are then written.
    fn require_writable(&self) -> Result {
        // SAFETY: The file is alive, and holds its superblock.
        let (mode, flags) = unsafe {
            let superblock = (*(*self.file).f_inode).i_sb;
            ((*self.file).f_mode, (&raw const (*superblock).s_flags).read_volatile())
        };
        match (mode & c::FMODE_WRITE != 0, flags & c::SB_RDONLY != 0) {
            (false, _) => Err(Error::EBADF),
            (_, true) => Err(Error::EROFS),
            _ => Ok(()),
        }
    }

    /// Seeks, and returns the new position; `None` for `ENXIO`, which is past the end.
    pub(super) fn seek(&self, offset: u64, whence: i32) -> Result<Option<u64>> {
        // SAFETY: The file is alive.
        match unsafe { c::vfs_llseek(self.file, ffi::offset(offset)?, whence) } {
            position @ 0.. => Ok(Some(position as u64)),
            code if code == -i64::from(c::ENXIO) => Ok(None),
            code => Err(ffi::error(code as isize)),
        }
    }
}

impl DiskFileOps for DiskFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let (mut position, mut done) = (ffi::offset(offset)?, 0);
        let _rights = self.rights();
        while let Some(rest @ [_, ..]) = buffer.get_mut(done..) {
            let start = rest.as_mut_ptr().cast();
            // SAFETY: The file is alive, and `rest` is written only during the call.
            match check_size(unsafe {
                c::kernel_read(self.file, start, rest.len(), &mut position)
            })? {
                0 => break,
                read => done += read,
            }
        }
        Ok(done)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result {
        self.require_writable()?;
        let end = offset.saturating_add(data.len() as u64);
        ffi::offset(end)?;
        without_size_limit(end, || {
            let (mut position, mut done) = (ffi::offset(offset)?, 0);
            let _rights = self.rights();
            while let Some(rest @ [_, ..]) = data.get(done..) {
                let (file, start) = (self.as_ptr(), rest.as_ptr().cast());
                // SAFETY: The file is alive and writable, and `rest` is read only during the call.
                match check_size(unsafe {
                    c::kernel_write(file, start, rest.len(), &mut position)
                })? {
                    0 => return Err(Error::EIO),
                    written => done += written,
                }
            }
            Ok(())
        })
    }

    fn append(&self, data: &[u8]) -> Result<(usize, u64)> {
        self.require_writable()?;
        let (_rights, mut end) = (self.rights(), 0);
        // SAFETY: The file is alive and writable, and `data` is read only during the call.
        match check_size(unsafe {
            c::kernel_append(self.file, data.as_ptr().cast(), data.len(), &mut end)
        })? {
            0 => Err(Error::EIO),
            written => Ok((written, end as u64)),
        }
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        self.require_writable()?;
        let (offset, length) = (ffi::offset(offset)?, ffi::offset(length)?);
        let _rights = self.rights();
        // SAFETY: The file is alive, and the call checks its mode and the arguments.
        check(unsafe { c::vfs_fallocate(self.file, mode as i32, offset, length) })
    }

    fn next_extent(&self, offset: u64) -> Result<Option<(u64, u64)>> {
        let Some(start) = self.seek(offset, c::SEEK_DATA)? else { return Ok(None) };
        Ok(self.seek(start, c::SEEK_HOLE)?.map(|end| (start, end)))
    }

    fn sync(&self, data_only: bool) -> Result {
        // SAFETY: The file is alive.
        check(unsafe { c::vfs_fsync(self.file, data_only.into()) })
    }

    fn commit(&self) -> Result {
        self.require_writable()?;
        // SAFETY: The file is alive, and the file system cannot be frozen while the inode changes.
        unsafe {
            let inode = (*self.file).f_inode;
            c::sb_start_pagefault((*inode).i_sb);
            let _thaw = Defer(|| c::sb_end_pagefault((*inode).i_sb));
            check(c::generic_update_time(inode, c::FS_UPD_CMTIME, 0))?;
            // With `lazytime`, a new time alone would stay out of the journal.
            c::mark_inode_dirty_sync(inode);
        }
        // ext4 offers this to nfsd: it waits for the inode's last transaction, and writes no data.
        // SAFETY: The file is alive and on ext4, which has export operations.
        unsafe {
            let inode = (*self.file).f_inode;
            match (*(*(*inode).i_sb).s_export_op).commit_metadata {
                // With `fast_commit`, the first call may only join a commit that began too early.
                Some(commit) => check(commit(inode)).and_then(|()| check(commit(inode))),
                None => self.sync(false),
            }
        }
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. Closing one of ext4's files takes only ext4's locks; a
        // backing file also holds the mount above, so it is left to the usual, later, time.
        unsafe {
            if self.backing {
                c::fput(self.file);
            } else {
                c::__fput_sync(self.file);
            }
        }
    }
}
