// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a removed file's contents until its tombstone is reclaimed.
//!
//! A name can outlive a removal, by a concurrent rename or link. Where every replica has all
//! contents, whoever made that name has the data too. With skeletal replicas, those who removed
//! the file may have had the only copies, and must be able to bring it back.

use super::index::{Location, Slot};
use super::object::Object;
use super::replica::Replica;
use super::tree::Tree;
use super::walk::Listing;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::base::text::Text;
use crate::model::ids::FileId;
use crate::model::record::{Properties, Record};
use crate::model::version::VersionVector;

fn name_of(id: FileId) -> Result<Text> {
    Text::of(format_args!("{id}")).whole()
}

impl Replica {
    /// Frees all that is in limbo now. A name that outlives one of those removals may then be
    /// left with no contents anywhere.
    pub fn purge_pending_deletions(&self) -> Result {
        let mut listing = Listing::of(&self.store.pending_deletions);
        while let Some(name) = listing.next(&self.store.disk)? {
            self.lock()?.release_entry(&name)?;
        }
        Ok(())
    }
}

impl Tree<'_> {
    fn pending_deletion(&self, id: FileId) -> Result<Option<Inode>> {
        match self.replica.is_selective() {
            true => self.occupant(&self.store.pending_deletions, name_of(id)?.as_bytes()),
            false => Ok(None),
        }
    }

    /// The inode with its mark, if it is in limbo.
    fn retained(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let possible = self.state.retained > 0
            && inode.kind() == Kind::Regular
            && self.unkept_links(inode)? == 1;
        let Some(object) = (if possible { self.load(inode)? } else { None }) else {
            return Ok(None);
        };
        let found = self.pending_deletion(object.mark.id)?;
        Ok(found.is_some_and(|it| it.handle() == inode.handle()).then_some(object))
    }

    /// How many names the inode has in the tree.
    pub(super) fn names(&mut self, inode: &Inode) -> Result<u32> {
        let links = if self.retained(inode)?.is_some() { 0 } else { self.unkept_links(inode)? };
        // One that has been removed or replaced here may still have names outside the store.
        let has_left = links > 0
            && inode.kind() != Kind::Directory
            && self.disk.place(inode)?.is_none()
            && self.load(inode)?.is_some()
            && self.marked_as_saved(inode)?.is_none();
        Ok(if has_left { 0 } else { links })
    }

    pub(super) fn links_not_pending(&mut self, inode: &Inode) -> Result<u32> {
        let found =
            self.load(inode)?.map(|it| self.pending_deletion(it.mark.id)).transpose()?.flatten();
        let is_there = found.is_some_and(|it| it.handle() == inode.handle());
        Ok(inode.links().saturating_sub(is_there.into()))
    }

    /// Called before a file loses its last names. Returns whether it is in limbo.
    pub(super) fn retain(&mut self, object: &Object) -> Result<bool> {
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
        let (name, weight) = (name_of(object.mark.id)?, self.weight(&object.inode)?);
        match self.disk.link(&object.inode, &self.store.pending_deletions, name.as_bytes()) {
            // Removing files is how a full disk is emptied.
            Err(Error::ENOSPC | Error::EDQUOT) => return Ok(false),
            linked => linked?,
        };
        self.state.retained = self.state.retained.saturating_add(weight);
        Ok(true)
    }

    /// Never zero, so that the total tells whether anything is in limbo.
    fn weight(&self, inode: &Inode) -> Result<u64> {
        Ok(self.disk.attributes(inode)?.size.max(1))
    }

    /// Drops all record of a file, and with it the contents that waited on its tombstone.
    pub(super) fn forget(&mut self, id: FileId) -> Result {
        self.release(id)?;
        self.state.catalog.forget(id)
    }

    pub(super) fn release(&mut self, id: FileId) -> Result {
        match self.state.retained {
            0 => Ok(()),
            _ => self.release_entry(name_of(id)?.as_bytes()),
        }
    }

    fn release_entry(&mut self, name: &[u8]) -> Result {
        let Some(inode) = self.occupant(&self.store.pending_deletions, name)? else {
            return Ok(());
        };
        let (object, weight) = (self.load(&inode)?, self.weight(&inode)?);
        self.disk.remove(&self.store.pending_deletions, name)?;
        if let Some(mut object) = object.filter(|_| inode.links() == 0) {
            self.retire(&mut object);
        }
        // A file that is still open can change its size, so the sum alone is not trusted to end.
        let mut others = false;
        self.disk.read_dir(&self.store.pending_deletions, 0, &mut |entry| {
            others = !matches!(entry.name, b"." | b"..");
            !others
        })?;
        self.state.retained =
            if others { self.state.retained.saturating_sub(weight).max(1) } else { 0 };
        Ok(())
    }

    /// Called before a file with no name is written. If it comes back, that is a new version.
    pub(super) fn disturb(&mut self, inode: &Inode) -> Result {
        let Some(mut object) = self.retained(inode)? else { return Ok(()) };
        (object.open, object.unwritten) = (true, false);
        object.save(self.store)?;
        self.disk.commit()
    }

    /// The file's contents from limbo, unless `record` has a later version. If they are there,
    /// `record` becomes theirs.
    #[inline(never)]
    pub(super) fn recall(&mut self, record: &mut Record) -> Result<Option<Object>> {
        let inode =
            if self.state.retained > 0 { self.pending_deletion(record.mark.id)? } else { None };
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

    /// Ends a scan. A crash may have come before a removal, or taken its tombstone.
    #[inline(never)]
    pub(super) fn review_pending_deletions(&mut self) -> Result {
        self.state.retained = 0;
        let mut listing = Listing::of(&self.store.pending_deletions);
        while let Some(name) = listing.next(self.disk)? {
            let inode = self.disk.lookup(&self.store.pending_deletions, &name)?;
            let nameless = self.unkept_links(&inode)? == 1;
            let object = self.load(&inode)?.filter(|_| nameless && self.has_company());
            let slot = object.as_ref().map(|it| self.slot(it.mark.id)).transpose()?.flatten();
            match (object, slot) {
                (None, _) | (_, Some(Slot { location: Location::Inode(_), .. })) => {
                    self.disk.remove(&self.store.pending_deletions, &name).unless(Error::ENOENT)?;
                    continue;
                }
                (Some(_), Some(_)) => {}
                (Some(object), None) => {
                    let mut mark = object.mark.try_clone()?;
                    mark.note_removal(self.tick(), self.lineage())?;
                    self.bury(
                        &Record { mark, properties: Properties::default() }.into_tombstone(),
                    )?;
                }
            }
            self.state.retained = self.state.retained.saturating_add(self.weight(&inode)?);
        }
        Ok(())
    }
}
