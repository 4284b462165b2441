// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The files that are new, are open for writing, or have changed since they were published.

use super::activity::Activity;
use crate::base::error::Result;
use crate::base::platform::{share, Arc, Event, EventOps, Handle, Inode, InodeOps, Vec};
use crate::base::shared_map::SharedMap;
use crate::physical::journal::clock::Clock;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub struct WriteTracker {
    files: SharedMap<Handle, Arc<Activity>>,
    clock: Arc<Clock>,
    /// Signalled when any file is unfrozen, or a copy of one is done.
    thawed: Arc<Event>,
    files_closed: AtomicU64,
    samples: AtomicU64,
}

impl WriteTracker {
    pub(crate) fn new(clock: &Arc<Clock>) -> Result<WriteTracker> {
        Ok(WriteTracker {
            files: SharedMap::new()?,
            clock: clock.clone(),
            thawed: share(Event::new()?)?,
            files_closed: AtomicU64::new(0),
            samples: AtomicU64::new(1),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.files.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub(crate) fn get(&self, inode: &Inode) -> Option<Arc<Activity>> {
        self.files.get(&inode.handle())
    }

    /// Starts to track a file. The caller has its directory locked, or the whole tree.
    #[inline(never)]
    pub(crate) fn track(&self, inode: &Inode) -> Result<Arc<Activity>> {
        if let Some(activity) = self.get(inode) {
            return Ok(activity);
        }
        let activity =
            share(Activity::new(inode.clone(), self.thawed.clone(), self.clock.clone()))?;
        self.files.insert(inode.handle(), activity.clone()).map(|()| activity)
    }

    pub(crate) fn is_tracked(&self, activity: &Arc<Activity>) -> bool {
        self.get(&activity.inode).is_some_and(|it| Arc::ptr_eq(&it, activity))
    }

    pub(crate) fn forget(&self, inode: &Inode) {
        self.files.remove(&inode.handle());
    }

    /// In order of inode.
    pub(crate) fn all(&self) -> Result<Vec<(Handle, Arc<Activity>)>> {
        self.files.entries()
    }

    /// How many files have changes that peers are to get.
    pub(crate) fn owed(&self) -> usize {
        self.files.inspect(|files| files.values().filter(|activity| activity.is_owed()).count())
    }

    /// Takes a sample. Returns its number, and that of the latest one before which all writes are
    /// published.
    pub(crate) fn sample(&self) -> (u64, u64) {
        // The number is drawn under the lock, so that samples happen in the order of their numbers.
        self.files.inspect(|files| {
            let sample = self.samples.fetch_add(1, SeqCst);
            let owed = files.values().filter(|activity| activity.is_owed());
            (sample, owed.map(|activity| activity.behind_since(sample) - 1).fold(sample, u64::min))
        })
    }

    pub(crate) fn thawed(&self) -> &Event {
        &self.thawed
    }

    /// Counts the times that a file has stopped being busy.
    pub fn files_closed(&self) -> u64 {
        self.files_closed.load(SeqCst)
    }

    pub(crate) fn count_closed_file(&self) {
        self.files_closed.fetch_add(1, SeqCst);
    }
}
