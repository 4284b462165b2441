// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The directory of kept versions, and its limits. A file's name there says all that the index
//! needs, so one step adds or drops a version, and one listing rebuilds the index.

use super::label::{Label, LABEL_XATTR};
use crate::base::codec::encode;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{
    boxed, insert_sorted, Arc, Box, DiskOps, Handle, Inode, InodeOps, Map, Vec,
};
use crate::base::posix::{Kind, NewFile, RenameMode, XattrMode};
use crate::base::text::{parse_hex, Text};
use crate::model::policy::{Key, UNSET};
use crate::physical::disk::object::Object;
use crate::physical::disk::properties::own_policy;
use crate::physical::disk::store::Store;
use crate::physical::writes::activity::Activity;

const DIRECTORY: &[u8] = b"versions";
/// This bounds the index's memory.
const MAX_VERSIONS: usize = 100_000;
/// Versions leave a twentieth of the disk free, or this much if that is less.
const MAX_RESERVE: u64 = 1 << 30;

/// The digest of a path, which all its versions share.
pub(crate) type Series = (u64, u64);

#[derive(Clone, Copy)]
pub(crate) struct Item {
    /// Its place among all versions, by age.
    pub(crate) serial: u64,
    pub(crate) series: Series,
    /// The version number that users see.
    pub(crate) number: u64,
    pub(crate) bytes: u64,
}

impl Item {
    fn name(&self) -> Result<Text> {
        let Item { serial, series: (high, low), number, bytes } = self;
        Text::of(format_args!("{serial:x}-{high:x}-{low:x}-{number:x}-{bytes:x}")).whole()
    }

    fn parse(name: &[u8]) -> Option<Item> {
        let mut fields = name.split(|&byte| byte == b'-').map(parse_hex);
        let mut next = || fields.next().flatten();
        let (serial, series, number, bytes) = (next()?, (next()?, next()?), next()?, next()?);
        (serial.max(number).max(bytes) < 1 << 62).then_some(Item { serial, series, number, bytes })
    }
}

/// A copy made when a file was opened. It counts as a version only once the file is written.
pub(super) struct Provisional {
    pub(crate) item: Item,
    pub(crate) activity: Arc<Activity>,
    /// How many writes the file had had.
    pub(crate) writes: u64,
    /// The file's `keep-versions`.
    pub(crate) most: u64,
}

/// How many bytes all versions may take.
#[derive(Clone, Copy)]
pub(super) struct Room {
    /// By `keep-space`.
    pub(crate) allowed: u64,
    /// The disk's free space, and how much of that versions must leave free.
    pub(crate) free: u64,
    pub(crate) reserve: u64,
}

impl Room {
    pub(super) fn of(store: &Store) -> Result<Room> {
        let keep_space = own_policy(&store.disk, &store.root)?.get(Key::KeepSpace);
        let space = store.disk.space()?;
        let size = space.blocks.saturating_mul(space.block_size);
        Ok(Room {
            allowed: if keep_space == UNSET { size / 10 } else { keep_space },
            free: space.available_blocks.saturating_mul(space.block_size),
            reserve: (size / 20).min(MAX_RESERVE),
        })
    }

    /// The most space that versions can have on the disk, given that they now take `bytes`.
    pub(super) fn on_disk(&self, bytes: u64) -> u64 {
        bytes.saturating_add(self.free).saturating_sub(self.reserve)
    }
}

pub(super) struct VersionIndex {
    pub(super) dir: Inode,
    by_age: Map<u64, Item>,
    /// The serials of each series, oldest first.
    by_series: Map<Series, Vec<u64>>,
    pub(super) bytes: u64,
    pub(super) last_serial: u64,
    pub(super) provisional: Vec<Provisional>,
    /// The files being copied, whose next writers wait.
    pub(super) copying: Vec<Handle>,
    /// The files last renamed within a directory, with the names that they had.
    pub(super) renamed: Vec<(Handle, Vec<u8>)>,
}

impl VersionIndex {
    /// `None` if the store has never kept a version.
    pub(super) fn find(store: &Store) -> Result<Option<Box<VersionIndex>>> {
        let dir = store.disk.lookup(&store.private, DIRECTORY).unless(Error::ENOENT)?;
        dir.map(|dir| VersionIndex::read(store, dir)).transpose()
    }

    pub(super) fn make(store: &Store) -> Result<Box<VersionIndex>> {
        let new = NewFile::private(Kind::Directory);
        store.disk.create(&store.private, DIRECTORY, &new).unless(Error::EEXIST)?;
        VersionIndex::find(store)?.ok_or(Error::ENOENT)
    }

    #[inline(never)]
    fn read(store: &Store, dir: Inode) -> Result<Box<VersionIndex>> {
        let dir = (dir.kind() == Kind::Directory).then_some(dir).ok_or(Error::ENOTDIR)?;
        let mut listing = Listing::of(&dir);
        let mut history = boxed(VersionIndex {
            dir,
            by_age: Map::new(),
            by_series: Map::new(),
            bytes: 0,
            last_serial: 0,
            provisional: Vec::new(),
            copying: Vec::new(),
            renamed: Vec::new(),
        })?;
        while let Some(name) = listing.next(&store.disk)? {
            if let Some(item) = Item::parse(&name).filter(|it| history.item(it.serial).is_none()) {
                history.index(item)?;
            }
        }
        Ok(history)
    }

