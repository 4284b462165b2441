// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A file's replication state. Names, contents and attributes are versioned apart, so that a
//! rename or a chmod never conflicts with a write.

use super::access::AccessHistory;
use super::ids::{Dot, FileId};
use super::receipt::Receipts;
use super::version::{Lineage, VersionVector};
use crate::base::codec::{
    boxed_fields, checksum, cloned_struct, coded_enum, coded_struct, copy_of, Coded, Decoder,
    Encoder, TryClone,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, in_own_frame, Box, Vec};
use crate::base::posix::{AttributeChange, Kind, ACCESS_ACL};

/// The most hard links to one file; all its names must fit in one frame.
pub const MAX_LINKS: usize = 8192;

/// A directory entry's position in the tree.
#[derive(Debug, PartialEq, Eq)]
pub struct Place {
    pub parent: FileId,
    pub name: Vec<u8>,
}
coded_struct!(Place { parent, name });

impl Place {
    pub fn new(parent: FileId, name: &[u8]) -> Result<Place> {
        Ok(Place { parent, name: copy_of(name)? })
    }

    pub fn key(&self) -> (FileId, &[u8]) {
        (self.parent, &self.name)
    }

    /// A short hash, for tables where a rare false match is harmless.
    pub fn digest(&self) -> (FileId, u64) {
        (self.parent, checksum(&self.name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConflictKind {
    /// A version that lost the plain name to a concurrent one.
    Update,
    /// A file that lost its name to another.
    Name,
    /// Something changed or made where another replica removed it.
    Orphan,
    /// A directory that is not where one of its concurrent moves would have put it.
    Move,
}
coded_enum!(ConflictKind { Update = 1, Name = 2, Orphan = 3, Move = 4 });

impl ConflictKind {
    pub fn word(self) -> &'static str {
        match self {
            ConflictKind::Update => "update",
            ConflictKind::Name => "name",
            ConflictKind::Orphan => "orphan",
            ConflictKind::Move => "move",
        }
    }

    /// Whether the file sits beside a plain name.
    pub fn is_beside(self) -> bool {
        matches!(self, ConflictKind::Update | ConflictKind::Name)
    }
}

/// Why a file is not where its user put it.
#[derive(Debug, PartialEq, Eq)]
pub struct Conflict {
    pub kind: ConflictKind,
    /// The plain name if it sits beside one; otherwise a path from the volume's root.
    pub original: Vec<u8>,
}
coded_struct!(Conflict { kind, original });

/// One name of a file. A user's rename ends it and makes another. A repair only revises it, so
/// that a concurrent removal or rename still finds it by its dot.
#[derive(Debug, PartialEq, Eq)]
pub struct Name {
    pub dot: Dot,
    pub revision: u32,
    pub place: Place,
    pub conflict: Option<Conflict>,
}
coded_struct!(Name { dot, revision, place, conflict });

impl Name {
    pub fn revise(&mut self, place: Place, conflict: Option<Conflict>) {
        *self = Name { dot: self.dot, revision: self.revision.saturating_add(1), place, conflict };
    }

    /// The name that its user gave it.
    pub fn intended(&self) -> &[u8] {
        match &self.conflict {
            Some(Conflict { kind: ConflictKind::Name, original }) => original,
            _ => &self.place.name,
        }
    }

    /// Orders the revisions of one name.
    pub(super) fn rank(&self) -> impl Ord + '_ {
        let conflict = self.conflict.as_ref().map(|it| (it.kind, &*it.original));
        (self.revision, self.place.key(), conflict)
    }
}

/// One version of a regular file's contents.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Version {
    /// The write that made it. Of two versions, the greater dot has the plain name.
    pub dot: Dot,
    /// The versions that it replaces, and itself.
    pub vector: VersionVector,
    /// The first of the unbroken run of writes at one replica that ends with it.
    pub since: Dot,
}
coded_struct!(Version { dot, vector, since });

impl Version {
    /// The version of a file that has been written once.
    pub fn first(dot: Dot) -> Result<Version> {
        Ok(Version { dot, vector: VersionVector::of(dot)?, since: dot })
    }

    /// Whether it was surely made by writing over `dot`. The vector cannot tell: it also covers a
    /// version that its writer split off in a conflict before writing again.
    pub fn derives_from(&self, dot: Dot, lineage: &Lineage) -> bool {
        self.dot != dot && self.since <= dot && lineage.covers(self.dot, dot)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XattrStamp {
    /// A hash of the xattr's name.
    pub key: u32,
    pub dot: Dot,
}
coded_struct!(XattrStamp { key, dot });

/// When each attribute was last set; zero if it is as the file was first published.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Stamps {
    /// The permissions and the access ACL, which change each other.
    pub permissions: Dot,
    pub owner: Dot,
    /// For every xattr that has no later stamp in `xattrs`.
    pub all_xattrs: Dot,
    /// In order of key.
    pub xattrs: Vec<XattrStamp>,
}
coded_struct!(Stamps { permissions, owner, all_xattrs, xattrs });

impl Stamps {
    const MAX_XATTRS: usize = 64;

