// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The platform's disk operations on the model of ext4.

use super::disk_file::DiskFile;
use super::ext4::{Device, Ext4, Lie, Place, Target, ROOT};
use super::Vec as Bytes;
use crate::base::codec::{checksum, decode};
use crate::base::error::{Error, Result};
use crate::base::platform::{Beneath, DiskOps, Event, Handle, InodeOps};
use crate::base::posix::{
    AttributeChange, Attributes, Entry, EntrySink, Kind, NewFile, RenameMode, Space, Time,
    XattrMode,
};
use crate::model::mark::Mark;
use crate::model::record::MARK_XATTR;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) const BLOCK: usize = 4096;

thread_local! {
    static MOUNTS: RefCell<BTreeMap<Vec<u8>, Device>> = const { RefCell::new(BTreeMap::new()) };
    static UNLINKED: RefCell<Option<Vec<Unlinked>>> = const { RefCell::new(None) };
}

/// An inode's number, and what it held when it lost a link.
pub type Unlinked = (u32, String);

/// Runs `work`, and gives each file from which this thread took a link meanwhile.
/// Among racing threads, nothing else can tell which version a removal met.
pub fn watch_unlinks<T>(work: impl FnOnce() -> T) -> (T, Vec<Unlinked>) {
    UNLINKED.set(Some(Vec::new()));
    (work(), UNLINKED.take().unwrap_or_default())
}

impl Device {
    /// Makes it the directory at `path`, for this thread.
    pub fn mount(&self, path: &str) {
        MOUNTS.with_borrow_mut(|mounts| mounts.insert(path.into(), self.clone()));
    }

    /// The inode at a path, found from beneath.
    pub fn inode_at(&self, path: &str) -> Inode {
        let disk = self.beneath();
        path.split('/').fold(disk.root(), |dir, name| disk.lookup(&dir, name.as_bytes()).unwrap())
    }

    /// The inode number and contents of each file in a directory.
    pub fn files_in(&self, path: &str) -> Vec<(usize, Vec<u8>)> {
        let dir = self.inode_at(path).number;
        let ext4 = self.lock();
        ext4.children(dir).map(|(_, it)| (it.0, ext4.nodes[it.0].cached.to_vec())).collect()
    }

    /// Reaches beneath whoever has claimed it.
    pub fn beneath(&self) -> Disk {
        Disk { device: self.clone(), path: None }
    }
}

/// No mount backs its files with the simulator's.
pub enum Origin {}

pub struct Disk {
    device: Device,
    path: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct Inode {
    pub(super) device: Device,
    pub(super) number: usize,
    kind: Kind,
    link: Option<u64>,
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.device.lock().claimed &= self.path.is_none();
    }
}

impl Ext4 {
    fn place_in(&self, dir: &Inode, name: &[u8]) -> Result<Place> {
        assert!(
            dir.kind == Kind::Directory && crate::base::posix::is_file_name(name),
            "bad entry {name:?}"
        );
        let mut places = self.entries.keys().filter(|it| it.0 == dir.number);
        let folds = self.folding.contains(&dir.number);
        let twin = folds.then(|| places.find(|it| it.1.eq_ignore_ascii_case(name))).flatten();
        (self.nodes[dir.number].meta.links > 0)
            .then(|| twin.cloned().unwrap_or((dir.number, name.to_vec())))
            .ok_or(Error::ENOENT)
    }

    fn vacant(&self, dir: &Inode, name: &[u8]) -> Result<Place> {
        Some(self.place_in(dir, name)?)
            .filter(|place| !self.entries.contains_key(place))
            .ok_or(Error::EEXIST)
    }

    fn target(&self, place: &Place) -> Result<Target> {
        self.entries.get(place).copied().ok_or(Error::ENOENT)
    }

    fn is_directory(&self, inode: usize) -> bool {
        self.nodes[inode].meta.kind == Kind::Directory
    }

