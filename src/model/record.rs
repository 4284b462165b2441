// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Everything that replicates about a file but its contents, and how two such records merge.

use super::graft::{Target, GRAFT_XATTR};
use super::ids::{Dot, FileId};
use super::mark::{Mark, Name, Place, Stamps, MAX_LINKS};
use super::receipt::identify_names;
use super::version::{Lineage, VersionVector};
use crate::base::codec::{
    boxed_fields, coded_struct, copy_of, decode, Coded, Decoder, Encoder, TryClone,
};
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, insert_sorted, unbox, Box, Vec};
use crate::base::posix::{
    is_file_name, Kind, Owner, Time, ACCESS_ACL, DEFAULT_ACL, NAME_MAX, TARGET_MAX, XATTR_MAX,
};
use core::cmp::Ordering;

/// The entry of a volume's root that is Ficus's own.
pub const SERVICE_NAME: &[u8] = b".ficus";
/// The xattr that holds a file's mark. No xattr that starts so can be seen or set through a layer.
pub const MARK_XATTR: &[u8] = b"trusted.ficus";

/// Whether an xattr is replicated. Security labels and signatures mean something on one host only.
pub fn replicates(xattr: &[u8]) -> bool {
    let spaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    let local: [&[u8]; 3] = [b"security.selinux", b"security.ima", b"security.evm"];
    let ordinary = spaces.iter().any(|space| xattr.starts_with(space));
    (ordinary && !local.contains(&xattr) && !xattr.starts_with(MARK_XATTR))
        || xattr == ACCESS_ACL
        || xattr == DEFAULT_ACL
        || xattr == GRAFT_XATTR
}

#[derive(Debug, PartialEq, Eq)]
pub struct Xattr {
    pub name: Vec<u8>,
    pub value: Vec<u8>,
}
coded_struct!(Xattr { name, value });

impl Xattr {
    /// Adds one to a list that is in order of name.
    pub fn add(list: &mut Vec<Xattr>, name: &[u8], value: Vec<u8>) -> Result {
        insert_sorted(list, Xattr { name: copy_of(name)?, value }, |a, b| *a.name < *b.name)
    }
}

/// The replicated attributes.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Properties {
    pub permissions: u16,
    pub owner: Owner,
    pub modified: Time,
    pub device: u32,
    pub target: Vec<u8>,
    /// In order of name.
    pub xattrs: Vec<Xattr>,
}
coded_struct!(Properties { permissions, owner, modified, device, target, xattrs });

impl Properties {
    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        let index = self.xattrs.binary_search_by(|xattr| (*xattr.name).cmp(name)).ok()?;
        self.xattrs.get(index).map(|xattr| &*xattr.value)
    }

    /// The encoded target, if it is a graft point.
    pub fn graft(&self) -> Option<&[u8]> {
        self.xattr(GRAFT_XATTR)
    }

    /// The mode, owner and ACL, which decide who may enter a directory.
    pub fn guard(&self) -> (u16, Owner, Option<&[u8]>) {
        (self.permissions, self.owner, self.xattr(ACCESS_ACL))
    }
}

/// It is boxed, since a merge holds several and the stack is small.
#[derive(Debug)]
pub struct Record(Box<RecordFields>);
boxed_fields!(Record, RecordFields);

#[derive(Debug, PartialEq, Eq)]
pub struct RecordFields {
    pub mark: Mark,
    pub properties: Properties,
}
coded_struct!(RecordFields { mark, properties });

impl Coded for Record {
    fn put(&self, out: &mut Encoder) -> Result {
        self.0.put(out)
    }
    fn get(input: &mut Decoder<'_>) -> Result<Self> {
        input.get().map(Record)
    }
}

impl Record {
    pub fn new(mark: Mark, properties: Properties) -> Result<Record> {
        boxed(RecordFields { mark, properties }).map(Record)
    }

    /// A record with no attributes, to make a tombstone of.
    #[inline(never)]
    pub fn bare(mark: Mark) -> Result<Record> {
        Record::new(mark, Properties::default())
    }

    #[inline(never)]
    pub fn into_mark(self) -> Mark {
        unbox(self.0).mark
    }

    /// Drops what a tombstone does not need. A directory's keeps mode, owner and ACL for orphans.
    pub fn into_tombstone(mut self) -> Record {
        self.mark.names.clear();
        self.mark.version = None;
        if self.mark.kind != Kind::Directory {
            self.mark.modified = Dot::ZERO;
            // These tell whether the remover had seen the latest change of access.
            let [permissions, owner] = self.mark.access_stamps();
            self.mark.stamps = Stamps { permissions, owner, ..Stamps::default() };
            self.mark.access.limits.clear();
            self.properties = Properties::default();
        }
        self
    }

