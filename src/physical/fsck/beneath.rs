// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows what is done to an attached store by another way than a mount, as by a shell that was in
//! the directory before it was mounted over.
//!
//! The disk says only which files have changed, and each is compared with its mark. Whatever that
//! does not explain is left to a scan.

use crate::api::layer::Happening;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{on_fresh_stack, Beneath, DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::mark::Place;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::namespace::replica::{Publication, Replica};
use crate::physical::namespace::tree::Tree;
use crate::physical::status::health::Damage;

impl Replica {
    pub fn follow_beneath(&self, changes: Beneath) -> Result {
        self.follow_beneath_locked(&mut self.publication.lock(), changes)
    }

    #[inline(never)]
    pub(crate) fn follow_beneath_locked(
        &self,
        publication: &mut Publication,
        changes: Beneath,
    ) -> Result {
        if changes.files.is_empty() && !changes.incomplete {
            return Ok(());
        }
        self.invalidate();
        // What it cannot send is for `ficus check` to find.
        if self.is_read_only() {
            return Ok(());
        }
        // Such changes have no intents, and more of them are likely.
        let outcome = self.store.journal.require_scan();
        // Whoever publishes may have little stack left.
        let outcome = outcome.and(on_fresh_stack(|| self.follow_each(publication, &changes)));
        outcome.inspect_err(|_| self.report_damage(Damage::Unscanned))
    }

    /// One hold of the lock covers all, so that peers hear of a replacement together with its removal.
    fn follow_each(&self, publication: &mut Publication, changes: &Beneath) -> Result {
        let (mut tree, mut needs_scan) = (self.lock()?, changes.incomplete);
        // Removals come first, since a scan would have those files fetched again.
        let removed = changes.files.iter().filter(|(it, _)| it.links() == 0);
        for (file, altered) in removed.chain(&changes.files) {
            if self.health.is_damaged() {
                break;
            }
            needs_scan |= tree.follow_all_of(file, *altered).is_err();
            tree.give_up_if_midway();
        }
        let was_cut_short = self.health.is_damaged();
        if needs_scan || was_cut_short {
            self.report_damage(Damage::Unscanned);
        }
        self.news.note_local();
        drop(tree);
        if was_cut_short {
            // A scan finds all else.
            self.repair(publication)?;
            let mut tree = self.lock()?;
            for (file, _) in changes.files.iter().filter(|(it, altered)| *altered && it.links() > 0)
            {
                tree.marked(file)?.iter_mut().try_for_each(|it| tree.follow_edits(it, true))?;
            }
        }
        Ok(())
    }
}

impl Tree<'_> {
    /// A directory that is moved in brings its contents, of which the disk says nothing.
    fn follow_all_of(&mut self, inode: &Inode, altered: bool) -> Result {
        if self.follow(inode, altered)? && inode.kind() == Kind::Directory {
            let mut walk = Walk::from(inode);
            while let Some(inner) = walk.next(self.store)? {
                self.follow(&inner, false)?;
            }
        }
        Ok(())
    }

    /// Returns whether the file is new.
    #[inline(never)]
    fn follow(&mut self, inode: &Inode, altered: bool) -> Result<bool> {
        let entry = self.disk.place(inode)?;
        // A mark would show its name in the clear.
        if entry.as_ref().is_some_and(|(dir, _)| dir.is_encrypted()) {
            return Ok(false);
        }
        let Some(mut object) = self.marked(inode)? else {
            let Some((dir, name)) = entry else {
                if inode.links() == 0 {
                    self.let_go(inode);
                }
                return Ok(false);
            };
            self.adopt(inode)?;
            self.touch(&dir);
            self.notice_arrival(&dir, &name);
            return Ok(true);
        };
        self.confine(&mut object)?;
        if inode.links() > 0 {
            self.follow_edits(&mut object, altered)?;
        }
        let mut gained = None;
        if let Some((dir, name)) = entry {
            let place = Place { parent: self.directory_id(&dir)?, name };
            gained = (!object.mark.is_at(&place)).then_some((dir, place));
        }
        let lost = self.lost_place(&object)?;
        if (gained.is_some() || lost.is_some()) && self.is_strict(inode)? {
            return Err(Error::EREMOTE);
        }
        match (lost, gained) {
            (lost, Some((dir, place))) => self.follow_move_to(&mut object, lost, &dir, place)?,
            (Some(place), None) => self.follow_removal(object, &place)?,
            (None, None) => {}
        }
        Ok(false)
    }

    #[inline(never)]
    fn follow_edits(&mut self, object: &mut Object, altered: bool) -> Result {
        // Reading the mark has found an edit of a closed file.
        if object.open && !object.absent && object.inode.kind() == Kind::Regular {
            self.touch(&object.inode);
            self.notice_all(Happening::Written, object);
        }
        // Nothing tells which attribute was set, so all count as changed.
        if altered || object.differences(self.store)?.mode_or_owner {
            self.stamp_access(object)?;
            let dot = object.mark.stamps.permissions;
            object.mark.stamps.stamp_all_xattrs(dot);
            if object.inode.kind() != Kind::Regular {
                object.mark.modified = dot;
            }
            self.commit(object)?;
            self.notice_all(Happening::Altered, object);
        }
        Ok(())
    }

    /// A name in its mark that no longer leads to it.
    fn lost_place(&mut self, object: &Object) -> Result<Option<Place>> {
        for name in &object.mark.names {
            if self.spot_holding(&object.inode, &name.place)?.is_none() {
                return name.place.try_clone().map(Some);
            }
        }
        Ok(None)
    }

    #[inline(never)]
    fn follow_move_to(
        &mut self,
        object: &mut Object,
        lost: Option<Place>,
        dir: &Inode,
        place: Place,
    ) -> Result {
        let mut happening = Happening::Created;
        if let Some(old) = &lost {
            if let Some(from) = self.directory(old.parent)? {
                self.touch(&from);
                self.notice(Happening::MovedFrom, &object.inode, Some((&from, &old.name)));
                happening = Happening::MovedTo;
            }
        }
        self.touch(dir);
        self.notice(happening, &object.inode, Some((dir, &place.name)));
        self.rename_in_mark(object, lost, place)
    }

    /// Whoever removes files by the store's own path may mean to be rid of the replica, so those
    /// are fetched again. A removal counts if no such path exists, or if another file took the name.
    #[inline(never)]
    fn follow_removal(&mut self, object: Object, place: &Place) -> Result {
        let (inode, dir) = (object.inode.clone(), self.directory(place.parent)?);
        let heir = dir.as_ref().map(|dir| self.occupant(dir, &place.name)).transpose()?.flatten();
        let names = self.names(&inode)? as usize;
        let is_unlinked = names == 0 || (dir.is_some() && names < object.mark.names.len());
        if !is_unlinked || (heir.is_none() && !self.store.root.is_mount_point()) {
            return Err(Error::ENOENT);
        }
        if let Some(dir) = &dir {
            self.touch(dir);
            self.notice(Happening::Removed, &inode, Some((dir, &place.name)));
        }
        // The directory matters only to a file that has other names.
        let dir = dir.unwrap_or_else(|| self.store.root.clone());
        self.unnamed(&inode, Some(object), &dir, &place.name)
    }
}