    fn is_within(&self, mut dir: usize, ancestor: usize) -> bool {
        while dir != ancestor && dir != ROOT {
            dir = self.places[&self.nodes[dir].link.unwrap()].0;
        }
        dir == ancestor
    }

    fn make(&mut self, new: &NewFile<'_>) -> Result<usize> {
        self.begin(2)?;
        let number = self.allocate(new.kind);
        let node = &mut self.nodes[number];
        node.cached = Arc::new(new.target.to_vec());
        node.meta.stable = node.cached.clone();
        node.meta.permissions =
            if new.kind == Kind::Symlink { 0o777 } else { new.permissions & !new.umask };
        (node.meta.owner, node.meta.device) = (new.owner, new.device);
        Ok(number)
    }

    fn add_link(&mut self, inode: usize, place: &Place) -> Target {
        let target = (inode, self.rng.draw());
        self.meta(inode).links += 1 + u32::from(self.is_directory(inode));
        self.set_entry(place, Some(target));
        target
    }

    fn drop_link(&mut self, inode: usize) {
        UNLINKED.with_borrow_mut(|unlinked| {
            if let Some(unlinked) = unlinked {
                unlinked.push((
                    inode as u32,
                    String::from_utf8_lossy(&self.nodes[inode].cached).into(),
                ));
            }
        });
        self.meta(inode).links -= 1 + u32::from(self.is_directory(inode));
    }
}

impl Disk {
    fn inode(&self, ext4: &Ext4, number: usize, link: Option<u64>) -> Inode {
        let node = &ext4.nodes[number];
        let link = if node.meta.kind == Kind::Directory { node.link } else { link };
        Inode { device: self.device.clone(), number, kind: node.meta.kind, link }
    }
}

impl DiskOps for Disk {
    fn claim(path: &[u8]) -> Result<Self> {
        let device = MOUNTS.with_borrow(|mounts| mounts.get(path).cloned()).ok_or(Error::ENOENT)?;
        let busy = std::mem::replace(&mut device.lock().claimed, true);
        (!busy).then(|| Disk { device, path: Some(path.to_vec()) }).ok_or(Error::EBUSY)
    }

