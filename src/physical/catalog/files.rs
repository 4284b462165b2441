// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the index, the change log and the tombstones in step.
//!
//! Changes wait in memory for a checkpoint, which writes them without the catalog's lock. Only
//! tombstones go to the disk sooner.

use super::index::{Index, Location, Slot};
use super::log::{pack, Log, LogEntry, CHUNK};
use super::tombstones::TombstoneLog;
use crate::base::codec::coded_struct;
use crate::base::error::{Error, Result};
use crate::base::listing::empty_directory;
use crate::base::platform::{boxed, Arc, Box, Disk, Handle, Mutex, Rank, Vec};
use crate::model::ids::{Dot, FileId};
use crate::model::record::Record;
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::spool::Spool;
use crate::physical::disk::store::Store;
use crate::physical::disk::table::Batch;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// With so many changes to tables in memory, a checkpoint is due at once.
pub(crate) const MAX_UNWRITTEN: usize = 1 << 15;
/// Compaction waits until it would save at least this many bytes, or log entries.
const SLACK_BYTES: u64 = 256 << 10;
const SLACK_ENTRIES: u64 = 10_000;

/// What a checkpoint saves of the catalog.
#[derive(Clone, Copy, Default)]
pub(crate) struct Extents {
    /// The position of the log's last entry.
    last: u64,
    /// How many entries the log had when it was last compacted.
    compacted: u64,
    /// The offset of the first tombstone that is not reclaimed, and that after the last.
    first: u64,
    end: u64,
    tombstones: u64,
    /// The latest event of this replica's own in any mark.
    own_event: Dot,
}
coded_struct!(Extents { last, compacted, first, end, tombstones, own_event });

struct Files {
    index: Index,
    log: Log,
    tombstone_log: TombstoneLog,
    extents: Extents,
    /// The offset from which tombstones may be missing from the index, until recovery logs them.
    unlogged: Option<u64>,
}

pub(crate) struct Catalog {
    store: Arc<Store>,
    files: Mutex<Box<Files>>,
    writing: Mutex<()>,
    /// The last position in the log, or the clock's counter at attach.
    head: AtomicU64,
    /// Copies of the tombstone count and `own_event`, for reports, which must not wait for a read.
    figures: Mutex<(u64, Dot)>,
    has_unflushed_tombstones: AtomicBool,
}

/// Goes through the log. Compaction does not disturb it.
pub(crate) struct LogReader {
    position: u64,
    /// The entries that have been read ahead, in reverse order.
    ahead: Vec<LogEntry>,
}

impl LogReader {
    pub(crate) fn after(position: u64) -> LogReader {
        LogReader { position, ahead: Vec::new() }
    }

    /// The position of the entry last read.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The file in the next entry, with its slot unless the entry is stale. Fails with `EBADMSG` if
    /// the log is out of order.
    #[inline(never)]
    pub(crate) fn next(&mut self, catalog: &Catalog) -> Result<Option<(FileId, Option<Slot>)>> {
        if self.ahead.is_empty() {
            let log = &catalog.files.lock().log;
            self.ahead = log.read(log.after(self.position)?..u64::MAX)?;
            self.ahead.reverse();
        }
        let Some((position, id)) = self.ahead.pop() else { return Ok(None) };
        if position <= core::mem::replace(&mut self.position, position) {
            return Err(Error::EBADMSG);
        }
        Ok(Some((id, catalog.slot(id)?.filter(|slot| slot.position == position))))
    }
}

impl Catalog {
    /// Opens the catalog as of a checkpoint, and returns whether it agrees with that. If not, the
    /// caller must clear it and scan the store.
    #[inline(never)]
    pub(crate) fn open(store: &Arc<Store>, saved: Option<Extents>) -> Result<(Catalog, bool)> {
        let mut files = boxed(Files {
            index: Index::new(store),
            log: Log::open(store)?,
            tombstone_log: TombstoneLog::open(store)?,
            extents: Extents::default(),
            unlogged: None,
        })?;
        let agrees = saved.map_or(Ok(false), |saved| files.resume(&store.disk, saved))?;
        if !agrees {
            let first = files.tombstone_log.span().0.start;
            let tombstones = files.tombstone_log.trim(&store.disk, first)?;
            files.extents = Extents { first, tombstones, ..Extents::default() };
        }
        let clock = store.journal.clock();
        clock.observe(files.extents.last);
        let catalog = Catalog {
            store: store.clone(),
            head: AtomicU64::new(clock.now().counter),
            figures: Mutex::new((files.extents.tombstones, files.extents.own_event), Rank::Leaf)?,
            files: Mutex::new(files, Rank::Catalog)?,
            writing: Mutex::new((), Rank::CatalogWriting)?,
            has_unflushed_tombstones: AtomicBool::new(false),
        };
        Ok((catalog, agrees))
    }

    pub(crate) fn head(&self) -> Dot {
        Dot { counter: self.head.load(SeqCst), writer: self.store.journal.clock().writer() }
    }

