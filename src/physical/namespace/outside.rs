// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files that also have names outside the store, as in a backup made of hard links or in another
//! volume's store. Nothing that a peer or an eviction does may show under those names.

use super::entries::Spot;
use super::tree::Tree;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode, InodeOps, Map};
use crate::base::posix::Kind;
use crate::model::mark::{Mark, Place};
use crate::model::record::Record;
use crate::physical::disk::contents::Reader;
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::disk::shadow::Shadow;

/// How many entries the mark's names stand for.
pub(crate) fn count_places(mark: &Mark) -> Result<usize> {
    let mut places = Map::new();
    mark.names.iter().try_for_each(|name| places.insert(name.place.key(), ()))?;
    Ok(places.len())
}

impl Tree<'_> {
    pub(crate) fn has_outside_links(&mut self, object: &Object) -> Result<bool> {
        let inode = &object.inode;
        Ok(inode.kind() != Kind::Directory
            && inode.links() > 1
            && self.links_not_pending(inode)? as usize > count_places(&object.mark)?)
    }

    /// A new inode with the same contents, unless it is to be `placeholder`, and with no mark.
    #[inline(never)]
    fn duplicate(&mut self, record: &Record, inode: &Inode, placeholder: bool) -> Result<Shadow> {
        let mut copy =
            Shadow::like(&self.store.shadows, record, self.disk.attributes(inode)?.owner)?;
        if inode.kind() == Kind::Regular {
            let (source, size) =
                (self.disk.open(inode, false, None)?, self.disk.attributes(inode)?.size);
            let data = 0..if placeholder { 0 } else { size };
            Reader::new(&source).copy_all(data, &mut |offset, bytes| copy.write(offset, bytes))?;
            copy.finish(size)?;
            copy.settle()?;
        }
        Ok(copy)
    }

    /// Gives the file an inode that is the store's alone, unless it has one. One that is being
    /// written keeps its own, since its writer chose to change it under every name.
    #[inline]
    pub(crate) fn own_inode(&mut self, object: &mut Object) -> Result {
        match self.has_outside_links(object)? && !self.is_busy(&object.inode) {
            true => self.replace_inode(object, object.absent),
            false => Ok(()),
        }
    }

    /// Moves the file to a new inode, and leaves the old one as it is.
    #[inline(never)]
    pub(crate) fn replace_inode(&mut self, object: &mut Object, absent: bool) -> Result {
        let (record, spots) = (self.record(object)?, self.spots_apart_from(object, &[])?);
        let mut copy = self.duplicate(&record, &object.inode, absent)?;
        let mut new = object.moved_to(copy.inode(), record.mark);
        new.absent = absent;
        self.dress(&mut new, &record.properties)?;
        self.swap_in(&object.inode, &mut copy, &spots)?;
        self.retire(object);
        *object = new;
        self.log(object)
    }

    /// Whether the mark was made in another volume.
    pub(crate) fn is_foreign(&self, mark: &Mark) -> bool {
        let mut writers = mark.events().chain([mark.id.0]).filter(|it| it.counter != 0);
        mark.receipts.is_empty() && writers.all(|it| self.lineage().writer(it.writer).is_none())
    }

    /// Puts a copy with no mark at all the file's places here, and returns that.
    #[inline(never)]
    pub(crate) fn copy_in(&mut self, object: &Object, places: &[Place]) -> Result<Inode> {
        let record = self.stored_record(object)?;
        let copy = self.duplicate(&record, &object.inode, false)?;
        properties::set(self.disk, copy.inode(), &record.properties)?;
        for place in places {
            let dir = self.directory(place.parent)?.ok_or(Error::ENOENT)?;
            self.swap_link(copy.inode(), &Spot { dir, name: place.name.try_clone()? })?;
        }
        self.let_go(&object.inode);
        Ok(copy.inode().clone())
    }
}
