// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A locked replica, and the steps that every change to it is made of.
//!
//! While the lock is free, every marked inode has exactly the names in its mark. A change alters
//! the tree first and the mark second. If it stops in between, by an error or a crash, a scan
//! takes the tree as the truth.

use super::activity::Activity;
use super::ignored::{Namer, Verdict};
use super::index::{Location, Slot};
use super::object::Object;
use super::replica::{Replica, State};
use super::store::Store;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};

use crate::base::platform::{
    random, share, Arc, Box, Disk, DiskOps, EventOps, Guard, Handle, Inode, InodeOps, Vec,
};
use crate::base::posix::Kind;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Place};
use crate::model::record::{Properties, Record};
use crate::model::roster::{Access, Roster};
use crate::model::version::Lineage;
use core::sync::atomic::Ordering::SeqCst;

pub(super) enum Found {
    Live(Object),
    Dead(Record),
    Unknown,
}

pub(super) struct Tree<'a> {
    pub(super) replica: &'a Replica,
    pub(super) store: &'a Store,
    pub(super) disk: &'a Disk,
    pub(super) state: Guard<'a, Box<State>>,
    /// The tree has been changed and the change is not recorded yet.
    pub(super) midway: bool,
}

impl Drop for Tree<'_> {
    fn drop(&mut self) {
        let state = &mut **self.state;
        state.needs_scan |= self.midway;
        if state.publisher_idle
            && (state.news
                || state.needs_scan
                || !state.activity.is_empty()
                || !state.notices.is_empty()
                || !state.departures.is_empty())
        {
            state.publisher_idle = false;
            self.replica.work.signal();
        }
    }
}

