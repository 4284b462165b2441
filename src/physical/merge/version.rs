// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts an incoming version in a file's place, and keeps the old one if they are concurrent.

use crate::api::layer::Happening;
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::Inode;
use crate::model::ids::FileId;
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place, Version};
use crate::model::record::Properties;
use crate::model::version::VersionVector;
use crate::physical::disk::contents::same_contents;
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;
use crate::physical::namespace::entries::Spot;
use crate::physical::namespace::ignored::Namer;
use crate::physical::namespace::keeping::Parting;
use crate::physical::namespace::tree::{Found, Tree};

/// Larger files are compared after the pass, when users need not wait for it.
pub(crate) const COMPARED_AT_ONCE: u64 = 1 << 20;

impl Tree<'_> {
    #[inline(never)]
    pub(crate) fn take_version(
        &mut self,
        mut old: Object,
        mut version: Version,
        properties: &Properties,
        mut shadow: Shadow,
    ) -> Result {
        let ours = old.mark.version.try_clone()?.ok_or(Error::EUCLEAN)?;
        // Absent contents can be neither compared nor kept; whoever has them sees to that.
        let concurrent = !old.absent && !version.vector.covers(ours.dot, self.lineage());
        // An adopted version gets its own dot only now, since that covers all that were made here.
        version.vector.add(version.dot, self.lineage())?;
        let same = if concurrent {
            same_contents(self.disk, &old.inode, shadow.inode(), COMPARED_AT_ONCE)?
        } else {
            Some(false)
        };
        if same == Some(true) {
            self.own_inode(&mut old)?;
            version.vector.join(&ours.vector, self.lineage())?;
            (old.mark.version, old.received) = (Some(version), true);
            old.set_checksum(shadow.checksum());
            self.set_properties(&old.inode, properties)?;
            self.notice_all(Happening::Altered, &old);
            return self.commit(&mut old);
        }

        let spots = self.spots_apart_from(&old, &[])?;
        // The old inode may get another mark, which would not lead recovery to its entries.
        spots.iter().try_for_each(|it| self.store.journal.intend_entry(&it.dir, &it.name))?;
        let mut mark = old.mark.try_clone()?;
        mark.version = Some(version);
        let mut new = Object::of_shadow(&shadow, mark);
        (new.keep, new.privacy) = (old.keep, old.privacy);
        if concurrent && self.replica.is_selective() {
            new.mark.split.join(&ours.vector, self.lineage())?;
        }
        self.dress(&mut new, properties)?;
        // The version's dot is the copy's id, so every replica that holds it makes the same file.
        let splits = concurrent && matches!(self.find(FileId(ours.dot))?, Found::Unknown);
        if splits {
            self.split_off(&mut old, ours)?;
        }

        let parting = spots.first().filter(|_| !splits);
        let parting = parting
            .map(|it| Parting { names: spots.len(), ..Parting::replaced(&it.dir, &it.name) });
        let staged = self.stage(&old.inode, parting);
        let swapped = self.swap_in(&old.inode, &mut shadow, &spots);
        self.add_to_history(staged);
        swapped?;
        self.notice_all(Happening::Replaced, &new);
        self.replica.faults.clear(new.mark.id, crate::physical::Action::Read);
        if splits {
            self.log(&old)?;
            self.midway = true;
        } else {
            self.retire(&mut old);
        }
        self.log(&new)?;
        if splits && same.is_none() {
            self.replica.conflicts.add_suspect(old.mark.id)?;
        }
        Ok(())
    }

    /// Gives the shadow the old inode's entries, and its number.
    #[inline(never)]
    pub(crate) fn swap_in(&mut self, old: &Inode, shadow: &mut Shadow, spots: &[Spot]) -> Result {
        let (first, rest) = spots.split_last().ok_or(Error::EUCLEAN)?;
        let mut trade = self.replica.numbers.begin_trade(self.disk, [old, shadow.inode()])?;
        self.swap_entry(shadow.name()?, first)?;
        shadow.installed();
        trade.conclude()?;
        rest.iter().try_for_each(|spot| self.swap_link(shadow.inode(), spot))
    }

    /// Takes a conflict copy as word that an absent version is kept. Its maker may have lost power
    /// before it could say so in the original's mark.
    #[inline(never)]
    pub(crate) fn note_copies(&mut self, object: &mut Object) -> Result {
        if !object.absent || !self.is_endangered(object, &object.mark) {
            return Ok(());
        }
        let ours = object.mark.version_dot();
        let mut kept = FileId(ours) != object.mark.id && self.slot(FileId(ours))?.is_some();
        for id in self.replica.conflicts.copies_of(object.mark.id)? {
            // Once a copy is written, its vector no longer tells what it was made from.
            let version = self.live(id)?.and_then(|mut copy| copy.mark.version.take());
            kept |=
                version.is_some_and(|it| it.dot == id.0 && it.vector.covers(ours, self.lineage()));
        }
        if kept {
            object.mark.split.add(ours, self.lineage())?;
            self.commit(object)?;
        }
        Ok(())
    }

    /// The mark and the entry for a version that is to be a file of its own, beside the first shared name
    /// of the file that it is of.
    pub(crate) fn place_beside(&mut self, origin: &Mark, version: Version) -> Result<(Mark, Spot)> {
        let id = FileId(version.dot);
        let mut plain = origin.names.first().ok_or(Error::EUCLEAN)?;
        for name in origin.names.iter().skip(1) {
            if self.has_patterns() && self.hider(plain, origin.kind, Namer::Anyone)?.is_some() {
                plain = name;
            }
        }
        let plain = &plain.place;
        let dir = self.directory(plain.parent)?.ok_or(Error::EUCLEAN)?;
        let spot = Spot { name: self.free_conflict_name(&dir, &plain.name, id)?, dir };
        let mut mark = Mark::new(id, origin.kind)?;
        mark.names.push(Name {
            dot: id.0,
            revision: 0,
            place: Place::new(plain.parent, &spot.name)?,
            conflict: Some(Conflict {
                kind: ConflictKind::Update,
                original: copy_of(&plain.name)?,
            }),
        })?;
        mark.history = VersionVector::of(id.0)?;
        (mark.modified, mark.version, mark.copy_of) = (id.0, Some(version), Some(origin.id));
        Ok((mark, spot))
    }

    /// Makes the object a file of its own.
    fn split_off(&mut self, object: &mut Object, version: Version) -> Result {
        let (mark, spot) = self.place_beside(&object.mark, version)?;
        // The mark changes first: after a crash the old contents must not pass for replaced.
        (object.mark, object.privacy) = (mark, Default::default());
        object.save(self.store)?;
        self.midway = true;
        self.link_entry(&object.inode, &spot)
    }
}
