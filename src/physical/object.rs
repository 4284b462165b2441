// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An inode together with its mark, and how the mark is stored on it.

use super::store::{seal, unseal, Store};
use crate::codec::{decode, encode, Coded, Decoder, Encoder};
use crate::error::{Error, Result, Unless};
use crate::platform::{random, DiskOps, Inode, InodeOps, Vec};
use crate::posix::XattrMode;
use crate::replication::ids::Dot;
use crate::replication::mark::Mark;
use crate::replication::record::MARK_XATTR;
use crate::replication::version::Lineage;
use crate::text::Text;

/// The bits of a mark's first byte.
const FORMAT: u8 = 0x01;
const RECEIVED: u8 = 0x20;
const LONG: u8 = 0x40;
const OPEN: u8 = 0x80;
/// A longer mark would crowd users' xattrs out of their one block.
const MAX_INLINE: usize = 2048;

pub(super) struct Object {
    pub(super) inode: Inode,
    pub(super) mark: Mark,
    /// It has been opened for writing, so after a crash its contents count as a new version.
    pub(super) open: bool,
    /// Its version came from a peer.
    pub(super) received: bool,
    /// Names the file that holds a mark too long for an xattr.
    long: Option<u64>,
}

impl Object {
    pub(super) fn new(inode: Inode, mark: Mark) -> Object {
        Object { inode, mark, open: false, received: false, long: None }
    }

    pub(super) fn add_version(&mut self, dot: Dot, lineage: &Lineage) -> Result {
        self.mark.add_version(dot, core::mem::take(&mut self.received), lineage)
    }

    /// `None` if the inode has no mark, or one that cannot be its own: it is then a new file.
    pub(super) fn load(store: &Store, inode: &Inode) -> Result<Option<Object>> {
        let Some(bytes) = store.disk.xattr(inode, MARK_XATTR).unless(Error::ENODATA)? else {
            return Ok(None);
        };
        let object = Self::parse(store, inode, &bytes).unless(Error::EBADMSG)?;
        Ok(object.filter(|object| object.mark.kind == inode.kind()))
    }

    #[inline(never)]
    fn parse(store: &Store, inode: &Inode, bytes: &[u8]) -> Result<Object> {
        let mut input = Decoder::new(bytes);
        let [flags] = input.array()?;
        if flags & !(RECEIVED | LONG | OPEN) != FORMAT {
            return Err(Error::EBADMSG);
        }
        let long = (flags & LONG != 0).then(|| input.fixed()).transpose()?;
        let mark = match long {
            None => input.get()?,
            Some(token) => {
                let bytes = store.read(&store.long_marks, file_name(token)?.as_bytes());
                decode(unseal(&bytes.unless(Error::ENOENT)?.ok_or(Error::EBADMSG)?)?)?
            }
        };
        Ok(Object {
            inode: inode.clone(),
            mark,
            open: flags & OPEN != 0,
            received: flags & RECEIVED != 0,
            long,
        })
    }

    pub(super) fn save(&mut self, store: &Store) -> Result {
        let flags = FORMAT | (OPEN * u8::from(self.open)) | (RECEIVED * u8::from(self.received));
        let set =
            |value: &Vec<u8>| store.disk.set_xattr(&self.inode, MARK_XATTR, value, XattrMode::Any);
        let mut inline = Encoder::default();
        inline.raw(&[flags])?;
        self.mark.put(&mut inline)?;

        let mut long = None;
        if inline.bytes.len() > MAX_INLINE || set(&inline.bytes).unless(Error::ENOSPC)?.is_none() {
            let token = random();
            let name = file_name(token)?;
            store.replace(&store.long_marks, name.as_bytes(), &seal(&encode(&self.mark)?)?)?;
            let mut pointer = Encoder::default();
            pointer.raw(&[flags | LONG])?;
            pointer.raw(&token.to_le_bytes())?;
            if let Err(error) = set(&pointer.bytes) {
                let _ = store.disk.remove(&store.long_marks, name.as_bytes());
                return Err(error);
            }
            long = Some(token);
        }
        self.release(store);
        self.long = long;
        Ok(())
    }

    /// Frees the file of a long mark. Failing leaves only a small unused file.
    pub(super) fn release(&mut self, store: &Store) {
        if let Some(Ok(name)) = self.long.take().map(file_name) {
            let _ = store.disk.remove(&store.long_marks, name.as_bytes());
        }
    }
}

fn file_name(token: u64) -> Result<Text> {
    Text::of(format_args!("{token:016x}")).whole()
}
