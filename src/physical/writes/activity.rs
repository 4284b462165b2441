// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tracks writes to a file without a lock, so that data goes to ext4 at ext4's speed.

use super::written::{Consumer, Written};
use crate::api::layer::Extent;
use crate::base::error::Result;
use crate::base::platform::{Arc, DiskFile, DiskFileOps, Event, EventOps, Inode, InodeOps};
use crate::model::ranges::Ranges;
use crate::physical::journal::clock::Clock;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// How many times, a few milliseconds apart, a freeze checks whether the writes have ended.
const DRAIN_LOOKS: usize = 100;

/// The write state of an inode that is new, has unpublished changes, or is open for writing.
pub(crate) struct Activity {
    pub(crate) inode: Inode,
    /// Signalled when any file of the replica is unfrozen.
    thawed: Arc<Event>,
    clock: Arc<Clock>,
    pub(crate) written: Written,
    /// The publisher's tick at which a user made it, until it is given an id; otherwise zero.
    pub(crate) born: AtomicU64,
    started: AtomicU64,
    finished: AtomicU64,
    /// `started`, as of the published version.
    published: AtomicU64,
    /// `started` at the last sample for a sync, and the first sample that found it unpublished.
    sampled: AtomicU64,
    first_sample: AtomicU64,
    /// `started`, when the publisher last looked.
    observed: AtomicU64,
    /// How often the publisher has looked since it was published.
    looks: AtomicU64,
    /// Bytes below this belong to a version, and nothing on stable storage says yet that they are
    /// being overwritten.
    unguarded: AtomicU64,
    /// Bytes below this have not been written since the last [`Frozen::seal`].
    sealed: AtomicU64,
    /// It has a mapping whose stores are not seen, and counts as being written until it is closed.
    mapped: AtomicBool,
    /// It has been stored to through a mapping.
    faulted: AtomicBool,
    /// It has had a shared mapping. A page that is writable already takes stores unseen, so the
    /// ranges that were noted may not be all.
    exposed: AtomicBool,
    /// Its mark, if it has one, says "open".
    prepared: AtomicBool,
    ignored: AtomicBool,
    frozen: AtomicBool,

    /// A peer has come too late for one of its versions since the publisher last looked.
    pub(crate) missed: AtomicBool,
    /// It stays tracked, for the sake of a snapshot.
    pub(crate) held: AtomicBool,
}

impl Activity {
    pub(crate) fn new(inode: Inode, thawed: Arc<Event>, clock: Arc<Clock>) -> Activity {
        Activity {
            inode,
            thawed,
            clock,
            written: Written::new(),
            born: AtomicU64::new(0),
            started: AtomicU64::new(0),
            finished: AtomicU64::new(0),
            published: AtomicU64::new(0),
            sampled: AtomicU64::new(0),
            first_sample: AtomicU64::new(1),
            observed: AtomicU64::new(0),
            looks: AtomicU64::new(0),
            unguarded: AtomicU64::new(0),
            sealed: AtomicU64::new(0),
            mapped: AtomicBool::new(false),
            faulted: AtomicBool::new(false),
            exposed: AtomicBool::new(false),
            prepared: AtomicBool::new(false),
            ignored: AtomicBool::new(false),
            frozen: AtomicBool::new(false),

            missed: AtomicBool::new(false),
            held: AtomicBool::new(false),
        }
    }

    /// Counts a change that is already made, and may have been to anything.
    pub(crate) fn touch(&self) {
        let _writing = self.begin();
        self.note(0, u64::MAX);
    }

    pub(crate) fn set_unguarded(&self, length: u64) {
        self.unguarded.store(length, SeqCst);
    }

    pub(crate) fn is_prepared(&self) -> bool {
        self.prepared.load(SeqCst)
    }

    pub(crate) fn set_prepared(&self, prepared: bool) {
        self.prepared.store(prepared, SeqCst);
    }

