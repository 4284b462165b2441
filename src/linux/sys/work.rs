// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Work that runs later on the kernel's shared queue. Unlike the `kernel` crate's, it can be waited
//! for, which must happen before the module can go.

use super::{boxed, share, Arc, Box};
use crate::base::error::Result;
use crate::linux::c;
use kernel::types::Opaque;

/// Dropping it cancels the work, or waits for its end.
pub(in crate::linux) struct OwnedWork(Box<Work>);

/// A piece of work, which never runs twice at once.
#[repr(C)]
pub(in crate::linux) struct Work {
    raw: Opaque<c::delayed_work>,
    body: Arc<dyn Fn(&Work) + Send + Sync>,
}

// SAFETY: The queue does its own locking, and the body is `Send` and `Sync`.
unsafe impl Send for Work {}
// SAFETY: As above.
unsafe impl Sync for Work {}

unsafe extern "C" fn run(raw: *mut c::work_struct) {
    // SAFETY: It is the first field of a `Work`, whose owner waits for this call.
    let work = unsafe { &*raw.cast::<Work>() };
    (work.body)(work);
}

impl Work {
    /// Has it run after so many milliseconds, unless it is waiting to run already.
    pub(in crate::linux) fn queue(&self, delay_ms: u32) {
        // SAFETY: It is initialised, and stays where it is.
        unsafe { c::queue_work_after(self.raw.get(), delay_ms) };
    }

    /// Cancels it or waits for its end. It never runs again.
    pub(in crate::linux) fn disable(&self) {
        // SAFETY: It is initialised.
        unsafe { c::disable_delayed_work_sync(self.raw.get()) };
    }
}

impl OwnedWork {
    pub(in crate::linux) fn new(body: impl Fn(&Work) + Send + Sync + 'static) -> Result<OwnedWork> {
        let work = boxed(Work { raw: Opaque::uninit(), body: share(body)? })?;
        // SAFETY: The memory is ours, and is at its final address.
        unsafe { c::init_delayed_work(work.raw.get(), Some(run)) };
        Ok(OwnedWork(work))
    }
}

impl core::ops::Deref for OwnedWork {
    type Target = Work;

    fn deref(&self) -> &Work {
        &self.0
    }
}

impl Drop for OwnedWork {
    fn drop(&mut self) {
        self.disable();
    }
}
