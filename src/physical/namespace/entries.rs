// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes directory entries on a peer's behalf.

use super::tree::Tree;
use crate::api::layer::Happening;
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{is_file_name, AttributeChange, RenameMode};
use crate::model::mark::{Name, Place};
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;

/// A directory entry, present or to be.
pub(crate) struct Spot {
    pub(crate) dir: Inode,
    pub(crate) name: Vec<u8>,
}

impl Spot {
    pub(crate) fn new(dir: &Inode, name: &[u8]) -> Result<Spot> {
        Ok(Spot { dir: dir.clone(), name: copy_of(name)? })
    }

    pub(crate) fn is(&self, other: &Spot) -> bool {
        self.dir.handle() == other.dir.handle() && self.name == other.name
    }
}

impl Tree<'_> {
    pub(crate) fn change_entries<T>(
        &mut self,
        dirs: &[&Inode],
        change: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        dirs.iter().try_for_each(|dir| self.note_entry_change(dir))?;
        let value = change(self)?;
        self.midway = true;
        self.replica.invalidate();
        Ok(value)
    }

    /// Puts another inode of the same file at an entry. To users that is a write, which leaves the
    /// directory's time as it was. Tells the mounts nothing.
    pub(crate) fn swap_entry(&mut self, shadow: &[u8], to: &Spot) -> Result {
        let modified = Some(self.disk.attributes(&to.dir)?.modified);
        let from = (self.store.shadows.dir(), shadow);
        self.store.journal.intend_entry(&to.dir, &to.name)?;
        self.disk.rename(from, (&to.dir, &to.name), RenameMode::Replace)?;
        self.midway = true;
        self.replica.invalidate();
        self.disk.set_attributes(&to.dir, &AttributeChange { modified, ..Default::default() })
    }

    /// The same for an inode that has a name already.
    pub(crate) fn swap_link(&mut self, inode: &Inode, to: &Spot) -> Result {
        let mut shadow = Shadow::link(&self.store.shadows, inode)?;
        self.swap_entry(shadow.name()?, to).map(|()| shadow.installed())
    }

    pub(crate) fn move_entry(&mut self, from: &Spot, to: &Spot, replace: bool) -> Result {
        let moved = self.has_patterns() && !self.store.shadows.is(&from.dir);
        if let Some(inode) = if moved { self.occupant(&from.dir, &from.name)? } else { None } {
            self.judge_new_files(&inode)?;
        }
        self.move_judged_entry(from, to, replace)
    }

    /// The same, after [`Tree::judge_new_files`].
    #[inline(never)]
    pub(crate) fn move_judged_entry(&mut self, from: &Spot, to: &Spot, replace: bool) -> Result {
        let mode = if replace { RenameMode::Replace } else { RenameMode::NoReplace };
        self.store.journal.intend_entry(&to.dir, &to.name)?;
        self.change_entries(&[&from.dir, &to.dir], |tree| {
            tree.disk.rename((&from.dir, &from.name), (&to.dir, &to.name), mode)
        })?;
        if self.store.shadows.is(&from.dir) {
            self.notice_arrival(&to.dir, &to.name);
        } else if let Some(inode) = self.subject(&to.dir, &to.name) {
            self.notice(Happening::MovedFrom, &inode, Some((&from.dir, &from.name)));
            self.notice(Happening::MovedTo, &inode, Some((&to.dir, &to.name)));
        }
        Ok(())
    }

    pub(crate) fn link_entry(&mut self, inode: &Inode, to: &Spot) -> Result {
        self.store.journal.intend_entry(&to.dir, &to.name)?;
        self.change_entries(&[&to.dir], |tree| tree.disk.link(inode, &to.dir, &to.name).map(drop))?;
        self.notice(Happening::Created, inode, Some((&to.dir, &to.name)));
        Ok(())
    }

    /// Makes an entry name `inode` instead of another file, in one step.
    #[inline(never)]
    pub(crate) fn link_over(&mut self, inode: &Inode, to: &Spot) -> Result {
        let mut shadow = Shadow::link(&self.store.shadows, inode)?;
        self.move_entry(&Spot::new(self.store.shadows.dir(), shadow.name()?)?, to, true)?;
        shadow.installed();
        Ok(())
    }

    pub(crate) fn remove_entry(&mut self, spot: &Spot) -> Result {
        let subject = self.subject(&spot.dir, &spot.name);
        self.change_entries(&[&spot.dir], |tree| tree.disk.remove(&spot.dir, &spot.name))?;
        if let Some(inode) = subject.filter(|_| !self.store.shadows.is(&spot.dir)) {
            self.notice(Happening::Removed, &inode, Some((&spot.dir, &spot.name)));
        }
        Ok(())
    }

    pub(crate) fn occupant(&self, dir: &Inode, name: &[u8]) -> Result<Option<Inode>> {
        // The name may be from a damaged mark.
        is_file_name(name)
            .then(|| self.disk.lookup(dir, name).unless(Error::ENOENT))
            .unwrap_or(Ok(None))
    }

    /// The entry at `place`, if it names `inode`.
    pub(crate) fn spot_holding(&mut self, inode: &Inode, place: &Place) -> Result<Option<Spot>> {
        let Some(dir) = self.directory(place.parent)? else { return Ok(None) };
        let holds =
            self.occupant(&dir, &place.name)?.is_some_and(|it| it.handle() == inode.handle());
        holds.then(|| Spot::new(&dir, &place.name)).transpose()
    }

    /// The entries that the object has and `kept` does not. If one is not where its mark says, it
    /// was moved beneath the mount, and nothing may be done until a scan has seen that. They are
    /// about to be taken from it, so this records that intent.
    pub(crate) fn spots_apart_from(&mut self, object: &Object, kept: &[Name]) -> Result<Vec<Spot>> {
        let mut spots: Vec<Spot> = Vec::new();
        self.store.journal.intend_file(object.mark.id)?;
        for name in
            object.mark.names.iter().filter(|name| kept.iter().all(|it| it.place != name.place))
        {
            let Some(spot) = self.spot_holding(&object.inode, &name.place)? else {
                return Err(self.mismatch());
            };
            if !spots.iter().any(|known| known.is(&spot)) {
                spots.push(spot)?;
            }
        }
        Ok(spots)
    }
}