    /// Whether it has no attributes, as a tombstone, or what adoption has made of one.
    pub(super) fn is_bare(&self) -> bool {
        self.mark.modified == Dot::ZERO
            && self.mark.kind != Kind::Directory
            && self.properties == Properties::default()
    }

    /// Joins names and attributes; the version stays `self`'s, since it goes with the contents.
    /// The result may have no names, or names that the tree cannot take.
    pub fn merged(&self, other: &Record, lineage: &Lineage) -> Result<Record> {
        let (ours, theirs) = (&self.mark, &other.mark);
        let mut mark = ours.try_clone()?;
        mark.names = merge_names(ours, theirs, lineage)?;
        mark.history.join(&theirs.history, lineage)?;
        mark.removed.join(&theirs.removed, lineage)?;
        mark.receipts.join(&theirs.receipts)?;
        let fields = &mut *mark;
        fields.receipts.extend_removal(&mut fields.removed, lineage)?;
        fields.receipts.trim(&fields.names);
        mark.split.join(&theirs.split, lineage)?;
        mark.modified = ours.modified.max(theirs.modified);
        mark.stamps.join(&theirs.stamps)?;
        mark.copy_of = ours.copy_of.max(theirs.copy_of);
        mark.successor = ours.successor.max(theirs.successor);
        // `former` goes with the latest name, or with having none.
        let latest = |mark: &Mark| mark.names.last().map(|name| name.dot);
        let sides = [ours, theirs].into_iter().filter(|side| latest(side) == latest(&mark));
        let former = sides.filter_map(|side| side.former.as_ref()).max_by_key(|place| place.key());
        mark.former = former.map(Place::try_clone).transpose()?;
        if mark.is_live() {
            mark.successor = None;
        }
        let mut merged = Record::new(mark, merge_properties(self, other)?)?;
        merged.merge_access([self, other], lineage).map(|()| merged)
    }

    /// About how much memory its lists and names take.
    pub fn footprint(&self) -> usize {
        let (mark, properties) = (&self.mark, &self.properties);
        let vectors = mark.version.iter().map(|it| &it.vector);
        let vectors = vectors.chain([&mark.history, &mark.removed, &mark.split, &mark.access.seen]);
        let names = mark.names.iter().map(|it| {
            let original = it.conflict.as_ref().map_or(0, |conflict| conflict.original.len());
            size_of::<Name>() + it.place.name.len() + original
        });
        let xattrs =
            properties.xattrs.iter().map(|it| size_of::<Xattr>() + it.name.len() + it.value.len());
        let rest = [
            size_of_val(&*mark.stamps.xattrs),
            size_of_val(&*mark.access.limits),
            mark.receipts.footprint(),
            properties.target.len(),
        ];
        vectors.map(|it| size_of_val(it.dots())).chain(names).chain(xattrs).chain(rest).sum()
    }

