// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds a replica's old versions, within their space limit.

use super::index::{Item, Provisional, Room, Series, VersionIndex};
use super::label::{Label, LABEL_XATTR};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, Box, DiskOps, Inode, InodeOps, Mutex, Rank, Vec};
use crate::physical::disk::shadow::Shadow;
use crate::physical::disk::store::Store;
use crate::physical::writes::activity::Activity;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// The link to a file that is about to lose its names. An attach finishes or undoes the step.
const STAGED: &[u8] = b"staged";
const MAX_RENAMED: usize = 16;

pub struct History {
    store: Arc<Store>,
    /// `None` if the store has never kept a version.
    index: Mutex<Option<Box<VersionIndex>>>,
    /// For callers that cannot wait for the lock: whether an index exists, its length and bytes.
    exists: AtomicBool,
    versions: AtomicU64,
    bytes: AtomicU64,
}

/// What [`History::begin_copy`] has decided.
pub(crate) enum CopyPlan {
    Needless,
    /// With the newest version, if that may have the same contents.
    Needed(Option<Inode>),
}

/// The bytes that the file takes on the disk.
fn footprint(store: &Store, inode: &Inode) -> Result<u64> {
    Ok(store.disk.attributes(inode)?.blocks.saturating_mul(512).max(store.block_size))
}

impl History {
    #[inline(never)]
    pub(crate) fn open(store: &Arc<Store>) -> Result<History> {
        let index = VersionIndex::find(store).unless(Error::ENOTDIR)?.flatten();
        let history = History {
            store: store.clone(),
            exists: AtomicBool::new(index.is_some()),
            index: Mutex::new(index, Rank::History)?,
            versions: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
        };
        history.look(|_| Ok(())).map(|()| history)
    }

    /// Runs `work` on the index, which it makes if there is none.
    fn change<T>(&self, work: impl FnOnce(&mut VersionIndex) -> Result<T>) -> Result<T> {
        let mut guard = self.index.lock();
        let index = guard.take().map_or_else(|| VersionIndex::make(&self.store), Ok)?;
        let index = guard.insert(index);
        self.exists.store(true, SeqCst);
        let outcome = work(index);
        self.versions.store(index.len() as u64, SeqCst);
        self.bytes.store(index.bytes, SeqCst);
        outcome
    }

    /// Runs `work` on the index, if there is one.
    fn look<T: Default>(&self, work: impl FnOnce(&mut VersionIndex) -> Result<T>) -> Result<T> {
        match self.exists() {
            true => self.change(work),
            false => Ok(T::default()),
        }
    }

    pub(crate) fn exists(&self) -> bool {
        self.exists.load(SeqCst)
    }

    /// How many versions there are, and their bytes.
    pub fn totals(&self) -> (u64, u64) {
        (self.versions.load(SeqCst), self.bytes.load(SeqCst))
    }

    pub(crate) fn directory(&self) -> Result<Option<Inode>> {
        self.look(|index| Ok(Some(index.dir.clone())))
    }

    /// The versions of one path, oldest first.
    pub(crate) fn series(&self, series: Series) -> Result<Vec<Item>> {
        self.look(|index| {
            index.review_copies(&self.store)?;
            let mut items = Vec::new();
            index.versions(series).try_for_each(|item| items.push(item)).map(|()| items)
        })
    }

    /// The version with this serial, and its inode.
    pub(crate) fn find(&self, serial: u64) -> Result<Option<(Item, Inode)>> {
        self.look(|index| {
            let Some(item) = index.item(serial) else { return Ok(None) };
            Ok(index.inode(&self.store, item)?.map(|inode| (item, inode)))
        })
    }

    /// The version that the inode is, if it is one.
    #[inline(never)]
    pub(crate) fn item_of(&self, inode: &Inode) -> Result<Option<Item>> {
        let label =
            (self.exists() && inode.links() > 0).then(|| Label::read(&self.store.disk, inode));
        let found = label.transpose()?.flatten().map(|label| self.find(label.serial));
        let found = found.transpose()?.flatten();
        Ok(found.filter(|(_, held)| held.handle() == inode.handle()).map(|(item, _)| item))
    }

    pub(crate) fn discard(&self, item: Item) -> Result {
        self.look(|index| index.discard(&self.store, item))
    }

    /// Links a file that is about to lose its names. The caller has the whole tree locked.
    #[inline(never)]
    pub(crate) fn stage(&self, inode: &Inode, label: &mut Label) -> Result {
        let store = &*self.store;
        self.change(|index| {
            index.review_copies(store)?;
            let (room, bytes) = (Room::of(store)?, footprint(store, inode)?);
            if bytes > room.allowed.min(room.on_disk(index.bytes.saturating_add(bytes))) {
                return Err(Error::ENOSPC);
            }
            index.write_label(store, inode, label)?;
            store.disk.link(inode, &index.dir, STAGED).map(drop)
        })
    }

    pub(crate) fn staged(&self) -> Result<Option<Inode>> {
        self.look(|index| self.store.disk.lookup(&index.dir, STAGED).unless(Error::ENOENT))
    }

