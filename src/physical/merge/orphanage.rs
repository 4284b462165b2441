// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps what was changed or made where another replica removed it.
//!
//! An orphan lies at its former path below the orphanage. Each directory on the way has the owner,
//! mode and ACL of the one it stands for, so exactly those who could reach it before still can.

use super::record::{Merge, Resolve};
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result, Unless};
use crate::base::listing::Listing;
use crate::base::platform::{DiskOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::{Kind, NewFile, TARGET_MAX};
use crate::model::conflict_name::conflict_name;
use crate::model::ids::FileId;
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place};
use crate::model::record::{Properties, Record};
use crate::physical::disk::object::Object;
use crate::physical::namespace::tree::{Found, Tree};
use core::mem::take;

struct Ancestor {
    id: FileId,
    name: Vec<u8>,
    properties: Properties,
}

/// The directories above a place, innermost first, removed ones included.
struct Ancestry {
    directories: Vec<Ancestor>,
    /// The root or the orphanage; `None` if the way there is no longer known.
    top: Option<FileId>,
}

impl Ancestry {
    /// The path from the top; the name alone, with no slash, if that would be too long to use.
    fn path(&self, name: &[u8]) -> Result<Vec<u8>> {
        let length: usize = self.directories.iter().map(|it| it.name.len() + 1).sum();
        if length + name.len() >= TARGET_MAX {
            return copy_of(name);
        }
        let mut path = Vec::new();
        for part in self.directories.iter().rev().map(|it| &*it.name).chain([name]) {
            path.push(b'/')?;
            path.extend_from_slice(part)?;
        }
        Ok(path)
    }
}

