// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layout of a store and its small files; see Documentation/internals/formats.md.

use super::bindings::Bindings;
use super::patch::Patching;
use super::walk::Listing;
use crate::base::codec::{
    checksum, coded_struct, copy_of, decode, encode, Coded, Decoder, Encoder, Preamble,
};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, Box, Disk, DiskFileOps, DiskOps, Handle, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, NewFile, RenameMode, XattrMode};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::model::ids::{Dot, ReplicaId};
use crate::model::record::{MARK_XATTR, SERVICE_NAME};
use crate::model::roster::Roster;

const MAGIC: &[u8; 8] = b"FICUSVOL";
const FORMAT: Preamble = Preamble { version: 2, required: 0, optional: 0 };
const VOLUME_FILE: &[u8] = b"volume";
/// No file that is read whole is larger.
const MAX_SMALL_FILE: u64 = 64 << 20;

/// How the store was left. It is an xattr, so that ext4 orders it with the marks.
#[derive(Clone, Copy)]
pub(super) struct Bookmark {
    /// No later than the last event that survived.
    pub(super) last: Dot,
    /// Whether the catalog and the checkpoint can be trusted.
    pub(super) clean: bool,
    /// The directory that it was written on; a copy made file by file has another.
    home: Handle,
}
coded_struct!(Bookmark { last, clean, home });
coded_struct!(Handle { number, generation });

pub(super) struct Store {
    pub(super) root: Inode,
    /// The `.ficus` on disk.
    pub(super) private: Inode,
    pub(super) index: Inode,
    pub(super) numbers: Inode,
    pub(super) shadows: Inode,
    pub(super) long_marks: Inode,
    pub(super) pending_deletions: Inode,
    pub(super) grafts: Inode,
    /// `None` in an older store whose disk has had no room for it.
    pub(super) removed: Option<Inode>,
    /// The `.ficus` that users see.
    pub(super) service: Inode,
    pub(super) orphanage: Inode,
    pub(super) block_size: u64,
    pub(super) patching: Patching,
    pub(super) disk: Disk,
}

