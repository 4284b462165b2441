// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks and events.

use super::{boxed, freezer};
use crate::base::error::{Error, Result};
use crate::base::platform::{EventOps, Rank};
use crate::linux::c;
use crate::linux::ffi::{zeroed, Defer};
use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::sync::atomic::{AtomicU64, Ordering};
use kernel::alloc::{flags::GFP_KERNEL, KBox};
use kernel::init::InPlaceInit;
use kernel::str::CStrExt;
use kernel::sync::{self, static_lock_class, LockClassKey};
use kernel::types::Opaque;

/// A sleeping lock. The value is kept apart from the kernel's lock, so it need not be pinned.
pub struct Mutex<T> {
    lock: Pin<KBox<sync::Mutex<()>>>,
    value: UnsafeCell<T>,
}

// SAFETY: The value is reached only through a `Guard`, by one thread at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    /// A lock that lockdep counts with all others of its rank.
    pub fn new(value: T, rank: Rank) -> Result<Self> {
        Ok(Mutex { lock: new_lock(rank)?, value: UnsafeCell::new(value) })
    }

    /// Waits for the lock.
    pub fn lock(&self) -> Guard<'_, T> {
        Guard { _held: self.lock.lock(), value: &self.value, _access: PhantomData }
    }
}

fn class_of(rank: Rank) -> (&'static CStr, Pin<&'static LockClassKey>) {
    match rank {
        Rank::Administration => (c"ficus_administration", static_lock_class!()),
        Rank::Housekeeper => (c"ficus_housekeeper", static_lock_class!()),
        Rank::Graft => (c"ficus_graft", static_lock_class!()),
        Rank::AcceptorState => (c"ficus_acceptor", static_lock_class!()),
        Rank::Watchers => (c"ficus_watchers", static_lock_class!()),
        Rank::Publication => (c"ficus_publication", static_lock_class!()),
        Rank::Namespace => (c"ficus_namespace", static_lock_class!()),
        Rank::Directory => (c"ficus_directory", static_lock_class!()),
        Rank::Marking => (c"ficus_marking", static_lock_class!()),
        Rank::History => (c"ficus_history", static_lock_class!()),
        Rank::PendingDeletions => (c"ficus_pending_deletions", static_lock_class!()),
        Rank::CatalogWriting => (c"ficus_catalog_writing", static_lock_class!()),
        Rank::Catalog => (c"ficus_catalog", static_lock_class!()),
        Rank::Journal => (c"ficus_journal", static_lock_class!()),
        Rank::ChangeTime => (c"ficus_change_time", static_lock_class!()),
        Rank::Reaping => (c"ficus_reaping", static_lock_class!()),
        Rank::Numbers => (c"ficus_numbers", static_lock_class!()),
        Rank::Leaf => (c"ficus_leaf", static_lock_class!()),
    }
}

fn new_lock(rank: Rank) -> Result<Pin<KBox<sync::Mutex<()>>>> {
    let (name, class) = class_of(rank);
    KBox::pin_init(sync::Mutex::new((), name, class), GFP_KERNEL).map_err(|_| Error::ENOMEM)
}

/// A held [`Mutex`].
pub struct Guard<'a, T> {
    _held: sync::MutexGuard<'a, ()>,
    value: &'a UnsafeCell<T>,
    _access: PhantomData<&'a mut T>,
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The lock is held.
        unsafe { &*self.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The lock is held, and this guard is borrowed exclusively.
        unsafe { &mut *self.value.get() }
    }
}

/// A sleeping reader-writer lock.
pub struct RwLock {
    /// Initialised, and never moved out of its box.
    semaphore: KBox<Opaque<c::rw_semaphore>>,
}

// SAFETY: A semaphore that is not held belongs to no thread.
unsafe impl Send for RwLock {}
// SAFETY: A semaphore is made to be used by several threads.
unsafe impl Sync for RwLock {}

impl RwLock {
    /// A lock that lockdep counts with all others of its rank.
    pub fn new(rank: Rank) -> Result<Self> {
        let (semaphore, (name, class)) = (boxed(Opaque::uninit())?, class_of(rank));
        // SAFETY: The memory is ours and at its final address, and the name and class are static.
        unsafe { c::__init_rwsem(semaphore.get(), name.as_char_ptr(), class.as_ptr().cast()) };
        Ok(RwLock { semaphore })
    }

