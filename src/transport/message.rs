// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operations on the wire, and the encodings of their arguments.

use crate::codec::{coded_enum, coded_struct, Coded, Decoder, Encoder};
use crate::error::{Error, Result};
use crate::layer::Identity;
use crate::posix::{
    AttributeChange, Attributes, Entry, Kind, NewFile, RenameMode, Space, XattrMode, TARGET_MAX,
};
use crate::replication::exchange::Piece;

/// The most data in one read or write.
pub(super) const MAX_DATA: usize = 1 << 20;

macro_rules! operations {
    (reading: $($read:ident = $r:literal),*; writing: $($write:ident = $w:literal),*;) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Operation { $($read,)* $($write,)* }
        coded_enum!(Operation { $($read = $r,)* $($write = $w,)* });

        impl Operation {
            pub(super) fn writes(self) -> bool {
                matches!(self, $(Operation::$write)|*)
            }
        }
    };
}

operations! {
    reading: Identify = 1, Roster = 2, Changes = 3, Fetch = 4, Notify = 5, Progress = 6, Lookup = 16,
        ReadDir = 17, Attributes = 18, ReadLink = 19, Xattr = 20, XattrNames = 21, Open = 22, Read = 23,
        Sync = 24, SyncFile = 25, Space = 26;
    writing: Create = 48, Link = 49, Remove = 50, Rename = 51, SetAttributes = 52, SetXattr = 53,
        RemoveXattr = 54, OpenToWrite = 55, Write = 56, Allocate = 57;
}

coded_struct!(Identity { volume, name, replica });
coded_struct!(Attributes {
    number,
    kind,
    permissions,
    owner,
    links,
    device,
    size,
    blocks,
    accessed,
    modified,
    changed
});
coded_struct!(AttributeChange { permissions, uid, gid, size, accessed, modified });
coded_struct!(Space { block_size, blocks, free_blocks, available_blocks, files, free_files });
coded_enum!(RenameMode { Replace = 0, NoReplace = 1, Exchange = 2 });
coded_enum!(XattrMode { Any = 0, Create = 1, Replace = 2 });

pub(super) fn put_new_file(new: &NewFile<'_>, out: &mut Encoder) -> Result {
    new.kind.put(out)?;
    new.permissions.put(out)?;
    new.umask.put(out)?;
    new.owner.put(out)?;
    new.device.put(out)?;
    out.blob(new.target)
}

pub(super) fn get_new_file<'a>(input: &mut Decoder<'a>) -> Result<NewFile<'a>> {
    let new = NewFile {
        kind: input.get()?,
        permissions: input.get()?,
        umask: input.get()?,
        owner: input.get()?,
        device: input.get()?,
        target: input.blob()?,
    };
    let sound = new.permissions <= 0o7777
        && new.umask <= 0o777
        && new.owner.uid.max(new.owner.gid) != u32::MAX
        && (new.kind == Kind::Symlink) != new.target.is_empty()
        && new.target.len() <= TARGET_MAX
        && !new.target.contains(&0);
    sound.then_some(new).ok_or(Error::EINVAL)
}

pub(super) fn put_entry(entry: &Entry<'_>, out: &mut Encoder) -> Result {
    out.blob(entry.name)?;
    entry.number.put(out)?;
    entry.kind.put(out)?;
    entry.position.put(out)
}

pub(super) fn get_entry<'a>(input: &mut Decoder<'a>) -> Result<Entry<'a>> {
    Ok(Entry {
        name: input.blob()?,
        number: input.get()?,
        kind: input.get()?,
        position: input.get()?,
    })
}

pub(super) fn put_piece(piece: Piece<'_>, out: &mut Encoder) -> Result {
    match piece {
        Piece::Gone => out.number(0),
        Piece::End { size } => out.number(1).and_then(|()| out.number(size)),
        Piece::Data { offset, bytes } => {
            out.number(2)?;
            out.number(offset)?;
            out.blob(bytes)
        }
    }
}

pub(super) fn get_piece<'a>(input: &mut Decoder<'a>) -> Result<Piece<'a>> {
    match input.number()? {
        0 => Ok(Piece::Gone),
        1 => Ok(Piece::End { size: get_offset(input)? }),
        2 => Ok(Piece::Data { offset: get_offset(input)?, bytes: input.blob()? }),
        _ => Err(Error::EBADMSG),
    }
}

/// A size or an offset, small enough that adding a frame's length cannot make it negative.
pub(super) fn get_offset(input: &mut Decoder<'_>) -> Result<u64> {
    Some(input.number()?).filter(|&offset| offset < 1 << 62).ok_or(Error::EFBIG)
}