    fn begin(&self) -> Writing<'_> {
        self.started.fetch_add(1, SeqCst);
        Writing(Some(self))
    }

    fn note(&self, start: u64, end: u64) {
        if start < self.sealed.load(SeqCst) {
            self.sealed.fetch_min(start, SeqCst);
        }
        self.written.note(start, end);
    }

    /// Starts a write, after any freeze. A concurrent write and freeze never both miss each other.
    fn enter(&self) -> Result<Writing<'_>> {
        loop {
            let writing = self.begin();
            if !self.frozen.load(SeqCst) {
                return Ok(writing);
            }
            drop(writing);
            let seen = self.thawed.count();
            if self.frozen.load(SeqCst) {
                self.thawed.wait(seen, u64::MAX)?;
            }
        }
    }

    /// Starts a write. ext4 may put an overwrite on disk before the mark and the modification time
    /// that announce it, and one version would then name two contents. So the first overwrite waits
    /// for `commit` to make both stable. Appends need not, since their size is journaled after the
    /// mark. Nor does a file that the journal covers: its `unguarded` is zero.
    pub(crate) fn begin_write(
        &self,
        extent: Extent,
        commit: impl FnOnce() -> Result,
    ) -> Result<Writing<'_>> {
        let (start, end) = match extent {
            Extent::Append => (u64::MAX, u64::MAX),
            Extent::Range(start, length) | Extent::Pages(start, length) => {
                (start, start.saturating_add(length))
            }
            Extent::From(start) => (start, u64::MAX),
            Extent::Emptying | Extent::Mapping => (0, u64::MAX),
        };
        // It is counted first, so that the publisher sees the write or the write sees the guard.
        let writing = self.enter()?;
        // Emptying a file overwrites nothing: ext4 gives the next writes new blocks.
        if start < self.unguarded.load(SeqCst) && !matches!(extent, Extent::Emptying) {
            self.clock.commit_for_overwrite(commit)?;
            self.set_unguarded(0);
        }
        self.note(start, end);
        match extent {
            Extent::Mapping => self.mapped.store(true, SeqCst),
            Extent::Pages(..) => self.faulted.store(true, SeqCst),
            _ => {}
        }
        Ok(writing)
    }

    /// Holds off writes, if those under way end soon. The caller must not take the replica's lock
    /// meanwhile, since a writer may wait under it.
    pub(crate) fn freeze(&self) -> Result<Option<Frozen<'_>>> {
        self.frozen.store(true, SeqCst);
        let mut frozen = Frozen { activity: self, writes: 0 };
        for _ in 0..DRAIN_LOOKS {
            frozen.writes = self.finished.load(SeqCst);
            if self.started.load(SeqCst) == frozen.writes {
                return Ok(Some(frozen).filter(|_| !self.is_blindly_mapped()));
            }
            self.thawed.wait(self.thawed.count(), 2)?;
        }
        Ok(None)
    }

    /// What has changed since the last version, if the count of writes is still `writes`.
    pub(crate) fn changes_after(&self, writes: u64) -> Option<Changed<'_>> {
        let changed = self.is_still(writes).then(|| self.take_changes())?;
        self.is_still(writes).then_some(changed)
    }

    fn take_changes(&self) -> Changed<'_> {
        let mut ranges = self.written.take(Consumer::Publisher);
        if self.is_exposed() {
            ranges = Ranges::default();
        }
        Changed { written: &self.written, ranges }
    }

    pub(crate) fn is_sealed(&self, length: u64) -> bool {
        self.sealed.load(SeqCst) >= length
    }

    pub(crate) fn has_faulted(&self) -> bool {
        self.faulted.load(SeqCst)
    }

    pub(crate) fn is_exposed(&self) -> bool {
        self.exposed.load(SeqCst)
    }

    fn is_blindly_mapped(&self) -> bool {
        self.mapped.load(SeqCst) && self.inode.has_writers()
    }

    /// Counts a look by the publisher, and returns how many it has had while unpublished.
    pub(crate) fn count_look(&self) -> u64 {
        self.looks.fetch_add(self.is_dirty().into(), SeqCst)
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.started.load(SeqCst) != self.published.load(SeqCst)
    }

    /// How many writes have begun.
    pub(crate) fn writes(&self) -> u64 {
        self.started.load(SeqCst)
    }

    pub(crate) fn has_published(&self, writes: u64) -> bool {
        self.published.load(SeqCst) >= writes
    }

    /// Whether it has a change that peers are to get.
    pub(crate) fn is_owed(&self) -> bool {
        self.is_dirty() && !self.ignored.load(SeqCst) && self.inode.links() > 0
    }

    /// Notes that a `sample` finds it unpublished, and returns the earliest that may have seen
    /// writes which still are. Calls must not overlap.
    pub(crate) fn behind_since(&self, sample: u64) -> u64 {
        if self.has_published(self.sampled.swap(self.writes(), SeqCst)) {
            self.first_sample.store(sample, SeqCst);
        }
        self.first_sample.load(SeqCst)
    }

    pub(crate) fn set_ignored(&self, ignored: bool) {
        self.ignored.store(ignored, SeqCst);
    }

    /// The count of writes, if there are new ones and none is under way. With `patient`, only if
    /// there has been none since the last look either.
    pub(crate) fn at_rest(&self, patient: bool) -> Option<u64> {
        let finished = self.finished.load(SeqCst);
        let mapped = self.is_blindly_mapped();
        let started = self.started.load(SeqCst);
        let quiet = !patient || self.observed.swap(started, SeqCst) == started;
        (quiet && started == finished && !mapped && self.is_dirty()).then_some(started)
    }

    pub(crate) fn is_still(&self, writes: u64) -> bool {
        self.started.load(SeqCst) == writes
    }

    pub(crate) fn set_published(&self, writes: u64) {
        self.published.store(writes, SeqCst);
        self.looks.store(0, SeqCst);
    }
}