    pub fn of_xattr(&self, name: &[u8]) -> Dot {
        if name == ACCESS_ACL {
            return self.permissions;
        }
        let key = checksum(name) as u32;
        self.xattrs.iter().find(|it| it.key == key).map_or(self.all_xattrs, |it| it.dot)
    }

    pub fn stamp_xattr(&mut self, name: &[u8], dot: Dot) -> Result {
        if name == ACCESS_ACL {
            self.permissions = dot;
        } else if self.xattrs.len() >= Self::MAX_XATTRS {
            self.stamp_all_xattrs(dot);
        } else {
            self.raise(XattrStamp { key: checksum(name) as u32, dot })?;
        }
        Ok(())
    }

    pub fn stamp_all_xattrs(&mut self, dot: Dot) {
        self.all_xattrs = dot;
        self.xattrs.clear();
    }

    pub(super) fn join(&mut self, other: &Stamps) -> Result {
        self.permissions = self.permissions.max(other.permissions);
        self.owner = self.owner.max(other.owner);
        self.all_xattrs = self.all_xattrs.max(other.all_xattrs);
        other.xattrs.iter().try_for_each(|&stamp| self.raise(stamp))?;
        let floor = self.all_xattrs;
        self.xattrs.retain(|stamp| stamp.dot > floor);
        Ok(())
    }

    fn raise(&mut self, stamp: XattrStamp) -> Result {
        let index = self.xattrs.partition_point(|it| it.key < stamp.key);
        match self.xattrs.get_mut(index) {
            Some(known) if known.key == stamp.key => known.dot = known.dot.max(stamp.dot),
            _ => self.xattrs.insert(index, stamp)?,
        }
        Ok(())
    }
}

/// A file's replication state. It is boxed, since a merge holds several and the stack is small.
#[derive(Debug)]
pub struct Mark(Box<MarkFields>);
boxed_fields!(Mark, MarkFields);

#[derive(Debug, PartialEq, Eq)]
pub struct MarkFields {
    pub id: FileId,
    pub kind: Kind,
    /// Every making and removal of a name. One that is covered here and not in `names` was removed.
    pub history: VersionVector,
    /// In order of dot. Without any, the mark is a tombstone.
    pub names: Vec<Name>,
    /// When the modification time was last set.
    pub modified: Dot,
    /// `None` for a regular file that was never published, and for every other kind.
    pub version: Option<Version>,
    pub stamps: Stamps,
    /// The removal context: the versions that those who removed a name had seen.
    pub removed: VersionVector,
    /// The file that this one was split off from in a conflict, or the directory that it represents
    /// in the orphanage.
    pub copy_of: Option<FileId>,
    /// Where a directory was before its latest rename, or before its removal.
    pub former: Option<Place>,
    /// The directory that a removed one was merged into.
    pub successor: Option<FileId>,
    /// The versions that have been made files of their own, for replicas that lack their contents.
    pub split: VersionVector,
    /// Receipts for the latest events that were adopted from second-class replicas.
    pub receipts: Receipts,
    pub access: AccessHistory,
}
cloned_struct!(MarkFields {
    id,
    kind,
    history,
    names,
    modified,
    version,
    stamps,
    removed,
    copy_of,
    former,
    successor,
    split,
    receipts,
    access,
});

impl Mark {
    #[inline(never)]
    pub fn new(id: FileId, kind: Kind) -> Result<Mark> {
        boxed(MarkFields::empty(id, kind)).map(Mark)
    }

    /// A copy with other names.
    pub fn with_names(&self, names: Vec<Name>) -> Result<Mark> {
        let mut mark = self.try_clone()?;
        mark.names = names;
        Ok(mark)
    }
}

impl MarkFields {
    fn empty(id: FileId, kind: Kind) -> MarkFields {
        MarkFields {
            id,
            kind,
            history: VersionVector::default(),
            names: Vec::new(),
            modified: Dot::ZERO,
            version: None,
            stamps: Stamps::default(),
            removed: VersionVector::default(),
            copy_of: None,
            former: None,
            successor: None,
            split: VersionVector::default(),
            receipts: Receipts::default(),
            access: AccessHistory::default(),
        }
    }

    pub fn is_live(&self) -> bool {
        self.id.is_fixed() || !self.names.is_empty()
    }

    pub fn is_at(&self, place: &Place) -> bool {
        self.names.iter().any(|name| name.place == *place)
    }