    /// Refuses what no replica would send, and above all any name that could leave the store.
    pub fn validate(&self) -> Result {
        let (mark, properties) = (&self.mark, &self.properties);
        let sound_id = |id: FileId| !id.is_fixed() || id == FileId::ROOT || id == FileId::ORPHANAGE;
        let sound_place = |place: &Place| {
            is_file_name(&place.name)
                && sound_id(place.parent)
                && place.parent != mark.id
                && place.key() != (FileId::ROOT, SERVICE_NAME)
        };
        let sound_name = |name: &Name| {
            sound_place(&name.place)
                && name.dot.counter <= mark.history.latest().counter
                && name.conflict.iter().all(|conflict| match conflict.kind.is_beside() {
                    true => is_file_name(&conflict.original),
                    false => conflict.original.len() <= TARGET_MAX,
                })
        };
        let sound_xattr = |xattr: &Xattr| {
            replicates(&xattr.name)
                && xattr.name.len() <= NAME_MAX
                && !xattr.name.contains(&0)
                && xattr.value.len() <= XATTR_MAX
        };
        let mut vectors = mark.version.iter().map(|it| &it.vector).chain([
            &mark.history,
            &mark.removed,
            &mark.split,
            &mark.access.seen,
        ]);
        let has_target = mark.kind == Kind::Symlink && mark.is_live();
        let sound = sound_id(mark.id)
            && (!mark.id.is_fixed() || (mark.kind == Kind::Directory && mark.names.is_empty()))
            && vectors.all(|vector| vector.dots().len() <= VersionVector::MAX_RECEIVED)
            && mark.names.len() <= 2 * MAX_LINKS
            && mark.receipts.is_sound()
            && mark.access.limits.len() <= VersionVector::MAX_RECEIVED
            && mark.access.limits.iter().all(|it| it.permissions <= 0o7777)
            && mark.names.is_sorted_by(|a, b| a.dot < b.dot)
            && mark.names.iter().all(sound_name)
            && mark.former.iter().all(sound_place)
            && mark.successor.iter().all(|id| !id.is_fixed())
            && mark.version.iter().all(|it| mark.kind == Kind::Regular && it.dot.writer.0 != 0)
            && mark.stamps.xattrs.is_sorted_by(|a, b| a.key < b.key)
            && properties.graft().is_none_or(|it| {
                mark.kind == Kind::Directory && !mark.id.is_fixed() && decode::<Target>(it).is_ok()
            })
            && properties.permissions <= 0o7777
            && properties.owner.uid != u32::MAX
            && properties.owner.gid != u32::MAX
            && has_target != properties.target.is_empty()
            && properties.target.len() <= TARGET_MAX
            && !properties.target.contains(&0)
            && properties.xattrs.is_sorted_by(|a, b| *a.name < *b.name)
            && properties.xattrs.iter().all(sound_xattr);
        sound.then_some(()).ok_or(Error::EBADMSG)
    }
}

/// A name survives unless one side has had it and no longer does.
pub(super) fn merge_names(ours: &Mark, theirs: &Mark, lineage: &Lineage) -> Result<Vec<Name>> {
    fn find(mark: &Mark, dot: Dot) -> Option<&Name> {
        mark.names.get(mark.names.binary_search_by_key(&dot, |name| name.dot).ok()?)
    }
    let mut names = Vec::new();
    for name in &ours.names {
        match find(theirs, name.dot) {
            Some(twin) if twin.rank() > name.rank() => names.push(twin.try_clone()?)?,
            None if theirs.history.covers(name.dot, lineage) => {}
            _ => names.push(name.try_clone()?)?,
        }
    }
    for name in &theirs.names {
        if find(ours, name.dot).is_none() && !ours.history.covers(name.dot, lineage) {
            insert_sorted(&mut names, name.try_clone()?, |a, b| a.dot < b.dot)?;
        }
    }
    identify_names(&mut names, [ours, theirs], lineage);
    Ok(names)
}

/// The later stamp wins. Equal stamps should mean equal values; where a crash has left them
/// different, the greater value wins, so that replicas still converge.
fn merge_properties(ours: &Record, theirs: &Record) -> Result<Properties> {
    fn later<'r, K: Ord>(
        a: &'r Record,
        b: &'r Record,
        key: impl Fn(&'r Record) -> K,
    ) -> &'r Record {
        if key(a).cmp(&key(b)) == Ordering::Less {
            b
        } else {
            a
        }
    }
    let mode = later(ours, theirs, |it| {
        (!it.is_bare(), it.mark.stamps.permissions, it.properties.guard())
    });
    let owner =
        later(ours, theirs, |it| (!it.is_bare(), it.mark.stamps.owner, it.properties.owner));
    let time = later(ours, theirs, |it| (it.mark.modified, it.properties.modified));
    let living = later(ours, theirs, |it| it.mark.is_live());

    let mut xattrs = Vec::new();
    let only_theirs = |xattr: &&Xattr| ours.properties.xattr(&xattr.name).is_none();
    for xattr in
        ours.properties.xattrs.iter().chain(theirs.properties.xattrs.iter().filter(only_theirs))
    {
        let name = &*xattr.name;
        let winner = match name {
            ACCESS_ACL => mode,
            _ => {
                later(ours, theirs, |it| (it.mark.stamps.of_xattr(name), it.properties.xattr(name)))
            }
        };
        if let Some(value) = winner.properties.xattr(name) {
            Xattr::add(&mut xattrs, name, copy_of(value)?)?;
        }
    }

    Ok(Properties {
        permissions: mode.properties.permissions,
        owner: owner.properties.owner,
        modified: time.properties.modified,
        device: living.properties.device,
        target: living.properties.target.try_clone()?,
        xattrs,
    })
}