    /// Makes the staged file a version if it has lost its names, and otherwise lets go of it.
    #[inline(never)]
    pub(crate) fn unstage(&self, inode: &Inode, is_nameless: bool) -> Result {
        let (store, disk) = (&*self.store, &self.store.disk);
        self.change(|index| {
            let dir = index.dir.clone();
            let outcome = Label::read(disk, inode).and_then(|label| {
                let Some(label) = label.filter(|_| is_nameless) else {
                    return disk.remove_xattr(inode, LABEL_XATTR).unless(Error::ENODATA).map(drop);
                };
                let (room, bytes) = (Room::of(store)?, footprint(store, inode)?);
                index.add(store, (&dir, STAGED), (label.serial, label.series(), bytes))?;
                index.trim_series(store, label.series(), label.most)?;
                index.fit(store, room)
            });
            disk.remove(&dir, STAGED).unless(Error::ENOENT).and(outcome)
        })
    }

    /// Drops versions as the disk fills or `keep-space` shrinks.
    #[inline(never)]
    pub(crate) fn trim(&self) -> Result {
        self.look(|index| match index.len() {
            0 => Ok(()),
            _ => index
                .review_copies(&self.store)
                .and_then(|()| index.fit(&self.store, Room::of(&self.store)?)),
        })
    }

    /// Makes room for so many bytes, and returns whether any version went.
    #[inline(never)]
    pub(crate) fn free_space(&self, bytes: u64) -> bool {
        let freed = self.look(|index| {
            let held = index.bytes;
            index
                .trim_to(&self.store, Room::of(&self.store)?.on_disk(held).saturating_sub(bytes))?;
            Ok(index.bytes < held)
        });
        freed == Ok(true)
    }

    /// Some editors rename a file aside, write a new one, and remove the old. Its version belongs
    /// with the name that it had, so that is remembered for a while.
    pub(crate) fn note_renamed(&self, inode: &Inode, name: &[u8]) -> Result {
        self.change(|VersionIndex { renamed, .. }| {
            renamed.retain(|(handle, _)| *handle != inode.handle());
            if renamed.len() >= MAX_RENAMED {
                renamed.remove(0);
            }
            renamed.push((inode.handle(), copy_of(name)?))
        })
    }

    pub(crate) fn former_name(&self, inode: &Inode) -> Result<Option<Vec<u8>>> {
        self.look(|index| {
            let found = index.renamed.iter().find(|it| it.0 == inode.handle());
            found.map(|(_, name)| copy_of(name)).transpose()
        })
    }

    pub(crate) fn is_copying(&self, inode: &Inode) -> bool {
        self.look(|index| Ok(index.copying.contains(&inode.handle()))) == Ok(true)
    }

    /// Makes room for a copy of a file that is about to be written in place, or with `is_opening`
    /// to be opened for writing. If a copy is needed, the caller must call `end_copy`.
    #[inline(never)]
    pub(crate) fn begin_copy(
        &self,
        inode: &Inode,
        label: &Label,
        is_opening: bool,
    ) -> Result<CopyPlan> {
        let store = &*self.store;
        self.change(|index| {
            index.review_copies(store)?;
            let is_its = |it: &Provisional| it.activity.inode.handle() == inode.handle();
            match index.provisional.iter().position(is_its) {
                Some(_) if is_opening => return Ok(CopyPlan::Needless),
                Some(at) => return index.confirm_copy(store, at).map(|()| CopyPlan::Needless),
                None => {}
            }
            let (room, bytes) = (Room::of(store)?, footprint(store, inode)?);
            let left =
                room.on_disk(index.bytes).checked_sub(bytes).filter(|_| bytes <= room.allowed);
            index.trim_to(store, left.ok_or(Error::ENOSPC)?)?;
            let newest = index.versions(label.series()).last();
            let mut twin = newest.map(|item| index.inode(store, item)).transpose()?.flatten();
            let earlier =
                twin.as_ref().map(|it| Label::read(&store.disk, it)).transpose()?.flatten();
            twin.take_if(|_| {
                earlier.is_none_or(|it| it.rules != label.rules || it.way != label.way)
            });
            index.copying.push(inode.handle()).map(|()| CopyPlan::Needed(twin))
        })
    }

    /// Adds the copy, if one was made. With `opened`, the file's activity and its count of writes
    /// at the start, the copy counts only once the file is written.
    #[inline(never)]
    pub(crate) fn end_copy(
        &self,
        inode: &Inode,
        copy: Option<&mut Shadow>,
        label: &mut Label,
        opened: Option<(&Arc<Activity>, u64)>,
    ) -> Result {
        let store = &*self.store;
        self.change(|index| {
            index.copying.retain(|&handle| handle != inode.handle());
            let Some(copy) = copy else { return Ok(()) };
            index.write_label(store, copy.inode(), label)?;
            let (room, bytes) = (Room::of(store)?, footprint(store, copy.inode())?);
            let from = (store.shadows.dir(), copy.name()?);
            let item = index.add(store, from, (label.serial, label.series(), bytes))?;
            copy.installed();
            if let Some((activity, writes)) = opened {
                let (activity, most) = (activity.clone(), label.most);
                return index.provisional.push(Provisional { item, activity, writes, most });
            }
            index.trim_series(store, item.series, label.most)?;
            index.fit(store, room)
        })
    }
}
