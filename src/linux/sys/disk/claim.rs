// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps any two stores on this machine from overlapping, whichever hosts they belong to.

use crate::base::error::{Error, Result};
use crate::linux::c;
use crate::linux::sys::{Path, Vec};
use core::pin::Pin;

kernel::sync::global_lock! {
    // SAFETY: `init` runs before any claim is made.
    unsafe(uninit) static CLAIMED: Mutex<Vec<Root>> = Vec::new();
}

/// The dentry of a claimed directory, which its [`Claim`] keeps alive.
#[derive(PartialEq)]
struct Root(*mut c::dentry);

// SAFETY: A dentry belongs to no thread.
unsafe impl Send for Root {}

/// # Safety
///
/// Called once, before any claim is made.
pub(in crate::linux::sys) unsafe fn init() {
    // SAFETY: The caller's promise.
    unsafe { CLAIMED.init() };
}

/// An exclusive claim on a directory tree.
pub(super) struct Claim(Path);

impl Claim {
    /// Fails with `EBUSY` if `root` is, holds or lies within a claimed directory.
    pub(super) fn new(root: Path) -> Result<Claim> {
        let new = root.dentry();
        let mut claimed = CLAIMED.lock();
        // SAFETY: `root` keeps one dentry alive, and the lock keeps the others' claims.
        let overlaps = |old: &Root| unsafe { c::is_subdir(new, old.0) || c::is_subdir(old.0, new) };
        if claimed.iter().any(overlaps) {
            return Err(Error::EBUSY);
        }
        claimed.push(Root(new))?;
        Ok(Claim(root))
    }

    pub(super) fn root(&self) -> &Path {
        &self.0
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claimed = CLAIMED.lock();
        claimed.retain(|root| *root != Root(self.0.dentry()));
        if claimed.is_empty() {
            // A static is not dropped when the module goes.
            *claimed = Vec::new();
        }
    }
}
