// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Recovers from a crash, or from a change that was cut short, by looking where the journal points.

use super::admit::{self, Postponed, RecoveryPass};
use super::scan::scan;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{boxed, on_fresh_stack, DiskOps, EventOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::Place;
use crate::model::record::SERVICE_NAME;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::journal::intent::{Intent, RANGE};
use crate::physical::namespace::replica::{Publication, Replica};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{pending_deletions, policies};
use crate::physical::status::faults::Action;
use crate::physical::status::health::Damage;

struct Replay<'a> {
    tree: Tree<'a>,
    pass: RecoveryPass,
    postponed: Postponed,
}

/// Repairs whatever damage has been reported.
#[inline]
pub(crate) fn repair(replica: &Replica, publication: &mut Publication) -> Result {
    match replica.health.is_damaged() {
        // Whoever publishes may have little stack left.
        true => on_fresh_stack(|| repair_now(replica, publication))
            .inspect_err(|_| replica.health.end_repair(false)),
        false => Ok(()),
    }
}

fn repair_now(replica: &Replica, publication: &mut Publication) -> Result {
    // One repair can find damage that takes a greater one.
    for _ in 0..3 {
        let Some(damage) = replica.health.begin_repair() else { break };
        let start = replica.catalog.head().counter;
        let outcome = match damage {
            Damage::Unfinished => match replay(replica) {
                // A scan passes over a corrupt inode, and another follows e2fsck. An I/O error may
                // end by itself, so then the replay is tried again.
                Err(Error::EUCLEAN | Error::EBADMSG) => {
                    replica.lock().and_then(|it| Err(it.mismatch()))
                }
                outcome => outcome,
            },
            _ => scan(replica, damage == Damage::Corrupt),
        };
        let outcome = outcome.and_then(|()| replica.store.journal.end_recovery());
        if damage > Damage::Unfinished {
            publication.unsummed = (start, replica.catalog.head().counter);
        }
        replica.news.note_local();
        replica.health.end_repair(outcome.is_ok());
        outcome.unless(Error::EAGAIN)?;
    }
    (!replica.health.is_damaged()).then_some(()).ok_or(Error::EAGAIN)
}

/// The ids that an intent is about.
fn ids(intent: Intent) -> impl Iterator<Item = FileId> {
    let (FileId(first), count) = match intent {
        Intent::File(id) => (id, 1),
        Intent::Files(id) | Intent::OverwritesOf(id) => (id, RANGE),
        _ => (FileId::ROOT, 0),
    };
    (first.counter..first.counter + count).map(move |counter| FileId(Dot { counter, ..first }))
}

#[inline(never)]
fn replay(replica: &Replica) -> Result {
    let tree = replica.lock()?;
    let pass = RecoveryPass { start: replica.catalog.head().counter, is_partial: true };
    let mut replay = boxed(Replay { tree, pass, postponed: Map::new() })?;
    let intents = replica.store.journal.intents()?;
    replica.invalidate();
    // Entries come first, since a file's mark may not lead to where it is.
    intents.iter().try_for_each(|(intent, entry)| replay.follow(*intent, entry))?;
    let Replay { tree, postponed, .. } = &mut *replay;
    while admit::admit_postponed(tree, pass, postponed)? {}

    let mut missing = Vec::new();
    let changes = intents.iter().map(|it| it.0).filter(|it| !matches!(it, Intent::OverwritesOf(_)));
    for id in changes.flat_map(ids) {
        if replay.is_gone(id)? {
            missing.push(id)?;
        }
    }
    // Once a file is dropped from the index, no second replay would find it missing.
    let dropped = missing.iter().try_for_each(|&id| {
        replica.conflicts.remove(id);
        replica.catalog.forget(id)
    });
    replica.namespace.set_last_directory(None);
    let outcome = dropped
        .and_then(|()| replica.catalog.log_tombstones())
        .and_then(|()| pending_deletions::review_pending_deletions(&mut replay.tree));
    // A removal whose tombstone is lost is undone, since absence is not deletion.
    missing.retain(|&id| {
        !matches!(replica.catalog.slot(id), Ok(Some(Slot { location: Location::Tombstone(_), .. })))
    });
    if missing.is_empty() {
        return outcome;
    }
    replica.cursors.ask_again(&missing);
    replica.wait_queue.signal();
    // The next checkpoint writes the index without them before it saves this list.
    replica.store.journal.require_scan().and(outcome)
}