impl<'a> Tree<'a> {
    pub(super) fn new(replica: &'a Replica) -> Tree<'a> {
        let store = &*replica.store;
        Tree { replica, store, disk: &store.disk, state: replica.state.lock(), midway: false }
    }

    pub(super) fn lineage(&self) -> &Lineage {
        &self.state.roster.lineage
    }

    pub(super) fn tick(&mut self) -> Dot {
        self.state.clock += 1;
        Dot { counter: self.state.clock, writer: self.state.writer }
    }

    pub(super) fn observe(&mut self, mark: &Mark) {
        self.state.clock = self.state.clock.max(mark.clock());
    }

    fn next_position(&mut self, mark: &Mark) -> u64 {
        let own = Some(self.replica.identity.replica);
        let latest = mark.latest();
        if self.lineage().writer(latest.writer).map(|writer| writer.replica) == own {
            self.state.own_event = self.state.own_event.max(latest);
        }
        self.state.head = self.tick().counter;
        self.state.news = true;
        self.state.head
    }

    pub(super) fn slot(&mut self, id: FileId) -> Result<Option<Slot>> {
        self.state.catalog.slot(self.store, id)
    }

    /// Whatever mark is on the inode, unchecked against the index.
    pub(super) fn load(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let object = Object::load(self.store, inode)?;
        if let Some(object) = &object {
            self.observe(&object.mark);
        }
        Ok(object)
    }

    /// `None` for a new file. One that was copied with its mark beneath the mount is new too.
    pub(super) fn marked(&mut self, inode: &Inode) -> Result<Option<Object>> {
        self.marked_as_saved(inode)?.map(|object| self.with_edits(object)).transpose()
    }

    /// The same, without a look for edits.
    pub(super) fn marked_as_saved(&mut self, inode: &Inode) -> Result<Option<Object>> {
        let Some(object) = self.load(inode)? else { return Ok(None) };
        let here = Location::Inode(inode.handle());
        let own = self.state.needs_scan
            || self.slot(object.mark.id)?.is_some_and(|slot| slot.location == here);
        Ok(own.then_some(object))
    }

    /// Takes contents that were edited beneath the mount for a local write, which nothing may
    /// overwrite, and which no peer may get as the old version.
    #[inline(never)]
    pub(super) fn with_edits(&mut self, mut object: Object) -> Result<Object> {
        let inode = &object.inode;
        let activity = self.state.activity.get(&inode.handle());
        let unexplained =
            !object.open || activity.is_some_and(|it| it.is_exposed() && !it.is_dirty());
        if inode.kind() == Kind::Regular
            && inode.links() > 0
            && unexplained
            && object.differences(self.store)?.contents
        {
            if !self.is_dirty(inode) {
                self.track(inode)?.touch();
            }
            object.open = true;
        }
        Ok(object)
    }

    pub(super) fn find(&mut self, id: FileId) -> Result<Found> {
        match self.slot(id)?.map(|slot| slot.location) {
            None => Ok(Found::Unknown),
            Some(Location::Tombstone(offset)) => {
                let grave = self.state.catalog.tombstone(offset);
                self.state.needs_scan |= matches!(grave, Err(Error::EBADMSG));
                Ok(Found::Dead(grave?.0))
            }
            Some(Location::Inode(handle)) => {
                Ok(self.live_at(handle, id)?.map_or(Found::Unknown, Found::Live))
            }
        }
    }

    pub(super) fn live(&mut self, id: FileId) -> Result<Option<Object>> {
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

    pub(super) fn directory(&mut self, id: FileId) -> Result<Option<Inode>> {
        match &self.state.last_directory {
            Some((last, inode)) if *last == id && inode.links() > 0 => {
                return Ok(Some(inode.clone()))
            }
            _ => {}
        }
        let inode = self
            .live(id)?
            .map(|object| object.inode)
            .filter(|inode| inode.kind() == Kind::Directory);
        self.state.last_directory = inode.clone().map(|inode| (id, inode));
        Ok(inode)
    }

    #[inline(never)]
    pub(super) fn record(&mut self, object: &Object) -> Result<Record> {
        Ok(Record { mark: object.mark.try_clone()?, properties: self.properties(&object.inode)? })
    }

    /// The same with this host's own users and groups, for which nobody need be asked.
    #[inline(never)]
    pub(super) fn stored_record(&self, object: &Object) -> Result<Record> {
        let properties = super::properties::read(self.disk, &object.inode)?;
        Ok(Record { mark: object.mark.try_clone()?, properties })
    }

    /// Saves the mark and logs the change.
    pub(super) fn commit(&mut self, object: &mut Object) -> Result {
        object.save(self.store)?;
        self.log(object)
    }

    pub(super) fn log(&mut self, object: &Object) -> Result {
        self.midway = true;
        self.note_ignored(object);
        if object.mark.kind == Kind::Directory {
            self.index_graft(object)?;
        }
        let position = self.next_position(&object.mark);
        self.state.catalog.note_inode(object.mark.id, object.inode.handle(), position)?;
        self.state.conflicts.update(&object.mark)?;
        self.state.catalog.relieve(self.store);
        self.midway = false;
        Ok(())
    }

    pub(super) fn has_company(&self) -> bool {
        self.state.roster.active().any(|member| member.replica != self.replica.identity.replica)
    }

    pub(super) fn is_skeletal(&self) -> bool {
        self.replica.is_selective()
            && self.state.roster.member(self.replica.identity.replica).is_some_and(|it| it.skeletal)
    }

    /// Makes every peer's log be read again from its start.
    pub(super) fn start_afresh(&mut self) {
        self.state.followed.clear();
        self.replica.fresh_starts.fetch_add(1, SeqCst);
        self.replica.wait_queue.signal();
    }

    /// That of a file that a user has removed. A directory's has its guard, or else one for root alone.
    #[inline(never)]
    pub(super) fn tombstone(&mut self, inode: &Inode, mark: Mark) -> Record {
        let closed = || Properties { permissions: 0o700, ..Properties::default() };
        let properties = match mark.kind {
            Kind::Directory => self.properties(inode).unwrap_or_else(|_| closed()),
            _ => Properties::default(),
        };
        Record { mark, properties }.into_tombstone()
    }

    pub(super) fn bury(&mut self, tombstone: &Record) -> Result {
        self.bury_unless(false, tombstone)
    }

    /// Records that a file is gone. There is nobody to tell of an `ignored` one, nor for a
    /// volume's only replica.
    pub(super) fn bury_unless(&mut self, ignored: bool, tombstone: &Record) -> Result {
        self.midway = true;
        self.state.conflicts.remove(tombstone.mark.id);
        self.replica.faults.clear(tombstone.mark.id, super::Action::Read);
        if self.has_company() && !ignored {
            let position = self.next_position(&tombstone.mark);
            self.state.catalog.note_tombstone(tombstone, position)?;
            self.replica.unflushed_tombstones.store(true, SeqCst);
        } else {
            match ignored {
                true => self.forget(tombstone.mark.id)?,
                false => self.forget_removal(&tombstone.mark)?,
            }
            self.state.news = true;
        }
        self.state.catalog.relieve(self.store);
        self.midway = false;
        Ok(())
    }

    /// Lets go of an inode that has lost its last name.
    pub(super) fn retire(&mut self, object: &mut Object) {
        self.let_go(&object.inode);
        object.release(self.store);
    }

    pub(super) fn let_go(&mut self, inode: &Inode) {
        self.state.activity.remove(&inode.handle());
        self.state.departures.remove(&inode.handle());
        self.notice_unlinked(inode);
    }

    pub(super) fn track(&mut self, inode: &Inode) -> Result<Arc<Activity>> {
        if let Some(activity) = self.state.activity.get(&inode.handle()) {
            return Ok(activity.clone());
        }
        let activity = share(Activity::new(inode.clone(), self.replica.thawed.clone()))?;
        self.state.activity.insert(inode.handle(), activity.clone())?;
        Ok(activity)
    }

    /// Leaves a change that has been made for the publisher, or failing that for a scan.
    pub(super) fn touch(&mut self, inode: &Inode) {
        match self.track(inode) {
            Ok(activity) => activity.touch(),
            Err(_) => self.state.needs_scan = true,
        }
    }

    /// Whether a regular file's contents may differ from the version in its mark.
    pub(super) fn is_dirty(&self, inode: &Inode) -> bool {
        let written = || self.state.activity.get(&inode.handle()).is_some_and(|it| it.is_dirty());
        inode.kind() == Kind::Regular && (written() || self.store.patching.covers(inode))
    }

    /// Whether replacing or removing it could lose a local write.
    pub(super) fn is_busy(&self, inode: &Inode) -> bool {
        self.is_dirty(inode) || (inode.kind() == Kind::Regular && inode.has_writers())
    }

    /// A mark for a new file, not saved yet.
    pub(super) fn new_object(&mut self, inode: Inode, place: Place) -> Result<Object> {
        let dot = self.tick();
        let mut mark = Mark::new(FileId(dot), inode.kind())?;
        mark.add_name(place, dot, self.lineage())?;
        mark.modified = dot;
        let mut object = Object::new(inode, mark);
        let Verdict { ignored, privacy } = self.verdict(&object, Namer::User)?;
        (object.ignored, object.privacy) = (ignored, privacy);
        Ok(object)
    }

    /// Gives the inode an id, if it has none. Its contents are left for the publisher.
    pub(super) fn adopt(&mut self, inode: &Inode) -> Result<Object> {
        if let Some(object) = self.marked(inode)? {
            return Ok(object);
        }
        let place = self.place_of(inode)?;
        let mut object = self.new_object(inode.clone(), place)?;
        if inode.kind() == Kind::Regular {
            object.open = true;
            let activity = self.track(inode)?;
            activity.touch();
            activity.born.store(0, SeqCst);
        }
        self.commit(&mut object)?;
        Ok(object)
    }

    /// Where an unmarked inode is. It adopts the directories above it.
    pub(super) fn place_of(&mut self, inode: &Inode) -> Result<Place> {
        // Only a link made beneath the mount gives an unmarked file a second name.
        let is_linked = inode.kind() != Kind::Directory && inode.links() > 1;
        self.state.needs_scan |= is_linked;
        // The scan leaves another volume's mark where it is.
        if is_linked && self.load(inode)?.is_some_and(|it| self.is_foreign(&it.mark)) {
            return Err(Error::EAGAIN);
        }
        let (dir, name) = self.disk.place(inode)?.ok_or(Error::ENOENT)?;
        Ok(Place { parent: self.directory_id(&dir)?, name })
    }

    /// Adopts the directory and those above it, from the top down.
    pub(super) fn directory_id(&mut self, dir: &Inode) -> Result<FileId> {
        match &self.state.last_directory {
            Some((id, last)) if last.handle() == dir.handle() => return Ok(*id),
            _ => {}
        }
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
        self.state.last_directory = Some((id, dir.clone()));
        Ok(id)
    }

    /// The number of the first log entry that a replica with this cursor has not read.
    pub(super) fn first_entry_after(&self, cursor: Dot) -> Result<u64> {
        match self.lineage().covers(self.state.head(), cursor) {
            true => self.state.catalog.after(cursor.counter),
            false => Ok(0),
        }
    }

    pub(super) fn change_roster(
        &mut self,
        change: impl FnOnce(&mut Roster) -> Result<bool>,
    ) -> Result {
        let state = &mut **self.state;
        let patterns = state.roster.ignored.digest();
        let outcome = change(&mut state.roster);
        if !matches!(outcome, Ok(false) | Err(Error::EOVERFLOW)) {
            (state.roster_saved, state.news) = (false, true);
            state.needs_scan |= patterns != state.roster.ignored.digest();
            state.roster_watcher.iter().for_each(|watcher| watcher.signal());
            self.replica.selective.store(state.roster.is_selective(), SeqCst);
            let access = state.roster.access(&self.replica.host.key);
            let was_read_only = self.replica.read_only.swap(access == Access::ReadOnly, SeqCst);
            // The old digest would tell peers that there is nothing to send. Saving mends it.
            state.roster_digest = state.roster.digest().unwrap_or_else(|_| random());
            // Work that was half adopted is put right as its receipts are read again.
            let second_class = access == Access::SecondClass;
            let was_second_class = self.replica.second_class.swap(second_class, SeqCst);
            if access == Access::ReadWrite && (was_read_only || was_second_class) {
                // It has kept files ignored that it could not have sent.
                self.state.needs_scan |=
                    was_read_only && self.state.roster.ignored.were_ever_used();
                self.start_afresh();
            }
        }
        outcome.map(drop)
    }

    pub(super) fn save_roster(&mut self) -> Result {
        if !self.state.roster_saved {
            self.state.roster_digest = self.state.roster.digest()?;
            let State { roster, bindings, .. } = &**self.state;
            self.store.save_volume(self.replica.identity.replica, roster, bindings)?;
            (self.state.roster_saved, self.state.bindings.unsaved) = (true, false);
            self.state.durable = 0;
        }
        Ok(())
    }

    /// As [`Tree::announce`], but a burst of removals is left to end first: each pull would hold
    /// the remover up, and have the journal committed.
    pub(super) fn announce_when_due(&mut self) {
        // A publisher that is failing ticks too seldom to time a burst.
        let state = &self.state;
        if state.urgent_news || state.fault.is_some() || !state.removing.holds_back() {
            self.announce();
        }
    }

    /// Wakes those who tell peers, if there is something to tell.
    pub(super) fn announce(&mut self) {
        self.state.urgent_news = false;
        if core::mem::take(&mut self.state.news) {
            let local = core::mem::take(&mut self.state.local_news);
            self.replica.local_announcements.fetch_add(local.into(), SeqCst);
            self.replica.announcements.fetch_add(1, SeqCst);
            self.replica.wait_queue.signal();
            self.state.publisher_idle = false;
            self.replica.work.signal();
        }
    }
}
