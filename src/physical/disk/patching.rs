// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which file is being patched in place, so that others keep away from it.

use crate::base::error::Result;
use crate::base::platform::{Event, EventOps, Handle, Inode, InodeOps};
use core::sync::atomic::{fence, AtomicBool, AtomicU64, Ordering::SeqCst};

/// The one file of a store that is being patched.
pub(crate) struct Patching {
    /// Its handle, or zero.
    inode: AtomicU64,
    /// The patch has failed part-way, and the next caller is to retry it.
    stuck: AtomicBool,
    ended: Event,
}

fn pack(handle: Handle) -> u64 {
    (u64::from(handle.generation) << 32) | u64::from(handle.number)
}

impl Patching {
    pub(crate) fn new() -> Result<Patching> {
        Ok(Patching {
            inode: AtomicU64::new(0),
            stuck: AtomicBool::new(false),
            ended: Event::new()?,
        })
    }

    #[inline]
    pub(crate) fn covers(&self, inode: &Inode) -> bool {
        let patched = self.inode.load(SeqCst);
        patched != 0 && patched == pack(inode.handle())
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.stuck.load(SeqCst)
    }

    pub(crate) fn handle(&self) -> Handle {
        let packed = self.inode.load(SeqCst);
        Handle { number: packed as u32, generation: (packed >> 32) as u32 }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.inode.load(SeqCst) == 0
    }

    pub(crate) fn begin(&self, handle: Handle) {
        self.inode.store(pack(handle), SeqCst);
        fence(SeqCst);
    }

    /// Leaves the work for whoever comes next.
    pub(crate) fn give_up(&self) {
        self.stuck.store(true, SeqCst);
        self.ended.signal();
    }

    /// Returns whether the caller has taken over work that was given up.
    pub(crate) fn take_over(&self) -> bool {
        self.stuck.swap(false, SeqCst)
    }

    /// Signalled when a patch ends or is given up.
    pub(crate) fn ended(&self) -> &Event {
        &self.ended
    }

    pub(crate) fn end(&self) {
        self.inode.store(0, SeqCst);
        self.ended.signal();
    }
}
