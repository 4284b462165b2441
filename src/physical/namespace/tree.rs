// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A locked replica, and the steps that every change to it is made of.
//!
//! While the lock is free, every marked inode has exactly the names in its mark. A change records
//! its intent in the journal, then alters the tree, and then the mark. If it stops in between, by
//! an error or a crash, recovery takes the tree as the truth.

use super::ignored::{self, NameSource, Verdict};
use super::replica::Replica;
use super::{entries, grafts, notices, owners, pending_deletions};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{
    boxed, share, Box, Disk, DiskOps, EventOps, Guard, Handle, Inode, InodeOps, RwGuard, Vec,
};
use crate::base::posix::{is_file_name, Kind};
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Place};
use crate::model::record::{Properties, Record};
use crate::model::roster::{Access, Roster};
use crate::model::version::Lineage;
use crate::physical::catalog::index::{Location, Slot};
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::disk::store::Store;
use crate::physical::membership::roster::RosterSnapshot;
use crate::physical::status::health::Damage;
use core::sync::atomic::Ordering::SeqCst;

pub(crate) enum Found {
    Live(Object),
    Dead(Record),
    Unknown,
}

pub(crate) struct Tree<'a> {
    pub(crate) replica: &'a Replica,
    pub(crate) store: &'a Store,
    pub(crate) disk: &'a Disk,
    pub(crate) roster: RosterSnapshot,
    /// The lock of its one directory, unless it has the whole tree, and the tree's lock.
    locks: (Option<Guard<'a, ()>>, RwGuard<'a>),
    /// The tree has been changed and the change is not recorded yet.
    pub(crate) midway: bool,
    /// The mounts are not to be told of what it changes.
    pub(crate) is_quiet: bool,
}

impl Drop for Tree<'_> {
    fn drop(&mut self) {
        self.give_up_if_midway();
        let Replica { schedule, news, tracker, mounts, held_renames, .. } = self.replica;
        let has_work = || {
            !tracker.is_empty()
                || mounts.has_notices()
                || !held_renames.is_empty()
                || news.is_waiting()
        };
        if schedule.is_idle() && has_work() {
            schedule.wake();
        }
    }
}

