// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Incoming files are built out of sight, and enter the tree whole, in one step.

use super::object::Object;
use super::replica::Replica;
use super::store::Store;
use super::tree::Tree;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Arc, DiskFile, DiskFileOps, DiskOps, Inode};
use crate::base::posix::{AttributeChange, Kind, NewFile, Owner, KEEP_SIZE, PUNCH_HOLE};
use crate::base::text::Text;
use crate::model::exchange::Change;
use crate::model::mark::Mark;
use crate::model::record::Record;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

pub struct Shadow {
    store: Arc<Store>,
    pub(super) inode: Inode,
    /// Its name among the shadows; `None` once it has moved into the tree.
    name: Option<Text>,
    file: Option<DiskFile>,
    length: u64,
    /// It has only the size of its version.
    absent: bool,
}

impl Replica {
    pub(super) fn shadow_name(&self) -> Result<Text> {
        Text::of(format_args!("{:x}", self.shadows_made.fetch_add(1, SeqCst))).whole()
    }

    /// An empty file of the record's kind and owner.
    pub fn shadow(&self, record: &Record) -> Result<Shadow> {
        self.shadow_for(record, self.local_owner(record.properties.owner)?)
    }

    /// The same for an owner with this host's ids.
    pub(super) fn shadow_for(&self, record: &Record, owner: Owner) -> Result<Shadow> {
        let properties = &record.properties;
        let new = NewFile {
            kind: record.mark.kind,
            permissions: properties.permissions,
            umask: 0,
            owner,
            device: properties.device,
            target: &properties.target,
        };
        let name = self.shadow_name()?;
        let inode = self.store.disk.create(&self.store.shadows, name.as_bytes(), &new)?;
        Ok(Shadow::new(&self.store, inode, name))
    }

    /// Holds an inode and so many bytes for the record's owner, until the result is dropped.
    #[inline(never)]
    pub fn reserve(&self, record: &Record, bytes: u64) -> Result<Shadow> {
        self.with_room(bytes, || {
            // An allocation that fails would first fill the disk, and fail users' writes.
            let space = self.store.disk.space()?;
            if space.available_blocks.saturating_mul(space.block_size) < bytes {
                return Err(Error::ENOSPC);
            }
            let mut shadow = self.shadow(record)?;
            if bytes > 0 && record.mark.kind == Kind::Regular {
                shadow.file()?.allocate(KEEP_SIZE, 0, bytes).unless(Error::EOPNOTSUPP)?;
                shadow.file = None;
            }
            Ok(shadow)
        })
    }

    /// Starts what has been written to the shadows so far on its way to the device.
    pub fn push_out<'s>(&self, shadows: impl IntoIterator<Item = &'s Shadow>) {
        self.store.disk.start_writeback(shadows.into_iter().map(|shadow| &shadow.inode));
    }

    /// An empty regular file that never enters the tree.
    pub(super) fn private_shadow(&self) -> Result<Shadow> {
        let (name, new) = (self.shadow_name()?, NewFile::private(Kind::Regular));
        let inode = self.store.disk.create(&self.store.shadows, name.as_bytes(), &new)?;
        Ok(Shadow::new(&self.store, inode, name))
    }

    /// Another name for a file that is whole already.
    pub(super) fn shadow_of(&self, inode: &Inode) -> Result<Shadow> {
        let name = self.shadow_name()?;
        let inode = self.store.disk.link(inode, &self.store.shadows, name.as_bytes())?;
        Ok(Shadow::new(&self.store, inode, name))
    }
}

impl Tree<'_> {
    /// As [`Replica::shadow`].
    pub(super) fn shadow(&mut self, record: &Record) -> Result<Shadow> {
        self.replica.shadow_for(record, self.local_owner(record.properties.owner)?)
    }

    /// A shadow for which nothing is fetched. If the version has contents, they are absent.
    #[inline(never)]
    pub(super) fn empty_shadow(&mut self, record: &Record, change: &Change) -> Result<Shadow> {
        let mut shadow = self.shadow(record)?;
        if let Some(size @ 1..) = change.size.filter(|_| record.mark.kind == Kind::Regular) {
            if !self.replica.is_selective() {
                return Err(Error::EBADMSG);
            }
            // Only a roster that says so makes an open look for absent contents.
            self.save_roster()?;
            shadow.finish(size)?;
            shadow.absent = true;
        }
        Ok(shadow)
    }
}

impl Shadow {
    fn new(store: &Arc<Store>, inode: Inode, name: Text) -> Shadow {
        Shadow {
            store: store.clone(),
            inode,
            name: Some(name),
            file: None,
            length: 0,
            absent: false,
        }
    }

    pub(super) fn object(&self, mark: Mark) -> Object {
        let mut object = Object::new(self.inode.clone(), mark);
        object.absent = self.absent;
        object
    }

    fn file(&mut self) -> Result<&DiskFile> {
        let file = match self.file.take() {
            Some(file) => file,
            None => self.store.disk.open(&self.inode, true, None)?,
        };
        Ok(self.file.insert(file))
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.file()?.write_at(offset, bytes)?;
        self.length = self.length.max(offset.saturating_add(bytes.len() as u64));
        Ok(())
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// Makes a range read as zeros.
    pub(super) fn punch(&mut self, range: Range<u64>) -> Result {
        match range.end.min(self.length).saturating_sub(range.start) {
            0 => Ok(()),
            length => self.file()?.allocate(PUNCH_HOLE, range.start, length),
        }
    }

    pub(super) fn resize(&mut self, size: u64) -> Result {
        if size != self.length {
            let change = AttributeChange { size: Some(size), ..AttributeChange::default() };
            self.store.disk.set_attributes(&self.inode, &change)?;
            self.length = size;
        }
        Ok(())
    }

    /// Ends the contents.
    pub fn finish(&mut self, size: u64) -> Result {
        self.file = None;
        self.resize(size)
    }

    /// Waits for the contents, which must be on the device before a mark names them.
    pub(super) fn settle(&self) -> Result {
        self.store.disk.finish_writeback(&self.inode)
    }

    pub(super) fn name(&self) -> Result<&[u8]> {
        self.name.as_ref().map(Text::as_bytes).ok_or(Error::ENOENT)
    }

    pub(super) fn installed(&mut self) {
        self.name = None;
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        // One that cannot be removed now goes at the next attach.
        if let Some(name) = &self.name {
            let store = &self.store;
            let _ = store.disk.remove(&store.shadows, name.as_bytes());
        }
    }
}
