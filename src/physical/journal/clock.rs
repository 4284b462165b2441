// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A replica's Lamport clock, which also tells how much of its work is on stable storage.

use crate::base::error::Result;
use crate::model::ids::{Dot, WriterId};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

pub(crate) struct Clock {
    writer: WriterId,
    counter: AtomicU64,
    /// Whatever was written before this counter was drawn has been committed.
    stable: AtomicU64,
    /// An overwrite has had to wait for a commit since the last checkpoint.
    has_delayed_overwrite: AtomicBool,
}

impl Clock {
    pub(crate) fn new(first: Dot) -> Clock {
        Clock {
            writer: first.writer,
            counter: AtomicU64::new(first.counter),
            stable: AtomicU64::new(0),
            has_delayed_overwrite: AtomicBool::new(false),
        }
    }

    pub(crate) fn writer(&self) -> WriterId {
        self.writer
    }

    pub(crate) fn now(&self) -> Dot {
        Dot { counter: self.counter.load(SeqCst), writer: self.writer }
    }

    pub(crate) fn tick(&self) -> Dot {
        Dot { counter: self.counter.fetch_add(1, SeqCst) + 1, writer: self.writer }
    }

    /// Makes every later tick greater than `counter`.
    pub(crate) fn observe(&self, counter: u64) {
        if counter > self.counter.load(SeqCst) {
            self.counter.fetch_max(counter, SeqCst);
        }
    }

    /// Whether a commit has begun after `counter` was drawn, and has ended.
    pub(crate) fn is_stable(&self, counter: u64) -> bool {
        counter <= self.stable.load(SeqCst)
    }

    /// Runs `commit`, which makes all metadata that has been changed so far stable.
    pub(crate) fn commit(&self, commit: impl FnOnce() -> Result) -> Result {
        let now = self.counter.load(SeqCst);
        commit()?;
        self.stable.fetch_max(now, SeqCst);
        Ok(())
    }

    /// As [`Self::commit`], for an overwrite. It takes no lock, since that may be a page fault.
    pub(crate) fn commit_for_overwrite(&self, commit: impl FnOnce() -> Result) -> Result {
        self.has_delayed_overwrite.store(true, SeqCst);
        self.commit(commit)
    }

    pub(super) fn has_delayed_overwrite(&self) -> bool {
        self.has_delayed_overwrite.load(SeqCst)
    }

    pub(super) fn forget_delayed_overwrites(&self) {
        self.has_delayed_overwrite.store(false, SeqCst);
    }
}
