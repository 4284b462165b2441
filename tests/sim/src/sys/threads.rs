// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks that check their order, events, threads and sockets.

use crate::base::error::{Error, Result};
use crate::base::platform::{EventOps, Rank, SocketOps, ThreadOps};
use std::cell::RefCell;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::ops::{Deref, DerefMut};
use std::os::unix::net::UnixStream;
use std::sync::{Condvar, MutexGuard, PoisonError};
use std::time::Duration;

thread_local! {
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
    static DESCRIPTORS: RefCell<Vec<Option<UnixStream>>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn assert_may_block() {
    HELD.with_borrow(|held| assert!(!held.contains(&Rank::Leaf), "blocking under a leaf lock"));
}

fn check_order(next: Rank) {
    HELD.with_borrow_mut(|held| {
        assert!(held.iter().all(|&rank| rank < next), "{next:?} taken under {held:?}");
        held.push(next);
    });
}

pub struct Mutex<T>(std::sync::Mutex<T>, Rank);

pub struct Guard<'a, T>(MutexGuard<'a, T>, Rank);

impl<T> Mutex<T> {
    pub fn new(value: T, rank: Rank) -> Result<Self> {
        Ok(Mutex(std::sync::Mutex::new(value), rank))
    }

    pub fn lock(&self) -> Guard<'_, T> {
        check_order(self.1);
        Guard(self.0.lock().unwrap_or_else(PoisonError::into_inner), self.1)
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        HELD.with_borrow_mut(|held| held.retain(|&rank| rank != self.1));
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A reader-writer lock with no data inside. A waiting writer keeps new readers out.
pub struct RwLock(std::sync::Mutex<Users>, Condvar, Rank);

#[derive(Default)]
struct Users {
    holders: usize,
    /// Those that wait, and the one that holds it.
    writers: usize,
}

pub struct RwGuard<'a> {
    lock: &'a RwLock,
    writes: bool,
}

impl RwLock {
    pub fn new(rank: Rank) -> Result<Self> {
        Ok(RwLock(Default::default(), Condvar::new(), rank))
    }

    pub fn read(&self) -> RwGuard<'_> {
        check_order(self.2);
        self.1.wait_while(self.0.lock().unwrap(), |it| it.writers > 0).unwrap().holders += 1;
        RwGuard { lock: self, writes: false }
    }

    pub fn write(&self) -> RwGuard<'_> {
        check_order(self.2);
        let mut users = self.0.lock().unwrap();
        users.writers += 1;
        self.1.wait_while(users, |it| it.holders > 0).unwrap().holders += 1;
        RwGuard { lock: self, writes: true }
    }
}

impl Drop for RwGuard<'_> {
    fn drop(&mut self) {
        HELD.with_borrow_mut(|held| held.retain(|&rank| rank != self.lock.2));
        let mut users = self.lock.0.lock().unwrap();
        users.holders -= 1;
        users.writers -= usize::from(self.writes);
        self.lock.1.notify_all();
    }
}

pub struct Event(std::sync::Mutex<u64>, Condvar);

impl EventOps for Event {
    fn new() -> Result<Self> {
        Ok(Event(std::sync::Mutex::new(0), Condvar::new()))
    }

    fn count(&self) -> u64 {
        *self.0.lock().unwrap()
    }

    fn signal(&self) {
        *self.0.lock().unwrap() += 1;
        self.1.notify_all();
    }

    fn wait(&self, seen: u64, milliseconds: u64) -> Result {
        assert_may_block();
        let limit = Duration::from_millis(milliseconds.min(u32::MAX.into()));
        drop(self.1.wait_timeout_while(self.0.lock().unwrap(), limit, |count| *count == seen));
        Ok(())
    }
}

pub struct Thread(Option<std::thread::JoinHandle<()>>);

impl ThreadOps for Thread {
    fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self> {
        let thread = std::thread::Builder::new().name(name.into()).spawn(body);
        Ok(Thread(Some(thread.map_err(|_| Error::EAGAIN)?)))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        assert_may_block();
        let ended = self.0.take().is_some_and(|thread| thread.join().is_ok());
        assert!(ended || std::thread::panicking(), "a background thread panicked");
    }
}

/// Stacks are large here, and a seed must always do the same.
pub fn on_fresh_stack(body: impl FnOnce() -> Result + Send) -> Result {
    body()
}

pub struct Socket(UnixStream);

impl Socket {
    /// A number under which this thread can hand `stream` to a host.
    pub fn descriptor(stream: UnixStream) -> usize {
        DESCRIPTORS.with_borrow_mut(|table| {
            table.push(Some(stream));
            table.len() - 1
        })
    }
}

impl SocketOps for Socket {
    fn from_descriptor(descriptor: u32) -> Result<Self> {
        let stream =
            DESCRIPTORS.with_borrow_mut(|table| table.get_mut(descriptor as usize)?.take());
        stream.map(Socket).ok_or(Error::EBADF)
    }

    fn send(&self, parts: &[&[u8]], _: bool) -> Result {
        assert_may_block();
        parts.iter().try_for_each(|part| (&self.0).write_all(part)).map_err(|_| Error::ENOTCONN)
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        (&self.0).read_exact(buffer).map_err(|_| Error::ENOTCONN)
    }

    fn shut_down(&self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
