// SPDX-License-Identifier: GPL-2.0 OR MIT

//! References to files of a store.

use crate::base::error::{Error, Result};
use crate::base::platform::{Handle, InodeOps};
use crate::base::posix::{Kind, Time};
use crate::linux::ffi::{check, terminated, zeroed};
use crate::linux::{c, compat};

/// Counted references to a mount and to a positive dentry under it.
pub(in crate::linux) struct Path(c::path);

// SAFETY: Both counts may be taken and dropped by any thread.
unsafe impl Send for Path {}
// SAFETY: The pointers never change.
unsafe impl Sync for Path {}

/// The magic number of every Ficus mount, which `statfs` gives as its type: "FICU".
pub(in crate::linux) const MAGIC: usize = 0x4649_4355;

impl Path {
    pub(super) fn is_in_ficus(&self) -> bool {
        // SAFETY: The path keeps its superblock alive.
        unsafe { (*self.superblock()).s_magic == MAGIC }
    }

    /// The directory at `path`, as the calling process sees it.
    pub(in crate::linux) fn resolve(path: &[u8]) -> Result<Path> {
        let (path, mut found) = (terminated(path)?, zeroed!(c::path {}));
        let flags = c::LOOKUP_FOLLOW | c::LOOKUP_DIRECTORY;
        // SAFETY: `path` ends with NUL. Success leaves both references in `found`.
        check(unsafe { c::kern_path(path.as_ptr(), flags, &mut found) })?;
        Ok(Path(found))
    }

    /// Takes over a reference to `dentry`, and takes a new one to `mount`.
    ///
    /// # Safety
    ///
    /// `dentry` is positive, counted and on the file system of `mount`, which is alive.
    pub(super) unsafe fn adopt(mount: *mut c::vfsmount, dentry: *mut c::dentry) -> Path {
        // SAFETY: The caller's promise.
        Path(c::path { mnt: unsafe { c::mntget(mount) }, dentry })
    }

    /// Takes new references to a path.
    ///
    /// # Safety
    ///
    /// `path` is held, and its dentry is positive.
    pub(in crate::linux) unsafe fn copy_of(path: *const c::path) -> Path {
        // SAFETY: The caller's promise.
        unsafe { Path::adopt((*path).mnt, c::dget((*path).dentry)) }
    }

    /// Moves to the directory that its mount covers, if there is one.
    pub(in crate::linux) fn leave_mount(&mut self) -> bool {
        // SAFETY: `follow_up` trades both references for new ones.
        unsafe { c::follow_up(&mut self.0) != 0 }
    }

    /// Moves to its parent in the same file system, if it has one.
    pub(in crate::linux) fn go_up(&mut self) -> bool {
        // SAFETY: The dentry is held, and its parent is positive and comes with a reference.
        let parent = unsafe { Path::adopt(self.mount(), c::dget_parent(self.dentry())) };
        core::mem::replace(self, parent).dentry() != self.dentry()
    }

    /// If this is the root of a mount, moves to the directory that it covers.
    pub(super) fn uncover(&mut self) -> bool {
        // SAFETY: The mount is alive.
        self.dentry() == unsafe { (*self.mount()).mnt_root } && self.leave_mount()
    }

    pub(in crate::linux) fn as_ptr(&self) -> *const c::path {
        &self.0
    }

    pub(in crate::linux) fn mount(&self) -> *mut c::vfsmount {
        self.0.mnt
    }

    pub(in crate::linux) fn dentry(&self) -> *mut c::dentry {
        self.0.dentry
    }

    pub(in crate::linux) fn inode(&self) -> *mut c::inode {
        // SAFETY: A dentry keeps its inode for as long as it is referred to.
        unsafe { (*self.0.dentry).d_inode }
    }

    pub(in crate::linux) fn superblock(&self) -> *mut c::super_block {
        // SAFETY: The dentry is alive.
        unsafe { (*self.0.dentry).d_sb }
    }
}

impl Clone for Path {
    fn clone(&self) -> Path {
        // SAFETY: Both are alive.
        unsafe { c::path_get(&self.0) };
        Path(self.0)
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        // SAFETY: The references are ours.
        unsafe { c::path_put(&self.0) };
    }
}

/// A file of a [`super::Disk`]. It holds the disk's mount too, and so may outlive the disk.
#[derive(Clone)]
pub struct Inode(pub(in crate::linux) Path);

impl InodeOps for Inode {
    fn handle(&self) -> Handle {
        let inode = self.0.inode();
        // SAFETY: The inode is alive, and neither field changes. ext4's numbers have 32 bits.
        unsafe { Handle { number: (*inode).i_ino as u32, generation: (*inode).i_generation } }
    }

    fn kind(&self) -> Kind {
        // SAFETY: The inode is alive.
        let mode = unsafe { (&raw const (*self.0.inode()).i_mode).read_volatile() };
        // ext4 refuses to load an inode of any other type.
        Kind::from_number((mode >> 12) as u8).unwrap_or(Kind::Socket)
    }

    fn links(&self) -> u32 {
        // SAFETY: The inode is alive.
        unsafe { compat::links(self.0.inode()) }
    }

    fn size(&self) -> u64 {
        // SAFETY: The inode is alive.
        unsafe { c::i_size_read(self.0.inode()) as u64 }
    }

    fn has_writers(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { c::inode_is_open_for_write(self.0.inode()) }
    }

    fn has_readers(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { c::inode_is_open_for_read(self.0.inode()) }
    }

    fn is_encrypted(&self) -> bool {
        // SAFETY: The inode is alive.
        unsafe { c::inode_is_encrypted(self.0.inode()) }
    }

    fn is_mount_point(&self) -> bool {
        // SAFETY: The dentry is alive.
        unsafe { c::d_mountpoint(self.0.dentry()) }
    }
}

impl Inode {
    /// Its dentry, or `ENOTDIR`.
    pub(super) fn directory(&self) -> Result<*mut c::dentry> {
        match self.kind() {
            Kind::Directory => Ok(self.0.dentry()),
            _ => Err(Error::ENOTDIR),
        }
    }

    /// Fails unless it is a regular file.
    pub(super) fn require_regular(&self) -> Result {
        match self.kind() {
            Kind::Regular => Ok(()),
            Kind::Directory => Err(Error::EISDIR),
            _ => Err(Error::EINVAL),
        }
    }
}

pub(in crate::linux) fn from_timespec(time: c::timespec64) -> Time {
    Time { seconds: time.tv_sec, nanoseconds: time.tv_nsec as u32 }
}

pub(in crate::linux) fn to_timespec(time: Time) -> c::timespec64 {
    c::timespec64 { tv_sec: time.seconds, tv_nsec: time.nanoseconds.min(999_999_999) as isize }
}
