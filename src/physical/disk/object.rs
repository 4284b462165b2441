// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An inode together with its mark, and how the mark is stored on it.

use super::contents::checksum_of;
use super::shadow::Shadow;
use super::store::{seal, unseal, Store};
use crate::base::codec::{checksum, coded_struct, decode, encode, Coded, Decoder, Encoder};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, random, unbox, Box, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Attributes, Kind, XattrMode};
use crate::base::text::Text;
use crate::model::ids::Dot;
use crate::model::mark::Mark;
use crate::model::pattern::PatternId;
use crate::model::record::MARK_XATTR;
use crate::model::version::Lineage;
use core::ops::{Deref, DerefMut};

/// The bits of a mark's first byte.
const NO_CHECKSUM: u8 = 0x01;
const ABSENT: u8 = 0x02;
const PINNED: u8 = 0x04;
const EVICTED: u8 = 0x08;
const IGNORED: u8 = 0x10;
const RECEIVED: u8 = 0x20;
const LONG: u8 = 0x40;
const OPEN: u8 = 0x80;
/// The bits of the byte that may follow the fingerprint.
const UNWRITTEN: u8 = 0x01;
const PRIVACY: u8 = 0x02;
/// A longer mark would crowd users' xattrs out of their one block.
const MAX_INLINE: usize = 2048;

/// Short hashes that reveal a change made beneath the mount: three bytes for a regular file's size
/// and modification time, and two for the mode and the owner.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Fingerprint([u8; 5]);

impl Fingerprint {
    /// These replace the hash of a time, or of a mode and an owner, that is about to change.
    const ANY_TIME: [u8; 3] = [0; 3];
    const ANY_ACCESS: [u8; 2] = [0; 2];

    #[inline(never)]
    fn of(store: &Store, inode: &Inode) -> Result<Fingerprint> {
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
        Ok(Fingerprint([a, b, c, d, e]))
    }
}

/// What has been changed beneath the mount since a mark was saved.
#[derive(Clone, Copy, Default)]
pub(crate) struct Edits {
    pub(crate) contents: bool,
    pub(crate) mode_or_owner: bool,
}

/// How the ignore patterns affect a file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Privacy {
    /// The pattern that keeps it ignored, wherever peers move it.
    pub(crate) pattern: PatternId,
    /// A digest of the names that were withheld from peers, or zero.
    pub(crate) hidden_names: u32,
}
coded_struct!(Privacy { pattern, hidden_names });

/// An inode with its mark. It is boxed, since merges hold many and the kernel's stack is small.
pub(crate) struct Object(Box<ObjectFields>);

impl Deref for Object {
    type Target = ObjectFields;

    fn deref(&self) -> &ObjectFields {
        &self.0
    }
}

impl DerefMut for Object {
    fn deref_mut(&mut self) -> &mut ObjectFields {
        &mut self.0
    }
}

pub(crate) struct ObjectFields {
    pub(crate) inode: Inode,
    pub(crate) mark: Mark,
    /// It has been opened for writing, so after a crash its contents count as a new version.
    pub(crate) open: bool,
    /// Overrides `open` while the fingerprint still matches: no write can have reached the disk.
    pub(crate) unwritten: bool,
    /// Its version came from a peer.
    pub(crate) received: bool,
    /// It is a hole of its version's size. If it is also `open`, a user is emptying it.
    pub(crate) absent: bool,
    /// Whether contents are wanted here, at and below it; `None` to go by its directory.
    pub(crate) keep: Option<bool>,
    /// It stays on this host: no peer is told of it.
    pub(crate) ignored: bool,
    pub(crate) privacy: Privacy,
    /// Names the file that holds a mark too long for an xattr.
    long: Option<u64>,
    /// How the inode looked when the mark was saved.
    fingerprint: Option<Fingerprint>,
    /// A version, and the checksum of its contents. It counts while that is the mark's version.
    checksum: Option<(Dot, u32)>,
}

impl Object {
    #[inline(never)]
    pub(crate) fn new(inode: Inode, mark: Mark) -> Result<Object> {
        boxed(ObjectFields {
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
            fingerprint: None,
            checksum: None,
        })
        .map(Object)
    }

    /// The file that is in `shadow`, whose version is in `mark`.
    pub(crate) fn of_shadow(shadow: &Shadow, mark: Mark) -> Result<Object> {
        let mut object = Object::new(shadow.inode().clone(), mark)?;
        object.absent = shadow.is_absent();
        object.set_checksum(shadow.checksum());
        Ok(object)
    }

