// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An inode together with its mark, and how the mark is stored on it.

use super::store::{seal, unseal, Store};
use crate::base::codec::{checksum, coded_struct, decode, encode, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{random, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Attributes, Kind, XattrMode};
use crate::base::text::Text;
use crate::model::ids::Dot;
use crate::model::mark::Mark;
use crate::model::pattern::PatternId;
use crate::model::record::MARK_XATTR;
use crate::model::version::Lineage;

/// The bits of a mark's first byte.
const FORMAT: u8 = 0x01;
const ABSENT: u8 = 0x02;
const PINNED: u8 = 0x04;
const EVICTED: u8 = 0x08;
const IGNORED: u8 = 0x10;
const RECEIVED: u8 = 0x20;
const LONG: u8 = 0x40;
const OPEN: u8 = 0x80;
/// The bits of the byte that may follow the outline.
const UNWRITTEN: u8 = 0x01;
const PRIVACY: u8 = 0x02;
/// A longer mark would crowd users' xattrs out of their one block.
const MAX_INLINE: usize = 2048;

/// Short sums of what a change made beneath the mount would show in: three bytes for a regular
/// file's size and modification time, and two for the mode and the owner.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Outline([u8; 5]);

impl Outline {
    /// In place of the sum of a mode and an owner that are about to change.
    const ANY_ACCESS: [u8; 2] = [0; 2];

    #[inline(never)]
    fn of(store: &Store, inode: &Inode) -> Result<Outline> {
        let Attributes { kind, size, modified, permissions, owner, .. } =
            store.disk.attributes(inode)?;
        let sum = |words: [u64; 3]| {
            (checksum(words.map(u64::to_le_bytes).as_flattened()) >> 16).to_le_bytes()
        };
        let [a, b, c, ..] = match kind {
            Kind::Regular => sum([size, modified.nanoseconds.into(), modified.seconds as u64]),
            _ => [0; 8],
        };
        let [d, e, ..] = sum([permissions.into(), owner.uid.into(), owner.gid.into()]);
        Ok(Outline([a, b, c, d, e]))
    }
}

/// What has been changed beneath the mount since a mark was saved.
#[derive(Clone, Copy, Default)]
pub(super) struct Edits {
    pub(super) contents: bool,
    pub(super) mode_or_owner: bool,
}

/// What patterns have to do with a file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Privacy {
    /// The one for whose sake it is ignored, wherever peers move it.
    pub(super) pattern: PatternId,
    /// A digest of the names that peers have been told of it without, or zero.
    pub(super) hidden_names: u32,
}
coded_struct!(Privacy { pattern, hidden_names });

pub(super) struct Object {
    pub(super) inode: Inode,
    pub(super) mark: Mark,
    /// It has been opened for writing, so after a crash its contents count as a new version.
    pub(super) open: bool,
    /// Unless this is set, and the outline is still right: no write can then have reached the disk.
    pub(super) unwritten: bool,
    /// Its version came from a peer.
    pub(super) received: bool,
    /// It is a hole of its version's size. If it is also `open`, a user is emptying it.
    pub(super) absent: bool,
    /// Whether contents are wanted here, at and below it; `None` to go by its directory.
    pub(super) keep: Option<bool>,
    /// It stays on this host: no peer is told of it.
    pub(super) ignored: bool,
    pub(super) privacy: Privacy,
    /// Names the file that holds a mark too long for an xattr.
    long: Option<u64>,
    /// How the inode looked when the mark was saved.
    outline: Option<Outline>,
}

impl Object {
    pub(super) fn new(inode: Inode, mark: Mark) -> Object {
        Object {
            inode,
            mark,
            open: false,
            unwritten: false,
            received: false,
            absent: false,
            keep: None,
            ignored: false,
            privacy: Privacy::default(),
            long: None,
            outline: None,
        }
    }

    pub(super) fn has_private_names(&self) -> bool {
        self.ignored || self.privacy.hidden_names != 0
    }

    pub(super) fn with_mark(self, mark: Mark) -> Object {
        Object { mark, ..self }
    }

