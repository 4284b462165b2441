// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What differs between kernel series. Linux 7.2 and 7.3 are supported, and Kbuild sets
//! `linux_7_2` for the first.
//!
//! Two things move often: members of anonymous unions, which bindgen names by position, and the
//! calls that change a directory. Each function needs its pointers to be valid; those that change
//! a directory also need write access to its mount.

use super::c;
use super::ffi::{check, check_pointer, zeroed, Defer};
use crate::base::error::{Error, Result};
use core::ptr::null_mut;
use core::slice;

/// The identity mapping of users and groups.
pub(super) fn no_idmap() -> *mut c::mnt_idmap {
    &raw mut c::nop_mnt_idmap
}

/// A `qstr` that borrows `name`.
pub(super) fn qstr(name: &[u8]) -> Result<c::qstr> {
    let mut qstr = zeroed!(c::qstr { name: name.as_ptr() });
    qstr.__bindgen_anon_1.__bindgen_anon_1.len =
        u8::try_from(name.len()).map_err(|_| Error::ENAMETOOLONG)?.into();
    Ok(qstr)
}

/// The bytes of a name, which must not change during `'a`.
pub(super) unsafe fn qstr_bytes<'a>(name: *const c::qstr) -> &'a [u8] {
    // SAFETY: The caller's promise; a `qstr` points to `len` bytes.
    unsafe {
        slice::from_raw_parts((*name).name, (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize)
    }
}

/// A dentry's name, which holds still while its parent is locked.
pub(super) unsafe fn dentry_name<'a>(dentry: *mut c::dentry) -> &'a [u8] {
    // SAFETY: The caller's promise.
    unsafe { qstr_bytes(&raw const (*dentry).__bindgen_anon_1.d_name) }
}

/// `d_lock`.
pub(super) unsafe fn dentry_lock(dentry: *mut c::dentry) -> *mut c::spinlock_t {
    // SAFETY: The caller's promise.
    unsafe { &raw mut (*dentry).d_lockref.__bindgen_anon_1.__bindgen_anon_1.lock }
}

/// `i_nlink`.
pub(super) unsafe fn links(inode: *mut c::inode) -> u32 {
    // SAFETY: The caller's promise.
    unsafe { (&raw const (*inode).__bindgen_anon_1.i_nlink).read_volatile() }
}

/// Sets `i_fop` of an inode that is still new.
pub(super) unsafe fn set_file_operations(inode: *mut c::inode, table: &'static c::file_operations) {
    // SAFETY: The caller's promise.
    unsafe { (*inode).__bindgen_anon_3.i_fop = table };
}

/// `i_link`, which only symbolic links have.
pub(super) unsafe fn cached_link(inode: *mut c::inode) -> *mut *mut u8 {
    // SAFETY: The caller's promise.
    unsafe { &raw mut (*inode).__bindgen_anon_5.i_link }
}

/// The dentry that a file was opened by.
pub(super) unsafe fn file_dentry(file: *mut c::file) -> *mut c::dentry {
    // SAFETY: The caller's promise.
    unsafe { (*file).__bindgen_anon_1.f_path.dentry }
}

/// The path that a file was opened by.
pub(super) unsafe fn file_path(file: *mut c::file) -> *const c::path {
    // SAFETY: The caller's promise.
    unsafe { (&raw const (*file).__bindgen_anon_1.f_path).cast() }
}

/// The bytes left in an iterator.
pub(super) unsafe fn iter_count(iter: *mut c::iov_iter) -> usize {
    // SAFETY: The caller's promise; every kind of iterator keeps its count here.
    unsafe { (*iter).__bindgen_anon_1.__bindgen_anon_1.count }
}

/// The value of a mount parameter of type `fs_value_is_string`.
pub(super) unsafe fn parameter_string(parameter: *mut c::fs_parameter) -> *const u8 {
    // SAFETY: The caller's promise.
    unsafe { (*parameter).__bindgen_anon_1.string }
}

/// The user and group of an `iattr`, on a mount with no mapping of ids.
pub(super) fn iattr_owner(attr: &mut c::iattr) -> (&mut u32, &mut u32) {
    // SAFETY: Every member of either union is one integer.
    unsafe { (&mut attr.__bindgen_anon_1.ia_uid.val, &mut attr.__bindgen_anon_2.ia_gid.val) }
}

/// The inode operation `create`. In 7.2 it is told of O_EXCL, which the VFS honours by itself.
pub(super) unsafe extern "C" fn create_slot(
    _: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: u16,
    #[cfg(linux_7_2)] _exclusive: bool,
) -> i32 {
    // SAFETY: The contract of this slot.
    unsafe { super::vfs::create_regular(dir, dentry, mode) }
}

/// What to put under a new name.
pub(super) enum Creation {
    Regular { mode: u16 },
    Directory { mode: u16 },
    Special { mode: u16, device: u32 },
    Symlink { target: *const u8 },
    Link { to: *mut c::dentry },
}

/// Makes `name` in `parent`, and returns a counted reference to its dentry.
pub(super) unsafe fn create(
    parent: *mut c::dentry,
    name: &[u8],
    creation: Creation,
) -> Result<*mut c::dentry> {
    let (idmap, no_delegation) = (no_idmap(), null_mut());
    // SAFETY: The caller's promise. `parent` is locked from `start_creating_noperm` until
    // `end_dirop`, or until `vfs_mkdir` fails, which unlocks it.
    unsafe {
        let dir = (*parent).d_inode;
        let mut child = check_pointer(c::start_creating_noperm(parent, &mut qstr(name)?))?;
        let code = match creation {
            Creation::Regular { mode } => c::vfs_create(idmap, child, mode, no_delegation),
            Creation::Directory { mode } => {
                child = check_pointer(c::vfs_mkdir(idmap, dir, child, mode, no_delegation))?;
                0
            }
            Creation::Special { mode, device } => {
                c::vfs_mknod(idmap, dir, child, mode, device, no_delegation)
            }
            Creation::Symlink { target } => {
                c::vfs_symlink(idmap, dir, child, target, no_delegation)
            }
            Creation::Link { to } => c::vfs_link(to, idmap, dir, child, no_delegation),
        };
        let _unlock = Defer(|| c::end_dirop(child));
        check(code).map(|()| c::dget(child))
    }
}

/// Removes `name`, of any kind, from `parent`.
pub(super) unsafe fn remove(parent: *mut c::dentry, name: &[u8]) -> Result {
    // SAFETY: The caller's promise. `parent` is locked, and `child` positive, until `end_dirop`.
    unsafe {
        let child = check_pointer(c::start_removing_noperm(parent, &mut qstr(name)?))?;
        // Freeing a large file takes long, so the last reference goes after the lock.
        let victim = (*child).d_inode;
        c::ihold(victim);
        let remove = if c::d_is_dir(child) { c::vfs_rmdir } else { c::vfs_unlink };
        let code = remove(no_idmap(), (*parent).d_inode, child, null_mut());
        c::end_dirop(child);
        c::iput(victim);
        check(code)
    }
}

/// Renames, with the flags of `renameat2`.
pub(super) unsafe fn rename(
    from: (*mut c::dentry, &[u8]),
    to: (*mut c::dentry, &[u8]),
    flags: u32,
) -> Result {
    let mut data = zeroed!(c::renamedata {
        mnt_idmap: no_idmap(),
        old_parent: from.0,
        new_parent: to.0,
        flags,
    });
    // SAFETY: The caller's promise. `start_renaming` locks and fills in what `vfs_rename` needs.
    unsafe {
        check(c::start_renaming(&mut data, 0, &mut qstr(from.1)?, &mut qstr(to.1)?))?;
        let code = c::vfs_rename(&mut data);
        c::end_renaming(&mut data);
        check(code)
    }
}
