// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns a user's operation into a Paxos command, and changes nothing. Whatever could make the
//! operation fail must show here, since a chosen entry cannot be refused.

use super::acceptor_state::Acceptor;
use crate::api::layer::Expected;
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{boxed, Box, Disk, DiskOps, Handle, Inode, InodeOps, Vec};
use crate::base::posix::{
    AttributeChange, Kind, NewFile, RenameMode, Time, XattrMode, DEFAULT_ACL, SETGID,
};
use crate::model::exchange::Change;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Place, MAX_LINKS};
use crate::model::paxos::{Amendment, Command};
use crate::model::record::{replicates, Record, RecordFields, Xattr};
use crate::model::version::VersionVector;
use crate::physical::disk::object::Object;
use crate::physical::files::shadows;
use crate::physical::merge::{access, cycles};
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{owners, policies, strictness};
use crate::physical::users::local;

type Entry<'a> = (&'a Inode, &'a [u8]);

#[derive(Clone, Copy)]
pub enum StrictChange<'a> {
    Create(Entry<'a>, &'a NewFile<'a>),
    Link(&'a Inode, Entry<'a>),
    /// With whether it must be a directory.
    Remove(Entry<'a>, bool, &'a Expected),
    Rename(Entry<'a>, Entry<'a>, RenameMode, &'a [Expected; 2]),
    /// All but the size and the access time.
    SetAttributes(&'a Inode, &'a AttributeChange),
    /// With no value, it removes the xattr.
    SetXattr(&'a Inode, &'a [u8], Option<&'a [u8]>, XattrMode),
    Edit(&'a Inode, Edit<'a>),
}

/// A change of contents.
#[derive(Clone, Copy)]
pub enum Edit<'a> {
    /// With no offset, at the end.
    Write(Option<u64>, &'a [u8]),
    /// With the modification time, unless that is now.
    Resize(u64, Option<Time>),
    /// To this size at least.
    Extend(u64),
    /// From this offset, so many bytes.
    Punch(u64, u64),
}

impl<'a> StrictChange<'a> {
    /// Whether the right to do it goes by the subject's own owner and mode.
    pub fn alters_subject(&self) -> bool {
        matches!(
            self,
            StrictChange::SetAttributes(..) | StrictChange::SetXattr(..) | StrictChange::Edit(..)
        )
    }

    /// The file that it changes, or the directory that it is about.
    pub fn subject(&self) -> &'a Inode {
        match *self {
            StrictChange::Create((inode, _), _)
            | StrictChange::Link(inode, _)
            | StrictChange::Remove((inode, _), ..)
            | StrictChange::Rename((inode, _), ..)
            | StrictChange::SetAttributes(inode, _)
            | StrictChange::SetXattr(inode, ..)
            | StrictChange::Edit(inode, _) => inode,
        }
    }
}

impl Acceptor<'_> {
    /// The id and the command of an entry for `intent`; `None` if there is nothing to do. Fails
    /// with `EREMOTE` if the change does not concern strict files.
    #[inline(never)]
    pub fn draft(&self, intent: &StrictChange<'_>) -> Result<Option<(Dot, Command)>> {
        self.replica.check_writable()?;
        let mut draft = Draft {
            tree: self.replica.lock_sound()?,
            now: self.replica.store.disk.now(),
            dot: Dot::ZERO,
            changes: Vec::new(),
        };
        draft.dot = draft.tree.tick();
        match *intent {
            StrictChange::Create(entry, new) => draft.create(entry, new),
            StrictChange::Link(inode, entry) => draft.link(inode, entry),
            StrictChange::Remove(entry, directory, expected) => {
                draft.remove(entry, directory, expected)
            }
            StrictChange::Rename(from, to, mode, expected) => {
                draft.rename(from, to, mode, expected)
            }
            StrictChange::SetAttributes(inode, change) => draft.set_attributes(inode, change),
            StrictChange::SetXattr(inode, name, value, mode) => {
                draft.set_xattr(inode, name, value, mode)
            }
            StrictChange::Edit(inode, edit) => {
                return Ok(draft.edit(inode, edit)?.map(|it| (it.version.dot, Command::Amend(it))))
            }
        }?;
        Ok((!draft.changes.is_empty()).then_some((draft.dot, Command::Merge(draft.changes))))
    }

    /// The id for an entry that changes no file.
    pub fn next_id(&self) -> Result<Dot> {
        Ok(self.replica.lock()?.tick())
    }
}