impl Tree<'_> {
    fn ancestry(&mut self, mut id: FileId) -> Result<Ancestry> {
        let (mut directories, mut seen) = (Vec::new(), Map::new());
        while !id.is_fixed() {
            let (place, properties) = match self.find(id)? {
                _ if seen.get(&id).is_some() => (None, Properties::default()),
                Found::Live(mut object) => {
                    let properties = self.properties(&object.inode)?;
                    let name = object.mark.names.pop();
                    (
                        name.map(|it| Place::new(it.place.parent, it.intended())).transpose()?,
                        properties,
                    )
                }
                Found::Dead(mut record) => (record.mark.former.take(), record.properties),
                Found::Unknown => (None, Properties::default()),
            };
            let Some(Place { parent, name }) = place else {
                return Ok(Ancestry { directories, top: None });
            };
            directories.push(Ancestor { id, name, properties }).and(seen.insert(id, ()))?;
            id = parent;
        }
        Ok(Ancestry { directories, top: Some(id) })
    }

    /// The path of a place from the volume's root, or from the orphanage if it is in there.
    pub(crate) fn path_of(&mut self, place: &Place) -> Result<Vec<u8>> {
        self.ancestry(place.parent)?.path(&place.name)
    }

    /// Where a live directory is, as users spell it, with a slash at each end.
    pub(crate) fn directory_path(&mut self, id: FileId) -> Result<Vec<u8>> {
        let dir = self.directory(id)?.ok_or(Error::ENOENT)?;
        self.path_to(dir)
    }

    pub(crate) fn path_to(&self, mut at: Inode) -> Result<Vec<u8>> {
        let mut parts = Vec::new();
        while at.handle() != self.store.root.handle() {
            let (parent, name) =
                self.replica.place_shown(&at).unless(Error::ESTALE)?.ok_or(Error::ENOENT)?;
            parts.push(name)?;
            at = parent;
        }
        let mut path = copy_of(b"/")?;
        while let Some(part) = parts.pop() {
            path.extend_from_slice(&part)?;
            path.push(b'/')?;
        }
        Ok(path)
    }

    /// Gives a new name to a file whose names `removal` has ended. Returns whether it could.
    pub(crate) fn rescue(
        &mut self,
        object: &mut Object,
        mut removal: Mark,
        merge: &mut Merge<'_>,
    ) -> Result<bool> {
        let last = object.mark.names.first().ok_or(Error::EUCLEAN)?.try_clone()?;
        let mut name = Name { dot: self.tick(), revision: 0, ..last };
        // If another file has taken its name, as an editor's save does, it stays beside that one.
        let displaced = name.conflict.as_ref().is_some_and(|it| it.kind == ConflictKind::Name);
        if !displaced || self.plain_rival(&name)?.is_none() {
            self.send_to_orphanage(&mut name, merge)?;
        }
        removal.history.add(name.dot, self.lineage())?;
        let mut names = Vec::new();
        names.push(name)?;
        let Some(plan) = self.plan_move(object, &mut names, merge)? else { return Ok(false) };
        let mut mark = object.mark.with_names(names)?;
        (mark.history, mark.removed) = (take(&mut removal.history), take(&mut removal.removed));
        self.move_object(object, mark, plan).map(|()| true)
    }

    /// Revises the name to lie in the orphanage, making the directories that lead there.
    pub(crate) fn send_to_orphanage(&mut self, name: &mut Name, merge: &Merge<'_>) -> Result {
        let mut ancestry = self.ancestry(name.place.parent)?;
        let mut original = ancestry.path(name.intended())?;
        // Users never see a graft point's entries, so the orphan is the graft point itself.
        let in_graft =
            ancestry.directories.first().is_some_and(|it| it.properties.graft().is_some());
        if in_graft && original.starts_with(b"/") {
            original.truncate(original.len().saturating_sub(name.intended().len() + 1).max(1));
        }
        let mut conflict = Some(Conflict { kind: ConflictKind::Orphan, original });
        if ancestry.top.is_none() {
            // Nobody knows who could reach it, so only root may.
            let properties = Properties { permissions: 0o700, ..Properties::default() };
            ancestry.directories.push(Ancestor {
                id: FileId::ORPHANAGE,
                name: copy_of(b"lost+found")?,
                properties,
            })?;
        }
        let mut dir = self.store.orphanage.clone();
        for ancestor in ancestry.directories.iter().rev() {
            let parent = self.directory_id(&dir)?;
            dir = self.stand_in((&dir, parent), ancestor, merge)?;
        }
        let parent = self.directory_id(&dir)?;
        if in_graft {
            let (mut point, conflict) = (self.live(parent)?.ok_or(Error::ENOENT)?, conflict.take());
            if let Some(own) = point.mark.names.last_mut().filter(|it| it.conflict.is_none()) {
                own.revise(own.place.try_clone()?, conflict);
                self.commit(&mut point)?;
            }
        }
        name.revise(Place::new(parent, name.intended())?, conflict);
        Ok(())
    }

    /// Finds or makes, in `dir`, a directory that guards its contents as `ancestor` did.
    #[inline(never)]
    fn stand_in(
        &mut self,
        (dir, parent): (&Inode, FileId),
        ancestor: &Ancestor,
        merge: &Merge<'_>,
    ) -> Result<Inode> {
        let mut name = ancestor.name.try_clone()?;
        for attempt in 0..u32::MAX {
            let Some(present) = self.occupant(dir, &name)? else { break };
            if present.kind() == Kind::Directory
                && self.marked(&present)?.is_none_or(|it| Some(it.mark.id) != merge.dying)
            {
                let (has, needs) = (self.properties(&present)?, &ancestor.properties);
                if (has.guard(), has.graft()) == (needs.guard(), needs.graft()) {
                    return Ok(present);
                }
            }
            name = conflict_name(&ancestor.name, None, ancestor.id, attempt)?;
        }
        self.store.journal.intend_entry(dir, &name)?;
        let made = self.change_entries(&[dir], |tree| {
            tree.disk.create(dir, &name, &NewFile::private(Kind::Directory))
        })?;
        self.notice_arrival(dir, &name);
        let mut object = self.new_object(made.clone(), Place { parent, name })?;
        object.mark.copy_of = Some(ancestor.id);
        object.save_after_change(self.store)?;
        self.set_properties(&made, &ancestor.properties)?;
        object.save_outline(self.store)?;
        self.log(&object)?;
        Ok(made)
    }

    /// Removes the stand-ins that no longer lead to anything.
    pub(crate) fn tidy_orphanage(&mut self) -> Result {
        while let Some(id) = self.replica.conflicts.next_vacated() {
            let Some(object) = self.live(id)?.filter(|it| it.mark.copy_of.is_some()) else {
                continue;
            };
            if self.replica.is_read_only()
                || !self.is_within(&object.inode, &self.store.orphanage)?
                || Listing::of(&object.inode).next(self.disk)?.is_some()
            {
                continue;
            }
            let mut record = self.record(&object)?;
            let place = record.mark.names.pop().ok_or(Error::EUCLEAN)?.place;
            self.replica.conflicts.add_vacated(place.parent)?;
            record.mark.former = Some(place);
            record.mark.note_removal(self.tick(), self.lineage())?;
            self.discard(object, record)?;
        }
        Ok(())
    }

    /// Moves all that is in a directory to its successor or the orphanage. Returns whether it did.
    pub(crate) fn evacuate(
        &mut self,
        dir: &Object,
        successor: Option<FileId>,
        merge: &mut Merge<'_>,
    ) -> Result<bool> {
        let id = dir.mark.id;
        merge.dying = Some(id);
        let mut emptied = true;
        let mut listing = Listing::of(&dir.inode);
        while let Some(entry) = listing.next(self.disk)? {
            let Some(inode) = self.occupant(&dir.inode, &entry)? else { continue };
            let mut child = self.adopt(&inode)?;
            self.confine(&mut child)?;
            let prospect = self.prospect_of(&child, merge)?;
            let leaving =
                prospect.filter(|it| it.mark.names.iter().all(|name| name.place.parent != id));
            // One that is to be removed waits for nothing that waits for this directory.
            let patient = |it: Record| merge.resolve < Resolve::Insist || !it.mark.is_live();
            if successor.is_none() && leaving.is_some_and(patient) {
                emptied = false;
                continue;
            }
            let mut names = child.mark.names.try_clone()?;
            for name in names.iter_mut().filter(|name| name.place.parent == id) {
                self.rehouse(name, successor, merge)?;
            }
            match self.plan_move(&child, &mut names, merge)? {
                Some(plan) => {
                    let mark = child.mark.with_names(names)?;
                    self.move_object(&mut child, mark, plan)?;
                }
                None => emptied = false,
            }
        }
        merge.dying = None;
        Ok(emptied && Listing::of(&dir.inode).next(self.disk)?.is_none())
    }
}