    fn index(&mut self, item: Item) -> Result {
        self.by_age.insert(item.serial, item)?;
        self.bytes = self.bytes.saturating_add(item.bytes);
        self.last_serial = self.last_serial.max(item.serial);
        if self.by_series.get(&item.series).is_none() {
            self.by_series.insert(item.series, Vec::new())?;
        }
        let serials = self.by_series.get_mut(&item.series).ok_or(Error::ENOMEM)?;
        insert_sorted(serials, item.serial, |a, b| a < b)
    }

    fn unindex(&mut self, item: Item) {
        if self.by_age.remove(&item.serial).is_some() {
            self.bytes = self.bytes.saturating_sub(item.bytes);
        }
        self.provisional.retain(|it| it.item.serial != item.serial);
        if let Some(serials) = self.by_series.get_mut(&item.series) {
            serials.retain(|&serial| serial != item.serial);
            if serials.is_empty() {
                self.by_series.remove(&item.series);
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_age.len()
    }

    pub(super) fn item(&self, serial: u64) -> Option<Item> {
        self.by_age.get(&serial).copied()
    }

    fn serials(&self, series: Series) -> &[u64] {
        self.by_series.get(&series).map_or(&[], |serials| serials)
    }

    /// The versions of a series, oldest first.
    pub(super) fn versions(&self, series: Series) -> impl Iterator<Item = Item> + '_ {
        let items = self.serials(series).iter().filter_map(|&serial| self.item(serial));
        items.filter(|item| self.provisional.iter().all(|it| it.item.serial != item.serial))
    }

    pub(super) fn inode(&self, store: &Store, item: Item) -> Result<Option<Inode>> {
        let inode = store.disk.lookup(&self.dir, item.name()?.as_bytes()).unless(Error::ENOENT)?;
        Ok(inode.filter(|inode| inode.kind() == Kind::Regular))
    }

    /// Moves a file here, as the newest version of its series.
    #[inline(never)]
    pub(super) fn add(
        &mut self,
        store: &Store,
        from: (&Inode, &[u8]),
        (serial, series, bytes): (u64, Series, u64),
    ) -> Result<Item> {
        let newest = self.serials(series).last().and_then(|&serial| self.item(serial));
        let item = Item { serial, series, number: newest.map_or(1, |it| it.number + 1), bytes };
        let name = item.name()?;
        let to = (&self.dir.clone(), name.as_bytes());
        let added =
            self.index(item).and_then(|()| store.disk.rename(from, to, RenameMode::Replace));
        added.inspect_err(|_| self.unindex(item)).map(|()| item)
    }

    #[inline(never)]
    pub(super) fn discard(&mut self, store: &Store, item: Item) -> Result {
        let inode = self.inode(store, item)?;
        store.disk.remove(&self.dir, item.name()?.as_bytes()).unless(Error::ENOENT)?;
        self.unindex(item);
        let gone = inode.filter(|inode| inode.links() == 0);
        if let Some(Ok(Some(mut object))) = gone.map(|inode| Object::load(store, &inode)) {
            object.release(store);
        }
        Ok(())
    }

    /// Drops the oldest of a series until it has no more than `most`.
    pub(super) fn trim_series(&mut self, store: &Store, series: Series, most: u64) -> Result {
        for _ in most..self.versions(series).count() as u64 {
            let oldest = self.versions(series).next();
            oldest.into_iter().try_for_each(|item| self.discard(store, item))?;
        }
        Ok(())
    }

    /// Drops the oldest of all until they take no more than `bytes`.
    pub(super) fn trim_to(&mut self, store: &Store, bytes: u64) -> Result {
        while self.bytes > bytes || self.len() > MAX_VERSIONS {
            let Some(oldest) = self.by_age.values().next().copied() else { break };
            self.discard(store, oldest)?;
        }
        Ok(())
    }

    /// Trims the versions to `room`. A provisional copy displaces none, unless the disk is short.
    pub(super) fn fit(&mut self, store: &Store, room: Room) -> Result {
        let provisional = self.provisional.iter().map(|it| it.item.bytes);
        let allowed = provisional.fold(room.allowed, u64::saturating_add);
        self.trim_to(store, allowed.min(room.on_disk(self.bytes)))
    }

    /// Gives the label the next serial, and stores it on the inode.
    pub(super) fn write_label(
        &mut self,
        store: &Store,
        inode: &Inode,
        label: &mut Label,
    ) -> Result {
        self.last_serial += 1;
        label.serial = self.last_serial;
        store.disk.set_xattr(inode, LABEL_XATTR, &encode(label)?, XattrMode::Any)
    }

    pub(super) fn confirm_copy(&mut self, store: &Store, index: usize) -> Result {
        let room = Room::of(store)?;
        let Some(Provisional { item, most, .. }) = self.provisional.remove(index) else {
            return Ok(());
        };
        self.trim_series(store, item.series, most)?;
        self.fit(store, room)
    }

    /// Makes versions of the copies whose files have been written, and drops those whose files have
    /// been closed unwritten. After a crash, all count as versions.
    #[inline(never)]
    pub(super) fn review_copies(&mut self, store: &Store) -> Result {
        let is_written = |it: &Provisional| it.activity.writes() != it.writes;
        let is_decided = |it: &Provisional| !it.activity.inode.has_writers() || is_written(it);
        loop {
            // It is asked again, since the last write may have come just before the close.
            match self.provisional.iter().enumerate().find(|(_, it)| is_decided(it)) {
                Some((index, copy)) if is_written(copy) => self.confirm_copy(store, index)?,
                Some((_, &Provisional { item, .. })) => self.discard(store, item)?,
                None => return Ok(()),
            }
        }
    }
}
