// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mounts that show a replica.

use crate::api::layer::{Key, Notice, Watcher};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Mutex, Rank, Vec};
use core::mem::take;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// The notices that wait for the mounts. One is dropped if memory runs out, which is safe since the
/// mounts' caches do not depend on it.
#[derive(Default)]
struct Notices {
    changes: Vec<Notice>,
    /// The handles of files that have lost their last name.
    unlinked: Vec<Key>,
}

pub struct Mounts {
    notices: Mutex<Notices>,
    has_notices: AtomicBool,
    /// `None` once no more are allowed.
    watchers: Mutex<Option<Vec<Arc<dyn Watcher>>>>,
    /// The number of watchers, for callers that hold a lock of a later rank.
    count: AtomicUsize,
}

impl Mounts {
    pub(crate) fn new() -> Result<Mounts> {
        Ok(Mounts {
            notices: Mutex::new(Notices::default(), Rank::Leaf)?,
            has_notices: AtomicBool::new(false),
            watchers: Mutex::new(Some(Vec::new()), Rank::Watchers)?,
            count: AtomicUsize::new(0),
        })
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub(crate) fn add(&self, watcher: Arc<dyn Watcher>) -> Result {
        let mut watchers = self.watchers.lock();
        watchers.as_mut().ok_or(Error::ENODEV)?.push(watcher)?;
        self.count.fetch_add(1, SeqCst);
        Ok(())
    }

    pub(crate) fn remove(&self, watcher: &dyn Watcher) {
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

    pub(crate) fn has_open(&self, handle: Key) -> bool {
        self.any(&mut |watcher| watcher.has_open(handle))
    }

    /// Says that the file has changed its size through one of them.
    #[inline(never)]
    pub fn resized(&self, handle: Key) {
        self.watchers.lock().iter().flatten().for_each(|watcher| watcher.resized(handle));
    }

    pub(crate) fn note_change(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        let _ = notices.changes.push(notice);
        self.has_notices.store(true, SeqCst);
    }

    pub(crate) fn note_unlinked(&self, handle: Key) {
        let mut notices = self.notices.lock();
        let _ = notices.unlinked.push(handle);
        self.has_notices.store(true, SeqCst);
    }

    pub(crate) fn has_notices(&self) -> bool {
        self.has_notices.load(SeqCst)
    }

    /// Tells the mounts what has been noted, in order. `lock` waits for the change under way, which
    /// must not be told in part.
    #[inline(never)]
    pub(crate) fn deliver<G>(&self, lock: impl FnOnce() -> G) {
        let (watchers, between_changes) = (self.watchers.lock(), lock());
        self.has_notices.store(false, SeqCst);
        let notices = take(&mut *self.notices.lock());
        drop(between_changes);
        for watcher in watchers.iter().flatten() {
            notices.changes.iter().for_each(|notice| watcher.changed(notice));
            notices.unlinked.iter().for_each(|&handle| watcher.unlinked(handle));
        }
    }
}
