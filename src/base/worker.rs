// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A background thread that can be told to end.

use super::error::Result;
use super::platform::{share, Arc, Event, EventOps, Mutex, Rank, Thread, ThreadOps};

/// Set once, when the thread should end.
pub struct Stop(Event);

impl Stop {
    pub fn is_set(&self) -> bool {
        self.0.count() != 0
    }

    /// Sleeps, but wakes early if the flag is set.
    pub fn sleep(&self, milliseconds: u64) {
        let _ = self.0.wait(0, milliseconds);
    }
}

/// A background thread. Its owner calls [`Worker::stop`] before dropping it.
pub struct Worker {
    stop: Arc<Stop>,
    thread: Mutex<Option<Thread>>,
}

impl Worker {
    pub fn spawn(name: &'static str, body: impl FnOnce(&Stop) + Send + 'static) -> Result<Worker> {
        let worker =
            Worker { stop: share(Stop(Event::new()?))?, thread: Mutex::new(None, Rank::Leaf)? };
        let stop = worker.stop.clone();
        let thread = Thread::spawn(name, move || body(&stop))?;
        *worker.thread.lock() = Some(thread);
        Ok(worker)
    }

    /// Waits for the thread's end, after waking it from a wait on `event`.
    pub fn stop(&self, event: &Event) {
        self.stop.0.signal();
        event.signal();
        let thread = self.thread.lock().take();
        drop(thread);
    }
}
