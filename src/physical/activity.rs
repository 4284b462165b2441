// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tracks writes to a file without a lock, so that data goes to ext4 at ext4's speed.

use crate::error::Result;
use crate::platform::{Arc, DiskFile, DiskFileOps, Inode, InodeOps};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// Kept for each inode that is new, has changed since it was published, or is open for writing.
pub(super) struct Activity {
    pub(super) inode: Inode,
    started: AtomicU64,
    finished: AtomicU64,
    /// `started`, as of the published version.
    published: AtomicU64,
    /// `started`, when the publisher last looked.
    observed: AtomicU64,
    /// Stores through a mapping pass no layer, so it counts as being written until it is closed.
    mapped: AtomicBool,
    /// Bytes below this belong to a version whose mark on stable storage may not say "open" yet.
    unguarded: AtomicU64,
    /// Its mark, if it has one, says "open".
    prepared: AtomicBool,
    ignored: AtomicBool,
}

impl Activity {
    pub(super) fn new(inode: Inode) -> Activity {
        Activity {
            inode,
            started: AtomicU64::new(0),
            finished: AtomicU64::new(0),
            published: AtomicU64::new(0),
            observed: AtomicU64::new(0),
            mapped: AtomicBool::new(false),
            unguarded: AtomicU64::new(0),
            prepared: AtomicBool::new(false),
            ignored: AtomicBool::new(false),
        }
    }

    /// Counts a change that is already made.
    pub(super) fn touch(&self) {
        drop(self.begin());
    }

    pub(super) fn set_unguarded(&self, length: u64) {
        self.unguarded.store(length, SeqCst);
    }

    pub(super) fn is_prepared(&self) -> bool {
        self.prepared.load(SeqCst)
    }

    pub(super) fn set_prepared(&self, prepared: bool) {
        self.prepared.store(prepared, SeqCst);
    }

    fn begin(&self) -> Writing<'_> {
        self.started.fetch_add(1, SeqCst);
        Writing(Some(self))
    }

    /// ext4 may put an overwrite on disk before the mark that announces it, and one version would
    /// then name two contents. So the first overwrite waits for `commit`. Appends need not: their
    /// size is journaled after the mark.
    pub(super) fn begin_write(
        &self,
        extent: Extent,
        commit: impl FnOnce() -> Result,
    ) -> Result<Writing<'_>> {
        let from = match extent {
            Extent::Append => u64::MAX,
            Extent::From(offset) => offset,
            Extent::Mapping => 0,
        };
        if from < self.unguarded.load(SeqCst) {
            commit()?;
            self.set_unguarded(0);
        }
        let writing = self.begin();
        if matches!(extent, Extent::Mapping) {
            self.mapped.store(true, SeqCst);
        }
        Ok(writing)
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.started.load(SeqCst) != self.published.load(SeqCst)
    }

    /// Whether it has a change that peers are to get.
    pub(super) fn is_owed(&self) -> bool {
        self.is_dirty() && !self.ignored.load(SeqCst)
    }

    pub(super) fn set_ignored(&self, ignored: bool) {
        self.ignored.store(ignored, SeqCst);
    }

    /// The count of writes, if there are new ones and none is under way. With `patient`, only if
    /// there has been none since the last look either.
    pub(super) fn at_rest(&self, patient: bool) -> Option<u64> {
        let finished = self.finished.load(SeqCst);
        let mapped = self.mapped.load(SeqCst) && self.inode.has_writers();
        let started = self.started.load(SeqCst);
        let quiet = !patient || self.observed.swap(started, SeqCst) == started;
        (quiet && started == finished && !mapped && self.is_dirty()).then_some(started)
    }

    pub(super) fn is_still(&self, writes: u64) -> bool {
        self.started.load(SeqCst) == writes
    }

    pub(super) fn set_published(&self, writes: u64) {
        self.published.store(writes, SeqCst);
    }
}

/// What a write may change.
#[derive(Clone, Copy)]
pub enum Extent {
    /// Nothing that the file holds now.
    Append,
    /// Anything from this offset on.
    From(u64),
    /// Anything, for as long as the file is open or mapped.
    Mapping,
}

/// A write under way.
#[must_use]
pub struct Writing<'a>(Option<&'a Activity>);

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        if let Some(activity) = self.0 {
            activity.finished.fetch_add(1, SeqCst);
        }
    }
}

/// An open file of a local replica.
pub struct StoredFile {
    pub(super) file: DiskFile,
    /// `None` if it is read-only or has no name.
    pub(super) activity: Option<Arc<Activity>>,
}

impl StoredFile {
    pub fn disk_file(&self) -> &DiskFile {
        &self.file
    }

    /// Must enclose everything that can change the contents. It takes no lock, but may sleep.
    pub fn begin_write(&self, extent: Extent) -> Result<Writing<'_>> {
        match &self.activity {
            Some(activity) => activity.begin_write(extent, || self.file.commit()),
            None => Ok(Writing(None)),
        }
    }
}
