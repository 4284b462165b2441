// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mounts that show a replica.

use super::notices::Notices;
use crate::api::layer::{Key, Watcher};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Mutex, Rank, Vec};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

pub struct Mounts {
    /// `None` once no more are allowed.
    watchers: Mutex<Option<Vec<Arc<dyn Watcher>>>>,
    /// For those who hold a later lock.
    count: AtomicUsize,
}

impl Mounts {
    pub(super) fn new() -> Result<Mounts> {
        Ok(Mounts {
            watchers: Mutex::new(Some(Vec::new()), Rank::Watchers)?,
            count: AtomicUsize::new(0),
        })
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub(super) fn add(&self, watcher: Arc<dyn Watcher>) -> Result {
        let mut watchers = self.watchers.lock();
        watchers.as_mut().ok_or(Error::ENODEV)?.push(watcher)?;
        self.count.fetch_add(1, SeqCst);
        Ok(())
    }

    pub(super) fn remove(&self, watcher: &dyn Watcher) {
        if let Some(watchers) = &mut *self.watchers.lock() {
            watchers.retain(|other| !core::ptr::addr_eq(&**other, watcher));
            self.count.store(watchers.len(), SeqCst);
        }
    }

    /// Refuses further mounts, unless there are some already.
    pub fn bar(&self) -> Result {
        self.watchers.lock().take_if(|watchers| watchers.is_empty()).map(drop).ok_or(Error::EBUSY)
    }

    pub fn unbar(&self) {
        self.watchers.lock().get_or_insert_with(Vec::new);
    }

    pub fn any(&self, test: &mut dyn FnMut(&dyn Watcher) -> bool) -> bool {
        self.watchers.lock().iter().flatten().any(|watcher| test(&**watcher))
    }

    pub(super) fn has_open(&self, handle: Key) -> bool {
        self.any(&mut |watcher| watcher.has_open(handle))
    }

    /// Says that the file has changed its size through one of them.
    #[inline(never)]
    pub fn resized(&self, handle: Key) {
        self.watchers.lock().iter().flatten().for_each(|watcher| watcher.resized(handle));
    }

    /// The notices are taken under the lock, so that they are told in order.
    pub(super) fn tell(&self, take: impl FnOnce() -> Notices) {
        let (watchers, notices) = (self.watchers.lock(), take());
        for watcher in watchers.iter().flatten() {
            notices.changes.iter().for_each(|notice| watcher.changed(notice));
            notices.unlinked.iter().for_each(|&handle| watcher.unlinked(handle));
        }
    }
}
