// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens files for users, and notes those that may be written.

use crate::api::layer::OpenRequest;
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::physical::disk::object::Object;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::writes::activity::{Activity, StoredFile};
use core::sync::atomic::{fence, Ordering::SeqCst};

impl Replica {
    pub(crate) fn open(&self, inode: &Inode, request: &OpenRequest<'_>) -> Result<StoredFile> {
        match inode.kind() {
            Kind::Regular => {}
            Kind::Directory => return Err(Error::EISDIR),
            _ => return Err(Error::EINVAL),
        }
        loop {
            match self.try_to_open(inode, request) {
                Err(Error::EINPROGRESS) => self.await_patch()?,
                outcome => return outcome,
            }
        }
    }

    fn try_to_open(&self, inode: &Inode, request: &OpenRequest<'_>) -> Result<StoredFile> {
        let open = || self.store.disk.open(inode, request.writable, request.origin);
        if !request.writable {
            // Eviction and patching flag a file before they look for readers, so one sees the other.
            let file = open()?;
            fence(SeqCst);
            return match self.is_absent(inode)? {
                true => Err(Error::ENODATA),
                false if self.store.patching.covers(inode) && !request.mapping => {
                    Err(Error::EINPROGRESS)
                }
                false => Ok(StoredFile::new(file, None)),
            };
        }
        let dir = self.directory_to_lock(inode);
        let (file, activity) = self.change(dir.as_ref(), |tree| {
            tree.check_locked(inode, dir.as_ref())?;
            tree.check_unpatched(inode)?;
            if !request.unlinked && tree.names(inode)? == 0 {
                return Err(Error::ESTALE);
            }
            tree.check_optimistic(inode)?;
            let activity = tree.prepare_to_write(inode, request.truncating)?;
            Ok((open()?, activity))
        })?;
        activity.iter().try_for_each(|activity| self.keep_if_written(activity))?;
        Ok(StoredFile::new(file, activity))
    }
}

impl Tree<'_> {
    /// `None` for a file that has been removed. Absent contents give `ENODATA`, unless `emptying` them.
    pub(crate) fn prepare_to_write(
        &mut self,
        inode: &Inode,
        emptying: bool,
    ) -> Result<Option<Arc<Activity>>> {
        let named = self.names(inode)? > 0;
        if !named {
            self.drop_from_history(inode)?;
        }
        if self.replica.is_absent(inode)? {
            // A writer can only be filling it.
            let object = self.marked(inode)?.filter(|_| named && emptying && !inode.has_writers());
            self.empty_absent(&mut object.ok_or(Error::ENODATA)?)?;
        }
        // One with no mark may have been made with no name, and may get one while it is written.
        if !named && self.load(inode)?.is_some() {
            return self.disturb(inode).map(|()| None);
        }
        if let Some(activity) = self.replica.tracker.get(inode).filter(|it| it.is_prepared()) {
            return Ok(Some(activity.clone()));
        }
        let activity = self.replica.tracker.track(inode)?;
        if let Some(mut object) = self.marked(inode)?.filter(|object| !object.open) {
            let size = self.disk.attributes(inode)?.size;
            let is_covered = !emptying && self.covers_overwrite(&object)?;
            activity.set_unguarded(if is_covered { 0 } else { size });
            activity.written.cover(if emptying { 0 } else { size })?;
            object.open = true;
            object.watch_for_writes(self.store, || !activity.is_dirty())?;
            object.save(self.store)?;
        }
        activity.set_prepared(true);
        Ok(Some(activity))
    }

    /// As [`Journal::covers_overwrite`].
    #[inline(never)]
    fn covers_overwrite(&mut self, object: &Object) -> Result<bool> {
        let (mark, name) = (&object.mark, object.checksum().and(object.mark.names.first()));
        let (Some(name), Some(slot)) = (name, self.slot(mark.id)?) else { return Ok(false) };
        let size = self.directory(name.place.parent)?.map_or(u64::MAX, |dir| dir.size());
        self.store.journal.covers_overwrite((mark.id, slot.position), (name.place.parent, size))
    }
}