    pub fn version_dot(&self) -> Dot {
        self.version.as_ref().map_or(Dot::ZERO, |version| version.dot)
    }

    /// The highest counter in it; an update must exceed this.
    pub fn clock(&self) -> u64 {
        self.latest().counter
    }

    pub fn latest(&self) -> Dot {
        self.events().fold(self.removed.latest().max(self.receipts.latest()), Dot::max)
    }

    /// The last events of its names, contents and attributes.
    pub fn events(&self) -> impl Iterator<Item = Dot> + '_ {
        let Stamps { permissions, owner, all_xattrs, xattrs } = &self.stamps;
        [self.version_dot(), self.modified, *permissions, *owner, *all_xattrs]
            .into_iter()
            .chain(self.history.dots().iter().copied())
            .chain(xattrs.iter().map(|stamp| stamp.dot))
    }

    pub fn add_name(&mut self, place: Place, dot: Dot, lineage: &Lineage) -> Result {
        self.history.add(dot, lineage)?;
        self.names.push(Name { dot, revision: 0, place, conflict: None })
    }

    pub fn stamp_attributes(&mut self, change: &AttributeChange, dot: Dot) {
        let stamps = [
            (change.permissions.is_some(), &mut self.stamps.permissions),
            (change.uid.or(change.gid).is_some(), &mut self.stamps.owner),
            (change.modified.is_some() && change.size.is_none(), &mut self.modified),
        ];
        stamps.into_iter().filter(|(changed, _)| *changed).for_each(|(_, stamp)| *stamp = dot);
    }

    pub fn drop_name(&mut self, place: &Place) {
        self.names.retain(|name| name.place != *place);
    }

    /// Records the removal of a name, by someone who had the present version.
    pub fn note_removal(&mut self, dot: Dot, lineage: &Lineage) -> Result {
        self.history.add(dot, lineage)?;
        if let Some(version) = &self.version {
            self.removed.join(&version.vector, lineage)?;
        }
        Ok(())
    }

    /// Makes the present contents a new version; `received` if the last one came from a peer.
    pub fn add_version(&mut self, dot: Dot, received: bool, lineage: &Lineage) -> Result {
        let version = self.version.get_or_insert_with(Version::default);
        if received || version.since == Dot::ZERO || !lineage.covers(dot, version.dot) {
            version.since = dot;
        }
        version.vector.add(dot, lineage)?;
        version.dot = dot;
        self.modified = dot;
        Ok(())
    }
}

/// Set in place of the first two bits where one dot says all that they would.
const ONE_WRITE: u64 = 1 << 8;

/// Encodes the fields that are mostly empty behind one number, whose bits say which are present.
macro_rules! coded_mark {
    ($($always:ident),*; $($bit:literal => $field:ident),*) => {
        impl Coded for Mark {
            fn put(&self, out: &mut Encoder) -> Result {
                let empty = MarkFields::empty(self.id, self.kind);
                let mut present = 0 $(| (u64::from(self.$field != empty.$field) << $bit))*;
                let dot = self.modified;
                let is_first = |it: &Version| [it.dot, it.since] == [dot; 2] && it.vector.dots() == [dot];
                if self.version.as_ref().is_some_and(is_first) {
                    present = present & !0b11 | ONE_WRITE;
                }
                self.id.put(out)?;
                self.kind.put(out)?;
                $(self.$always.put(out)?;)*
                present.put(out)?;
                if present & ONE_WRITE != 0 {
                    dot.put(out)?;
                }
                $(if present & (1 << $bit) != 0 { self.$field.put(out)?; })*
                Ok(())
            }
            fn get(input: &mut Decoder<'_>) -> Result<Self> {
                input.make_room::<MarkFields>(1)?;
                let mut mark = Mark::new(input.get()?, input.get()?)?;
                mark.get_fields(input).map(|()| mark)
            }
        }

        impl MarkFields {
            #[inline(never)]
            fn get_fields(&mut self, input: &mut Decoder<'_>) -> Result {
                $(self.$always = input.get()?;)*
                let present = input.number()?;
                if present & !(ONE_WRITE $(| (1 << $bit))*) != 0 {
                    return Err(Error::EBADMSG);
                } else if present & ONE_WRITE != 0 {
                    self.modified = input.get()?;
                    self.version = Some(Version::first(self.modified)?);
                }
                $(if present & (1 << $bit) != 0 {
                    in_own_frame(|| input.get().map(|it| self.$field = it))?;
                })*
                Ok(())
            }
        }
    };
}
coded_mark!(history, names;
    0 => modified, 1 => version, 2 => stamps, 3 => removed, 4 => copy_of, 5 => former, 6 => successor, 7 => split, 9 => receipts,
    10 => access);