    /// The same file on an inode that has no mark yet.
    pub(super) fn moved_to(&self, inode: &Inode, mark: Mark) -> Object {
        Object { inode: inode.clone(), mark, open: false, long: None, outline: None, ..*self }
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

    /// Whether the inode's contents are absent. It needs no lock.
    pub(super) fn is_absent(store: &Store, inode: &Inode) -> Result<bool> {
        let bytes = store.disk.xattr(inode, MARK_XATTR).unless(Error::ENODATA)?.unwrap_or_default();
        Ok(bytes.first().is_some_and(|flags| flags & (FORMAT | ABSENT) == FORMAT | ABSENT))
    }

    #[inline(never)]
    fn parse(store: &Store, inode: &Inode, bytes: &[u8]) -> Result<Object> {
        let mut input = Decoder::new(bytes);
        let [flags] = input.array()?;
        if flags & FORMAT == 0 {
            return Err(Error::EBADMSG);
        }
        let long = (flags & LONG != 0).then(|| input.fixed()).transpose()?;
        let mark = match long {
            Some(token) => decode(unseal(&read_long(store, token)?)?)?,
            None => input.get()?,
        };
        let outline = input.array().ok();
        let [more_flags] = input.array().unwrap_or_default();
        Ok(Object {
            inode: inode.clone(),
            mark,
            open: flags & OPEN != 0,
            unwritten: more_flags & UNWRITTEN != 0,
            received: flags & RECEIVED != 0,
            absent: flags & ABSENT != 0,
            keep: (flags & (PINNED | EVICTED) != 0).then_some(flags & PINNED != 0),
            ignored: flags & IGNORED != 0,
            privacy: if more_flags & PRIVACY != 0 { input.get()? } else { Privacy::default() },
            long,
            outline: outline.map(Outline),
        })
    }

    /// None while it is open for writing, since its writers explain them.
    pub(super) fn edits(&self, store: &Store) -> Result<Edits> {
        if self.open {
            Ok(Edits::default())
        } else {
            self.differences(store)
        }
    }

    pub(super) fn differences(&self, store: &Store) -> Result<Edits> {
        let Some(Outline(then)) = self.outline else {
            return Ok(Edits::default());
        };
        let Outline(now) = Outline::of(store, &self.inode)?;
        Ok(Edits {
            contents: now[..3] != then[..3] && !self.absent && !store.patching.covers(&self.inode),
            mode_or_owner: now[3..] != then[3..] && then[3..] != Outline::ANY_ACCESS,
        })
    }

    /// Follows a change of attributes that was made after the mark was saved.
    pub(super) fn save_outline(&mut self, store: &Store) -> Result {
        match self.outline == Some(Outline::of(store, &self.inode)?) {
            true => Ok(()),
            false => self.save(store),
        }
    }

    pub(super) fn save(&mut self, store: &Store) -> Result {
        self.write(store, false, false)
    }

    /// The same before its mode or owner is changed. If a crash comes before the next save, the
    /// change must not pass for one made beneath the mount.
    pub(super) fn save_before_access_change(&mut self, store: &Store) -> Result {
        self.write(store, false, true)
    }

    /// The same for an inode that no user can see yet, whose change time does not matter.
    pub(super) fn save_unseen(&mut self, store: &Store) -> Result {
        self.write(store, true, false)
    }

    fn write(&mut self, store: &Store, unseen: bool, any_access: bool) -> Result {
        let flags = [
            (OPEN, self.open),
            (RECEIVED, self.received),
            (ABSENT, self.absent),
            (PINNED, self.keep == Some(true)),
            (EVICTED, self.keep == Some(false)),
            (IGNORED, self.ignored),
        ];
        let flags = flags.iter().fold(FORMAT, |all, &(flag, set)| all | (flag * u8::from(set)));
        let set = |value: &Vec<u8>| match unseen {
            true => store.disk.set_xattr(&self.inode, MARK_XATTR, value, XattrMode::Any),
            false => store.disk.set_xattr_quietly(&self.inode, MARK_XATTR, value),
        };
        let mut inline = Encoder::default();
        inline.raw(&[flags])?;
        self.mark.put(&mut inline)?;
        let mut outline = Outline::of(store, &self.inode)?;
        if any_access {
            outline.0[3..].copy_from_slice(&Outline::ANY_ACCESS);
        }
        // The new outline would hide a write that the old one shows.
        self.unwritten &= self.open && self.outline.is_some_and(|it| it.0[..3] == outline.0[..3]);
        self.put_ending(outline, &mut inline)?;

        let mut long = None;
        if inline.bytes.len() > MAX_INLINE || set(&inline.bytes).unless(Error::ENOSPC)?.is_none() {
            let token = random();
            let name = file_name(token)?;
            store.replace(&store.long_marks, name.as_bytes(), &seal(&encode(&self.mark)?)?)?;
            let mut pointer = Encoder::default();
            pointer.raw(&[flags | LONG])?;
            pointer.raw(&token.to_le_bytes())?;
            self.put_ending(outline, &mut pointer)?;
            if let Err(error) = set(&pointer.bytes) {
                let _ = store.disk.remove(&store.long_marks, name.as_bytes());
                return Err(error);
            }
            long = Some(token);
        }
        self.release(store);
        (self.long, self.outline) = (long, Some(outline));
        Ok(())
    }

    fn put_ending(&self, outline: Outline, out: &mut Encoder) -> Result {
        out.raw(&outline.0)?;
        let has_privacy = self.privacy != Privacy::default();
        match (UNWRITTEN * u8::from(self.unwritten)) | (PRIVACY * u8::from(has_privacy)) {
            0 => Ok(()),
            flags if has_privacy => out.raw(&[flags]).and_then(|()| self.privacy.put(out)),
            flags => out.raw(&[flags]),
        }
    }

    /// Sets `unwritten` for a file that is at rest, unless `is_still` then finds that it is not.
    /// From now on, its first overwrite must wait until a new modification time is stable.
    pub(super) fn watch_for_writes(
        &mut self,
        store: &Store,
        is_still: impl Fn() -> bool,
    ) -> Result {
        self.outline = Some(Outline::of(store, &self.inode)?);
        // A write within the same tick of the clock would leave the time as it is.
        let would_show = store.disk.attributes(&self.inode)?.modified != store.disk.now();
        self.unwritten = would_show && is_still();
        Ok(())
    }

    /// Frees the file of a long mark. Failing leaves only a small unused file.
    pub(super) fn release(&mut self, store: &Store) {
        if let Some(Ok(name)) = self.long.take().map(file_name) {
            let _ = store.disk.remove(&store.long_marks, name.as_bytes());
        }
    }
}

#[inline(never)]
fn read_long(store: &Store, token: u64) -> Result<Vec<u8>> {
    let bytes = store.read(&store.long_marks, file_name(token)?.as_bytes());
    bytes.unless(Error::ENOENT)?.ok_or(Error::EBADMSG)
}

fn file_name(token: u64) -> Result<Text> {
    Text::of(format_args!("{token:016x}")).whole()
}