    pub(crate) fn checksum(&self) -> Option<u32> {
        let current = self
            .checksum
            .filter(|it| self.mark.version.is_some() && it.0 == self.mark.version_dot());
        current.map(|(_, sum)| sum)
    }

    /// Sets the checksum of the version that is in the mark now.
    pub(crate) fn set_checksum(&mut self, sum: Option<u32>) {
        self.checksum = sum.map(|sum| (self.mark.version_dot(), sum));
    }

    /// Whether its contents are known to differ from its version's, by their checksum.
    pub(crate) fn fails_checksum(&self, store: &Store) -> Result<bool> {
        let expected =
            self.checksum().filter(|_| !self.absent && !store.patching.covers(&self.inode));
        expected.map_or(Ok(false), |sum| Ok(checksum_of(&store.disk, &self.inode)? != Some(sum)))
    }

    pub(crate) fn has_private_names(&self) -> bool {
        self.ignored || self.privacy.hidden_names != 0
    }

    pub(crate) fn with_mark(mut self, mark: Mark) -> Object {
        self.mark = mark;
        self
    }

    #[inline(never)]
    pub(crate) fn into_mark(self) -> Mark {
        unbox(self.0).mark
    }

    /// The same file on an inode that has no mark yet.
    #[inline(never)]
    pub(crate) fn moved_to(&self, inode: &Inode, mark: Mark) -> Result<Object> {
        let inode = inode.clone();
        boxed(ObjectFields { inode, mark, open: false, long: None, fingerprint: None, ..*self.0 })
            .map(Object)
    }

    pub(crate) fn add_version(&mut self, dot: Dot, lineage: &Lineage) -> Result {
        let was_received = core::mem::take(&mut self.received);
        self.mark.add_version(dot, was_received, lineage)
    }

    /// Reads the inode's mark. `None` for a new file: it has none, or one that cannot be its own.
    pub(crate) fn load(store: &Store, inode: &Inode) -> Result<Option<Object>> {
        let Some(bytes) = read_mark(store, inode)? else { return Ok(None) };
        let object = Self::parse(store, inode, &bytes).unless(Error::EBADMSG)?;
        Ok(object.filter(|object| object.mark.kind == inode.kind()))
    }

    /// Whether the inode's contents are absent. It needs no lock.
    pub(crate) fn is_absent(store: &Store, inode: &Inode) -> Result<bool> {
        let bytes = read_mark(store, inode)?.unwrap_or_default();
        Ok(bytes.first().is_some_and(|flags| flags & ABSENT != 0))
    }

    #[inline(never)]
    fn parse(store: &Store, inode: &Inode, bytes: &[u8]) -> Result<Object> {
        let mut input = Decoder::new(bytes);
        let [flags] = input.array()?;
        let long = (flags & LONG != 0).then(|| input.fixed()).transpose()?;
        let mark: Mark = match long {
            Some(token) => read_long(store, token)?,
            None => input.get()?,
        };
        let mut object = Object::new(inode.clone(), mark)?;
        (object.long, object.fingerprint) = (long, input.array().ok().map(Fingerprint));
        let sum = (flags & NO_CHECKSUM == 0).then(|| input.array()).transpose()?;
        object.set_checksum(sum.map(u32::from_le_bytes));
        let [more_flags] = input.array().unwrap_or_default();
        object.open = flags & OPEN != 0;
        object.unwritten = more_flags & UNWRITTEN != 0;
        object.received = flags & RECEIVED != 0;
        object.absent = flags & ABSENT != 0;
        object.keep = (flags & (PINNED | EVICTED) != 0).then_some(flags & PINNED != 0);
        object.ignored = flags & IGNORED != 0;
        if more_flags & PRIVACY != 0 {
            object.privacy = input.get()?;
        }
        Ok(object)
    }

    /// The changes made beneath the mount. A file open for writing has none: its writers made them.
    pub(crate) fn edits(&self, store: &Store) -> Result<Edits> {
        if self.open {
            Ok(Edits::default())
        } else {
            self.differences(store)
        }
    }