impl Store {
    /// Makes whichever of the store's own directories are missing.
    #[inline(never)]
    pub(super) fn open(disk: Disk) -> Result<Store> {
        let directory = |parent: &Inode, name: &[u8], permissions: u16| {
            let inode = match disk.lookup(parent, name).unless(Error::ENOENT)? {
                Some(inode) => inode,
                None => {
                    let new = NewFile { permissions, ..NewFile::private(Kind::Directory) };
                    let inode = disk.create(parent, name, &new)?;
                    super::properties::make_plain(&disk, &inode, permissions)?;
                    inode
                }
            };
            (inode.kind() == Kind::Directory).then_some(inode).ok_or(Error::ENOTDIR)
        };
        let root = disk.root();
        let private = directory(&root, SERVICE_NAME, 0o700)?;
        let service = directory(&private, b"public", 0o755)?;
        Ok(Store {
            index: directory(&private, b"index", 0o700)?,
            numbers: directory(&private, b"numbers", 0o700)?,
            shadows: directory(&private, b"shadows", 0o700)?,
            long_marks: directory(&private, b"marks", 0o700)?,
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

    pub(super) fn bookmark(&self) -> Result<Option<Bookmark>> {
        let bytes = self.disk.xattr(&self.private, MARK_XATTR).unless(Error::ENODATA)?;
        let bookmark = bytes.and_then(|bytes| decode::<Bookmark>(&bytes).ok());
        Ok(bookmark.filter(|bookmark| bookmark.home == self.private.handle()))
    }

    pub(super) fn set_bookmark(&self, last: Dot, clean: bool) -> Result {
        let bytes = encode(&Bookmark { last, clean, home: self.private.handle() })?;
        self.disk.set_xattr(&self.private, MARK_XATTR, &bytes, XattrMode::Any)
    }

    #[inline(never)]
    pub(super) fn save_volume(
        &self,
        replica: ReplicaId,
        roster: &Roster,
        bindings: &Bindings,
    ) -> Result {
        let mut body = Encoder::default();
        replica.put(&mut body)?;
        roster.put(&mut body)?;
        bindings.put(&mut body)?;
        let mut out = Encoder::default();
        FORMAT.write(MAGIC, &mut out)?;
        out.raw(&seal(&body.bytes)?)?;
        self.replace(&self.private, VOLUME_FILE, &out.bytes)
    }

    pub(super) fn read(&self, dir: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        read_whole(&self.disk, dir, name)
    }

    /// After a crash the file has either its old contents or all of `bytes`.
    pub(super) fn replace(&self, dir: &Inode, name: &[u8], bytes: &[u8]) -> Result {
        let draft = self.draft(dir)?;
        self.disk.open(&draft, true, None)?.write_at(0, bytes)?;
        self.install_draft(&draft, dir, name)
    }

    pub(super) fn draft(&self, dir: &Inode) -> Result<Inode> {
        self.disk.remove(dir, b"draft").unless(Error::ENOENT)?;
        self.disk.create(dir, b"draft", &NewFile::private(Kind::Regular))
    }

    pub(super) fn install_draft(&self, draft: &Inode, dir: &Inode, name: &[u8]) -> Result {
        self.disk.finish_writeback(draft)?;
        self.disk.rename((dir, b"draft"), (dir, name), RenameMode::Replace)
    }

    pub(super) fn file(&self, dir: &Inode, name: &[u8]) -> Result<Inode> {
        match self.disk.lookup(dir, name).unless(Error::ENOENT)? {
            Some(inode) => Ok(inode),
            None => self.disk.create(dir, name, &NewFile::private(Kind::Regular)),
        }
    }

    pub(super) fn empty(&self, dir: &Inode) -> Result {
        let mut listing = Listing::of(dir);
        while let Some(name) = listing.next(&self.disk)? {
            self.disk.remove(dir, &name).unless(Error::ENOENT)?;
        }
        Ok(())
    }
}

/// What a store's volume file says.
pub(super) struct Existing {
    pub(super) id: ReplicaId,
    pub(super) roster: Roster,
    pub(super) bindings: Box<Bindings>,
}

/// Reads a store's identity without changing anything; `None` if `disk` holds no store.
pub(super) fn read_volume(disk: &Disk, path: &[u8]) -> Result<Option<Box<Existing>>, Refusal> {
    let path = Escaped(path);
    let Some(private) = disk.lookup(&disk.root(), SERVICE_NAME).unless(Error::ENOENT)? else {
        return Ok(None);
    };
    let attributes = disk.attributes(&private)?;
    if attributes.kind != Kind::Directory
        || attributes.owner.uid != 0
        || attributes.permissions & 0o022 != 0
    {
        return Err(refusal!(
            EPERM,
            "{path}/.ficus is not a directory that only root can write to"
        ));
    }
    let Some(bytes) = read_whole(disk, &private, VOLUME_FILE).unless(Error::ENOENT)? else {
        return Ok(None);
    };
    let damaged = |error| match error {
        Error::EBADMSG => refusal!(
            EUCLEAN,
            "{path}/.ficus/volume is damaged; remove {path}/.ficus and add the replica again"
        ),
        error => error.into(),
    };
    let mut input = Decoder::new(&bytes);
    let format = Preamble::read(MAGIC, &mut input).map_err(damaged)?;
    if format.version > FORMAT.version || format.required & !FORMAT.required != 0 {
        return Err(refusal!(
            EPROTONOSUPPORT,
            "the store in {path} has a newer format (version {}, features {:#x}) than this module knows (version {}); upgrade Ficus",
            format.version,
            format.required,
            FORMAT.version
        ));
    }
    let sealed = bytes.get(Preamble::LENGTH..).unwrap_or_default();
    let mut body = copy_of(unseal(sealed).map_err(damaged)?)?;
    // Format 1 ends before the last lists, which are then empty.
    body.extend_from_slice(&[0; 7])?;
    let mut existing = decode_volume(&mut Decoder::new(&body)).map_err(damaged)?;
    existing.bindings.inheriting |= format.version == 1;
    Ok(Some(existing))
}

#[inline(never)]
fn decode_volume(body: &mut Decoder<'_>) -> Result<Box<Existing>> {
    boxed(Existing { id: body.get()?, roster: body.get()?, bindings: body.get()? })
}

fn read_whole(disk: &Disk, dir: &Inode, name: &[u8]) -> Result<Vec<u8>> {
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
pub(super) const SEAL: usize = 12;

/// Puts a length and a checksum in front.
pub(super) fn seal(body: &[u8]) -> Result<Vec<u8>> {
    let mut out = Encoder::default();
    out.raw(&u32::try_from(body.len()).map_err(|_| Error::EFBIG)?.to_le_bytes())?;
    out.raw(&checksum(body).to_le_bytes())?;
    out.raw(body)?;
    Ok(out.bytes)
}

pub(super) fn unseal(bytes: &[u8]) -> Result<&[u8]> {
    let mut input = Decoder::new(bytes);
    let (length, sum) = (u32::from_le_bytes(input.array()?), input.fixed()?);
    let body = input.raw(length as usize)?;
    (checksum(body) == sum).then_some(body).ok_or(Error::EBADMSG)
}