    pub(crate) fn tombstones(&self) -> u64 {
        self.figures.lock().0
    }

    pub(crate) fn own_event(&self) -> Dot {
        self.figures.lock().1
    }

    fn copy_figures(&self, extents: &Extents) {
        *self.figures.lock() = (extents.tombstones, extents.own_event);
    }

    /// How many changes to the index wait in memory.
    pub(crate) fn unwritten(&self) -> usize {
        self.files.lock().index.table().unwritten()
    }

    pub(crate) fn slot(&self, id: FileId) -> Result<Option<Slot>> {
        self.files.lock().index.get(&self.store, id)
    }

    /// Logs a file. `own_event` is the latest event in its mark if that is this replica's, or zero.
    pub(crate) fn note_inode(&self, id: FileId, handle: Handle, own_event: Dot) -> Result {
        self.note(&mut self.files.lock(), id, Location::Inode(handle), own_event)
    }

    /// Stores and logs the tombstone of a removed file.
    #[inline(never)]
    pub(crate) fn note_tombstone(&self, record: &Record, own_event: Dot) -> Result {
        let mut files = self.files.lock();
        let offset = files.tombstone_log.append(record)?;
        files.extents.tombstones = files.extents.tombstones.saturating_add(1);
        self.copy_figures(&files.extents);
        self.has_unflushed_tombstones.store(true, SeqCst);
        self.note(&mut files, record.mark.id, Location::Tombstone(offset), own_event)
    }

    fn note(&self, files: &mut Files, id: FileId, location: Location, own_event: Dot) -> Result {
        self.store.journal.set_dirty();
        let position = self.store.journal.clock().tick().counter;
        files.log.append((position, id))?;
        files.extents.last = position;
        files.extents.own_event = files.extents.own_event.max(own_event);
        self.copy_figures(&files.extents);
        self.head.store(position, SeqCst);
        files.index.set(id, Some(Slot { position, location }))
    }

    pub(crate) fn forget(&self, id: FileId) -> Result {
        self.store.journal.set_dirty();
        self.files.lock().index.set(id, None)
    }

    pub(crate) fn tombstone(&self, offset: u64) -> Result<Record> {
        self.files.lock().tombstone_log.read(offset).map(|(record, _)| record)
    }

    pub(crate) fn entries_after(&self, position: u64) -> Result<u64> {
        let log = &self.files.lock().log;
        Ok(log.len() - log.after(position)?)
    }

    /// Whether the log has the entry that a slot refers to.
    pub(crate) fn is_logged(&self, id: FileId, slot: Slot) -> Result<bool> {
        let log = &self.files.lock().log;
        let number = log.after(slot.position.saturating_sub(1))?;
        Ok(number < log.len() && log.entry(number)? == (slot.position, id))
    }

    /// The oldest tombstone that is still its file's latest state, and its position.
    #[inline(never)]
    pub(crate) fn oldest(&self) -> Result<Option<(Record, u64)>> {
        let Files { index, tombstone_log, extents, unlogged, .. } = &mut **self.files.lock();
        while extents.first < unlogged.unwrap_or(tombstone_log.span().0.end) {
            let (record, next) = tombstone_log.read(extents.first)?;
            let here = Location::Tombstone(extents.first);
            if let Some(slot) =
                index.get(&self.store, record.mark.id)?.filter(|it| it.location == here)
            {
                return Ok(Some((record, slot.position)));
            }
            (extents.first, extents.tombstones) = (next, extents.tombstones.saturating_sub(1));
            self.copy_figures(extents);
        }
        Ok(None)
    }

    fn flush_spool(&self, spool: fn(&mut Files) -> &mut Spool) -> Result {
        let Some(tail) = spool(&mut self.files.lock()).begin_flush()? else { return Ok(()) };
        tail.write(&self.store.disk)?;
        spool(&mut self.files.lock()).end_flush(&tail)
    }

    /// Writes back the tombstones, so that the next commit makes them stable.
    #[inline(never)]
    pub(crate) fn flush_tombstones(&self) -> Result {
        if !self.has_unflushed_tombstones.load(SeqCst) {
            return Ok(());
        }
        let _writing = self.writing.lock();
        self.flush_spool(|files| files.tombstone_log.spool())?;
        let files = self.files.lock();
        let (span, flushed) = files.tombstone_log.span();
        self.has_unflushed_tombstones.store(flushed < span.end, SeqCst);
        Ok(())
    }

    /// Takes the index's changes so far, with the extents that go with them.
    pub(crate) fn begin_batch(&self) -> Result<(Batch, Extents)> {
        let mut files = self.files.lock();
        let extents = Extents { end: files.tombstone_log.span().0.end, ..files.extents };
        Ok((files.index.table().begin_batch()?, extents))
    }