    pub(crate) fn differences(&self, store: &Store) -> Result<Edits> {
        let Some(Fingerprint(then)) = self.fingerprint else {
            return Ok(Edits::default());
        };
        let Fingerprint(now) = Fingerprint::of(store, &self.inode)?;
        Ok(Edits {
            contents: now[..3] != then[..3]
                && then[..3] != Fingerprint::ANY_TIME
                && !self.absent
                && !store.patching.covers(&self.inode),
            mode_or_owner: now[3..] != then[3..] && then[3..] != Fingerprint::ANY_ACCESS,
        })
    }

    /// Saves the mark again if the inode's attributes no longer match the fingerprint.
    pub(crate) fn save_fingerprint(&mut self, store: &Store) -> Result {
        match self.fingerprint == Some(Fingerprint::of(store, &self.inode)?) {
            true => Ok(()),
            false => self.save_after_change(store),
        }
    }

    pub(crate) fn save(&mut self, store: &Store) -> Result {
        self.write(store, Occasion::BeforeChange(Setting::default()))
    }

    /// Saves the mark before attributes are set. If a crash comes before the next save, that must
    /// not pass for a change beneath the mount.
    pub(crate) fn save_before_setting(&mut self, store: &Store, setting: Setting) -> Result {
        self.write(store, Occasion::BeforeChange(setting))
    }

    /// Whether it has not been saved since [`Self::save_before_setting`].
    pub(crate) fn is_being_set(&self) -> bool {
        self.fingerprint.is_some_and(|Fingerprint(it)| {
            it[3..] == Fingerprint::ANY_ACCESS
                || (self.mark.kind == Kind::Regular && it[..3] == Fingerprint::ANY_TIME)
        })
    }

    /// Saves the mark after the tree has been changed to match. It does not fail for lack of space.
    pub(crate) fn save_after_change(&mut self, store: &Store) -> Result {
        self.write(store, Occasion::AfterChange)
    }

    /// Saves the mark of an inode that no user can see yet, whose change time does not matter.
    pub(crate) fn save_unseen(&mut self, store: &Store) -> Result {
        self.write(store, Occasion::Unseen)
    }

    #[inline(never)]
    fn write(&mut self, store: &Store, occasion: Occasion) -> Result {
        let mut fingerprint = Fingerprint::of(store, &self.inode)?;
        if let Occasion::BeforeChange(Setting { time: true, .. }) = occasion {
            fingerprint.0[..3].copy_from_slice(&Fingerprint::ANY_TIME);
        }
        if let Occasion::BeforeChange(Setting { access: true, .. }) = occasion {
            fingerprint.0[3..].copy_from_slice(&Fingerprint::ANY_ACCESS);
        }
        // A write that only the old fingerprint or the old checksum shows must not be hidden.
        self.unwritten &= self.open
            && self.fingerprint.is_some_and(|it| it.0[..3] == fingerprint.0[..3])
            && self.checksum.is_some() == self.checksum().is_some();
        store.journal.intend_file(self.mark.id)?;
        let bytes = self.encode(fingerprint, None)?;
        let mut outcome = match bytes.len() {
            ..=MAX_INLINE => self.set_xattr(store, &bytes, occasion).map(|()| None),
            _ => Err(Error::ENOSPC),
        };
        if matches!(outcome, Err(Error::ENOSPC | Error::EDQUOT)) {
            outcome = self.write_long(store, fingerprint, occasion).map(Some);
        }
        let (side_marks, handle) = (&store.side_marks, self.inode.handle());
        let long = match outcome {
            Ok(long) => side_marks.remove(store, handle).map(|()| long)?,
            Err(Error::ENOSPC | Error::EDQUOT | Error::EPERM) if occasion != Occasion::Unseen => {
                side_marks.write(store, handle, &bytes, occasion == Occasion::AfterChange)?;
                // A crash may bring back the mark on the inode, which still needs its file.
                self.long = None;
                None
            }
            Err(error) => return Err(error),
        };
        self.release_long(store);
        (self.long, self.fingerprint) = (long, Some(fingerprint));
        Ok(())
    }

    fn set_xattr(&self, store: &Store, value: &[u8], occasion: Occasion) -> Result {
        match occasion {
            Occasion::Unseen => {
                store.disk.set_xattr(&self.inode, MARK_XATTR, value, XattrMode::Any)
            }
            _ => store.disk.set_xattr_quietly(&self.inode, MARK_XATTR, value),
        }
    }