struct Draft<'a> {
    tree: Tree<'a>,
    now: Time,
    dot: Dot,
    changes: Vec<Change>,
}

fn require(holds: bool, otherwise: Error) -> Result {
    holds.then_some(()).ok_or(otherwise)
}

impl Draft<'_> {
    /// The file that the inode is, or was a version of.
    fn current(&mut self, inode: &Inode) -> Result<Object> {
        let Some(id) = self.tree.load(inode)?.map(|it| it.mark.id) else {
            return self.tree.adopt(inode);
        };
        self.tree.live(id)?.ok_or(Error::ENOENT)
    }

    fn strict(&mut self, inode: &Inode) -> Result<Object> {
        let object = self.current(inode).unless(Error::ENOENT)?.ok_or(Error::EREMOTE)?;
        require(strictness::is_strict_locked(&mut self.tree, &object.inode)?, Error::EREMOTE)
            .map(|()| object)
    }

    fn tops(&mut self, [first, second]: [&Inode; 2]) -> Result<[Option<Handle>; 2]> {
        let tops = [
            strictness::strict_top(&mut self.tree, first)?,
            strictness::strict_top(&mut self.tree, second)?,
        ];
        Ok(tops.map(|top| top.map(|it| it.handle())))
    }

    /// The place for a new entry, which must not exist yet.
    fn free_place(&mut self, (dir, name): Entry<'_>) -> Result<Place> {
        local::check_entry(self.tree.replica, dir, name, true)?;
        let parent = self.strict(dir)?.mark.id;
        require(self.tree.occupant(dir, name)?.is_none(), Error::EEXIST)?;
        Place::new(parent, name)
    }

    #[inline(never)]
    fn add(&mut self, object: &Object, edit: impl FnOnce(&mut Record) -> Result) -> Result {
        let mut record = self.tree.record(object)?;
        edit(&mut record)?;
        let size = object.mark.version.as_ref().map(|_| self.tree.disk.attributes(&object.inode));
        let size = size.transpose()?.map(|attributes| attributes.size);
        self.changes.push(Change { record, size, absent: true })
    }

    /// Adds a record that leaves the names alone, since those of a strict tree's top are
    /// optimistic.
    fn add_attributes(
        &mut self,
        object: &Object,
        edit: impl FnOnce(&mut Record) -> Result,
    ) -> Result {
        self.add(object, |record| {
            edit(record)?;
            record.mark.names.clear();
            (record.mark.history, record.mark.former) = (VersionVector::default(), None);
            record.properties.target.clear();
            Ok(())
        })
    }

    #[inline(never)]
    fn touch(&mut self, dir: &Inode) -> Result {
        let Some(object) = self.strict(dir).unless(Error::EREMOTE)? else { return Ok(()) };
        let time = (self.dot, self.now);
        self.add_attributes(&object, |record| {
            (record.mark.modified, record.properties.modified) = time;
            Ok(())
        })
    }

    /// Tries `change` on a hidden file with this record, and copies the resulting attributes back.
    #[inline(never)]
    fn dry_run(&mut self, record: &mut Record, change: &dyn Fn(&Disk, &Inode) -> Result) -> Result {
        let shadow = shadows::new_shadow_locked(&mut self.tree, record)?;
        let mut object = Object::of_shadow(&shadow, record.mark.try_clone()?)?;
        let dressed = shadows::mark_shadow(&mut self.tree, &mut object, &record.properties);
        let changed = dressed.and_then(|()| change(self.tree.disk, shadow.inode()));
        object.release(self.tree.store);
        changed?;
        record.properties = owners::shared_properties(&mut self.tree, shadow.inode())?;
        Ok(())
    }

    #[inline(never)]
    fn create(&mut self, entry @ (dir, _): Entry<'_>, new: &NewFile<'_>) -> Result {
        require(new.kind != Kind::Socket, Error::EREMOTE)?;
        let (place, disk) = (self.free_place(entry)?, self.tree.disk);
        // Only ext4 knows just what a new file inherits.
        let probe =
            disk.create_unnamed(dir, &NewFile { kind: Kind::Regular, target: b"", ..*new })?;
        let mark = Mark::new(FileId(self.dot), new.kind)?;
        let mut record = Record::new(mark, owners::shared_properties(&mut self.tree, &probe)?)?;
        let RecordFields { mark, properties } = &mut *record;
        mark.add_name(place, self.dot, self.tree.lineage())?;
        (mark.modified, properties.device) = (self.dot, new.device);
        match new.kind {
            Kind::Regular => mark.add_version(self.tree.tick(), true, self.tree.lineage())?,
            Kind::Symlink => {
                (properties.permissions, properties.target) = (0o777, copy_of(new.target)?);
                properties.xattrs.clear();
            }
            Kind::Directory => {
                properties.permissions |= disk.attributes(dir)?.permissions & SETGID;
                let acl = disk.xattr(dir, DEFAULT_ACL).unless(Error::ENODATA);
                if let Some(acl) = acl.unless(Error::EOPNOTSUPP)?.flatten() {
                    Xattr::add(&mut properties.xattrs, DEFAULT_ACL, acl)?;
                }
            }
            _ => {}
        }
        self.dry_run(&mut record, &|_, _| Ok(()))?;
        let size = (new.kind == Kind::Regular).then_some(0);
        self.changes.push(Change { record, size, absent: false })?;
        self.touch(dir)
    }

    #[inline(never)]
    fn link(&mut self, inode: &Inode, entry @ (dir, _): Entry<'_>) -> Result {
        let mut object = self.current(inode)?;

        let parent = policies::parent_of(&mut self.tree, &object.inode)?.ok_or(Error::EPERM)?;
        match self.tops([&parent, dir])? {
            [Some(from), Some(to)] if from == to => {}
            [None, None] if !strictness::is_strict_locked(&mut self.tree, &object.inode)? => {
                return Err(Error::EREMOTE)
            }
            _ => return Err(Error::EXDEV),
        }
        require(inode.kind() != Kind::Directory, Error::EPERM)?;
        require(inode.kind() != Kind::Socket, Error::EXDEV)?;
        require(object.mark.names.len() < MAX_LINKS, Error::EMLINK)?;
        let place = self.free_place(entry)?;
        object.mark.add_name(place, self.dot, self.tree.lineage())?;
        self.add(&object, |_| Ok(()))?;
        self.touch(dir)
    }

    #[inline(never)]
    fn remove(&mut self, (dir, name): Entry<'_>, directory: bool, expected: &Expected) -> Result {
        local::check_entry(self.tree.replica, dir, name, false)?;
        let object = self.strict(&self.tree.disk.lookup(dir, name)?)?;
        local::check_expected(&mut self.tree, Some(&object.inode), expected)?;
        self.unname(object, (dir, name), directory)?;
        self.touch(dir)
    }

    #[inline(never)]
    fn unname(&mut self, mut object: Object, (dir, name): Entry<'_>, directory: bool) -> Result {
        match (object.inode.kind() == Kind::Directory, directory) {
            (true, false) => return Err(Error::EISDIR),
            (false, true) => return Err(Error::ENOTDIR),
            (true, true) if Listing::of(&object.inode).next(self.tree.disk)?.is_some() => {
                return Err(Error::ENOTEMPTY)
            }
            _ => {}
        }
        let place = Place::new(self.tree.directory_id(dir)?, name)?;
        object.mark.note_removal(self.dot, self.tree.lineage())?;
        object.mark.drop_name(&place);
        if object.mark.is_live() {
            return self.add(&object, |_| Ok(()));
        }
        object.mark.former = Some(place).filter(|_| directory);
        let record = self.tree.record(&object)?.into_tombstone();
        self.changes.push(Change { record, size: None, absent: false })
    }

    #[inline(never)]
    fn rename(
        &mut self,
        from: Entry<'_>,
        to: Entry<'_>,
        mode: RenameMode,
        expected: &[Expected; 2],
    ) -> Result {
        local::check_entry(self.tree.replica, from.0, from.1, false)?;
        local::check_entry(self.tree.replica, to.0, to.1, true)?;
        let target = self.tree.occupant(to.0, to.1)?;
        let replaces_strict = target
            .as_ref()
            .map_or(Ok(false), |it| strictness::is_strict_locked(&mut self.tree, it))?;
        match self.tops([from.0, to.0])? {
            [Some(from), Some(to)] if from == to => {}
            [None, None] if !replaces_strict => return Err(Error::EREMOTE),
            _ => return Err(Error::EXDEV),
        }
        let source = self.tree.disk.lookup(from.0, from.1)?;
        local::check_expected(&mut self.tree, Some(&source), &expected[0])?;
        local::check_expected(&mut self.tree, target.as_ref(), &expected[1])?;
        let directory = source.kind() == Kind::Directory;
        let has_socket = target.iter().chain([&source]).any(|it| it.kind() == Kind::Socket);
        require(!has_socket, Error::EXDEV)?;
        require(mode != RenameMode::Exchange, Error::EINVAL)?;
        require(mode != RenameMode::NoReplace || target.is_none(), Error::EEXIST)?;
        if target.as_ref().is_some_and(|target| target.handle() == source.handle()) {
            return Ok(());
        }
        require(!(directory && cycles::is_within(&self.tree, to.0, &source)?), Error::EINVAL)?;

        let mut moved = self.current(&source)?;
        let old = Place::new(self.current(from.0)?.mark.id, from.1)?;
        let new = Place::new(self.current(to.0)?.mark.id, to.1)?;
        moved.mark.drop_name(&old);
        moved.mark.former = Some(old).filter(|_| directory);
        moved.mark.add_name(new, self.dot, self.tree.lineage())?;
        self.add(&moved, |_| Ok(()))?;
        if let Some(target) = target {
            let replaced = self.current(&target)?;
            self.unname(replaced, to, directory)?;
            // A merge can replace only a file that loses its last name in one step.
            if directory || self.changes.last().is_some_and(|it| it.record.mark.is_live()) {
                self.changes.reverse();
            }
        }
        if from.0.handle() != to.0.handle() {
            self.touch(from.0)?;
        }
        self.touch(to.0)
    }

    fn alter(&mut self, object: &Object, change: &dyn Fn(&Disk, &Inode) -> Result) -> Result {
        let mut altered = self.tree.record(object)?;
        self.dry_run(&mut altered, change)?;
        self.add_attributes(object, |record| {
            core::mem::swap(&mut record.properties, &mut altered.properties);
            Ok(())
        })
    }

    #[inline(never)]
    fn set_attributes(&mut self, inode: &Inode, change: &AttributeChange) -> Result {
        let mut object = self.strict(inode)?;
        let before = object.mark.access_stamps();
        object.mark.stamp_attributes(change, self.dot);
        access::supersede_access(&self.tree, &mut object.mark, before)?;
        self.alter(&object, &|disk, inode| disk.set_attributes(inode, change))
    }

    #[inline(never)]
    fn set_xattr(
        &mut self,
        inode: &Inode,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result {
        let mut object = self.strict(inode)?;
        require(replicates(name), Error::EPERM)?;
        let before = object.mark.access_stamps();
        object.mark.stamps.stamp_xattr(name, self.dot)?;
        access::supersede_access(&self.tree, &mut object.mark, before)?;
        self.alter(&object, &|disk, inode| match value {
            Some(value) => disk.set_xattr(inode, name, value, mode),
            None => disk.remove_xattr(inode, name),
        })
    }

    #[inline(never)]
    fn edit(&mut self, inode: &Inode, edit: Edit<'_>) -> Result<Option<Box<Amendment>>> {
        let mut object = self.strict(inode)?;
        require(inode.kind() == Kind::Regular, Error::EINVAL)?;
        // It has been edited beneath the mount, and that must become a version first.
        require(
            !self.tree.is_dirty(&object.inode) && object.mark.version.is_some(),
            Error::EAGAIN,
        )?;
        let (mut size, mut modified) = (self.tree.disk.attributes(&object.inode)?.size, self.now);
        let (offset, length, data) = match edit {
            Edit::Write(offset, data) => (offset.unwrap_or(size), data.len() as u64, data),
            Edit::Punch(offset, length) if offset < size => {
                (offset, length.min(size - offset), &[][..])
            }
            Edit::Extend(new) if new > size => (new, 0, &[][..]),
            Edit::Punch(..) | Edit::Extend(_) => return Ok(None),
            Edit::Resize(new, time) => {
                (size, modified) = (new, time.unwrap_or(modified));
                (new, 0, &[][..])
            }
        };
        size = size.max(offset.saturating_add(length));
        require(size < 1 << 62, Error::EFBIG)?;

        let (file, base, dot) = (object.mark.id, object.mark.version_dot(), self.tree.tick());
        object.mark.add_version(dot, true, self.tree.lineage())?;
        let (version, data) = (object.mark.version.take().ok_or(Error::EUCLEAN)?, copy_of(data)?);
        boxed(Amendment { file, base, version, size, modified, offset, length, data }).map(Some)
    }
}
