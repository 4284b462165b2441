// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rebuilds all that is derived from the tree and its marks. It adopts files that have no mark,
//! and takes a difference between the tree and a mark for a local change.

use super::conflicts::Conflicts;
use super::digest::each_block;
use super::entries::Spot;
use super::object::Object;
use super::tree::Tree;
use super::walk::{Listing, Walk};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Handle, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::mark::{Mark, Place};
use crate::model::reclamation::Ledger;
use crate::model::record::SERVICE_NAME;

/// Files that can be judged only when the whole tree has been seen, with the places they are at.
type Postponed = Map<(Option<FileId>, Handle), Vec<Place>>;

impl Tree<'_> {
    /// Scans the store if it is torn.
    pub(super) fn rescan_if_needed(&mut self) -> Result {
        if self.state.needs_scan {
            self.scan()?;
            self.state.needs_scan = false;
            self.state.local_news = true;
        }
        Ok(())
    }

    fn scan(&mut self) -> Result {
        self.replica.stats.scans.add(1);
        self.replica.invalidate();
        // Files may be missing, so nothing counts as merged any more: peers will refill them.
        self.start_afresh();
        self.store.empty(&self.store.grafts)?;
        let state = &mut **self.state;
        state.ledger = Ledger::default();
        (state.conflicts, state.last_directory) = (Conflicts::default(), None);
        state.catalog.clear(self.store)?;
        self.disk.sync()?;
        self.replica.numbers.review(self.disk, true)?;
        if self.is_skeletal() && self.load(&self.store.root)?.is_none() {
            self.drop_blank_files()?;
        }

        let mut directories = Vec::new();
        for id in [FileId::ROOT, FileId::ORPHANAGE] {
            let mut object = self.fixed_object(id)?;
            self.note_policy_of(&object.inode)?;
            self.inherit_owners(&object.inode)?;
            self.commit(&mut object)?;
            directories.push((id, object.inode.handle()))?;
        }
        let mut postponed = Postponed::new();
        while let Some((id, handle)) = directories.pop() {
            let dir = self.disk.find(handle)?;
            let mut listing = Listing::of(&dir);
            while let Some(name) = listing.next(self.disk)? {
                let place = Place { parent: id, name };
                if place.key() != (FileId::ROOT, SERVICE_NAME) {
                    self.visit(&dir, place, &mut directories, &mut postponed)?;
                    self.replica.stats.files_scanned.add(1);
                }
            }
        }
        while let Some(((id, handle), places)) = postponed.pop_first() {
            let mut found = (self.disk.find(handle)?, places);
            let twin = postponed
                .iter()
                .next()
                .map(|(key, _)| *key)
                .filter(|key| id.is_some() && key.0 == id);
            if let Some(key) = twin {
                found = self.finish_swap(found, key, &mut postponed)?;
            }
            let mut object = self.load(&found.0)?;
            // Two volumes cannot keep their marks on one inode.
            let is_shared = found.0.links() as usize > found.1.len();
            if let Some(other) =
                object.take_if(|it| is_shared && !it.absent && self.is_foreign(&it.mark))
            {
                found.0 = self.copy_in(&other, &found.1)?;
            }
            self.admit(&found.0, object, &found.1)?;
        }

        let state = &mut **self.state;
        let (clock, head) = (&mut state.clock, &mut state.head);
        state.catalog.relog_tombstones(self.store, &mut || {
            *clock += 1;
            *head = *clock;
            *clock
        })?;
        self.review_pending_deletions()?;
        self.state.roster_saved &= !core::mem::take(&mut self.state.bindings.inheriting);
        Ok(())
    }

    pub(super) fn fixed_object(&mut self, id: FileId) -> Result<Object> {
        let inode = if id == FileId::ROOT { &self.store.root } else { &self.store.orphanage };
        let object = self.load(inode)?.filter(|object| object.mark.id == id);
        object.map_or_else(|| Ok(Object::new(inode.clone(), Mark::new(id, Kind::Directory)?)), Ok)
    }

    /// A skeletal store that was restored without its xattrs is full of holes that are no data. This
    /// removes the files that have no mark, a size, and no byte but zero. The root gets its mark
    /// afterwards, so that an interrupted scan does it again.
    #[inline(never)]
    fn drop_blank_files(&mut self) -> Result {
        let mut walk = Walk::from(&self.store.root);
        while let Some(inode) = walk.next(self.store)? {
            let mut blank = inode.kind() == Kind::Regular
                && self.disk.attributes(&inode)?.size > 0
                && !self.is_busy(&inode)
                && self.load(&inode)?.is_none();
            if blank {
                each_block(&self.disk.open(&inode, false, None)?, 0..u64::MAX, &mut |_, _| {
                    blank = false;
                    Ok(false)
                })?;
            }
            if let Some((dir, name)) = if blank { self.disk.place(&inode)? } else { None } {
                self.remove_entry(&Spot { dir, name })?;
            }
        }
        Ok(())
    }

    fn visit(
        &mut self,
        dir: &Inode,
        place: Place,
        directories: &mut Vec<(FileId, Handle)>,
        postponed: &mut Postponed,
    ) -> Result {
        let Some(inode) = self.disk.lookup(dir, &place.name).unless(Error::ENOENT)? else {
            return Ok(());
        };
        self.note_policy_of(&inode)?;
        self.inherit_owners(&inode)?;
        // One that cannot be changed, as on a full disk, must not stop the scan.
        let _ = self.disk.make_inert(&inode);
        let object = self.load(&inode)?;
        let as_marked =
            object.iter().all(|it| it.mark.names.iter().all(|name| name.place == place));
        if inode.kind() == Kind::Directory {
            let id = self.admit(&inode, object, &[place])?.ok_or(Error::ENOSPC)?;
            match inode.is_encrypted() {
                true => Ok(()),
                false => directories.push((id, inode.handle())),
            }
        } else if inode.links() == 1 && as_marked {
            self.admit(&inode, object, &[place]).map(drop)
        } else {
            let key = (object.map(|object| object.mark.id), inode.handle());
            let mut places = postponed.remove(&key).unwrap_or_default();
            places.push(place)?;
            postponed.insert(key, places)
        }
    }

    /// Two inodes share an id where a crash stopped a new version from replacing every hard link.
    /// If that is the case here, this replaces the rest and returns the new version with all.
    fn finish_swap(
        &mut self,
        first: (Inode, Vec<Place>),
        key: (Option<FileId>, Handle),
        postponed: &mut Postponed,
    ) -> Result<(Inode, Vec<Place>)> {
        let second = self.disk.find(key.1)?;
        let (Some(a), Some(b)) = (self.load(&first.0)?, self.load(&second)?) else {
            return Ok(first);
        };
        // Of two copies of one version, the one that is the store's alone is the new one.
        let rank = |it: &Object, places: usize| {
            (it.mark.version_dot(), it.inode.links() as usize == places, !it.absent)
        };
        let ranks =
            [rank(&a, first.1.len()), rank(&b, postponed.get(&key).map_or(0, |it| it.len()))];
        let first_is_new = ranks[0] > ranks[1];
        let (new, old) = if first_is_new { (&a, &b) } else { (&b, &a) };
        let version = new.mark.version.as_ref();
        let replaces = version.is_some_and(|it| {
            it.dot != old.mark.version_dot()
                && it.vector.covers(old.mark.version_dot(), self.lineage())
        });
        let is_copy = ranks[0].0 == ranks[1].0 && ranks[0].1 != ranks[1].1 && new.mark == old.mark;
        // One that was copied or edited beneath the mount is no old version.
        let stale = if first_is_new { postponed.get(&key) } else { Some(&first.1) };
        let untouched = stale.is_some_and(|places| places.iter().all(|it| old.mark.is_at(it)))
            && !old.edits(self.store)?.contents;
        if !((replaces || is_copy || old.absent) && untouched)
            || old.open
            || self.is_busy(&old.inode)
        {
            return Ok(first);
        }
        let others = postponed.remove(&key).unwrap_or_default();
        let (mut places, stale) = if first_is_new { (first.1, others) } else { (others, first.1) };
        for place in stale {
            let dir = self.directory(place.parent)?.ok_or(Error::ENOENT)?;
            self.swap_link(&new.inode, &Spot::new(&dir, &place.name)?)?;
            places.push(place)?;
        }
        Ok((new.inode.clone(), places))
    }

    /// A strict file that is not where its mark says was caught in a carried change, which will be
    /// made again. A name of this replica's own would outlive that, so a name that has moved is only
    /// revised, and an extra link is removed. Returns the places that it has then.
    #[inline(never)]
    fn match_strict_names(&mut self, object: &mut Object, places: &[Place]) -> Result<Vec<Place>> {
        let mut kept = Vec::new();
        for place in places {
            let known = object.mark.is_at(place) || object.mark.names.is_empty();
            match object.mark.names.iter_mut().find(|name| !places.contains(&name.place)) {
                _ if known => {}
                Some(name) => name.revise(place.try_clone()?, None),
                None => {
                    let spot = self.spot_holding(&object.inode, place)?;
                    spot.iter().try_for_each(|spot| self.remove_entry(spot))?;
                    continue;
                }
            }
            kept.push(place.try_clone()?)?;
        }
        Ok(kept)
    }

    /// Brings a mark in line with where its inode is, and logs it. `None` if there is no room for
    /// a mark; the publisher then keeps trying.
    fn admit(
        &mut self,
        inode: &Inode,
        object: Option<Object>,
        places: &[Place],
    ) -> Result<Option<FileId>> {
        let first = places.first().ok_or(Error::ENOENT)?;
        let unique = match &object {
            Some(object) => !object.mark.id.is_fixed() && self.slot(object.mark.id)?.is_none(),
            None => false,
        };
        if !unique && object.as_ref().is_some_and(|it| it.absent) {
            // As a new file it would pass for contents, and it is only a hole.
            for place in places {
                let spot = self.spot_holding(inode, place)?;
                spot.iter().try_for_each(|spot| self.remove_entry(spot))?;
            }
            return Ok(None);
        }
        let mut object = match object.filter(|_| unique) {
            Some(object) => self.with_edits(object)?,
            None => self.new_object(inode.clone(), first.try_clone()?)?,
        };
        if object.absent && object.open {
            self.finish_emptying(&mut object)?;
        }
        let before = (unique, object.open, object.mark.try_clone()?);

        let mut kept = None;
        if unique && self.is_strict(inode)? {
            kept = Some(self.match_strict_names(&mut object, places)?);
        }
        let places = kept.as_deref().unwrap_or(places);
        if object.mark.names.iter().any(|name| !places.contains(&name.place)) {
            object.mark.names.retain(|name| places.contains(&name.place));
            // It may only have been renamed, so this is no removal of its contents.
            object.mark.history.add(self.tick(), self.lineage())?;
        }
        for place in places {
            if !object.mark.is_at(place) {
                let dot = self.tick();
                object.mark.add_name(place.try_clone()?, dot, self.lineage())?;
            }
        }
        let is_rejudged = self.review_ignored(&mut object)?;
        if inode.kind() == Kind::Regular && (object.open || object.mark.version.is_none()) {
            let tracked = self.state.activity.get(&inode.handle()).is_some();
            let was_idle = object.unwritten && !object.differences(self.store)?.contents;
            object.open = tracked || inode.has_writers();
            if !object.open && was_idle {
                // It was only open, and still holds its version.
            } else if !object.open {
                let dot = self.tick();
                object.add_version(dot, self.lineage())?;
            } else if !tracked || object.mark.version.is_none() {
                self.track(inode)?.touch();
            }
        }

        if is_rejudged || (before.0, before.1, &before.2) != (true, object.open, &object.mark) {
            match object.save(self.store) {
                Err(Error::ENOSPC) if !unique && inode.links() == 1 => {
                    self.track(inode)?.touch();
                    return Ok(None);
                }
                saved => saved?,
            }
        }
        self.state.removed.clear(self.store, object.mark.id)?;
        self.log(&object)?;
        Ok(Some(object.mark.id))
    }
}