    /// Writes a batch of the index. The index on disk must never refer to what a crash could undo,
    /// so the log, the tombstones and the marks are committed first.
    #[inline(never)]
    pub(crate) fn write_batch(&self, batch: &Batch) -> Result {
        self.flush_tombstones()?;
        let writing = self.writing.lock();
        self.flush_spool(|files| files.log.spool())?;
        drop(writing);
        self.store.journal.commit()?;
        batch.write(&self.store.disk).map(|()| self.files.lock().index.table().end_batch())
    }

    /// Drops reclaimed tombstones and stale entries once they are the greater part. `saved` is from
    /// the checkpoint that has just been written.
    pub(crate) fn compact(&self, saved: &Extents) -> Result {
        self.compact_tombstones(saved.first).and_then(|()| self.compact_log())
    }

    #[inline(never)]
    fn compact_tombstones(&self, first: u64) -> Result {
        let _writing = self.writing.lock();
        let mut files = self.files.lock();
        let ((span, end), inode) =
            (files.tombstone_log.span(), files.tombstone_log.spool().inode().clone());
        drop(files);
        let (spent, left) = (first.saturating_sub(span.start), end.saturating_sub(first));
        if spent > 0 && first <= end && (left == 0 || spent >= SLACK_BYTES.max(left)) {
            let spool = TombstoneLog::rewrite(&self.store, &inode, span.start..end, first)?;
            let _old = self.files.lock().tombstone_log.move_to(spool, first);
        }
        Ok(())
    }

    /// Only checkpoints write the log, so its file stays the same meanwhile.
    #[inline(never)]
    fn compact_log(&self) -> Result {
        let files = self.files.lock();
        let (end, compacted) = (files.log.flushed(), files.extents.compacted);
        drop(files);
        if end <= compacted.saturating_mul(2).saturating_add(SLACK_ENTRIES) {
            return Ok(());
        }
        let (mut fresh, mut kept) = (Shadow::private(&self.store.shadows)?, Vec::new());
        for start in (0..end).step_by(CHUNK as usize) {
            let entries = self.files.lock().log.read(start..end)?;
            for (&(position, id), number) in entries.iter().zip(start..) {
                // The last entry stays, since an attach checks the log by it.
                if number + 1 == end || self.slot(id)?.is_some_and(|it| it.position == position) {
                    kept.extend_from_slice(&pack((position, id)))?;
                }
            }
            fresh.write(fresh.length(), &kept)?;
            kept.clear();
        }
        // An entry may be stale because of a tombstone, so that must be stable before it goes.
        self.flush_tombstones()?;
        let spool = Log::install(&self.store, &mut fresh)?;
        let mut files = self.files.lock();
        let _old = files.log.spool().move_to(spool);
        files.extents.compacted = files.log.flushed();
        drop(files);
        Ok(())
    }

    /// Empties the index and the log, for a scan to fill.
    #[inline(never)]
    pub(crate) fn clear(&self) -> Result {
        let (_writing, disk) = (self.writing.lock(), &self.store.disk);
        let Files { index, log, tombstone_log, extents, unlogged } = &mut **self.files.lock();
        index.table().reset();
        empty_directory(disk, &self.store.index)?;
        log.spool().truncate(disk, 0)?;
        (extents.last, extents.compacted, *unlogged) = (0, 0, Some(extents.first));
        extents.tombstones = tombstone_log.trim(disk, extents.first)?;
        self.copy_figures(extents);
        Ok(())
    }

    pub(crate) fn has_unlogged_tombstones(&self) -> bool {
        self.files.lock().unlogged.is_some()
    }

    /// Ends a recovery: logs each tombstone that the index may lack, unless its file lives.
    #[inline(never)]
    pub(crate) fn log_tombstones(&self) -> Result {
        let mut files = self.files.lock();
        while let Some(offset) = files.unlogged.filter(|&it| it < files.tombstone_log.span().0.end)
        {
            let (record, next) = files.tombstone_log.read(offset)?;
            let slot = files.index.get(&self.store, record.mark.id)?;
            if !matches!(slot, Some(Slot { location: Location::Inode(_), .. })) {
                self.note(&mut files, record.mark.id, Location::Tombstone(offset), Dot::ZERO)?;
            }
            files.unlogged = Some(next);
        }
        files.unlogged = None;
        Ok(())
    }
}

impl Files {
    /// Returns whether the files hold all that they did at the checkpoint.
    fn resume(&mut self, disk: &Disk, saved: Extents) -> Result<bool> {
        let (span, _) = self.tombstone_log.span();
        let is_whole =
            span.start <= saved.first && saved.first <= saved.end && saved.end <= span.end;
        let last = self.log.trim(disk, saved.last)?;
        if is_whole && last >= saved.last {
            let later = self.tombstone_log.trim(disk, saved.end)?;
            self.extents =
                Extents { last, tombstones: saved.tombstones.saturating_add(later), ..saved };
            self.unlogged = (later > 0).then_some(saved.end);
        }
        Ok(is_whole && last >= saved.last)
    }
}