impl Replay<'_> {
    #[inline(never)]
    fn follow(&mut self, intent: Intent, entry: &[u8]) -> Result {
        let (replica, disk) = (self.tree.replica, self.tree.disk);
        match intent {
            Intent::Entry(dir, _) | Intent::Directory(dir) => {
                let Some(dir) = disk.find(dir).unless(Error::ESTALE)? else { return Ok(()) };
                let Some(parent) = self.take_directory(&dir, false)? else { return Ok(()) };
                if !entry.is_empty() {
                    return self.take_entry(&dir, Place::new(parent, entry)?);
                }
                let mut listing = Listing::of(&dir);
                while let Some(name) = listing.next(disk)? {
                    self.take_entry(&dir, Place { parent, name })?;
                }
                Ok(())
            }
            Intent::File(_) | Intent::Files(_) => {
                // A file that has not changed costs peers one more record, which changes nothing.
                ids(intent).try_for_each(|id| self.take_indexed(id))
            }
            Intent::OverwritesOf(_) => ids(intent).try_for_each(|id| self.take_if_overwritten(id)),
            Intent::OverwritesIn(id) => {
                let Some(dir) = self.tree.directory(id)? else { return Ok(()) };
                let mut listing = Listing::of(&dir);
                while let Some(name) = listing.next(disk)? {
                    let inode = self.tree.occupant(&dir, &name)?;
                    let object = inode.map(|it| self.tree.load(&it)).transpose()?.flatten();
                    object.map_or(Ok(()), |it| self.take_if_overwritten(it.mark.id))?;
                }
                Ok(())
            }
            Intent::Numbers => replica.numbers.review(disk, true).map(drop),
        }
    }

    /// The file's id, if the index and its mark agree that it is at `place`.
    #[inline(never)]
    fn as_indexed(&mut self, inode: &Inode, place: &Place) -> Result<Option<FileId>> {
        let Some(object) = self.tree.load(inode)?.filter(|it| it.mark.is_at(place)) else {
            return Ok(None);
        };
        let slot = self.tree.slot(object.mark.id)?;
        Ok(slot.filter(|it| it.location == Location::Inode(inode.handle())).map(|_| object.mark.id))
    }

    #[inline(never)]
    fn take(&mut self, inode: &Inode, place: Place) -> Result<Option<FileId>> {
        self.tree.replica.stats.files_recovered.add(1);
        let outcome =
            admit::take_found(&mut self.tree, inode, place, self.pass, &mut self.postponed);
        admit::pass_over_failure(&mut self.tree, inode, outcome.map(drop))
            .map(|()| outcome.unwrap_or(None))
    }

    /// Takes in a directory and those above it, from the top down, and returns its id. `None` if it
    /// is not in the tree. With `always`, it is logged even if it seems to be unchanged.
    #[inline(never)]
    fn take_directory(&mut self, dir: &Inode, always: bool) -> Result<Option<FileId>> {
        let (store, mut chain, mut at) = (self.tree.store, Vec::new(), dir.clone());
        if dir.kind() != Kind::Directory || (dir.is_encrypted() && !always) {
            return Ok(None);
        }
        let mut id = loop {
            if at.handle() == store.root.handle() {
                break FileId::ROOT;
            } else if at.handle() == store.orphanage.handle() {
                break FileId::ORPHANAGE;
            }
            match store.disk.place(&at)? {
                Some((parent, name))
                    if at.handle() != store.private.handle() && !parent.is_encrypted() =>
                {
                    chain.push((core::mem::replace(&mut at, parent), name))?
                }
                _ => return Ok(None),
            }
        };
        while let Some((inode, name)) = chain.pop() {
            let place = Place { parent: id, name };
            let known = self.as_indexed(&inode, &place)?.filter(|_| !(always && chain.is_empty()));
            let Some(next) = known.map_or_else(|| self.take(&inode, place), |id| Ok(Some(id)))?
            else {
                return Ok(None);
            };
            id = next;
        }
        Ok(Some(id))
    }

    #[inline(never)]
    fn take_entry(&mut self, dir: &Inode, place: Place) -> Result {
        let inode = self.tree.occupant(dir, &place.name)?;
        let Some(inode) = inode.filter(|_| place.key() != (FileId::ROOT, SERVICE_NAME)) else {
            return Ok(());
        };
        // If it has changed in any other way, it has an intent of its own.
        if self.as_indexed(&inode, &place)?.is_some() {
            return Ok(());
        }
        // Another inode may have the same id, and a better claim to it.
        let id = self.tree.load(&inode)?.filter(|it| !it.mark.is_at(&place)).map(|it| it.mark.id);
        self.take(&inode, place)?;
        id.filter(|_| inode.kind() != Kind::Directory).map_or(Ok(()), |id| self.take_indexed(id))
    }

    /// The file's inode in the index, unless this replay has logged it or it is gone.
    fn unseen_inode(&mut self, id: FileId) -> Result<Option<Inode>> {
        match self.tree.slot(id)?.filter(|&slot| !self.pass.has_seen(slot)) {
            Some(Slot { location: Location::Inode(handle), .. }) => {
                Ok(self.tree.disk.find(handle).unless(Error::ESTALE)?.filter(|it| it.links() > 0))
            }
            _ => Ok(None),
        }
    }

    #[inline(never)]
    fn take_indexed(&mut self, id: FileId) -> Result {
        let Some(inode) = self.unseen_inode(id)? else { return Ok(()) };
        if id.is_fixed() {
            let mut object = self.tree.fixed_object(id)?;
            policies::note_policy_of(&self.tree, &inode)?;
            return self.tree.commit(&mut object);
        } else if inode.kind() == Kind::Directory {
            return self.take_directory(&inode, true).map(drop);
        }
        let places = admit::present_places(&mut self.tree, &inode, Vec::new())?;
        places.into_iter().try_for_each(|place| self.take(&inode, place).map(drop))
    }

    #[inline(never)]
    fn take_if_overwritten(&mut self, id: FileId) -> Result {
        let object = self.unseen_inode(id)?.map(|inode| self.tree.load(&inode)).transpose()?;
        match object.flatten().map_or(Ok(false), |it| self.tree.was_overwritten(&it))? {
            true => self.take_indexed(id),
            false => Ok(()),
        }
    }

    /// Whether the index has the file, and the tree no longer does.
    #[inline(never)]
    fn is_gone(&mut self, id: FileId) -> Result<bool> {
        let slot = self.tree.slot(id)?.filter(|&slot| !self.pass.has_seen(slot));
        let Some(Slot { location: Location::Inode(handle), .. }) = slot else { return Ok(false) };
        if self.tree.replica.faults.error(handle, Action::Mark).is_some() {
            return Ok(false);
        }
        if self.tree.removed_beneath(id)?.is_some() {
            return Err(self.tree.mismatch());
        }
        let Some(inode) = self.unseen_inode(id)? else { return Ok(true) };
        let is_held = pending_deletions::links_not_pending(&mut self.tree, &inode)?
            > self.tree.replica.history.item_of(&inode)?.is_some().into();
        match is_held && self.tree.load(&inode)?.is_none_or(|it| it.mark.id == id) {
            // It has a name that no intent leads to, here or outside the store.
            true => Err(self.tree.mismatch()),
            false => Ok(true),
        }
    }
}
