// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Extended attributes in a store. The VFS has separate calls for those that are ACLs.
//!
//! The caller supplies the rights, and write access to the mount where something changes.

use crate::base::error::{Error, Result, Unless};
use crate::base::posix::{XattrMode, ACCESS_ACL, DEFAULT_ACL, XATTR_MAX};
use crate::linux::acl::Acl;
use crate::linux::c;
use crate::linux::compat::no_idmap;
use crate::linux::ffi::{check, check_size, terminated};
use crate::linux::sys::{Inode, Vec};

/// A name with its NUL. A long one is on the heap, because these calls end the deepest stacks.
enum Name {
    Short([u8; 24]),
    Long(Vec<u8>),
}

impl Name {
    fn new(name: &[u8]) -> Result<Name> {
        if name.is_empty() || name.len() > 255 || name.contains(&0) {
            return Err(Error::ERANGE);
        }
        let mut short = [0; 24];
        match short[..23].get_mut(..name.len()) {
            Some(start) => start.copy_from_slice(name),
            None => return terminated(name).map(Name::Long),
        }
        Ok(Name::Short(short))
    }

    fn as_ptr(&self) -> *const u8 {
        match self {
            Name::Short(bytes) => bytes.as_ptr(),
            Name::Long(bytes) => bytes.as_ptr(),
        }
    }
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// Gets a value of unknown size from `read`, which fails with `ERANGE` if it has too little room.
fn fetch(read: impl Fn(&mut [u8]) -> isize) -> Result<Vec<u8>> {
    let (mut value, mut small) = (Vec::new(), [0; 128]);
    if let Some(size) = check_size(read(&mut small)).unless(Error::ERANGE)? {
        value.extend_from_slice(small.get(..size).ok_or(Error::EIO)?)?;
        return Ok(value);
    }
    for room in [4096, XATTR_MAX] {
        value.resize(room, 0)?;
        if let Some(size) = check_size(read(&mut value)).unless(Error::ERANGE)? {
            value.truncate(size);
            return Ok(value);
        }
    }
    Err(Error::E2BIG)
}

pub(super) fn get(inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
    let (acl, name) = (is_acl(name), Name::new(name)?);
    let (dentry, name) = (inode.0.dentry(), name.as_ptr());
    if acl {
        // SAFETY: The dentry is alive; the result is a new reference or an error.
        let acl = unsafe { Acl::from_raw(c::vfs_get_acl(no_idmap(), dentry, name)) };
        let acl = acl.unless(Error::EOPNOTSUPP)?.ok_or(Error::ENODATA)?;
        // SAFETY: An absent ACL was an error above.
        return unsafe { Acl::encode(acl.as_ptr()) };
    }
    // This gives the stored bytes, which no security module has translated for the caller.
    // SAFETY: The dentry is alive, and no more than `room` is written.
    fetch(|room| unsafe {
        c::__vfs_getxattr(dentry, inode.0.inode(), name, room.as_mut_ptr().cast(), room.len())
    })
}

pub(super) fn names(inode: &Inode) -> Result<Vec<u8>> {
    // SAFETY: The dentry is alive, and no more than `room` is written.
    fetch(|room| unsafe { c::vfs_listxattr(inode.0.dentry(), room.as_mut_ptr(), room.len()) })
}

pub(super) fn set(inode: &Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
    if value.len() > XATTR_MAX {
        return Err(Error::E2BIG);
    }
    let (acl, name) = (is_acl(name), Name::new(name)?);
    let (dentry, name) = (inode.0.dentry(), name.as_ptr());
    if acl {
        let acl = Acl::decode(value)?;
        // SAFETY: All are alive; the inode takes its own reference to the ACL.
        return check(unsafe { c::vfs_set_acl(no_idmap(), dentry, name, acl.as_ptr()) });
    }
    let flags = match mode {
        XattrMode::Any => 0,
        XattrMode::Create => c::XATTR_CREATE,
        XattrMode::Replace => c::XATTR_REPLACE,
    };
    let start = value.as_ptr().cast();
    // SAFETY: The dentry is alive, and `value` is only read.
    check(unsafe { c::vfs_setxattr(no_idmap(), dentry, name, start, value.len(), flags) })
}

/// Sets one that is no ACL.
///
/// # Safety
///
/// The inode is locked.
pub(super) unsafe fn set_locked(inode: &Inode, name: &[u8], value: &[u8]) -> Result {
    let (name, start) = (Name::new(name)?, value.as_ptr().cast());
    let (dentry, name) = (inode.0.dentry(), name.as_ptr());
    // SAFETY: The caller's promise. The dentry is alive, and `value` is only read.
    check(unsafe {
        c::__vfs_setxattr_locked(
            no_idmap(),
            dentry,
            name,
            start,
            value.len(),
            0,
            core::ptr::null_mut(),
        )
    })
}

pub(super) fn remove(inode: &Inode, name: &[u8]) -> Result {
    let (acl, name) = (is_acl(name), Name::new(name)?);
    let (dentry, name) = (inode.0.dentry(), name.as_ptr());
    if acl {
        // SAFETY: The dentry is alive.
        let removed = check(unsafe { c::vfs_remove_acl(no_idmap(), dentry, name) });
        return removed.unless(Error::EOPNOTSUPP).map(drop);
    }
    // SAFETY: The dentry is alive.
    check(unsafe { c::vfs_removexattr(no_idmap(), dentry, name) })
}
