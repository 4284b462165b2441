// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mount through which a store is reached.

use crate::base::error::Result;
use crate::linux::c;
use crate::linux::ffi::{check, check_pointer, Defer};
use crate::linux::sys::Path;

/// A mount that is in no namespace: nothing can be mounted on it, and nobody can unmount it.
pub(super) struct PrivateMount(pub(super) *mut c::vfsmount);

// SAFETY: A mount belongs to no thread.
unsafe impl Send for PrivateMount {}
// SAFETY: The pointer never changes.
unsafe impl Sync for PrivateMount {}

impl PrivateMount {
    pub(super) fn new(path: &Path) -> Result<PrivateMount> {
        // SAFETY: `path` is alive, and nobody else has the clone yet.
        unsafe {
            let mount = check_pointer(c::clone_private_mount(path.as_ptr()))?;
            // The options of the mount above decide when access times change.
            (*mount).mnt_flags &= !(c::MNT_NOATIME | c::MNT_NODIRATIME | c::MNT_RELATIME);
            Ok(PrivateMount(mount))
        }
    }

    /// Holds off a freeze or a change to read-only until the result is dropped.
    pub(super) fn write_access(&self) -> Result<impl Drop + '_> {
        // SAFETY: The mount is alive.
        check(unsafe { c::mnt_want_write(self.0) })?;
        // SAFETY: Access was taken above.
        Ok(Defer(|| unsafe { c::mnt_drop_write(self.0) }))
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. The mount lasts until every `Path` on it has gone too.
        unsafe { c::kern_unmount(self.0) };
    }
}
