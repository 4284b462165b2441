// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records what is about to change, so that recovery need look nowhere else.
//!
//! An intent is a hard link in `.ficus/journal`, and so is metadata. ext4 keeps a prefix of its
//! metadata changes, so no change can survive a crash without the intent that was made before it.
//! Making one therefore waits for nothing. A checkpoint retires the intents that it has made
//! needless.
//!
//! Intents start narrow, with one file or one name. Several in one region are widened to the
//! region, which bounds their cost for bulk work.

use super::clock::Clock;
use super::intent::{range_of, Intent, MAX_ENTRY};
use crate::base::codec::{checksum, coded_struct, copy_of, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{
    boxed, share, Arc, Box, Disk, DiskOps, Event, EventOps, Handle, Inode, InodeOps, Map, Mutex,
    Rank, Vec,
};
use crate::base::posix::{Kind, NewFile, XattrMode};
use crate::model::ids::{Dot, FileId, WriterId};
use crate::model::mark::Mark;
use crate::model::record::MARK_XATTR;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const DIRECTORY: &[u8] = b"journal";
/// The empty file of which every intent is a link.
const ANCHOR: &[u8] = b"anchor";
/// How many files of one range get intents of their own.
const FILES_PER_RANGE: u64 = 8;
/// A directory gets one narrow intent for each block of this size after its first.
const DIRECTORY_BLOCK: u64 = 4096;
/// How many files of one region are opened for writing before it gets an `Overwrites` intent.
const OPENS_PER_DIRECTORY: u64 = 1;
const OPENS_PER_RANGE: u64 = 4;
/// Recovery would read too much of a larger directory, so only ranges are covered there.
const MAX_COVERED_DIRECTORY: u64 = 64 << 10;

/// The xattr of `.ficus`. Being metadata, it is ordered with the marks and the intents.
#[derive(Clone, Copy)]
struct Bookmark {
    /// No later than the last event that survived.
    last: Dot,
    /// The checkpoint and the intents account for every change. Otherwise a scan is needed.
    is_complete: bool,
    /// The directory that it was written on. A copy made file by file has another.
    home: Handle,
}
coded_struct!(Bookmark { last, is_complete, home });
coded_struct!(Handle { number, generation });

/// Counts checkpoints.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Epoch(u64);

struct Recorded {
    name: Vec<u8>,
    /// When it was last needed.
    epoch: Epoch,
    /// The clock's counter once it was linked; `None` if that failed.
    linked: Option<u64>,
    /// It was there at attach.
    is_inherited: bool,
}

struct State {
    epoch: Epoch,
    intents: Map<Intent, Recorded>,
    /// For each wide intent, how many narrow ones have been asked for in this epoch.
    requests: Map<Intent, u64>,
    bookmark: Bookmark,
    /// The last epoch with a change that the intents do not account for.
    incomplete: Option<Epoch>,
}

pub(crate) struct Journal {
    clock: Arc<Clock>,
    disk: Arc<Disk>,
    home: Inode,
    /// The directory and the anchor, unless the disk has had no room for them.
    files: Option<(Inode, Inode)>,
    state: Mutex<State>,
    /// Something has changed since the last checkpoint began.
    is_dirty: AtomicBool,
    /// The clock's counter when a checksum was last added to a mark without logging it.
    last_checksum: AtomicU64,
    /// Signalled when it becomes dirty.
    wake: Arc<Event>,
}

#[inline(never)]
fn open_files(disk: &Disk, home: &Inode) -> Result<(Inode, Inode)> {
    let open = |dir, name, kind| match disk.lookup(dir, name) {
        Err(Error::ENOENT) => disk.create(dir, name, &NewFile::private(kind)),
        found => found.and_then(|it| (it.kind() == kind).then_some(it).ok_or(Error::EUCLEAN)),
    };
    let dir = open(home, DIRECTORY, Kind::Directory)?;
    Ok((dir.clone(), open(&dir, ANCHOR, Kind::Regular)?))
}

impl Journal {
    /// Reads the journal in `home`, and starts the clock of a new writer.
    #[inline(never)]
    pub(crate) fn open(disk: Arc<Disk>, home: &Inode, wake: Arc<Event>) -> Result<Box<Journal>> {
        let bytes = disk.xattr(home, MARK_XATTR).unless(Error::ENODATA)?;
        let found = bytes.and_then(|bytes| decode::<Bookmark>(&bytes).ok());
        let mut bookmark = found.filter(|it| it.home == home.handle()).unwrap_or(Bookmark {
            last: Dot::ZERO,
            is_complete: false,
            home: home.handle(),
        });
        bookmark.is_complete &= disk.lookup(home, DIRECTORY).is_ok();
        let files = open_files(&disk, home).unless(Error::ENOSPC)?;
        let mut intents = Map::new();
        if let Some((dir, _)) = &files {
            let mut listing = Listing::of(dir);
            while let Some(name) = listing.next(&disk)? {
                if let Some((intent, _)) = Intent::parse(&name) {
                    let (epoch, linked) = (Epoch(0), Some(0));
                    intents.insert(intent, Recorded { name, epoch, linked, is_inherited: true })?;
                }
            }
        }
        let first = Dot { counter: bookmark.last.counter + 1, writer: WriterId::fresh() };
        let state =
            State { epoch: Epoch(1), intents, requests: Map::new(), bookmark, incomplete: None };
        boxed(Journal {
            clock: share(Clock::new(first))?,
            home: home.clone(),
            is_dirty: AtomicBool::new(!state.intents.is_empty()),
            state: Mutex::new(state, Rank::Journal)?,
            last_checksum: AtomicU64::new(0),
            disk,
            files,
            wake,
        })
    }

    pub(crate) fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    /// The last event that is known to have survived, and whether recovery can do without a scan.
    pub(crate) fn bookmark(&self) -> (Dot, bool) {
        let Bookmark { last, is_complete, .. } = self.state.lock().bookmark;
        (last, is_complete)
    }

    fn save_bookmark(&self, state: &mut State, last: Dot, is_complete: bool) -> Result {
        let bookmark =
            Bookmark { last: last.max(state.bookmark.last), is_complete, ..state.bookmark };
        self.disk.set_xattr(&self.home, MARK_XATTR, &encode(&bookmark)?, XattrMode::Any)?;
        state.bookmark = bookmark;
        Ok(())
    }

    /// Makes all events up to `last` stable. The caller has written back their tombstones.
    pub(crate) fn commit_up_to(&self, last: Dot) -> Result {
        let mut state = self.state.lock();
        let is_complete = state.bookmark.is_complete;
        self.save_bookmark(&mut state, last, is_complete)?;
        drop(state);
        self.commit()
    }

    /// Makes all metadata that has been changed so far stable.
    pub(crate) fn commit(&self) -> Result {
        self.clock.commit(|| self.disk.commit())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.state.lock().intents.is_empty()
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.is_dirty.load(SeqCst)
    }

    /// Says that a checkpoint would have something to save. It takes no lock.
    pub(crate) fn set_dirty(&self) {
        if !self.is_dirty() && !self.is_dirty.swap(true, SeqCst) {
            self.wake.signal();
        }
    }

    /// Makes a crash before the next checkpoint lead to a scan of the whole store.
    pub(crate) fn require_scan(&self) -> Result {
        self.set_dirty();
        self.set_incomplete(&mut self.state.lock())
    }

    fn set_incomplete(&self, state: &mut State) -> Result {
        state.incomplete = Some(state.epoch);
        match state.bookmark.is_complete {
            true => self.save_bookmark(state, Dot::ZERO, false),
            false => Ok(()),
        }
    }

    /// Called before a file's mark is saved, or it loses a name.
    pub(crate) fn intend_file(&self, id: FileId) -> Result {
        self.set_dirty();
        self.renew_file(id)
    }

    /// Called before a file is put under a name.
    pub(crate) fn intend_entry(&self, dir: &Inode, name: &[u8]) -> Result {
        self.set_dirty();
        self.renew_entry(dir, name)
    }

    /// Called before the table of inode numbers is written, with a commit in between.
    pub(crate) fn intend_numbers(&self) -> Result {
        self.record(&mut self.state.lock(), Intent::Numbers, b"")
    }

    /// Keeps a file's intent across a checkpoint, without making another checkpoint due.
    #[inline(never)]
    pub(crate) fn renew_file(&self, id: FileId) -> Result {
        self.intend(Intent::File(id), Intent::Files(range_of(id)), FILES_PER_RANGE, b"")
    }

    /// The same for an entry.
    #[inline(never)]
    pub(crate) fn renew_entry(&self, dir: &Inode, name: &[u8]) -> Result {
        let blocks = if name.len() > MAX_ENTRY { 0 } else { dir.size() / DIRECTORY_BLOCK };
        let narrow = Intent::Entry(dir.handle(), checksum(name));
        self.intend(narrow, Intent::Directory(dir.handle()), blocks.saturating_sub(1), name)
    }

    fn intend(&self, narrow: Intent, wide: Intent, limit: u64, entry: &[u8]) -> Result {
        let state = &mut *self.state.lock();
        if state.is_current(&wide) || state.is_current(&narrow) {
            return Ok(());
        }
        let intent = if state.count_request(wide)? > limit { wide } else { narrow };
        self.record(state, intent, entry)
    }

    /// Links an intent. If that fails, as on a full disk, a scan takes its place.
    #[inline(never)]
    fn record(&self, state: &mut State, intent: Intent, entry: &[u8]) -> Result {
        let epoch = state.epoch;
        if let Some(recorded) = state.intents.get_mut(&intent).filter(|it| it.linked.is_some()) {
            recorded.epoch = epoch;
            return Ok(());
        }
        let name = intent.file_name(entry)?;
        let link = self.files.as_ref().map(|(dir, anchor)| self.disk.link(anchor, dir, &name));
        let linked = matches!(link, Some(Ok(_) | Err(Error::EEXIST)));
        if !linked {
            self.set_incomplete(state)?;
        }
        let linked = linked.then(|| self.clock.tick().counter);
        state.intents.insert(intent, Recorded { name, epoch, linked, is_inherited: false })
    }

    /// Called when a file with a checksum, last logged at `position`, is opened for writing.
    /// Returns whether recovery would compare it with its checksum, so that an overwrite need not
    /// wait for a commit. Where overwrites keep waiting, it arranges that for the files nearby.
    #[inline(never)]
    pub(crate) fn covers_overwrite(
        &self,
        (id, position): (FileId, u64),
        (parent, parent_size): (FileId, u64),
    ) -> Result<bool> {
        let state = &mut *self.state.lock();
        let covers = [
            (Intent::OverwritesIn(parent), OPENS_PER_DIRECTORY),
            (Intent::OverwritesOf(range_of(id)), OPENS_PER_RANGE),
        ];
        for (cover, _) in covers {
            if let Some(linked) = state.intents.get(&cover).and_then(|it| it.linked) {
                self.record(state, cover, b"")?;
                let latest = linked.max(position).max(self.last_checksum.load(SeqCst));
                return Ok(self.clock.is_stable(latest));
            }
        }
        for (cover, limit) in covers.into_iter().skip((parent_size > MAX_COVERED_DIRECTORY).into())
        {
            if state.count_request(cover)? > limit && self.clock.has_delayed_overwrite() {
                return self.record(state, cover, b"").map(|()| false);
            }
        }
        Ok(false)
    }

    /// Notes that a mark has got a checksum, which recovery cannot rely on before the next commit.
    pub(crate) fn note_checksum(&self) {
        self.last_checksum.store(self.clock.tick().counter, SeqCst);
    }

    /// Whether the file may have been overwritten without a trace before this attach.
    pub(crate) fn was_covered(&self, mark: &Mark) -> bool {
        let state = self.state.lock();
        let places = mark.names.iter().map(|name| Intent::OverwritesIn(name.place.parent));
        let mut covers = places.chain([Intent::OverwritesOf(range_of(mark.id))]);
        covers.any(|cover| state.intents.get(&cover).is_some_and(|it| it.is_inherited))
    }

    /// The intents in order, entries first, each with the entry that it is about.
    pub(crate) fn intents(&self) -> Result<Vec<(Intent, Vec<u8>)>> {
        let mut intents = Vec::new();
        for recorded in self.state.lock().intents.values() {
            let (intent, entry) = Intent::parse(&recorded.name).ok_or(Error::EUCLEAN)?;
            intents.push((intent, copy_of(entry)?))?;
        }
        Ok(intents)
    }

    /// Says that recovery has dealt with the intents from before this attach.
    pub(crate) fn end_recovery(&self) -> Result {
        for (intent, _) in self.intents()? {
            self.state
                .lock()
                .intents
                .get_mut(&intent)
                .into_iter()
                .for_each(|it| it.is_inherited = false);
        }
        Ok(())
    }

    /// Called as a checkpoint takes its snapshot, while no change is under way.
    pub(crate) fn begin_epoch(&self) -> Epoch {
        let mut state = self.state.lock();
        self.is_dirty.store(false, SeqCst);
        self.clock.forget_delayed_overwrites();
        (state.epoch, state.requests) = (Epoch(state.epoch.0 + 1), Map::new());
        state.epoch
    }

    /// Removes the intents that have not been needed since, once that checkpoint is saved.
    #[inline(never)]
    pub(crate) fn retire_before(&self, epoch: Epoch, last: Dot) -> Result {
        for (intent, _) in self.intents()? {
            let mut state = self.state.lock();
            let Some(old) = state.intents.get(&intent).filter(|it| it.epoch < epoch) else {
                continue;
            };
            if let Some((dir, _)) = &self.files {
                self.disk.remove(dir, &old.name).unless(Error::ENOENT)?;
            }
            state.intents.remove(&intent);
        }
        let mut state = self.state.lock();
        let is_complete = state.incomplete < Some(epoch);
        self.save_bookmark(&mut state, last, is_complete)
    }
}

impl State {
    fn is_current(&self, intent: &Intent) -> bool {
        self.intents.get(intent).is_some_and(|it| it.epoch == self.epoch)
    }

    fn count_request(&mut self, wide: Intent) -> Result<u64> {
        let count = self.requests.get(&wide).map_or(1, |count| count + 1);
        self.requests.insert(wide, count).map(|()| count)
    }
}
