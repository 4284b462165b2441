// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Looks at every file in the store. It adopts those that have no mark, and drops from the index
//! those that are gone.
//!
//! Users go on meanwhile, since the lock is held for one file at a time. They could move a file
//! from where the scan has yet to look to where it has been, so it looks again at their new
//! entries.

use super::admit::{self, Postponed, RecoveryPass};
use super::beneath;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::{empty_directory, Listing};
use crate::base::platform::{boxed, DiskOps, Handle, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::mark::Place;
use crate::model::reclamation::Ledger;
use crate::model::record::SERVICE_NAME;
use crate::physical::catalog::files::{LogReader, MAX_UNWRITTEN};
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::disk::contents::each_block;
use crate::physical::disk::walk::Walk;
use crate::physical::membership::bindings::Flag;
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{owners, pending_deletions, policies};
use crate::physical::status::health::Damage;
use core::mem::take;

struct Scan<'a> {
    replica: &'a Replica,
    pass: RecoveryPass,
    /// `Some` while the lock is held, which for a rebuild is all the time.
    tree: Option<Tree<'a>>,
    is_rebuild: bool,
    /// The directories that have been found, and those of them that are still to be listed.
    found: Map<Handle, ()>,
    unlisted: Vec<Handle>,
    postponed: Postponed,
    /// A directory could not be read, so files that have not been seen may still be there.
    has_gaps: bool,
}

/// Scans the store. With `rebuild`, it starts from an empty index and log. Users then wait, since
/// they rely on the index.
#[inline(never)]
pub(crate) fn scan(replica: &Replica, rebuild: bool) -> Result {
    let (store, disk) = (&*replica.store, &replica.store.disk);
    store.journal.require_scan()?;
    replica.stats.scans.add(1);
    // Versions are about to be made of whatever is there.
    disk.sync()?;
    replica.numbers.review(disk, true)?;
    let tree = replica.lock()?;
    let mut scan = boxed(Scan {
        replica,
        pass: RecoveryPass { start: replica.catalog.head().counter, is_partial: false },
        tree: Some(tree),
        is_rebuild: rebuild,
        found: Map::new(),
        unlisted: Vec::new(),
        postponed: Map::new(),
        has_gaps: false,
    })?;
    replica.moves.begin();
    let outcome = scan.run();
    replica.moves.end();
    outcome
}

impl<'a> Scan<'a> {
    fn run(&mut self) -> Result {
        self.begin()?;
        loop {
            self.follow_moves()?;
            if let Some(dir) = self.unlisted.pop() {
                self.list(dir)?;
                continue;
            }
            let (pass, mut postponed) = (self.pass, take(&mut self.postponed));
            let admitted = admit::admit_postponed(self.tree()?, pass, &mut postponed)?;
            self.postponed = postponed;
            if !admitted {
                break;
            }
            self.pause();
        }
        if !self.has_gaps {
            self.drop_unseen()?;
        }
        self.replica.catalog.log_tombstones()?;
        pending_deletions::review_pending_deletions(self.tree()?)?;
        self.replica.bindings.set(Flag::Inheriting, false);
        Ok(())
    }

