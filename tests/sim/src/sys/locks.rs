// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks that check their order, and events. Each operation is a switch point.

use super::scheduler::{self, switch_point, Resource, ThreadId, Wait};
use crate::base::error::{Error, Result};
use crate::base::platform::{EventOps, Rank};
use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{MutexGuard, PoisonError, TryLockError};

thread_local! {
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn assert_may_block() {
    HELD.with_borrow(|held| assert!(!held.contains(&Rank::Leaf), "blocking under a leaf lock"));
}

/// This thread's claim to a place in the lock order.
struct Held(Rank);

impl Held {
    #[track_caller]
    fn new(next: Rank) -> Held {
        HELD.with_borrow_mut(|held| {
            assert!(held.iter().all(|&rank| rank < next), "{next:?} taken under {held:?}");
            held.push(next);
        });
        Held(next)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        HELD.with_borrow_mut(|held| held.retain(|&rank| rank != self.0));
        if self.0 != Rank::Leaf {
            scheduler::unlock_point();
        }
    }
}

fn address<T>(object: &T) -> usize {
    std::ptr::from_ref(object).addr()
}

/// A mutex outside the lock order, for the simulator and its tests. Unlike the library's, it may
/// be held across a switch point.
#[derive(Default)]
pub struct Lock<T> {
    data: std::sync::Mutex<T>,
    queue: Queue,
}

#[derive(Default)]
struct Queue {
    holder: AtomicUsize,
    has_waiters: AtomicBool,
}

/// The fields are dropped in this order: a waiter is woken only once the data is free.
pub struct Guard<'a, T> {
    data: MutexGuard<'a, T>,
    _release: Release<'a>,
    rank: Option<Held>,
}

struct Release<'a>(&'a Queue);

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Lock { data: std::sync::Mutex::new(value), queue: Queue::default() }
    }

    #[track_caller]
    pub fn lock(&self) -> Guard<'_, T> {
        switch_point();
        let data = loop {
            match self.data.try_lock() {
                Ok(data) => break data,
                Err(TryLockError::Poisoned(poisoned)) => break poisoned.into_inner(),
                Err(TryLockError::WouldBlock) => self.queue.has_waiters.store(true, Relaxed),
            }
            let holders = vec![self.queue.holder.load(Relaxed)];
            let wait = Wait { holders, ..Wait::on(Resource::Lock(address(&self.queue)), None) };
            if scheduler::block(wait).is_err() {
                // The holder is unwinding too.
                break self.data.lock().unwrap_or_else(PoisonError::into_inner);
            }
        };
        self.queue.holder.store(scheduler::thread_id(), Relaxed);
        Guard { data, rank: None, _release: Release(&self.queue) }
    }
}

impl Drop for Release<'_> {
    fn drop(&mut self) {
        if self.0.has_waiters.load(Relaxed) {
            self.0.has_waiters.store(false, Relaxed);
            scheduler::wake_all(Resource::Lock(address(self.0)));
        }
        switch_point();
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.data
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.data
    }
}

pub struct Mutex<T>(Lock<T>, Rank);

impl<T> Mutex<T> {
    pub fn new(value: T, rank: Rank) -> Result<Self> {
        Ok(Mutex(Lock::new(value), rank))
    }

    #[track_caller]
    pub fn lock(&self) -> Guard<'_, T> {
        let held = Held::new(self.1);
        let mut guard = self.0.lock();
        guard.rank = Some(held);
        guard
    }
}

/// A reader-writer lock with no data inside. A waiting writer keeps new readers out.
pub struct RwLock(std::sync::Mutex<Users>, Rank);

#[derive(Default)]
struct Users {
    holders: Vec<ThreadId>,
    /// Those that wait, and the one that holds it.
    writers: usize,
}

pub struct RwGuard<'a> {
    lock: &'a RwLock,
    writes: bool,
    thread: ThreadId,
    _rank: Held,
}

impl RwLock {
    pub fn new(rank: Rank) -> Result<Self> {
        Ok(RwLock(Default::default(), rank))
    }

    #[track_caller]
    pub fn read(&self) -> RwGuard<'_> {
        self.acquire(false)
    }

    #[track_caller]
    pub fn write(&self) -> RwGuard<'_> {
        self.acquire(true)
    }

    fn users(&self) -> MutexGuard<'_, Users> {
        self.0.lock().unwrap()
    }

    #[track_caller]
    fn acquire(&self, writes: bool) -> RwGuard<'_> {
        let (_rank, thread) = (Held::new(self.1), scheduler::thread_id());
        switch_point();
        self.users().writers += usize::from(writes);
        let is_free = |it: &Users| if writes { it.holders.is_empty() } else { it.writers == 0 };
        while !is_free(&self.users()) {
            let holders = self.users().holders.clone();
            let wait = Wait { holders, ..Wait::on(Resource::Lock(address(self)), None) };
            if scheduler::block(wait).is_err() {
                break;
            }
        }
        self.users().holders.push(thread);
        RwGuard { lock: self, writes, thread, _rank }
    }
}

impl Drop for RwGuard<'_> {
    fn drop(&mut self) {
        let mut users = self.lock.users();
        users.holders.retain(|&thread| thread != self.thread);
        users.writers -= usize::from(self.writes);
        drop(users);
        scheduler::wake_all(Resource::Lock(address(self.lock)));
        switch_point();
    }
}

pub struct Event(AtomicU64);

impl Event {
    fn raise(&self, wake: fn(Resource)) {
        switch_point();
        self.0.fetch_add(1, Relaxed);
        wake(Resource::Event(address(self)));
        switch_point();
    }
}

impl EventOps for Event {
    fn new() -> Result<Self> {
        Ok(Event(AtomicU64::new(0)))
    }

    fn count(&self) -> u64 {
        switch_point();
        self.0.load(Relaxed)
    }

    fn signal(&self) {
        self.raise(scheduler::wake_all);
    }

    fn signal_one(&self) {
        self.raise(scheduler::wake_one);
    }

    #[track_caller]
    fn wait(&self, seen: u64, milliseconds: u64) -> Result {
        assert_may_block();
        if self.count() != seen || milliseconds == 0 {
            return Ok(());
        }
        let deadline = scheduler::elapsed_ms().checked_add(milliseconds);
        // One that is centuries away is no deadline, and would overflow the fine clock.
        let deadline = deadline.filter(|&time| time < 1 << 43);
        scheduler::block(Wait::on(Resource::Event(address(self)), deadline))
            .map_err(|_| Error::EINTR)
    }
}
