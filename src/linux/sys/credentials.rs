// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rights with which Ficus acts on a store.

use crate::base::error::{Error, Result};
use crate::base::platform::Vec;
use crate::base::posix::{self, Owner, NOBODY};
use crate::linux::c;
use crate::linux::ffi::{allocated, Defer};

/// The id that stands for no user or group.
pub(super) const INVALID_ID: u32 = u32::MAX;

/// Who the calling process acts as.
pub fn credentials() -> Result<posix::Credentials> {
    // SAFETY: These only read the current task's credentials, which no other task changes.
    unsafe {
        let mut groups = Vec::new();
        (0..c::current_group_count())
            .try_for_each(|index| groups.push(c::current_group(index).val))?;
        let owner = Owner { uid: c::current_fsuid().val, gid: c::current_fsgid().val };
        Ok(posix::Credentials { owner, groups })
    }
}

/// Whether the current task has assumed [`Credentials`]. Their saved group is one that no process
/// can have.
pub(super) fn is_acting_for_ficus() -> bool {
    // SAFETY: It only reads the current task's credentials.
    unsafe { (*c::current_cred()).sgid.val == INVALID_ID }
}

/// A counted reference to credentials that never change.
pub(in crate::linux) struct Credentials(*const c::cred);

// SAFETY: Credentials are immutable, and their count is atomic.
unsafe impl Send for Credentials {}
// SAFETY: As above.
unsafe impl Sync for Credentials {}

impl Credentials {
    /// The kernel's rights, less that to exceed quotas and reserves; new files are `owner`'s.
    pub(super) fn new(owner: Owner) -> Result<Credentials> {
        if owner.uid == INVALID_ID || owner.gid == INVALID_ID {
            return Err(Error::EINVAL);
        }
        // SAFETY: `init_task` lives for ever, and the new credentials are not shared yet.
        unsafe {
            let cred = allocated(c::prepare_kernel_cred(&raw mut c::init_task))?;
            (*cred).fsuid.val = owner.uid;
            (*cred).fsgid.val = owner.gid;
            (*cred).sgid.val = INVALID_ID;
            c::cap_lower(&raw mut (*cred).cap_effective, c::CAP_SYS_RESOURCE);
            Ok(Credentials(cred))
        }
    }

    /// Those of a squashed root.
    pub(in crate::linux) fn nobody() -> Result<Credentials> {
        let nobody = Credentials::new(Owner { uid: NOBODY, gid: NOBODY })?;
        // SAFETY: They are not shared yet.
        unsafe { (*nobody.0.cast_mut()).cap_effective.val = 0 };
        Ok(nobody)
    }

    pub(super) fn as_ptr(&self) -> *const c::cred {
        self.0
    }

    /// Acts with these until the result is dropped.
    pub(in crate::linux) fn assume(&self) -> impl Drop + '_ {
        // SAFETY: The result borrows `self`.
        unsafe { assume(self.0) }
    }
}

/// Acts with `cred` until the result is dropped.
///
/// # Safety
///
/// `cred` outlives the result.
pub(super) unsafe fn assume(cred: *const c::cred) -> impl Drop {
    // SAFETY: The caller's promise.
    let own = unsafe { c::override_creds(cred) };
    // SAFETY: These were the task's, and it still holds its reference.
    Defer(move || unsafe { c::revert_creds(own) })
}

impl Drop for Credentials {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { c::put_cred(self.0) };
    }
}