    fn tree(&mut self) -> Result<&mut Tree<'a>> {
        let tree = self.tree.take().map_or_else(|| self.replica.lock(), Ok)?;
        Ok(self.tree.insert(tree))
    }

    /// Lets users in, and keeps the index's memory bounded.
    fn pause(&mut self) {
        self.tree.take_if(|_| !self.is_rebuild);
        let catalog = &self.replica.catalog;
        if catalog.unwritten() >= MAX_UNWRITTEN {
            // What cannot be written now stays in memory.
            let _ = catalog.begin_batch().and_then(|(batch, _)| catalog.write_batch(&batch));
        }
    }

    #[inline(never)]
    fn begin(&mut self) -> Result {
        let (replica, store) = (self.replica, &*self.replica.store);
        replica.invalidate();
        // Files may be missing, so nothing counts as merged any more: peers will refill them.
        replica.start_afresh();
        replica.cursors.change_ledger(|ledger| Ok(take(ledger) != Ledger::default()))?;
        if self.is_rebuild {
            empty_directory(&store.disk, &store.grafts)?;
            replica.conflicts.clear();
            replica.namespace.set_last_directory(None);
            replica.catalog.clear()?;
        }
        let tree = self.tree()?;
        if tree.is_skeletal() && tree.load(&store.root)?.is_none() {
            drop_blank_files(tree)?;
        }
        for id in [FileId::ROOT, FileId::ORPHANAGE] {
            let tree = self.tree()?;
            let mut object = tree.fixed_object(id)?;
            policies::note_policy_of(tree, &object.inode)?;
            owners::inherit_owners(tree, &object.inode)?;
            tree.commit(&mut object)?;
            self.unlisted.push(object.inode.handle())?;
        }
        Ok(())
    }

    #[inline(never)]
    fn list(&mut self, handle: Handle) -> Result {
        let disk = &self.replica.store.disk;
        let Some(dir) = disk.find(handle).unless(Error::ESTALE)? else { return Ok(()) };
        let mut listing = Listing::of(&dir);
        loop {
            self.pause();
            match listing.next(disk).unless(Error::ENOENT).map(Option::flatten) {
                Ok(Some(name)) => self.visit(&dir, name)?,
                Ok(None) => return Ok(()),
                Err(error) => return self.fail(&dir, error),
            }
        }
    }

    fn fail(&mut self, inode: &Inode, error: Error) -> Result {
        self.has_gaps = true;
        admit::pass_over_failure(self.tree()?, inode, Err(error))
    }

    #[inline(never)]
    fn visit(&mut self, dir: &Inode, name: Vec<u8>) -> Result {
        let (store, pass) = (&self.replica.store, self.pass);
        if dir.handle() == store.root.handle() && *name == *SERVICE_NAME {
            return Ok(());
        }
        self.replica.stats.files_scanned.add(1);
        let inode = match self.tree()?.occupant(dir, &name) {
            Ok(Some(inode)) => inode,
            Ok(None) => return Ok(()),
            Err(error) => return self.fail(dir, error),
        };
        let mut postponed = take(&mut self.postponed);
        let tree = self.tree()?;
        let outcome = tree.directory_id(dir).and_then(|parent| {
            admit::take_found(tree, &inode, Place { parent, name }, pass, &mut postponed)
        });
        self.postponed = postponed;
        match outcome {
            Ok(Some(_)) if !inode.is_encrypted() && self.found.get(&inode.handle()).is_none() => {
                self.found.insert(inode.handle(), ())?;
                self.unlisted.push(inode.handle())
            }
            Ok(_) => Ok(()),
            Err(error) => self.fail(&inode, error),
        }
    }

    /// Looks again at the entries that users have made. Returns with the lock held and none left.
    fn follow_moves(&mut self) -> Result {
        loop {
            self.tree()?;
            let Some((dir, name)) = self.replica.moves.next() else { return Ok(()) };
            self.visit(&dir, name)?;
            self.pause();
        }
    }

    /// Drops the files that were indexed before the scan and have not been found.
    #[inline(never)]
    fn drop_unseen(&mut self) -> Result {
        let (mut log, replica) = (LogReader::after(0), self.replica);
        loop {
            self.tree()?;
            let next = log.next(&replica.catalog).inspect_err(|&error| {
                if error == Error::EBADMSG {
                    replica.report_damage(Damage::Corrupt);
                }
            });
            match next?.filter(|_| log.position() <= self.pass.start) {
                Some((id, Some(Slot { location: Location::Inode(_), .. }))) => {
                    drop_missing(self.tree()?, id)?
                }
                Some(_) => {}
                None => return Ok(()),
            }
            self.pause();
        }
    }
}

/// Drops a file from the index, so that it is fetched again, unless a user has just removed it.
#[inline(never)]
fn drop_missing(tree: &mut Tree<'_>, id: FileId) -> Result {
    let replica = tree.replica;
    let removed = tree.removed_beneath(id)?;
    beneath::follow_removals(tree, removed.iter());
    if let Some(Slot { location: Location::Inode(_), .. }) = tree.slot(id)? {
        replica.conflicts.remove(id);
        replica.namespace.set_last_directory(None);
        replica.catalog.forget(id)?;
    }
    Ok(())
}

/// A skeletal store that was restored without its xattrs is full of holes that are no data. This
/// removes the files that have no mark, a size, and no byte but zero. The root gets its mark
/// afterwards, so that an interrupted scan does it again.
#[inline(never)]
fn drop_blank_files(tree: &mut Tree<'_>) -> Result {
    let mut walk = Walk::from(&tree.store.root);
    while let Some(inode) = walk.next(tree.store)? {
        let mut blank = inode.kind() == Kind::Regular
            && tree.disk.attributes(&inode)?.size > 0
            && !tree.is_busy(&inode)
            && tree.load(&inode)?.is_none();
        if blank {
            each_block(&tree.disk.open(&inode, false, None)?, 0..u64::MAX, &mut |_, _| {
                blank = false;
                Ok(false)
            })?;
        }
        if let Some((dir, name)) = if blank { tree.disk.place(&inode)? } else { None } {
            entries::remove_entry(tree, &DirEntry { dir, name })?;
        }
    }
    Ok(())
}