    fn weakness(&self) -> Option<&'static str> {
        None
    }

    /// Tests hand changes to the replica themselves, so that others can go unseen.
    fn watch(&self, _: &Inode, _: Arc<Event>) -> Result {
        Ok(())
    }

    fn take_changes_beneath(&self) -> Beneath {
        Beneath::default()
    }

    fn layout(&self) -> u32 {
        self.device.lock().inodes as u32
    }

    /// Does nothing, since the simulator runs no programs.
    fn make_inert(&self, _: &Inode) -> Result {
        Ok(())
    }

    fn is_at(&self, path: &[u8]) -> bool {
        self.path.as_deref() == Some(path)
    }

    fn root(&self) -> Inode {
        self.inode(&self.device.lock(), ROOT, None)
    }

    fn lookup(&self, dir: &Inode, name: &[u8]) -> Result<Inode> {
        let ext4 = self.device.lock();
        let (number, link) = ext4.target(&ext4.place_in(dir, name)?)?;
        match ext4.corrupt.contains(&number) {
            true => Err(Error::EUCLEAN),
            false => Ok(self.inode(&ext4, number, Some(link))),
        }
    }

    fn find_even_if_removed(&self, handle: Handle) -> Result<Inode> {
        let (ext4, number) = (self.device.lock(), handle.number as usize);
        if ext4.corrupt.contains(&number) {
            return Err(Error::EUCLEAN);
        }
        let exists = ext4.nodes.get(number).is_some_and(|node| node.meta.links > 0);
        exists.then(|| self.inode(&ext4, number, None)).ok_or(Error::ESTALE)
    }

    fn place(&self, inode: &Inode) -> Result<Option<(Inode, Bytes<u8>)>> {
        let ext4 = self.device.lock();
        let place = inode.link.and_then(|link| ext4.places.get(&link));
        Ok(place.map(|(dir, name)| (self.inode(&ext4, *dir, None), Bytes(name.clone()))))
    }

    fn read_dir(&self, dir: &Inode, position: u64, sink: EntrySink<'_>) -> Result<u64> {
        let ext4 = self.device.lock();
        let entry = |(place, target): (&Place, &Target)| {
            (checksum(&place.1) >> 2, place.1.clone(), target.0)
        };
        let mut entries: Vec<_> = ext4.children(dir.number).map(entry).collect();
        entries.extend([(0, b".".to_vec(), dir.number), (1, b"..".to_vec(), ROOT)]);
        entries.retain(|entry| entry.0 >= position);
        entries.sort();
        let refused = entries.iter().find(|(position, name, number)| {
            !sink(Entry {
                name,
                number: *number as u64,
                kind: Some(ext4.nodes[*number].meta.kind),
                position: *position,
            })
        });
        Ok(refused.map_or(i64::MAX as u64, |entry| entry.0))
    }

    fn create(&self, dir: &Inode, name: &[u8], new: &NewFile<'_>) -> Result<Inode> {
        let mut ext4 = self.device.lock();
        let place = ext4.vacant(dir, name)?;
        let number = ext4.make(new)?;
        let (_, link) = ext4.add_link(number, &place);
        Ok(self.inode(&ext4, number, Some(link)))
    }

    fn create_unnamed(&self, _: &Inode, new: &NewFile<'_>) -> Result<Inode> {
        let mut ext4 = self.device.lock();
        let number = ext4.make(new)?;
        ext4.nodes[number].linkable = true;
        Ok(self.inode(&ext4, number, None))
    }

    fn link(&self, inode: &Inode, dir: &Inode, name: &[u8]) -> Result<Inode> {
        let mut ext4 = self.device.lock();
        let place = ext4.vacant(dir, name)?;
        assert!(inode.kind != Kind::Directory);
        if ext4.nodes[inode.number].meta.links == 0 && !ext4.nodes[inode.number].linkable {
            return Err(Error::ENOENT);
        }
        ext4.begin(6)?;
        ext4.nodes[inode.number].linkable = false;
        let (number, link) = ext4.add_link(inode.number, &place);
        Ok(self.inode(&ext4, number, Some(link)))
    }

    fn remove(&self, dir: &Inode, name: &[u8]) -> Result {
        let mut ext4 = self.device.lock();
        let place = ext4.place_in(dir, name)?;
        let (number, _) = ext4.target(&place)?;
        if ext4.children(number).next().is_some() {
            return Err(Error::ENOTEMPTY);
        }
        ext4.begin(0)?;
        ext4.set_entry(&place, None);
        ext4.drop_link(number);
        Ok(())
    }

    fn rename(&self, from: (&Inode, &[u8]), to: (&Inode, &[u8]), mode: RenameMode) -> Result {
        let mut ext4 = self.device.lock();
        let (from, to) = (ext4.place_in(from.0, from.1)?, ext4.place_in(to.0, to.1)?);
        let (moved, old) = (ext4.target(&from)?, ext4.target(&to).ok());
        match (old.map(|old| old.0), mode) {
            (Some(_), RenameMode::NoReplace) => return Err(Error::EEXIST),
            (None, RenameMode::Exchange) => return Err(Error::ENOENT),
            (Some(old), _) if old == moved.0 => return Ok(()),
            _ if ext4.is_within(to.0, moved.0) => return Err(Error::EINVAL),
            (Some(old), _) if ext4.is_within(from.0, old) => return Err(Error::EINVAL),
            (Some(old), RenameMode::Replace) => {
                match (ext4.is_directory(moved.0), ext4.is_directory(old)) {
                    (true, false) => return Err(Error::ENOTDIR),
                    (false, true) => return Err(Error::EISDIR),
                    _ if ext4.children(old).next().is_some() => return Err(Error::ENOTEMPTY),
                    _ => {}
                }
            }
            _ => {}
        }
        ext4.begin(if old.is_some() { 0 } else { 6 })?;
        ext4.set_entry(&from, old.filter(|_| mode == RenameMode::Exchange));
        ext4.set_entry(&to, Some(moved));
        if let (Some((old, _)), RenameMode::Replace) = (old, mode) {
            ext4.drop_link(old);
        }
        Ok(())
    }

    fn attributes(&self, inode: &Inode) -> Result<Attributes> {
        let ext4 = self.device.lock();
        let (meta, size) =
            (&ext4.nodes[inode.number].meta, ext4.nodes[inode.number].cached.len() as u64);
        Ok(Attributes {
            number: inode.number as u64,
            kind: meta.kind,
            permissions: meta.permissions,
            owner: meta.owner,
            links: meta.links,
            device: meta.device,
            size,
            blocks: size.div_ceil(512),
            accessed: meta.modified,
            modified: meta.modified,
            changed: meta.modified,
        })
    }

    fn set_attributes(&self, inode: &Inode, change: &AttributeChange) -> Result {
        let mut ext4 = self.device.lock();
        if change.permissions.is_some() && inode.kind == Kind::Symlink {
            return Err(Error::EOPNOTSUPP);
        }
        ext4.begin(0)?;
        let now = ext4.now();
        let meta = ext4.meta(inode.number);
        meta.permissions = change.permissions.unwrap_or(meta.permissions);
        meta.owner.uid = change.uid.unwrap_or(meta.owner.uid);
        meta.owner.gid = change.gid.unwrap_or(meta.owner.gid);
        meta.modified = change.modified.or(change.size.map(|_| now)).unwrap_or(meta.modified);
        if let Some(size) = change.size {
            meta.blocks += u32::from(size == 0);
            Arc::make_mut(&mut meta.stable).resize(size as usize, 0);
            Arc::make_mut(&mut ext4.nodes[inode.number].cached).resize(size as usize, 0);
        }
        Ok(())
    }

    fn read_link(&self, inode: &Inode) -> Result<Bytes<u8>> {
        Ok(Bytes(self.device.lock().nodes[inode.number].cached.to_vec()))
    }

    fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Bytes<u8>> {
        let mut ext4 = self.device.lock();
        ext4.reads += 1;
        ext4.nodes[inode.number].meta.xattrs.get(name).cloned().map(Bytes).ok_or(Error::ENODATA)
    }

    fn xattr_names(&self, inode: &Inode) -> Result<Bytes<u8>> {
        let ext4 = self.device.lock();
        Ok(Bytes(
            ext4.nodes[inode.number]
                .meta
                .xattrs
                .keys()
                .flat_map(|name| name.iter().copied().chain([0]))
                .collect(),
        ))
    }

    fn set_xattr(&self, inode: &Inode, name: &[u8], value: &[u8], mode: XattrMode) -> Result {
        let mut ext4 = self.device.lock();
        ext4.unmarkable.get(&inode.number).map_or(Ok(()), |&error| Err(error))?;
        let xattrs = &ext4.nodes[inode.number].meta.xattrs;
        let others: usize = xattrs
            .iter()
            .filter(|(key, _)| *key != name)
            .map(|(key, old)| key.len() + old.len())
            .sum();
        let old = xattrs.get(name).map(Vec::len);
        match (old, mode) {
            (Some(_), XattrMode::Create) => return Err(Error::EEXIST),
            (None, XattrMode::Replace) => return Err(Error::ENODATA),
            _ if others + name.len() + value.len() > BLOCK => return Err(Error::ENOSPC),
            _ => {}
        }
        let needs_block = others + value.len() > 64 && old.is_none_or(|old| old < value.len());
        ext4.begin(if needs_block { 2 } else { 0 })?;
        Arc::make_mut(&mut ext4.meta(inode.number).xattrs).insert(name.to_vec(), value.to_vec());
        Ok(())
    }

    fn set_xattr_quietly(&self, inode: &Inode, name: &[u8], value: &[u8]) -> Result {
        self.set_xattr(inode, name, value, XattrMode::Any)
    }

    fn remove_xattr(&self, inode: &Inode, name: &[u8]) -> Result {
        let mut ext4 = self.device.lock();
        ext4.begin(0)?;
        Arc::make_mut(&mut ext4.meta(inode.number).xattrs)
            .remove(name)
            .map(drop)
            .ok_or(Error::ENODATA)
    }

    fn open(&self, inode: &Inode, writable: bool, _: Option<&Origin>) -> Result<DiskFile> {
        assert_eq!(inode.kind, Kind::Regular);
        self.device.lock().nodes[inode.number].opens[usize::from(writable)] += 1;
        Ok(DiskFile { inode: inode.clone(), writable, quiet: false })
    }

    fn open_quietly(&self, inode: &Inode) -> Result<DiskFile> {
        let mut file = self.open(inode, true, None)?;
        file.quiet = true;
        Ok(file)
    }

    fn start_writeback<'i>(&self, _: impl IntoIterator<Item = &'i Inode>) {}

    fn finish_writeback(&self, inode: &Inode) -> Result {
        let mut ext4 = self.device.lock();
        let is_ficus_own = ext4.nodes[inode.number].meta.permissions == 0o600;
        match ext4.lie {
            Some(Lie::WritebackDoesNothing) if !is_ficus_own => Ok(()),
            _ => ext4.write_back(inode.number),
        }
    }

    fn commit(&self) -> Result {
        self.device.lock().commit()
    }

    fn sync(&self) -> Result {
        self.device.lock().sync()
    }

    fn now(&self) -> Time {
        self.device.lock().now()
    }

    fn space(&self) -> Result<Space> {
        let Ext4 { available_blocks, inodes: files, .. } = *self.device.lock();
        let blocks = (8 << 30) / BLOCK as u64;
        Ok(Space { block_size: BLOCK as u64, blocks, available_blocks, files, ..Space::default() })
    }
}

