// SPDX-License-Identifier: GPL-2.0 OR MIT

//! POSIX ACLs, between the kernel's form and that of an xattr.

use super::c;
use super::ffi::{allocated, check_pointer, Defer};
use crate::base::error::Result;
use crate::base::platform::Vec;
use core::{mem, slice};

/// A counted reference to an ACL, or null for none.
pub(super) struct Acl(*mut c::posix_acl);

impl Acl {
    /// Takes over the reference that a C function returned, or its error.
    ///
    /// # Safety
    ///
    /// `acl` is a counted reference, null or an `ERR_PTR`.
    pub(super) unsafe fn from_raw(acl: *mut c::posix_acl) -> Result<Acl> {
        check_pointer(acl).map(Acl)
    }

    /// Parses an xattr's value.
    pub(super) fn decode(value: &[u8]) -> Result<Acl> {
        let (namespace, start) = (&raw mut c::init_user_ns, value.as_ptr().cast());
        // SAFETY: It reads only `value`, and returns a new reference.
        unsafe { Acl::from_raw(c::posix_acl_from_xattr(namespace, start, value.len())) }
    }

    /// The xattr value for `acl`.
    ///
    /// # Safety
    ///
    /// `acl` is valid, and not null.
    pub(super) unsafe fn encode(acl: *const c::posix_acl) -> Result<Vec<u8>> {
        let (mut value, mut size) = (Vec::new(), 0);
        // SAFETY: The caller's promise. The result is `size` bytes that are ours to free.
        unsafe {
            let namespace = &raw mut c::init_user_ns;
            let start = allocated(c::posix_acl_to_xattr(namespace, acl, &mut size, c::GFP_KERNEL))?;
            let _free = Defer(|| c::kfree(start));
            value.extend_from_slice(slice::from_raw_parts(start.cast(), size))?;
        }
        Ok(value)
    }

    pub(super) fn as_ptr(&self) -> *mut c::posix_acl {
        self.0
    }

    /// Gives the reference away.
    pub(super) fn into_raw(self) -> *mut c::posix_acl {
        mem::ManuallyDrop::new(self).0
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: The reference is ours, and null is allowed.
        unsafe { c::posix_acl_release(self.0) };
    }
}
