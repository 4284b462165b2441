// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checkpoints: the catalog, the cursors and the marks are made stable as of one moment.
//!
//! Recovery starts from the last checkpoint, and looks only where later intents point.

use crate::base::codec::{coded_struct, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, DiskOps, Inode, InodeOps, Vec};
use crate::model::ids::{Dot, FileId};
use crate::physical::catalog::files::{Extents, MAX_UNWRITTEN};
use crate::physical::disk::object::Object;
use crate::physical::disk::store::{seal, unseal, Store};
use crate::physical::disk::table::Batch;
use crate::physical::journal::intents::Epoch;
use crate::physical::membership::cursors::SavedCursors;
use crate::physical::namespace::replica::{Publication, Replica};

const FILE: &[u8] = b"checkpoint";
/// Tells this layout from that of format 1.
const MAGIC: u64 = u64::from_le_bytes(*b"FICUSCKP");
/// The ticks for which changes wait for a checkpoint: about as long as ext4 waits to commit.
const INTERVAL: u64 = 25;
/// The intents of tracked files have to be renewed, so a burst is given longer to end.
const MANY_TRACKED: usize = 1024;
const BURST_INTERVAL: u64 = 150;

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
    /// Reads the checkpoint. `None` unless it and the journal account for the whole store.
    #[inline(never)]
    pub(crate) fn read(store: &Store) -> Option<Box<Checkpoint>> {
        let bytes = store.read(&store.private, FILE).ok().filter(|_| store.journal.bookmark().1)?;
        let found: Box<Checkpoint> = decode(unseal(&bytes).ok()?).ok()?;
        ((found.magic, found.layout) == (MAGIC, store.disk.layout())).then_some(found)
    }
}

/// All that a checkpoint takes under the lock, and writes without it.
struct Capture {
    record: Box<Checkpoint>,
    epoch: Epoch,
    last: Dot,
    index: Batch,
    reclaimed: Option<Batch>,
    numbers: Option<Batch>,
    /// The files whose changes are still under way.
    unfinished: Vec<Inode>,
}

pub(super) fn checkpoint_when_due(replica: &Replica) -> Result {
    let (mut publication, now) = (replica.publication.lock(), replica.schedule.ticks());
    if !replica.store.journal.is_dirty() {
        return Ok(());
    }
    let interval = if replica.tracker.len() > MANY_TRACKED { BURST_INTERVAL } else { INTERVAL };
    let is_due = now >= *publication.dirty_since.get_or_insert(now) + interval
        || replica.catalog.unwritten() + replica.numbers.unwritten() >= MAX_UNWRITTEN;
    match is_due {
        true => write_checkpoint(replica, &mut publication, false),
        false => Ok(()),
    }
}

/// Writes a checkpoint now.
pub fn checkpoint_now(replica: &Replica) -> Result {
    write_checkpoint(replica, &mut replica.publication.lock(), false)
}

/// Writes a checkpoint. With `closing`, no change comes after it.
#[inline(never)]
pub(crate) fn write_checkpoint(
    replica: &Replica,
    publication: &mut Publication,
    closing: bool,
) -> Result {
    let outcome = capture(replica, publication, closing)
        .and_then(|captured| write_capture(replica, &captured));
    match outcome {
        Ok(()) => publication.dirty_since = None,
        Err(_) => replica.store.journal.set_dirty(),
    }
    outcome
}

#[inline(never)]
fn capture(replica: &Replica, publication: &Publication, closing: bool) -> Result<Box<Capture>> {
    let (mut tree, store) = (replica.lock_sound()?, &*replica.store);
    if closing {
        replica.health.close();
    }
    tree.save_roster()?;
    store.side_marks.flush(store)?;
    let mut unfinished = Vec::new();
    replica.tracker.all()?.iter().try_for_each(|(_, it)| unfinished.push(it.inode.clone()))?;
    for (handle, _) in replica.held_renames.entries()? {
        store
            .disk
            .find(handle)
            .unless(Error::ESTALE)?
            .into_iter()
            .try_for_each(|it| unfinished.push(it))?;
    }
    let numbers = replica.numbers.begin_batch()?;
    numbers.iter().try_for_each(|_| store.journal.intend_numbers())?;
    let epoch = store.journal.begin_epoch();
    let (index, extents) = replica.catalog.begin_batch()?;
    let record = boxed(Checkpoint {
        magic: MAGIC,
        layout: store.disk.layout(),
        extents,
        cursors: replica.cursors.to_save()?,
        conflicts: replica.conflicts.ids()?,
        pending_bytes: replica.pending_deletions.bytes(),
        policy_keys: replica.policies.keys(),
        first_unsummed: publication.unsummed.0,
        last_unsummed: publication.unsummed.1,
    })?;
    let (last, reclaimed) = (tree.tick(), replica.reclaimed.begin_batch()?);
    boxed(Capture { record, epoch, last, index, reclaimed, numbers, unfinished })
}

/// Writes it out. A crash at any point leaves either the last checkpoint or this one valid.
#[inline(never)]
fn write_capture(replica: &Replica, captured: &Capture) -> Result {
    let (store, journal) = (&*replica.store, &replica.store.journal);
    for inode in captured.unfinished.iter().filter(|inode| inode.links() > 0) {
        renew_intents(replica, inode).or_else(|_| journal.require_scan())?;
    }
    // What stands in for a tombstone must be stable before the index drops that.
    captured.reclaimed.iter().try_for_each(|batch| replica.reclaimed.write_batch(batch))?;
    replica.catalog.write_batch(&captured.index)?;
    captured
        .numbers
        .iter()
        .try_for_each(|batch| replica.numbers.write_batch(&store.disk, batch))?;
    store.replace(&store.private, FILE, &seal(&encode(&captured.record)?)?)?;
    journal.retire_before(captured.epoch, captured.last)?;
    replica.stats.checkpoints.add(1);
    if captured.numbers.is_some() {
        // Until the intent is gone for good, a crash would have the whole table checked.
        journal.commit()?;
    }
    replica.catalog.compact(&captured.record.extents)
}

/// Keeps the intents of a file that is still changing. It may have been marked since the checkpoint
/// began, so it needs its entry's intent in any case.
fn renew_intents(replica: &Replica, inode: &Inode) -> Result {
    let (store, journal) = (&*replica.store, &replica.store.journal);
    let object = Object::load(store, inode)?;
    object.iter().try_for_each(|object| journal.renew_file(object.mark.id))?;
    store.disk.place(inode)?.iter().try_for_each(|(dir, name)| journal.renew_entry(dir, name))
}