    /// Puts the mark in a file, and that file's number on the inode. Returns the number.
    #[inline(never)]
    fn write_long(
        &self,
        store: &Store,
        fingerprint: Fingerprint,
        occasion: Occasion,
    ) -> Result<u64> {
        let token = random();
        let (name, pointer) = (file_name(token)?, self.encode(fingerprint, Some(token))?);
        store.replace(&store.long_marks, name.as_bytes(), &seal(&encode(&self.mark)?)?)?;
        self.set_xattr(store, &pointer, occasion).map(|()| token).inspect_err(|_| {
            let _ = store.disk.remove(&store.long_marks, name.as_bytes());
        })
    }

    #[inline(never)]
    fn encode(&self, fingerprint: Fingerprint, long: Option<u64>) -> Result<Vec<u8>> {
        let flags = [
            (NO_CHECKSUM, self.checksum().is_none()),
            (OPEN, self.open),
            (LONG, long.is_some()),
            (RECEIVED, self.received),
            (ABSENT, self.absent),
            (PINNED, self.keep == Some(true)),
            (EVICTED, self.keep == Some(false)),
            (IGNORED, self.ignored),
        ];
        let mut out = Encoder::default();
        out.raw(&[flags.iter().fold(0, |all, &(flag, set)| all | (flag * u8::from(set)))])?;
        match long {
            Some(token) => out.raw(&token.to_le_bytes())?,
            None => self.mark.put(&mut out)?,
        }
        self.put_ending(fingerprint, &mut out).map(|()| out.bytes)
    }

    fn put_ending(&self, fingerprint: Fingerprint, out: &mut Encoder) -> Result {
        out.raw(&fingerprint.0)?;
        self.checksum().iter().try_for_each(|sum| out.raw(&sum.to_le_bytes()))?;
        let has_privacy = self.privacy != Privacy::default();
        match (UNWRITTEN * u8::from(self.unwritten)) | (PRIVACY * u8::from(has_privacy)) {
            0 => Ok(()),
            flags if has_privacy => out.raw(&[flags]).and_then(|()| self.privacy.put(out)),
            flags => out.raw(&[flags]),
        }
    }

    /// Sets `unwritten` for a file that is at rest, unless `is_still` then finds that it is not.
    /// From now on, its first overwrite must wait until a new modification time is stable.
    pub(crate) fn watch_for_writes(
        &mut self,
        store: &Store,
        is_still: impl Fn() -> bool,
    ) -> Result {
        self.fingerprint = Some(Fingerprint::of(store, &self.inode)?);
        // A write within the same tick of the clock would leave the time as it is.
        let would_show = store.disk.attributes(&self.inode)?.modified != store.disk.now();
        self.unwritten = would_show && is_still();
        Ok(())
    }

    /// Frees the files that hold its mark. Failing leaves only a small unused file.
    pub(crate) fn release(&mut self, store: &Store) {
        let _ = store.side_marks.remove(store, self.inode.handle());
        self.release_long(store);
    }

    fn release_long(&mut self, store: &Store) {
        if let Some(Ok(name)) = self.long.take().map(file_name) {
            let _ = store.disk.remove(&store.long_marks, name.as_bytes());
        }
    }
}

/// The attributes that are about to be set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Setting {
    /// The mode or the owner.
    pub(crate) access: bool,
    /// The modification time.
    pub(crate) time: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    BeforeChange(Setting),
    AfterChange,
    Unseen,
}

/// The bytes of the inode's mark, if it has one.
pub(crate) fn read_mark(store: &Store, inode: &Inode) -> Result<Option<Vec<u8>>> {
    if store.side_marks.has(inode.handle()) {
        if let Some(bytes) = store.side_marks.read(store, inode.handle())? {
            return Ok(Some(bytes));
        }
    }
    store.disk.xattr(inode, MARK_XATTR).unless(Error::ENODATA)
}

/// Removes the mark, so that the inode counts as a new file.
pub(crate) fn remove_mark(store: &Store, inode: &Inode) -> Result {
    store.side_marks.remove(store, inode.handle())?;
    store.disk.remove_xattr(inode, MARK_XATTR).unless(Error::ENODATA).map(drop)
}

#[inline(never)]
fn read_long(store: &Store, token: u64) -> Result<Mark> {
    let bytes = store.read(&store.long_marks, file_name(token)?.as_bytes());
    decode(unseal(&bytes.unless(Error::ENOENT)?.ok_or(Error::EBADMSG)?)?)
}

fn file_name(token: u64) -> Result<Text> {
    Text::of(format_args!("{token:016x}")).whole()
}
