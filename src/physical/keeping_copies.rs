// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that is about to be written in place, by a copy made outside the replica's lock.
//!
//! The copy is made at `open`, since the first write may be a store to a mapping, where nothing can
//! be copied. It is dropped again if the file is closed unwritten.

use super::activity::Activity;
use super::base::read_piece;
use super::history::Provisional;
use super::keeping::Parting;
use super::kept::{user_xattrs, Label};
use super::replica::Replica;
use super::shadow::Shadow;
use super::tree::Tree;
use super::version::same_contents;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Box, DiskFile, DiskOps, EventOps, Inode, InodeOps, Vec};
use crate::base::posix::XattrMode;
use crate::model::policy::Key::KeepVersions;

#[derive(Clone, Copy)]
enum Occasion<'a> {
    /// It has been opened for writing.
    Opening(&'a Arc<Activity>),
    Changing,
    /// It is losing its name while it is open for writing.
    Parting(Parting<'a>),
}

struct Order {
    label: Box<Label>,
    /// While this is open the file is neither evicted nor patched.
    source: DiskFile,
    writes: u64,
    /// The newest version, if that may be the same.
    twin: Option<Inode>,
}

impl Replica {
    /// Keeps the file's present contents as a version, if its policy asks for that and they are not
    /// its newest already. The caller holds no lock. It fails only if the caller is being killed.
    #[inline]
    pub fn keep_contents(&self, inode: &Inode) -> Result {
        self.keep_copy(inode, Occasion::Changing)
    }

    #[inline]
    pub(super) fn keep_if_written(&self, activity: &Arc<Activity>) -> Result {
        self.keep_copy(&activity.inode, Occasion::Opening(activity))
    }

    /// A writer that trims what it has just written makes no version by that.
    #[inline]
    pub(super) fn keep_before_resizing(&self, inode: &Inode, size: u64) -> Result {
        match size == 0 || !inode.has_writers() {
            true => self.keep_contents(inode),
            false => Ok(()),
        }
    }

    /// Does what is too slow for the lock, before a user removes or replaces an entry.
    #[inline]
    pub(super) fn prepare_parting(&self, parting: Parting<'_>) -> Result {
        let found =
            self.uses(KeepVersions).then(|| self.store.disk.lookup(parting.dir, parting.name));
        let Some(Ok(inode)) = found else { return Ok(()) };
        if inode.links() == 1 && inode.has_writers() {
            return self.keep_copy(&inode, Occasion::Parting(parting));
        }
        // No crash may leave a version without its data.
        if self.setting(&inode, KeepVersions)? > 0 {
            self.note_unkept(self.store.disk.finish_writeback(&inode));
        }
        Ok(())
    }

    #[inline]
    fn keep_copy(&self, inode: &Inode, occasion: Occasion<'_>) -> Result {
        match self.uses(KeepVersions).then(|| self.try_to_keep(inode, occasion)) {
            Some(Err(Error::EINTR)) => return Err(Error::EINTR),
            Some(outcome) => self.note_unkept(outcome),
            None => {}
        }
        Ok(())
    }

    #[inline(never)]
    fn try_to_keep(&self, inode: &Inode, occasion: Occasion<'_>) -> Result {
        let order = loop {
            let seen = self.thawed.count();
            let order = self.lock()?.order_copy(inode, occasion);
            match order {
                Err(Error::EBUSY) => self.thawed.wait(seen, u64::MAX)?,
                order => break order?,
            }
        };
        let Some(mut order) = order else { return Ok(()) };
        let mut copy = self.copy(inode, &order);
        let outcome = self.lock().and_then(|mut tree| {
            tree.history()?.copying.retain(|&handle| handle != inode.handle());
            let mut copy = copy.as_mut().map_err(|error| *error)?.iter_mut();
            copy.try_for_each(|copy| tree.add_copy(copy, &mut order, occasion))
        });
        self.thawed.signal();
        outcome
    }

    /// `None` if the newest version has these contents.
    #[inline(never)]
    fn copy(&self, inode: &Inode, order: &Order) -> Result<Option<Shadow>> {
        let disk = &self.store.disk;
        let alike = order.twin.as_ref().map(|twin| same_contents(disk, twin, inode, u64::MAX));
        if alike == Some(Ok(Some(true))) {
            return Ok(None);
        }
        let (size, mut copy) = (disk.attributes(inode)?.size, self.private_shadow()?);
        let (mut offset, mut known, mut buffer) = (0, 0..0, Vec::new());
        while let Some(piece) = read_piece(&order.source, offset..size, &mut known, &mut buffer)? {
            self.check_alive()?;
            copy.write(piece.start, &buffer)?;
            offset = piece.end;
        }
        copy.finish(size)?;
        for name in user_xattrs(&disk.xattr_names(inode)?) {
            if let Some(value) = disk.xattr(inode, name).unless(Error::ENODATA)? {
                disk.set_xattr(&copy.inode, name, &value, XattrMode::Any)?;
            }
        }
        copy.settle().map(|()| Some(copy))
    }
}

impl Tree<'_> {
    /// Fails with `EBUSY` while another caller is copying the file.
    #[inline(never)]
    fn order_copy(&mut self, inode: &Inode, occasion: Occasion<'_>) -> Result<Option<Order>> {
        if self.state.history.iter().any(|history| history.copying.contains(&inode.handle())) {
            return Err(Error::EBUSY);
        }
        self.review_copies()?;
        let label = match occasion {
            Occasion::Parting(parting) => self.label(inode, parting)?,
            _ => self.label_where_it_is(inode)?,
        };
        let Some(label) = label else { return Ok(None) };
        let (store, room, bytes) = (self.store, self.room()?, self.footprint(inode)?);
        let history = self.history()?;
        let is_its = |it: &Provisional| it.activity.inode.handle() == inode.handle();
        match (history.provisional.iter().position(is_its), occasion) {
            (Some(_), Occasion::Opening(_)) => return Ok(None),
            (Some(index), _) => return self.confirm_copy(index).map(|()| None),
            (None, _) => {}
        }
        let left = room.on_disk(history.bytes).checked_sub(bytes).filter(|_| bytes <= room.allowed);
        history.trim_to(store, left.ok_or(Error::ENOSPC)?)?;
        let newest = history.versions(label.series()).last();
        let mut twin = newest.map(|item| history.inode(store, item)).transpose()?.flatten();
        let earlier = twin.as_ref().map(|it| Label::read(&store.disk, it)).transpose()?.flatten();
        twin.take_if(|_| earlier.is_none_or(|it| it.gate != label.gate || it.way != label.way));
        let writes = if let Occasion::Opening(activity) = occasion { activity.writes() } else { 0 };
        let source = store.disk.open(inode, false, None)?;
        history.copying.push(inode.handle())?;
        Ok(Some(Order { label, source, writes, twin }))
    }

    #[inline(never)]
    fn label_where_it_is(&mut self, inode: &Inode) -> Result<Option<Box<Label>>> {
        let mut place = self.disk.place(inode)?;
        if self.names(inode)? == 0 {
            return Ok(None);
        } else if let Some(mut object) = if place.is_none() { self.load(inode)? } else { None } {
            let Some(name) = object.mark.names.remove(0) else { return Ok(None) };
            place = self.directory(name.place.parent)?.map(|dir| (dir, name.place.name));
        }
        place.map_or(Ok(None), |(dir, name)| self.label(inode, Parting::replaced(&dir, &name)))
    }

    #[inline(never)]
    fn add_copy(&mut self, copy: &mut Shadow, order: &mut Order, occasion: Occasion<'_>) -> Result {
        let Order { label, writes, .. } = order;
        self.affix(&copy.inode, label)?;
        let (store, room, bytes) = (self.store, self.room()?, self.footprint(&copy.inode)?);
        let (history, from) = (self.history()?, (&store.shadows, copy.name()?));
        let item = history.add(store, from, (label.serial, label.series(), bytes))?;
        copy.installed();
        if let Occasion::Opening(activity) = occasion {
            let (activity, writes) = (activity.clone(), *writes);
            return history.provisional.push(Provisional {
                item,
                activity,
                writes,
                most: label.most,
            });
        }
        history.trim_series(store, item.series, label.most)?;
        history.fit(store, room)
    }

    fn confirm_copy(&mut self, index: usize) -> Result {
        let (store, room, history) = (self.store, self.room()?, self.history()?);
        let Some(Provisional { item, most, .. }) = history.provisional.remove(index) else {
            return Ok(());
        };
        history.trim_series(store, item.series, most)?;
        history.fit(store, room)
    }

    /// Makes versions of the copies whose files have been written, and drops those whose files have
    /// been closed unwritten. After a crash, all count as versions.
    #[inline(never)]
    pub(super) fn review_copies(&mut self) -> Result {
        while let Some(history) = &mut self.state.history {
            let is_written = |it: &Provisional| it.activity.writes() != it.writes;
            let is_decided = |it: &Provisional| !it.activity.inode.has_writers() || is_written(it);
            // It is asked again, since the last write may have come just before the close.
            match history.provisional.iter().enumerate().find(|(_, it)| is_decided(it)) {
                Some((index, copy)) if is_written(copy) => self.confirm_copy(index)?,
                Some((_, &Provisional { item, .. })) => history.discard(self.store, item)?,
                None => break,
            }
        }
        Ok(())
    }
}
