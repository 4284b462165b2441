// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Moves removed files to and from the pending deletions.

use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::Result;
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::record::{Properties, Record};
use crate::model::version::VersionVector;
use crate::physical::catalog::index::Location;
use crate::physical::disk::object::Object;

impl Replica {
    /// Frees all that is in limbo now. A name that outlives one of those removals may then be
    /// left with no contents anywhere.
    pub fn purge_pending_deletions(&self) -> Result {
        let mut listing = Listing::of(&self.store.pending_deletions);
        while let Some(name) = listing.next(&self.store.disk)? {
            let mut tree = self.lock()?;
            self.pending_deletions
                .remove_entry(&name)?
                .iter()
                .try_for_each(|it| tree.retire_if_gone(it))?;
        }
        Ok(())
    }
}

impl Tree<'_> {
    fn pending_deletion(&self, id: FileId) -> Result<Option<Inode>> {
        match self.replica.is_selective() {
            true => self.replica.pending_deletions.get(id),
            false => Ok(None),
        }
    }

    /// The inode with its mark, if it is in limbo.
    fn retained(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let possible = self.replica.pending_deletions.bytes() > 0
            && inode.kind() == Kind::Regular
            && self.unkept_links(inode)? == 1;
        let Some(object) = (if possible { self.load(inode)? } else { None }) else {
            return Ok(None);
        };
        let found = self.pending_deletion(object.mark.id)?;
        Ok(found.is_some_and(|it| it.handle() == inode.handle()).then_some(object))
    }

    /// How many names the inode has in the tree.
    pub(crate) fn names(&mut self, inode: &Inode) -> Result<u32> {
        let links = if self.retained(inode)?.is_some() { 0 } else { self.unkept_links(inode)? };
        // One that has been removed or replaced here may still have names outside the store.
        let has_left = links > 0
            && inode.kind() != Kind::Directory
            && self.disk.place(inode)?.is_none()
            && self.load(inode)?.is_some()
            && self.marked_as_saved(inode)?.is_none();
        Ok(if has_left { 0 } else { links })
    }

    pub(crate) fn links_not_pending(&mut self, inode: &Inode) -> Result<u32> {
        let found =
            self.load(inode)?.map(|it| self.pending_deletion(it.mark.id)).transpose()?.flatten();
        let is_there = found.is_some_and(|it| it.handle() == inode.handle());
        Ok(inode.links().saturating_sub(is_there.into()))
    }

    /// Called before a file loses its last names. Returns whether it is in limbo.
    pub(crate) fn retain(&mut self, object: &Object) -> Result<bool> {
        let shared = object.mark.version.is_some() && !object.absent && !object.ignored;
        let whole = !self.store.patching.covers(&object.inode);
        if !(shared && whole && self.replica.is_selective() && self.has_company())
            || self.replica.is_read_only()
        {
            return Ok(false);
        }
        match self.pending_deletion(object.mark.id)? {
            // A full disk kept it out before it was replaced.
            _ if object.inode.links() == 0 => return Ok(false),
            Some(inode) if inode.handle() == object.inode.handle() => return Ok(true),
            Some(_) => self.release(object.mark.id)?,
            None => {}
        }
        self.replica.pending_deletions.add(object.mark.id, &object.inode)
    }

    /// Drops all record of a file, and with it the contents that waited on its tombstone.
    pub(crate) fn forget(&mut self, id: FileId) -> Result {
        self.release(id)?;
        self.replica.catalog.forget(id)
    }

    pub(crate) fn release(&mut self, id: FileId) -> Result {
        self.replica.pending_deletions.remove(id)?.iter().try_for_each(|it| self.retire_if_gone(it))
    }

    #[inline(never)]
    fn retire_if_gone(&mut self, inode: &Inode) -> Result {
        self.load(inode)?.iter_mut().filter(|_| inode.links() == 0).for_each(|it| self.retire(it));
        Ok(())
    }

    /// Called before a file with no name is written. If it comes back, that is a new version.
    pub(crate) fn disturb(&mut self, inode: &Inode) -> Result {
        let Some(mut object) = self.retained(inode)? else { return Ok(()) };
        (object.open, object.unwritten) = (true, false);
        object.save(self.store)?;
        self.disk.commit()
    }

    /// The file's contents from limbo, unless `record` has a later version. If they are there,
    /// `record` becomes theirs.
    #[inline(never)]
    pub(crate) fn recall(&mut self, record: &mut Record) -> Result<Option<Object>> {
        let inode = if self.replica.pending_deletions.bytes() > 0 {
            self.pending_deletion(record.mark.id)?
        } else {
            None
        };
        let object = inode.map(|inode| self.load(&inode)).transpose()?.flatten();
        let Some(object) = object.filter(|it| {
            it.mark.kind == record.mark.kind && it.mark.version_dot() >= record.mark.version_dot()
        }) else {
            return Ok(None);
        };
        self.drop_from_history(&object.inode)?;
        let mut kept = self.record(&object)?;
        kept.mark.names.clear();
        kept.mark.history = VersionVector::default();
        *record = record.merged(&kept, self.lineage())?;
        record.mark.version = kept.mark.version.take();
        Ok(Some(object))
    }

    /// Ends a recovery. A crash may have come before a removal, or taken its tombstone.
    #[inline(never)]
    pub(crate) fn review_pending_deletions(&mut self) -> Result {
        self.replica.pending_deletions.review(&mut |inode| {
            let nameless = self.unkept_links(inode)? == 1;
            let Some(Object { mut mark, .. }) =
                self.load(inode)?.filter(|_| nameless && self.has_company())
            else {
                return Ok(false);
            };
            if let Some(slot) = self.slot(mark.id)? {
                return Ok(matches!(slot.location, Location::Tombstone(_)));
            }
            mark.note_removal(self.tick(), self.lineage())?;
            self.bury(&Record { mark, properties: Properties::default() }.into_tombstone())
                .map(|()| true)
        })
    }
}