/// A file that no write is changing. A page that a mapping has made writable still can be, until
/// it is written back.
pub(crate) struct Frozen<'a> {
    activity: &'a Activity,
    /// How many writes it has had.
    pub(crate) writes: u64,
}

impl<'a> Frozen<'a> {
    /// Starts to watch for writes below `length`.
    pub(crate) fn seal(&self, length: u64) {
        self.activity.sealed.store(length, SeqCst);
    }

    /// What has changed since the last version.
    pub(crate) fn changes(&self) -> Changed<'a> {
        self.activity.take_changes()
    }
}

/// The changes that a version is being made of. Unless they are taken, they count for the next.
pub(crate) struct Changed<'a> {
    written: &'a Written,
    ranges: Ranges,
}

impl Changed<'_> {
    pub(crate) fn take(mut self) -> Ranges {
        core::mem::replace(&mut self.ranges, Ranges::none())
    }
}

impl Drop for Changed<'_> {
    fn drop(&mut self) {
        self.written.give_back(&self.ranges);
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.activity.frozen.store(false, SeqCst);
        self.activity.thawed.signal();
    }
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
    pub(crate) file: DiskFile,
    /// `None` if it is read-only or has been removed.
    pub(crate) activity: Option<Arc<Activity>>,
    /// The count of writes that closing it need not wait for.
    secured: AtomicU64,
}

impl StoredFile {
    pub(crate) fn new(file: DiskFile, activity: Option<Arc<Activity>>) -> StoredFile {
        let clean = activity.as_ref().filter(|it| !it.is_dirty());
        let secured = AtomicU64::new(clean.map_or(0, |it| it.writes()));
        StoredFile { file, activity, secured }
    }

    /// Runs `secure` if the file has changed since it was opened, or since that last succeeded.
    pub fn if_changed(&self, secure: impl FnOnce() -> Result) -> Result {
        let writes = self.activity.as_ref().map_or(0, |it| it.writes());
        if writes > self.secured.load(SeqCst) {
            secure()?;
            self.secured.fetch_max(writes, SeqCst);
        }
        Ok(())
    }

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

    /// Says that it has a shared mapping, whose stores will come as [`Extent::Pages`].
    pub fn expose(&self) {
        self.activity.iter().for_each(|activity| activity.exposed.store(true, SeqCst));
    }

    /// Ends a write whose guard was forgotten, because another thread completes it.
    pub fn end_write(&self) {
        drop(Writing(self.activity.as_deref()));
    }
}
