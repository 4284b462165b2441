// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Extended attributes, and the ACLs that a layer keeps among them.

use super::inode::Inode;
use super::{pages, privileges};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::Vec;
use crate::base::posix::{AttributeChange, XattrMode, ACCESS_ACL, DEFAULT_ACL};
use crate::linux::acl::Acl;
use crate::linux::c;
use crate::linux::ffi::{self, check, error_pointer, pointer, size, status, zeroed, Table};
use crate::model::policy::POLICY_XATTR;
use core::ffi::{c_void, CStr};
use core::{ptr, slice};

const TRUSTED_PREFIX: &CStr = c"trusted.";
const SECURITY_PREFIX: &CStr = c"security.";

static USER: Table<c::xattr_handler> = handler(c"user.");
static TRUSTED: Table<c::xattr_handler> = handler(TRUSTED_PREFIX);
static SECURITY: Table<c::xattr_handler> = handler(SECURITY_PREFIX);

pub(super) static HANDLERS: Table<[*const c::xattr_handler; 4]> =
    Table([&USER.0, &TRUSTED.0, &SECURITY.0, ptr::null()]);

const fn handler(prefix: &'static CStr) -> Table<c::xattr_handler> {
    Table(zeroed!(c::xattr_handler {
        prefix: prefix.to_bytes().as_ptr(),
        get: Some(get),
        set: Some(set),
    }))
}

/// Answers as `getxattr` does: with no room at all, the caller wants only the size.
///
/// # Safety
///
/// `buffer` has `room` writable bytes.
unsafe fn reply(value: &[u8], buffer: *mut u8, room: usize) -> Result<isize> {
    if room != 0 {
        if value.len() > room {
            return Err(Error::ERANGE);
        }
        // SAFETY: The caller has `room` bytes at `buffer`.
        unsafe { ptr::copy_nonoverlapping(value.as_ptr(), buffer, value.len()) };
    }
    Ok(value.len() as isize)
}

unsafe extern "C" fn get(
    handler: *const c::xattr_handler,
    _: *mut c::dentry,
    inode: *mut c::inode,
    suffix: *const u8,
    buffer: *mut c_void,
    room: usize,
) -> i32 {
    // SAFETY: The contract of this slot; the suffix is the tail of the whole name.
    size(|| unsafe {
        let (inode, name) =
            (Inode::from_raw(inode), ffi::bytes(c::xattr_full_name(handler, suffix)));
        // The VFS itself reads the others, under its locks.
        if !name.starts_with(SECURITY_PREFIX.to_bytes()) {
            inode.confirm()?;
        }
        let value = inode.layer().xattr(&inode.node(), name)?;
        privileges::check_xattr(inode, name)?;
        reply(&value, buffer.cast(), room)
    }) as i32
}

unsafe extern "C" fn set(
    handler: *const c::xattr_handler,
    idmap: *mut c::mnt_idmap,
    _: *mut c::dentry,
    inode: *mut c::inode,
    suffix: *const u8,
    value: *const c_void,
    length: usize,
    flags: i32,
) -> i32 {
    // SAFETY: The contract of this slot; the suffix is the tail of the whole name.
    let (inode, name, value) = unsafe {
        let value = (!value.is_null()).then(|| slice::from_raw_parts(value.cast(), length));
        (Inode::from_raw(inode), ffi::bytes(c::xattr_full_name(handler, suffix)), value)
    };
    let (layer, node) = (inode.layer(), &*inode.node());
    status(|| {
        // SAFETY: The inode is alive.
        if name == POLICY_XATTR && !unsafe { c::inode_owner_or_capable(idmap, inode.as_ptr()) } {
            return Err(Error::EPERM);
        }
        // A write that arrived later would take capabilities away again.
        pages::send(inode)?;
        let Some(value) = value else {
            return layer.remove_xattr(node, name).and_then(|()| inode.commit_if_sync());
        };
        let mode = match flags {
            0 => XattrMode::Any,
            c::XATTR_CREATE => XattrMode::Create,
            c::XATTR_REPLACE => XattrMode::Replace,
            // Both at once: one or the other must fail.
            _ => return layer.xattr(node, name).and(Err(Error::EEXIST)),
        };
        layer.set_xattr(node, name, value, mode).and_then(|()| inode.commit_if_sync())
    })
}

