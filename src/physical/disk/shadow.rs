// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hidden copies. Incoming files, snapshots, patches, old versions and the store's own files are
//! all built in one directory, and then take their place in one step.

use super::contents::MAX_CHECKSUMMED;
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::empty_directory;
use crate::base::platform::{
    crc32c, share, Arc, Disk, DiskFile, DiskFileOps, DiskOps, Inode, InodeOps,
};
use crate::base::posix::{
    AttributeChange, Kind, NewFile, Owner, RenameMode, KEEP_SIZE, PUNCH_HOLE,
};
use crate::base::text::Text;
use crate::model::record::{Properties, Record};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The directory of shadows. Whatever a crash leaves there goes at the next attach.
pub(crate) struct Shadows {
    disk: Arc<Disk>,
    dir: Inode,
    made: AtomicU64,
}

impl Shadows {
    pub(crate) fn open(disk: Arc<Disk>, dir: Inode) -> Result<Arc<Shadows>> {
        empty_directory(&disk, &dir)?;
        share(Shadows { disk, dir, made: AtomicU64::new(0) })
    }

    pub(crate) fn dir(&self) -> &Inode {
        &self.dir
    }

    pub(crate) fn is(&self, dir: &Inode) -> bool {
        dir.handle() == self.dir.handle()
    }
}

/// A file that is removed when this is dropped, unless it has been moved elsewhere.
pub struct Shadow {
    shadows: Arc<Shadows>,
    inode: Inode,
    /// Its name among the shadows; `None` once it has been moved.
    name: Option<Text>,
    file: Option<DiskFile>,
    length: u64,
    /// The checksum of its contents, as long as they are small and written in order.
    checksum: Option<u32>,
    /// It is a placeholder, with the size of its version but no data.
    absent: bool,
}

impl Shadow {
    #[inline(never)]
    fn make(shadows: &Arc<Shadows>, make: &dyn Fn(&[u8]) -> Result<Inode>) -> Result<Shadow> {
        let name = Text::of(format_args!("{:x}", shadows.made.fetch_add(1, SeqCst))).whole()?;
        let inode = make(name.as_bytes())?;
        Ok(Shadow {
            shadows: shadows.clone(),
            checksum: (inode.kind() == Kind::Regular && inode.size() == 0).then_some(0),
            inode,
            name: Some(name),
            file: None,
            length: 0,
            absent: false,
        })
    }

    pub(crate) fn new(shadows: &Arc<Shadows>, new: &NewFile<'_>) -> Result<Shadow> {
        Shadow::make(shadows, &|name| shadows.disk.create(&shadows.dir, name, new))
    }

    /// An empty regular file that only root may use.
    pub(crate) fn private(shadows: &Arc<Shadows>) -> Result<Shadow> {
        Shadow::new(shadows, &NewFile::private(Kind::Regular))
    }

    /// An empty file of the record's kind and mode. `owner` has this host's ids.
    #[inline(never)]
    pub(crate) fn like(shadows: &Arc<Shadows>, record: &Record, owner: Owner) -> Result<Shadow> {
        let Properties { permissions, device, ref target, .. } = record.properties;
        let kind = record.mark.kind;
        Shadow::new(shadows, &NewFile { kind, permissions, umask: 0, owner, device, target })
    }

    /// Another name for a file that is whole already.
    pub(crate) fn link(shadows: &Arc<Shadows>, inode: &Inode) -> Result<Shadow> {
        Shadow::make(shadows, &|name| shadows.disk.link(inode, &shadows.dir, name))
    }

    pub(crate) fn inode(&self) -> &Inode {
        &self.inode
    }

    pub(crate) fn is_absent(&self) -> bool {
        self.absent
    }

    pub(crate) fn checksum(&self) -> Option<u32> {
        self.checksum
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    fn file(&mut self) -> Result<&DiskFile> {
        let file = match self.file.take() {
            Some(file) => file,
            None => self.shadows.disk.open(&self.inode, true, None)?,
        };
        Ok(self.file.insert(file))
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        let end = offset.saturating_add(bytes.len() as u64);
        let checksum =
            self.checksum.take().filter(|_| offset == self.length && end <= MAX_CHECKSUMMED);
        self.file()?.write_at(offset, bytes)?;
        (self.length, self.checksum) = (self.length.max(end), checksum.map(|it| crc32c(it, bytes)));
        Ok(())
    }

    /// Allocates space for so many bytes, if it is a regular file and the disk can.
    pub(crate) fn reserve(&mut self, bytes: u64) -> Result {
        if bytes > 0 && self.inode.kind() == Kind::Regular {
            self.file()?.allocate(KEEP_SIZE, 0, bytes).unless(Error::EOPNOTSUPP)?;
            self.file = None;
        }
        Ok(())
    }

    /// Makes a range read as zeros.
    pub(crate) fn punch(&mut self, range: Range<u64>) -> Result {
        self.checksum = None;
        match range.end.min(self.length).saturating_sub(range.start) {
            0 => Ok(()),
            length => self.file()?.allocate(PUNCH_HOLE, range.start, length),
        }
    }

    pub(crate) fn resize(&mut self, size: u64) -> Result {
        if size != self.length {
            self.checksum = None;
            let change = AttributeChange { size: Some(size), ..AttributeChange::default() };
            self.shadows.disk.set_attributes(&self.inode, &change)?;
            self.length = size;
        }
        Ok(())
    }

    /// Completes the contents, at this size.
    pub fn finish(&mut self, size: u64) -> Result {
        self.file = None;
        self.resize(size)
    }

    /// Makes it a placeholder for contents of this size.
    pub(crate) fn finish_absent(&mut self, size: u64) -> Result {
        self.absent = true;
        self.finish(size)
    }

    /// Waits for writeback: the contents must be on the device before a mark names them.
    pub(crate) fn settle(&self) -> Result {
        self.shadows.disk.finish_writeback(&self.inode)
    }

    pub(crate) fn name(&self) -> Result<&[u8]> {
        self.name.as_ref().map(Text::as_bytes).ok_or(Error::ENOENT)
    }

    /// Says that the caller has moved it.
    pub(crate) fn installed(&mut self) {
        self.name = None;
    }

    /// Makes it one of the store's own files. A crash leaves the old file or all of this one.
    pub(crate) fn install(&mut self, dir: &Inode, name: &[u8]) -> Result {
        self.settle()?;
        let Shadows { disk, dir: from, .. } = &*self.shadows;
        disk.rename((from, self.name()?), (dir, name), RenameMode::Replace)?;
        self.installed();
        Ok(())
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        // One that cannot be removed now goes at the next attach.
        if let Some(name) = &self.name {
            let _ = self.shadows.disk.remove(&self.shadows.dir, name.as_bytes());
        }
    }
}
