// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layout of a store and its small files; see Documentation/internals/formats.md.

use super::patching::Patching;
use super::properties;
use super::shadow::{Shadow, Shadows};
use super::side_marks::SideMarks;
use crate::base::codec::{checksum, Decoder, Encoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{
    share, Arc, Box, Disk, DiskFileOps, DiskOps, Event, Inode, InodeOps, Vec,
};
use crate::base::posix::{Kind, NewFile};
use crate::model::record::SERVICE_NAME;
use crate::physical::journal::intents::Journal;

/// No file that is read whole is larger.
const MAX_SMALL_FILE: u64 = 64 << 20;

pub(crate) struct Store {
    pub(crate) root: Inode,
    /// The `.ficus` on disk.
    pub(crate) private: Inode,
    pub(crate) index: Inode,
    pub(crate) numbers: Inode,
    pub(crate) shadows: Arc<Shadows>,
    pub(crate) long_marks: Inode,
    pub(crate) pending_deletions: Inode,
    pub(crate) grafts: Inode,
    /// `None` in an older store whose disk has had no room for it.
    pub(crate) removed: Option<Inode>,
    /// The `.ficus` that users see.
    pub(crate) service: Inode,
    pub(crate) orphanage: Inode,
    pub(crate) block_size: u64,
    pub(crate) patching: Patching,
    pub(crate) side_marks: SideMarks,
    pub(crate) journal: Box<Journal>,
    pub(crate) disk: Arc<Disk>,
}

impl Store {
    /// Makes whichever of the store's own directories are missing. The journal signals `wake`.
    #[inline(never)]
    pub(crate) fn open(disk: Disk, wake: Arc<Event>) -> Result<Arc<Store>> {
        let disk = share(disk)?;
        let directory = |parent: &Inode, name: &[u8], permissions: u16| {
            let inode = match disk.lookup(parent, name).unless(Error::ENOENT)? {
                Some(inode) => inode,
                None => {
                    let new = NewFile { permissions, ..NewFile::private(Kind::Directory) };
                    let inode = disk.create(parent, name, &new)?;
                    properties::make_plain(&disk, &inode, permissions)?;
                    inode
                }
            };
            (inode.kind() == Kind::Directory).then_some(inode).ok_or(Error::ENOTDIR)
        };
        let root = disk.root();
        let private = directory(&root, SERVICE_NAME, 0o700)?;
        let service = directory(&private, b"public", 0o755)?;
        let long_marks = directory(&private, b"marks", 0o700)?;
        share(Store {
            index: directory(&private, b"index", 0o700)?,
            numbers: directory(&private, b"numbers", 0o700)?,
            shadows: Shadows::open(disk.clone(), directory(&private, b"shadows", 0o700)?)?,
            side_marks: SideMarks::open(&disk, &long_marks)?,
            long_marks,
            journal: Journal::open(disk.clone(), &private, wake)?,
            pending_deletions: directory(&private, b"limbo", 0o700)?,
            grafts: directory(&private, b"grafts", 0o700)?,
            removed: directory(&private, b"reclaimed", 0o700).unless(Error::ENOSPC)?,
            orphanage: directory(&service, b"orphans", 0o1777)?,
            block_size: disk.space()?.block_size,
            patching: Patching::new()?,
            root,
            private,
            service,
            disk,
        })
    }

    pub(crate) fn read(&self, dir: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        read_whole(&self.disk, dir, name)
    }

    /// After a crash the file has either its old contents or all of `bytes`.
    pub(crate) fn replace(&self, dir: &Inode, name: &[u8], bytes: &[u8]) -> Result {
        let mut shadow = Shadow::private(&self.shadows)?;
        shadow.write(0, bytes)?;
        shadow.install(dir, name)
    }
}

/// One of the store's own files, which is made if it is missing.
pub(crate) fn own_file(disk: &Disk, dir: &Inode, name: &[u8]) -> Result<Inode> {
    match disk.lookup(dir, name).unless(Error::ENOENT)? {
        Some(inode) => Ok(inode),
        None => disk.create(dir, name, &NewFile::private(Kind::Regular)),
    }
}

pub(crate) fn read_whole(disk: &Disk, dir: &Inode, name: &[u8]) -> Result<Vec<u8>> {
    let inode = disk.lookup(dir, name)?;
    let size = inode.size();
    if inode.kind() != Kind::Regular || size > MAX_SMALL_FILE {
        return Err(Error::EBADMSG);
    }
    let mut bytes = Vec::new();
    bytes.resize(size as usize, 0)?;
    let length = disk.open(&inode, false, None)?.read_at(0, &mut bytes)?;
    bytes.truncate(length);
    Ok(bytes)
}

/// The length of what [`seal`] puts in front.
pub(crate) const SEAL: usize = 12;

/// Puts a length and a checksum in front.
pub(crate) fn seal(body: &[u8]) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    out.raw(&u32::try_from(body.len()).map_err(|_| Error::EFBIG)?.to_le_bytes())?;
    out.raw(&checksum(body).to_le_bytes())?;
    out.raw(body)?;
    Ok(out.bytes)
}

pub(crate) fn unseal(bytes: &[u8]) -> Result<&[u8]> {
    let mut input = Decoder::new(bytes);
    let (length, sum) = (u32::from_le_bytes(input.array()?), input.fixed()?);
    let body = input.raw(length as usize)?;
    (checksum(body) == sum).then_some(body).ok_or(Error::EBADMSG)
}