pub(super) unsafe extern "C" fn list(
    dentry: *mut c::dentry,
    buffer: *mut u8,
    room: usize,
) -> isize {
    // SAFETY: The VFS holds the dentry.
    let inode = unsafe { Inode::of(dentry) };
    // SAFETY: It only looks at the current task.
    let trusted = || unsafe { c::ns_capable_noaudit(&raw mut c::init_user_ns, c::CAP_SYS_ADMIN) };
    size(|| {
        inode.confirm()?;
        let (names, mut shown) = (inode.layer().xattr_names(&inode.node())?, Vec::new());
        for name in names.split_inclusive(|&byte| byte == 0).filter(|name| name.ends_with(&[0])) {
            if !name.starts_with(TRUSTED_PREFIX.to_bytes()) || trusted() {
                shown.extend_from_slice(name)?;
            }
        }
        // SAFETY: The VFS has `room` bytes at `buffer`.
        unsafe { reply(&shown, buffer, room) }
    })
}

fn acl_name(which: i32) -> &'static [u8] {
    if which == c::ACL_TYPE_DEFAULT {
        DEFAULT_ACL
    } else {
        ACCESS_ACL
    }
}

/// The VFS caches the answer until the inode's attributes are next refreshed.
pub(super) unsafe extern "C" fn get_acl(
    inode: *mut c::inode,
    which: i32,
    rcu: bool,
) -> *mut c::posix_acl {
    if rcu {
        return error_pointer(-c::ECHILD);
    }
    // SAFETY: Outside RCU mode the VFS holds the inode.
    let inode = unsafe { Inode::from_raw(inode) };
    pointer(|| match inode.layer().xattr(&inode.node(), acl_name(which)) {
        Ok(value) => {
            let acl = Acl::decode(&value)?;
            if !acl.as_ptr().is_null() {
                // It may be a peer's, and the VFS's checks rely on the order of its entries.
                // SAFETY: The ACL is alive.
                check(unsafe { c::posix_acl_valid(&raw mut c::init_user_ns, acl.as_ptr()) })?;
            }
            Ok(acl.into_raw())
        }
        Err(Error::ENODATA | Error::EOPNOTSUPP) => Ok(ptr::null_mut()),
        Err(error) => Err(error),
    })
}

pub(super) unsafe extern "C" fn set_acl(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    acl: *mut c::posix_acl,
    which: i32,
) -> i32 {
    // SAFETY: The VFS holds the dentry, and has locked its inode.
    let inode = unsafe { Inode::of(dentry) };
    let (layer, name) = (inode.layer(), acl_name(which));
    let code = status(|| {
        // The VFS went by the cached owner, whom a peer may have changed since the file was opened.
        inode.ensure_current()?;
        let node = &*inode.node();
        // SAFETY: The inode is alive.
        if !unsafe { c::inode_owner_or_capable(idmap, inode.as_ptr()) } {
            return Err(Error::EPERM);
        }
        if acl.is_null() {
            return layer.remove_xattr(node, name).unless(Error::ENODATA).map(drop);
        }
        let old = inode.mode();
        if which == c::ACL_TYPE_ACCESS && old & c::S_ISGID != 0 {
            // The layer acts with root's rights, so whether setgid survives is decided here.
            let (mut new, mut reduced) = (old, acl);
            // SAFETY: The inode and the ACL are alive; only the two locals are written.
            check(unsafe {
                c::posix_acl_update_mode(idmap, inode.as_ptr(), &mut new, &mut reduced)
            })?;
            if new & c::S_ISGID == 0 {
                let permissions = Some(old & c::S_IALLUGO & !c::S_ISGID);
                layer
                    .set_attributes(node, &AttributeChange { permissions, ..Default::default() })?;
            }
        }
        // SAFETY: The VFS holds the ACL.
        layer.set_xattr(node, name, &unsafe { Acl::encode(acl) }?, XattrMode::Any)
    });
    inode.changed();
    status(|| check(code).and_then(|()| inode.commit_if_sync()))
}
