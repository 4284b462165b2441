// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operations on the wire, and the encodings of their arguments.

use crate::api::layer::{Description, Expected, Identity, RemoteNode};
use crate::base::codec::{coded_enum, coded_struct, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result};
use crate::base::posix::{
    AttributeChange, Attributes, Credentials, Kind, NewFile, RenameMode, Space, XattrMode,
    TARGET_MAX,
};
use crate::base::text::{Refusal, Text};
use crate::model::exchange::{Piece, PieceSink};
use crate::model::ids::WriterId;

/// The most data in one read or write.
pub(super) const MAX_DATA: usize = 1 << 20;

/// With this, the handle of an open file stands for its claim to be written or run, which can end
/// first.
pub(super) const CLAIM_BIT: u64 = 1 << 63;

macro_rules! operations {
    (reading: $($read:ident = $r:literal),*; writing: $($write:ident = $w:literal),*;) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Operation { $($read = $r,)* $($write = $w,)* }
        coded_enum!(Operation { $($read = $r,)* $($write = $w,)* });

        impl Operation {
            pub(super) fn writes(self) -> bool {
                matches!(self, $(Operation::$write)|*)
            }
        }
    };
}

operations! {
    reading: Identify = 1, Roster = 2, Changes = 3, Fetch = 4, Notify = 5, Progress = 6, Vouch = 7,
        ForgetAsker = 8, Relocated = 9, Digest = 10, ChangedSince = 11, Sums = 12, PolicyRequest = 13,
        SpellOwner = 14, FindOwner = 15,
        Lookup = 16, ReadDir = 17, Describe = 18, ReadLink = 19, Xattr = 20,
        XattrNames = 21, Open = 22, Read = 23, Sync = 24, SyncFile = 25, Space = 26, GraftTarget = 27,
        Place = 28, Secure = 29, Policy = 30, FirstLock = 31, Lock = 32, ReclaimLocks = 33;
    writing: Create = 48, Link = 49, Remove = 50, Rename = 51, SetAttributes = 52, SetXattr = 53,
        RemoveXattr = 54, OpenToWrite = 55, Write = 56, Allocate = 57, CreateGraft = 58,
        RemoveReplica = 59, SlowPolicyRequest = 60, Append = 61, SetPolicy = 62;
}

/// The operations from this number on are a user's, and carry credentials. Those below never
/// wait for a further host.
pub(super) const FIRST_OF_USERS: u8 = 16;
pub(super) const MAX_GROUPS: usize = 65536;

impl Operation {
    /// Whether a request that starts with this byte can take long, by design.
    pub(super) fn is_bulk(first: u8) -> bool {
        [Operation::Fetch, Operation::Digest, Operation::Sums].iter().any(|&it| it as u8 == first)
    }

    /// Whether a request that starts with this byte is one with which a replica pulls.
    pub(super) fn is_pull(first: u8) -> bool {
        let others = [Operation::Changes, Operation::ChangedSince, Operation::Progress];
        Operation::is_bulk(first) || others.iter().any(|&it| it as u8 == first)
    }

    pub(super) fn is_users(self) -> bool {
        self as u8 >= FIRST_OF_USERS
    }
}

/// What a host says of its replica to one that may use it.
#[derive(Clone, Copy, Debug)]
pub struct Welcome {
    pub identity: Identity,
    /// The replica takes changes, from those whose grant allows them.
    pub writable: bool,
    /// Its host's grant is neither read-only nor second-class.
    pub first_class: bool,
    pub skeletal: bool,
    pub squashes_root: bool,
    /// As in a [`Description`].
    pub epoch: WriterId,
}

coded_struct!(Welcome { identity, writable, first_class, skeletal, squashes_root, epoch });
coded_struct!(Identity { volume, name, replica });
coded_struct!(RemoteNode { id, incarnation });
coded_struct!(Credentials { owner, groups });
coded_struct!(Description {
    node,
    attributes,
    version,
    settled,
    absent,
    epoch,
    has_xattrs,
    is_graft,
    strict
});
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

impl Coded for Expected {
    fn put(&self, out: &mut Encoder) -> Result {
        match self {
            Expected::Anything => out.number(0),
            Expected::Nothing => out.number(1),
            Expected::Id(id) => out.number(2).and_then(|()| id.put(out)),
            Expected::Handle(_) => Err(Error::EXDEV),
        }
    }

    fn get(input: &mut Decoder<'_>) -> Result<Expected> {
        match input.number()? {
            0 => Ok(Expected::Anything),
            1 => Ok(Expected::Nothing),
            2 => input.get().map(Expected::Id),
            _ => Err(Error::EBADMSG),
        }
    }
}

/// For an operation whose failure has a reason.
pub(super) fn put_outcome(outcome: Result<(), Refusal>, out: &mut Encoder) -> Result {
    match outcome {
        Ok(()) => out.number(0),
        Err(refusal) => {
            refusal.error.errno().put(out).and_then(|()| out.blob(refusal.message.as_bytes()))
        }
    }
}

pub(super) fn get_outcome(input: &mut Decoder<'_>) -> Result<Result<(), Refusal>> {
    Ok(match input.number()? {
        0 => Ok(()),
        errno => Err(Refusal {
            error: Error::from_errno(errno),
            message: Text::printable(input.blob()?),
        }),
    })
}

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

/// Its inode number becomes one that every replica would give.
pub(super) fn get_description(input: &mut Decoder<'_>) -> Result<Description> {
    let mut found: Description = input.get()?;
    found.attributes.number = found.node.number();
    let Attributes { kind, permissions, size, .. } = found.attributes;
    let sound = permissions <= 0o7777
        && size <= i64::MAX as u64
        && (kind == Kind::Regular) == (found.node.incarnation != 0)
        && (kind == Kind::Directory || !found.is_graft);
    sound.then_some(found).ok_or(Error::EPROTO)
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

pub(super) fn get_pieces(input: &mut Decoder<'_>, sink: PieceSink<'_>) -> Result {
    while input.get()? {
        sink(get_piece(input)?)?;
    }
    Ok(())
}

fn get_piece<'a>(input: &mut Decoder<'a>) -> Result<Piece<'a>> {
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
