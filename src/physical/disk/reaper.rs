// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Frees the small files of a burst of removals on another thread.
//!
//! ext4 frees a file when its last reference goes, and that is half the cost of removing one. So a
//! reference is kept here for a moment. A crash meanwhile leaves the file on ext4's orphan list.

use crate::base::error::Result;
use crate::base::platform::{Event, EventOps, Inode, Mutex, Rank, Vec};
use crate::base::worker::Stop;
use core::mem::take;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A larger file's space is given back by its remover.
pub(crate) const MAX_SIZE: u64 = 64 << 10;
/// With so many waiting, removers free their own.
const MAX_WAITING: usize = 1024;
/// How long files gather, so that the thread is not woken for each.
const GATHER_MS: u64 = 8;

pub(crate) struct Reaper {
    /// `None` while there is no thread.
    waiting: Mutex<Option<Vec<Inode>>>,
    /// How many files are waiting or being freed.
    kept: AtomicUsize,
    /// Held while files are freed, so that others can wait for that.
    reaping: Mutex<()>,
    pub(crate) work: Event,
}

impl Reaper {
    pub(crate) fn new() -> Result<Reaper> {
        Ok(Reaper {
            waiting: Mutex::new(None, Rank::Leaf)?,
            kept: AtomicUsize::new(0),
            reaping: Mutex::new((), Rank::Reaping)?,
            work: Event::new()?,
        })
    }

    /// Keeps a file that has lost its last name, if it can. The caller's own reference outlasts
    /// this, so nothing is freed under the lock.
    pub(crate) fn keep(&self, inode: &Inode) {
        let mut waiting = self.waiting.lock();
        let Some(waiting) = waiting.as_mut().filter(|it| it.len() < MAX_WAITING) else { return };
        self.kept.fetch_add(waiting.push(inode.clone()).is_ok().into(), SeqCst);
        if waiting.len() == 1 {
            self.work.signal();
        }
    }

    /// Waits until all queued files are freed, and returns whether there were any.
    #[inline]
    pub(crate) fn reap(&self) -> bool {
        let any = self.kept.load(SeqCst) > 0;
        if any {
            self.let_go(false);
        }
        any
    }

    #[inline(never)]
    fn let_go(&self, for_good: bool) {
        let _reaping = self.reaping.lock();
        let mut waiting = self.waiting.lock();
        let files = if for_good { waiting.take() } else { waiting.as_mut().map(take) };
        drop(waiting);
        let count = files.as_ref().map_or(0, |files| files.len());
        drop(files);
        self.kept.fetch_sub(count, SeqCst);
    }

    pub(crate) fn run(&self, stop: &Stop) {
        *self.waiting.lock() = Some(Vec::new());
        let mut seen = 0;
        while !stop.is_set() {
            let _ = self.work.wait(seen, u64::MAX);
            stop.sleep(GATHER_MS);
            seen = self.work.count();
            self.reap();
        }
        self.let_go(true);
    }
}