impl Inode {
    /// Its mark, read from beneath, unless that is kept elsewhere or it has none.
    pub fn mark(&self) -> Option<(u8, Mark)> {
        let (disk, name) = (self.device.beneath(), format!("{:x}-1", self.number));
        let bytes = match disk.lookup(&self.device.inode_at(".ficus/marks"), name.as_bytes()) {
            // A side mark comes after the twelve bytes that seal it.
            Ok(side) => self.device.lock().nodes[side.number].cached.get(12..)?.to_vec(),
            Err(_) => disk.xattr(self, MARK_XATTR).ok()?.0,
        };
        let (&flags, mark) = bytes.split_first()?;
        (flags & 0x40 == 0).then(|| (flags, decode(mark).unwrap()))
    }
}

impl InodeOps for Inode {
    fn handle(&self) -> Handle {
        Handle { number: self.number as u32, generation: 1 }
    }

    fn kind(&self) -> Kind {
        self.kind
    }

    fn links(&self) -> u32 {
        self.device.lock().nodes[self.number].meta.links
    }

    fn size(&self) -> u64 {
        let node = &self.device.lock().nodes[self.number];
        match self.kind {
            Kind::Directory => ((1 + node.entries / 128) * BLOCK) as u64,
            _ => node.cached.len() as u64,
        }
    }

    fn has_writers(&self) -> bool {
        let ext4 = self.device.lock();
        ext4.nodes[self.number].opens[1] > 0 && ext4.lie != Some(Lie::NobodyIsWriting)
    }

    fn has_readers(&self) -> bool {
        self.device.lock().nodes[self.number].opens[0] > 0
    }

    fn is_encrypted(&self) -> bool {
        self.device.lock().encrypted.contains(&self.number)
    }

    fn is_mount_point(&self) -> bool {
        self.device.lock().mount_points.contains(&self.number)
    }
}
