// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps Ficus's own xattrs from moving a file's change time.
//!
//! Programs take a new ctime for a change, and a mark is saved well after the write that it
//! records. ext4 always sets the time, so it is put back, and those who look in between are given
//! the old one.

use crate::base::error::Result;
use crate::base::platform::InodeOps;
use crate::base::platform::{Mutex, Rank, Vec};
use crate::base::posix::Time;
use crate::linux::c;
use crate::linux::ffi::Defer;
use crate::linux::sys::{from_timespec, Inode};
use core::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::SeqCst};

/// Saves of marks on different inodes seldom wait for each other.
const SLOTS: usize = 32;

/// The inodes of a disk whose change times are being held, in slots by inode number.
pub(super) struct HeldTimes(Vec<HeldTime>);

impl HeldTimes {
    pub(super) fn new() -> Result<HeldTimes> {
        let mut slots = Vec::with_capacity(SLOTS)?;
        for _ in 0..SLOTS {
            slots.push(HeldTime {
                lock: Mutex::new((), Rank::ChangeTime)?,
                sequence: AtomicU64::new(0),
                number: AtomicU32::new(0),
                seconds: AtomicI64::new(0),
                nanoseconds: AtomicU32::new(0),
            })?;
        }
        Ok(HeldTimes(slots))
    }

    pub(super) fn of(&self, inode: &Inode) -> &HeldTime {
        &self.0[inode.handle().number as usize % SLOTS]
    }
}

pub(super) struct HeldTime {
    lock: Mutex<()>,
    /// Odd while the fields below count.
    sequence: AtomicU64,
    number: AtomicU32,
    seconds: AtomicI64,
    nanoseconds: AtomicU32,
}

impl HeldTime {
    /// Runs `change` with the inode locked, and undoes what that does to its change time. The
    /// caller has write access to the mount.
    pub(super) fn across(&self, inode: &Inode, change: impl FnOnce() -> Result) -> Result {
        let (raw, _slot) = (inode.0.inode(), self.lock.lock());
        // SAFETY: The inode is alive, and stays locked until its time is back.
        unsafe {
            c::inode_lock(raw);
            let _unlock = Defer(move || c::inode_unlock(raw));
            let (changed, modified) = (c::inode_get_ctime(raw), c::inode_get_mtime(raw));
            let held = from_timespec(changed);
            self.number.store(inode.handle().number, SeqCst);
            self.seconds.store(held.seconds, SeqCst);
            self.nanoseconds.store(held.nanoseconds, SeqCst);
            self.sequence.fetch_add(1, SeqCst);
            let outcome = change();
            let moved = from_timespec(c::inode_get_ctime(raw)) != held;
            if moved {
                c::inode_set_ctime_to_ts(raw, changed);
                // Someone may have seen this time, so the next change must get another.
                AtomicU32::from_ptr(&raw mut (*raw).i_ctime_nsec)
                    .fetch_or(c::I_CTIME_QUERIED, SeqCst);
                // A store through a mapping takes no inode lock.
                if from_timespec(c::inode_get_mtime(raw)) != from_timespec(modified) {
                    c::inode_set_ctime_current(raw);
                }
            }
            self.sequence.fetch_add(1, SeqCst);
            if moved {
                c::mark_inode_dirty_sync(raw);
            }
            outcome
        }
    }

    /// The change time to show, of which `read` gives what ext4 has now.
    pub(super) fn shown(
        &self,
        inode: &Inode,
        mut read: impl FnMut() -> Result<Time>,
    ) -> Result<Time> {
        loop {
            let sequence = self.sequence.load(SeqCst);
            let mut time = read()?;
            if sequence % 2 == 1 && self.number.load(SeqCst) == inode.handle().number {
                (time.seconds, time.nanoseconds) =
                    (self.seconds.load(SeqCst), self.nanoseconds.load(SeqCst));
            }
            if self.sequence.load(SeqCst) == sequence {
                return Ok(time);
            }
        }
    }
}
