// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checkpoints: the catalog, the cursors and the marks are made stable as of one moment.
//!
//! Recovery starts from the last checkpoint, and looks only where the journal's later intents point.

use crate::base::codec::{coded_struct, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, DiskOps, Inode, InodeOps, Vec};
use crate::model::ids::{Dot, FileId};
use crate::physical::catalog::files::Extents;
use crate::physical::disk::object::Object;
use crate::physical::disk::store::{seal, unseal, Store};
use crate::physical::disk::table::Batch;
use crate::physical::journal::intents::Epoch;
use crate::physical::membership::cursors::SavedCursors;
use crate::physical::namespace::replica::{Publication, Replica};

const FILE: &[u8] = b"checkpoint";
/// Tells this layout from that of format 1.
const MAGIC: u64 = u64::from_le_bytes(*b"FICUSCKP");
/// The ticks for which changes wait for a checkpoint. That is about as long as ext4 waits to commit.
const INTERVAL: u64 = 25;
/// The intents of tracked files have to be renewed, so a burst is given longer to end.
const MANY_TRACKED: usize = 1024;
const BURST_INTERVAL: u64 = 150;
/// With so many changes to tables in memory, a checkpoint is due at once.
pub(crate) const MAX_UNWRITTEN: usize = 1 << 15;

#[derive(Default)]
pub(crate) struct Checkpoint {
    magic: u64,
    /// As [`DiskOps::layout`], since the index holds inode numbers.
    layout: u32,
    pub(crate) extents: Extents,
    pub(crate) cursors: SavedCursors,
    pub(crate) conflicts: Vec<FileId>,
    pub(crate) pending_bytes: u64,
    pub(crate) policy_keys: u32,
    pub(crate) first_unsummed: u64,
    pub(crate) last_unsummed: u64,
}
coded_struct!(Checkpoint {
    magic,
    layout,
    extents,
    cursors,
    conflicts,
    pending_bytes,
    policy_keys,
    first_unsummed,
    last_unsummed
});

impl Checkpoint {
    /// `None` unless there is one that, with the journal, accounts for the whole store.
    #[inline(never)]
    pub(crate) fn read(store: &Store) -> Option<Box<Checkpoint>> {
        let bytes = store.read(&store.private, FILE).ok().filter(|_| store.journal.bookmark().1)?;
        let found: Box<Checkpoint> = decode(unseal(&bytes).ok()?).ok()?;
        ((found.magic, found.layout) == (MAGIC, store.disk.layout())).then_some(found)
    }
}

/// All that a checkpoint takes under the lock, and writes without it.
struct Cut {
    record: Box<Checkpoint>,
    epoch: Epoch,
    last: Dot,
    index: Batch,
    reclaimed: Option<Batch>,
    numbers: Option<Batch>,
    /// The files whose changes are still under way.
    unfinished: Vec<Inode>,
}

impl Replica {
    pub(crate) fn checkpoint_when_due(&self) -> Result {
        let (mut publication, now) = (self.publication.lock(), self.schedule.ticks());
        if !self.store.journal.is_dirty() {
            return Ok(());
        }
        let interval = if self.tracker.len() > MANY_TRACKED { BURST_INTERVAL } else { INTERVAL };
        let is_due = now >= *publication.dirty_since.get_or_insert(now) + interval
            || self.catalog.unwritten() + self.numbers.unwritten() >= MAX_UNWRITTEN;
        match is_due {
            true => self.write_checkpoint(&mut publication, false),
            false => Ok(()),
        }
    }

    /// Writes one now.
    pub fn checkpoint(&self) -> Result {
        self.write_checkpoint(&mut self.publication.lock(), false)
    }

    /// With `closing`, no change comes after it.
    #[inline(never)]
    pub(crate) fn write_checkpoint(&self, publication: &mut Publication, closing: bool) -> Result {
        let outcome = self.cut(publication, closing).and_then(|cut| self.write_cut(&cut));
        match outcome {
            Ok(()) => publication.dirty_since = None,
            Err(_) => self.store.journal.set_dirty(),
        }
        outcome
    }

    #[inline(never)]
    fn cut(&self, publication: &Publication, closing: bool) -> Result<Box<Cut>> {
        let (mut tree, store) = (self.lock_sound()?, &*self.store);
        if closing {
            self.health.close();
        }
        tree.save_roster()?;
        store.side_marks.flush(store)?;
        let mut unfinished = Vec::new();
        self.tracker.all()?.iter().try_for_each(|(_, it)| unfinished.push(it.inode.clone()))?;
        for (handle, _) in self.departures.entries()? {
            store
                .disk
                .find(handle)
                .unless(Error::ESTALE)?
                .into_iter()
                .try_for_each(|it| unfinished.push(it))?;
        }
        let numbers = self.numbers.begin_batch()?;
        numbers.iter().try_for_each(|_| store.journal.intend_numbers())?;
        let epoch = store.journal.begin_epoch();
        let (index, extents) = self.catalog.begin_batch()?;
        let record = boxed(Checkpoint {
            magic: MAGIC,
            layout: store.disk.layout(),
            extents,
            cursors: self.cursors.to_save()?,
            conflicts: self.conflicts.ids()?,
            pending_bytes: self.pending_deletions.bytes(),
            policy_keys: self.policies.keys(),
            first_unsummed: publication.unsummed.0,
            last_unsummed: publication.unsummed.1,
        })?;
        let (last, reclaimed) = (tree.tick(), self.reclaimed.begin_batch()?);
        boxed(Cut { record, epoch, last, index, reclaimed, numbers, unfinished })
    }

    /// Any prefix of this leaves the last checkpoint good, or this one.
    #[inline(never)]
    fn write_cut(&self, cut: &Cut) -> Result {
        let (store, journal) = (&*self.store, &self.store.journal);
        for inode in cut.unfinished.iter().filter(|inode| inode.links() > 0) {
            self.renew_intents(inode).or_else(|_| journal.require_scan())?;
        }
        self.catalog.write_batch(&cut.index)?;
        cut.reclaimed.iter().try_for_each(|batch| self.reclaimed.write_batch(batch))?;
        cut.numbers.iter().try_for_each(|batch| self.numbers.write_batch(&store.disk, batch))?;
        store.replace(&store.private, FILE, &seal(&encode(&cut.record)?)?)?;
        journal.retire_before(cut.epoch, cut.last)?;
        self.stats.checkpoints.add(1);
        if cut.numbers.is_some() {
            // Until the intent is gone for good, a crash would have the whole table checked.
            journal.commit()?;
        }
        self.catalog.compact(&cut.record.extents)
    }

    /// The file may have been marked since the cut, so it needs its entry's intent in any case.
    fn renew_intents(&self, inode: &Inode) -> Result {
        let (store, journal) = (&*self.store, &self.store.journal);
        let object = Object::load(store, inode)?;
        object.iter().try_for_each(|object| journal.renew_file(object.mark.id))?;
        store.disk.place(inode)?.iter().try_for_each(|(dir, name)| journal.renew_entry(dir, name))
    }
}