impl<'a> Tree<'a> {
    /// With `dir`, others go on in other directories meanwhile. The caller may then change only the
    /// entries of that one, and files that are no directories and have no other name.
    pub(crate) fn lock(replica: &'a Replica, dir: Option<&Inode>) -> Result<Tree<'a>> {
        let (store, locks) = (&*replica.store, replica.namespace.lock(dir));
        replica.health.check_open()?;
        let roster = replica.membership.roster();
        Ok(Tree {
            replica,
            store,
            disk: &store.disk,
            roster,
            locks,
            midway: false,
            is_quiet: false,
        })
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.locks.0.is_none()
    }

    /// Leaves a change that has been cut short to recovery.
    pub(crate) fn give_up_if_midway(&mut self) {
        if core::mem::take(&mut self.midway) {
            self.replica.report_damage(Damage::Unfinished);
        }
    }

    /// Says that the tree is not as a mark or the index has it, and returns the error to give.
    #[inline(never)]
    pub(crate) fn mismatch(&self) -> Error {
        self.replica.report_damage(Damage::Unscanned);
        Error::EAGAIN
    }

    pub(crate) fn lineage(&self) -> &Lineage {
        &self.roster.lineage
    }

    pub(crate) fn tick(&self) -> Dot {
        self.replica.clock().tick()
    }

    pub(crate) fn observe(&self, mark: &Mark) {
        self.replica.clock().observe(mark.clock());
    }

    /// The mark's latest event if that is this replica's, or zero.
    #[inline(never)]
    fn own_event(&self, mark: &Mark) -> Dot {
        let is_own = |dot: &Dot| {
            self.lineage()
                .writer(dot.writer)
                .is_some_and(|it| it.replica == self.replica.identity.replica)
        };
        Some(mark.latest()).filter(is_own).unwrap_or_default()
    }

    pub(crate) fn slot(&self, id: FileId) -> Result<Option<Slot>> {
        self.replica.catalog.slot(id)
    }

    /// Whatever mark is on the inode, unchecked against the index.
    pub(crate) fn load(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let object = Object::load(self.store, inode)?;
        if let Some(object) = &object {
            self.observe(&object.mark);
        }
        Ok(object)
    }

    /// The inode with its mark. `None` if it is new, or was copied with its mark beneath the mount.
    pub(crate) fn marked(&mut self, inode: &Inode) -> Result<Option<Object>> {
        self.marked_as_saved(inode)?.map(|object| self.with_edits(object)).transpose()
    }

    /// As [`Self::marked`], without checking for edits made beneath the mount.
    pub(crate) fn marked_as_saved(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let Some(object) = self.load(inode)? else { return Ok(None) };
        let own = self.is_indexed(&object)?
            || (self.replica.health.is_damaged() && !self.has_original(&object)?);
        Ok(own.then_some(object))
    }

    /// Whether the index has this inode for the id in its mark.
    pub(crate) fn is_indexed(&self, object: &Object) -> Result<bool> {
        let here = Location::Inode(object.inode.handle());
        Ok(self.slot(object.mark.id)?.is_some_and(|slot| slot.location == here))
    }

    /// Whether the index has this id for another inode, which is where its mark says.
    #[inline(never)]
    pub(crate) fn has_original(&mut self, copy: &Object) -> Result<bool> {
        let other = self.live(copy.mark.id)?.filter(|it| it.inode.handle() != copy.inode.handle());
        let Some(other) = other else { return Ok(false) };
        for name in other.mark.names.iter() {
            if entries::entry_holding(self, &other.inode, &name.place)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a crash has kept an overwrite of the file and lost every other sign of it.
    #[inline(never)]
    pub(crate) fn was_overwritten(&self, object: &Object) -> Result<bool> {
        let is_suspect = self.replica.tracker.get(&object.inode).is_none()
            && (object.unwritten || self.store.journal.was_covered(&object.mark));
        // One that cannot be read cannot be sent either.
        Ok(is_suspect && object.fails_checksum(self.store).unless(Error::EIO)? == Some(true))
    }

    /// Records the intent for a file's name. One that was made beneath the mount has none yet.
    #[inline(never)]
    pub(crate) fn intend_entry_of(&self, inode: &Inode) -> Result {
        let entry = self.disk.place(inode)?;
        entry.iter().try_for_each(|(dir, name)| self.store.journal.intend_entry(dir, name))
    }

    /// Takes contents that were edited beneath the mount for a local write, which nothing may
    /// overwrite, and which no peer may get as the old version.
    #[inline(never)]
    pub(crate) fn with_edits(&mut self, mut object: Object) -> Result<Object> {
        let inode = &object.inode;
        let activity = self.replica.tracker.get(inode);
        let unexplained =
            !object.open || activity.is_some_and(|it| it.is_exposed() && !it.is_dirty());
        if inode.kind() == Kind::Regular
            && inode.links() > 0
            && unexplained
            && object.differences(self.store)?.contents
        {
            if !self.is_dirty(inode) {
                self.replica.tracker.track(inode)?.touch();
            }
            object.open = true;
        }
        Ok(object)
    }

    pub(crate) fn find(&mut self, id: FileId) -> Result<Found> {
        match self.slot(id)?.map(|slot| slot.location) {
            None => Ok(Found::Unknown),
            Some(Location::Tombstone(offset)) => {
                let tombstone = self.replica.catalog.tombstone(offset);
                if matches!(tombstone, Err(Error::EBADMSG)) {
                    self.replica.report_damage(Damage::Corrupt);
                }
                tombstone.map(Found::Dead)
            }
            Some(Location::Inode(handle)) => {
                Ok(self.live_at(handle, id)?.map_or(Found::Unknown, Found::Live))
            }
        }
    }

    pub(crate) fn live(&mut self, id: FileId) -> Result<Option<Object>> {
        match self.slot(id)?.map(|slot| slot.location) {
            Some(Location::Inode(handle)) => self.live_at(handle, id),
            _ => Ok(None),
        }
    }

    #[inline(always)]
    fn live_at(&mut self, handle: Handle, id: FileId) -> Result<Option<Object>> {
        let inode = self.disk.find(handle).unless(Error::ESTALE)?;
        let Some(inode) = inode.filter(|inode| inode.links() > 0) else { return Ok(None) };
        let object = self.load(&inode)?.filter(|object| object.mark.id == id);
        object.map(|object| self.with_edits(object)).transpose()
    }

    /// The file's inode, if it has been removed beneath the mount and that is yet to be followed.
    #[inline(never)]
    pub(crate) fn removed_beneath(&self, id: FileId) -> Result<Option<Inode>> {
        let Some(Slot { location: Location::Inode(handle), .. }) = self.slot(id)? else {
            return Ok(None);
        };
        // One that is still in use is in memory, and so can be read.
        let inode = match self.disk.find_even_if_removed(handle) {
            Err(error) if error.is_unreadable() => None,
            found => found.unless(Error::ESTALE)?,
        };
        // A read-only replica follows none.
        Ok(inode.filter(|it| it.links() == 0 && !self.replica.is_read_only()))
    }

    pub(crate) fn directory(&mut self, id: FileId) -> Result<Option<Inode>> {
        match self.replica.namespace.last_directory() {
            Some((last, inode)) if last == id && inode.links() > 0 => return Ok(Some(inode)),
            _ => {}
        }
        let inode = self
            .live(id)?
            .map(|object| object.inode.clone())
            .filter(|inode| inode.kind() == Kind::Directory);
        self.replica.namespace.set_last_directory(inode.clone().map(|inode| (id, inode)));
        Ok(inode)
    }

    #[inline(never)]
    pub(crate) fn record(&mut self, object: &Object) -> Result<Record> {
        Record::new(object.mark.try_clone()?, owners::shared_properties(self, &object.inode)?)
    }

    /// The object's record with this host's own user and group ids, which needs no account lookup.
    #[inline(never)]
    pub(crate) fn stored_record(&self, object: &Object) -> Result<Record> {
        let properties = properties::read(self.disk, &object.inode)?;
        Record::new(object.mark.try_clone()?, properties)
    }

    pub(crate) fn occupant(&self, dir: &Inode, name: &[u8]) -> Result<Option<Inode>> {
        // The name may be from a damaged mark.
        is_file_name(name)
            .then(|| self.disk.lookup(dir, name).unless(Error::ENOENT))
            .unwrap_or(Ok(None))
    }

    #[inline]
    pub(crate) fn has_patterns(&self) -> bool {
        self.roster.ignored.active().next().is_some()
    }

    /// Saves the mark and logs the change.
    pub(crate) fn commit(&mut self, object: &mut Object) -> Result {
        match self.midway {
            true => object.save_after_change(self.store)?,
            false => object.save(self.store)?,
        }
        self.log(object)
    }

    pub(crate) fn log(&mut self, object: &Object) -> Result {
        self.midway = true;
        ignored::note_ignored(self, object);
        if object.mark.kind == Kind::Directory {
            grafts::index_graft(self, object)?;
        }
        let (Replica { catalog, conflicts, news, .. }, mark) = (self.replica, &object.mark);
        self.store.journal.intend_file(mark.id)?;
        news.note();
        catalog.note_inode(mark.id, object.inode.handle(), self.own_event(mark))?;
        conflicts.update(mark)?;
        self.midway = false;
        Ok(())
    }

    pub(crate) fn has_other_replicas(&self) -> bool {
        self.roster.active().any(|member| member.replica != self.replica.identity.replica)
    }

    pub(crate) fn is_skeletal(&self) -> bool {
        self.replica.is_selective()
            && self.roster.member(self.replica.identity.replica).is_some_and(|it| it.skeletal)
    }

    /// The tombstone of a file that a user has removed. A directory's keeps its mode, owner and
    /// ACL, or admits only root if those cannot be read.
    #[inline(never)]
    pub(crate) fn tombstone(&mut self, inode: &Inode, mark: Mark) -> Result<Record> {
        let closed = || Properties { permissions: 0o700, ..Properties::default() };
        let properties = match mark.kind {
            Kind::Directory => owners::shared_properties(self, inode).unwrap_or_else(|_| closed()),
            _ => Properties::default(),
        };
        Record::new(mark, properties).map(Record::into_tombstone)
    }

    pub(crate) fn record_removal(&mut self, tombstone: &Record) -> Result {
        self.record_removal_unless(false, tombstone)
    }

    /// Records that a file is gone. An `ignored` file needs no tombstone, since no peer is to hear
    /// of it, and nor does a volume's only replica.
    pub(crate) fn record_removal_unless(&mut self, ignored: bool, tombstone: &Record) -> Result {
        self.midway = true;
        self.replica.conflicts.remove(tombstone.mark.id);
        self.replica.faults.clear(tombstone.mark.id, crate::physical::Action::Read);
        self.replica.news.note();
        // A forgotten replica may return with the file, and reclaiming records the removal.
        let may_return = self.replica.is_first_class() && self.roster.members().len() > 1;
        match !ignored && (may_return || self.has_other_replicas()) {
            true => {
                self.replica.catalog.note_tombstone(tombstone, self.own_event(&tombstone.mark))?
            }
            false => pending_deletions::forget(self, tombstone.mark.id)?,
        }
        self.midway = false;
        Ok(())
    }

    /// Lets go of an inode that has lost its last name.
    pub(crate) fn retire(&mut self, object: &mut Object) {
        self.let_go(&object.inode);
        object.release(self.store);
    }

    pub(crate) fn let_go(&mut self, inode: &Inode) {
        self.replica.tracker.forget(inode);
        self.replica.faults.clear(inode.handle(), crate::physical::Action::Read);
        self.replica.held_renames.remove(&inode.handle());
        notices::notice_unlinked(self, inode);
    }

    /// Queues a finished change for the publisher, or failing that for recovery.
    pub(crate) fn touch(&mut self, inode: &Inode) {
        match self.replica.tracker.track(inode) {
            Ok(activity) => activity.touch(),
            Err(_) => self.replica.report_damage(Damage::Unfinished),
        }
    }

    /// Whether a regular file's contents may differ from the version in its mark.
    pub(crate) fn is_dirty(&self, inode: &Inode) -> bool {
        let written = || self.replica.tracker.get(inode).is_some_and(|it| it.is_dirty());
        inode.kind() == Kind::Regular && (written() || self.store.patching.covers(inode))
    }

    /// Whether replacing or removing it could lose a local write.
    pub(crate) fn is_busy(&self, inode: &Inode) -> bool {
        self.is_dirty(inode) || (inode.kind() == Kind::Regular && inode.has_writers())
    }

    /// A mark for a new file, not saved yet.
    pub(crate) fn new_object(&mut self, inode: Inode, place: Place) -> Result<Object> {
        self.intend_entry_of(&inode)?;
        let dot = self.tick();
        let mut mark = Mark::new(FileId(dot), inode.kind())?;
        mark.add_name(place, dot, self.lineage())?;
        mark.modified = dot;
        let mut object = Object::new(inode, mark)?;
        let Verdict { ignored, privacy } = ignored::judge(self, &object, NameSource::User)?;
        (object.ignored, object.privacy) = (ignored, privacy);
        Ok(object)
    }

    /// The root or the orphanage, with a blank mark if it has none.
    pub(crate) fn fixed_object(&mut self, id: FileId) -> Result<Object> {
        let inode = if id == FileId::ROOT { &self.store.root } else { &self.store.orphanage };
        let object = self.load(inode)?.filter(|object| object.mark.id == id);
        object.map_or_else(|| Object::new(inode.clone(), Mark::new(id, Kind::Directory)?), Ok)
    }

    /// Gives the inode an id, if it has none. Its contents are left for the publisher.
    pub(crate) fn adopt(&mut self, inode: &Inode) -> Result<Object> {
        if let Some(object) = self.marked(inode)? {
            return Ok(object);
        }
        let place = self.place_of(inode)?;
        let mut object = self.new_object(inode.clone(), place)?;
        if inode.kind() == Kind::Regular {
            object.open = true;
            let activity = self.replica.tracker.track(inode)?;
            activity.touch();
            activity.born.store(0, SeqCst);
        }
        self.commit(&mut object)?;
        Ok(object)
    }

    /// Where an unmarked inode is. It adopts the directories above it.
    pub(crate) fn place_of(&mut self, inode: &Inode) -> Result<Place> {
        // Only a link made beneath the mount gives an unmarked file a second name.
        let is_linked = inode.kind() != Kind::Directory && inode.links() > 1;
        if is_linked {
            self.replica.report_damage(Damage::Unscanned);
        }
        // The scan leaves another volume's mark where it is.
        if is_linked && self.load(inode)?.is_some_and(|it| self.is_foreign(&it.mark)) {
            return Err(Error::EAGAIN);
        }
        let (dir, name) = self.disk.place(inode)?.ok_or(Error::ENOENT)?;
        Ok(Place { parent: self.directory_id(&dir)?, name })
    }

    /// Whether the mark was made in another volume.
    pub(crate) fn is_foreign(&self, mark: &Mark) -> bool {
        let mut writers = mark.events().chain([mark.id.0]).filter(|it| it.counter != 0);
        mark.receipts.is_empty() && writers.all(|it| self.lineage().writer(it.writer).is_none())
    }

    /// Adopts the directory and those above it, from the top down.
    pub(crate) fn directory_id(&mut self, dir: &Inode) -> Result<FileId> {
        match self.replica.namespace.last_directory() {
            Some((id, last)) if last.handle() == dir.handle() => Ok(id),
            _ => self.mark_directories(dir),
        }
    }

    #[inline(never)]
    fn mark_directories(&mut self, dir: &Inode) -> Result<FileId> {
        let _marking = self.replica.namespace.lock_marking();
        let mut unmarked = Vec::new();
        let mut at = dir.clone();
        let mut id = loop {
            if at.handle() == self.store.root.handle() {
                break FileId::ROOT;
            } else if at.handle() == self.store.orphanage.handle() {
                break FileId::ORPHANAGE;
            } else if let Some(object) = self.marked(&at)? {
                break object.mark.id;
            }
            let (parent, name) = self.disk.place(&at)?.ok_or(Error::ENOENT)?;
            unmarked.push((core::mem::replace(&mut at, parent), name))?;
        };
        while let Some((inode, name)) = unmarked.pop() {
            let mut object = self.new_object(inode, Place { parent: id, name })?;
            self.commit(&mut object)?;
            id = object.mark.id;
        }
        self.replica.namespace.set_last_directory(Some((id, dir.clone())));
        Ok(id)
    }

    /// Changes the roster; `change` returns whether it did. The caller has the whole tree locked.
    #[inline(never)]
    pub(crate) fn change_roster(
        &mut self,
        change: impl FnOnce(&mut Roster) -> Result<bool>,
    ) -> Result {
        let mut roster = self.copy_roster()?;
        match change(&mut roster)? {
            true => self.replace_roster(share(roster)?),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn copy_roster(&self) -> Result<Box<Roster>> {
        boxed(Roster::try_clone(&self.roster)?)
    }

    #[inline(never)]
    fn replace_roster(&mut self, roster: RosterSnapshot) -> Result {
        let replica = self.replica;
        let is_upgraded =
            !replica.is_first_class() && roster.access(&replica.host.key) == Access::ReadWrite;
        // A read-only replica has kept files ignored that it could not have sent.
        if roster.ignored.digest() != self.roster.ignored.digest()
            || (is_upgraded && replica.is_read_only() && roster.ignored.were_ever_used())
        {
            self.store.journal.require_scan()?;
            replica.report_damage(Damage::Unscanned);
        }
        replica.membership.replace(roster.clone())?;
        self.roster = roster;
        replica.news.note();
        self.store.journal.set_dirty();
        if is_upgraded {
            // Work that was half adopted is put right as its receipts are read again.
            replica.start_afresh();
        }
        Ok(())
    }

    pub(crate) fn save_roster(&mut self) -> Result {
        self.replica.membership.save(self.store, &self.replica.bindings)
    }

    /// As [`Tree::announce`], but a burst of removals is left to end first: each pull would hold
    /// the remover up, and have the journal committed.
    pub(crate) fn announce_when_due(&mut self) {
        // A publisher that is failing ticks too seldom to time a burst.
        let Replica { news, health, schedule, .. } = self.replica;
        if news.is_urgent() || health.fault().is_some() || !schedule.removing().holds_back() {
            self.announce();
        }
    }

    /// Wakes those who tell peers, if there is something to tell.
    pub(crate) fn announce(&mut self) {
        if self.replica.news.announce() {
            self.replica.wait_queue.signal();
            self.replica.schedule.wake();
        }
    }
}