    /// Waits until no writer has the lock.
    pub fn read(&self) -> RwGuard<'_> {
        // SAFETY: The semaphore is initialised.
        unsafe { c::down_read(self.semaphore.get()) };
        RwGuard { semaphore: &self.semaphore, is_writer: false }
    }

    /// Waits until nobody has the lock.
    pub fn write(&self) -> RwGuard<'_> {
        // SAFETY: The semaphore is initialised.
        unsafe { c::down_write(self.semaphore.get()) };
        RwGuard { semaphore: &self.semaphore, is_writer: true }
    }
}

/// A held [`RwLock`]. It cannot leave its thread, since `Opaque` is not `Sync`.
pub struct RwGuard<'a> {
    semaphore: &'a Opaque<c::rw_semaphore>,
    is_writer: bool,
}

impl Drop for RwGuard<'_> {
    fn drop(&mut self) {
        // SAFETY: This thread holds the semaphore, in this way.
        unsafe {
            match self.is_writer {
                true => c::up_write(self.semaphore.get()),
                false => c::up_read(self.semaphore.get()),
            }
        }
    }
}

/// A counter with a wait queue.
pub struct Event {
    count: AtomicU64,
    /// Initialised, and never moved out of its box.
    queue: KBox<Opaque<c::wait_queue_head>>,
}

// SAFETY: A wait queue has its own lock, and belongs to no thread.
unsafe impl Send for Event {}
// SAFETY: As above.
unsafe impl Sync for Event {}

impl EventOps for Event {
    fn new() -> Result<Self> {
        let queue = boxed(Opaque::uninit())?;
        // SAFETY: The memory is ours, and is at its final address.
        unsafe { c::init_waitqueue_head(queue.get()) };
        Ok(Event { count: AtomicU64::new(0), queue })
    }

    fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    fn signal(&self) {
        self.count.fetch_add(1, Ordering::SeqCst);
        // SAFETY: The queue is initialised.
        unsafe { c::wake_up_all(self.queue.get()) };
    }

    fn signal_one(&self) {
        self.count.fetch_add(1, Ordering::SeqCst);
        // SAFETY: The queue is initialised.
        unsafe { c::wake_up(self.queue.get()) };
    }

    fn wait(&self, seen: u64, milliseconds: u64) -> Result {
        // SAFETY: It only computes. From 2^31 up it gives a time that is as good as forever.
        let jiffies = unsafe { c::msecs_to_jiffies(milliseconds.try_into().unwrap_or(u32::MAX)) };
        let mut left = isize::try_from(jiffies).unwrap_or(isize::MAX);
        loop {
            if freezer::is_freezing() {
                freezer::try_to_freeze()?;
            }
            if self.sleep(seen, &mut left)? {
                return Ok(());
            }
        }
    }
}

impl Event {
    /// Sleeps once, and takes that off the jiffies `left`. Returns whether the wait is over.
    #[inline(always)]
    fn sleep(&self, seen: u64, left: &mut isize) -> Result<bool> {
        let mut entry = zeroed!(c::wait_queue_entry {});
        let (queue, entry) = (self.queue.get(), &raw mut entry);
        // SAFETY: The queue is initialised, and `entry` leaves it before going out of scope.
        unsafe {
            // The freezer wakes only those who sleep interruptibly. A signal that is pending rules
            // that out, so the task then looks for itself. Neither state counts as load or as hung.
            let (state, longest) = match c::signal_is_pending() {
                false => (c::TASK_INTERRUPTIBLE, *left),
                true => (
                    c::TASK_KILLABLE | c::TASK_NOLOAD,
                    c::msecs_to_jiffies(freezer::look_ms()) as isize,
                ),
            };
            c::init_wait_entry(entry, c::WQ_FLAG_EXCLUSIVE);
            let _leave = Defer(|| c::finish_wait(queue, entry));
            let signalled = c::prepare_to_wait_event(queue, entry, state) != 0;
            if self.count() != seen {
                return Ok(true);
            } else if c::being_killed() {
                return Err(Error::EINTR);
            } else if *left == 0 {
                return Ok(true);
            } else if !signalled {
                let span = longest.min(*left);
                *left -= span - c::schedule_timeout(span);
            }
            // A waiter that `signal_one` has woken must return before it freezes, or the signal is
            // lost.
            Ok(self.count() != seen)
        }
    }
}
