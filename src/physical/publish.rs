// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns local changes into versions, in the background, and keeps house.

use super::activity::{Activity, Changed};
use super::burst;
use super::drafts::Drafts;
use super::replica::{Replica, State};
use super::tree::Tree;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, Arc, DiskOps, EventOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::{NewVersion, MAX_ANNOUNCED};
use crate::model::ids::Dot;
use crate::model::mark::Place;
use core::sync::atomic::Ordering::SeqCst;

/// Files published under one hold of the lock.
const CHUNK: usize = 16;
/// New files wait out a burst, while no more than so many are in hand. Some will not last, and the
/// rest cost less afterwards.
const BURST_FILES: usize = 1 << 15;
/// The publisher hurries at most once in so many ticks, and only with so few files in hand.
const HASTE_TICKS: u64 = 5;
const HASTE_FILES: usize = 64;

/// Which files to publish, of those that are not being written at this moment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Choice {
    All,
    /// Those that have not been written since the last look.
    Rested,
    /// Of those, the ones that are not open for writing.
    Closed,
}

impl State {
    fn tick(&mut self) {
        self.ticks += 1;
        self.making.tick();
        self.removing.tick();
    }

    pub(super) fn defers(&self, activity: &Activity) -> bool {
        let born = activity.born.load(SeqCst);
        self.making.is_on()
            && born != 0
            && self.ticks < born + burst::MAX_WAIT
            && self.activity.len() <= BURST_FILES
    }
}

impl Replica {
    /// One round of the publisher's work. Returns whether it should look again soon.
    pub fn keep_house(&self) -> Result<bool> {
        self.lock()?.state.tick();
        let outcome = self.take_snapshots().and(self.publish(Choice::Rested));
        let outcome = outcome.and(self.resume_patch());
        let outcome = outcome.and(self.lock_sound().and_then(|mut tree| tree.tidy_orphanage()));
        let outcome =
            outcome.and(self.lock_sound().and_then(|mut it| it.end_departures(it.state.ticks)));
        let outcome = outcome.and(self.reclaim());
        self.deliver_notices();
        let mut tree = self.lock()?;
        // The next round tries again, and nothing else depends on it.
        let _ = tree.trim_history();
        let outcome = outcome.and(tree.write_catalog());
        if let Some(error) = outcome.err().filter(|&error| tree.state.fault != Some(error)) {
            log(format_args!(
                "{}: changes cannot be published for now ({error})",
                self.identity.name
            ));
        }
        tree.state.fault = outcome.err();
        tree.announce_when_due();
        let behind = tree.state.activity.values().any(|activity| activity.is_owed());
        if core::mem::replace(&mut tree.state.was_behind, behind) != behind {
            self.wait_queue.signal();
        }
        tree.state.publisher_idle = outcome.is_ok()
            && tree.state.activity.is_empty()
            && tree.state.notices.is_empty()
            && tree.state.departures.is_empty()
            && !tree.state.removing.is_on();
        if tree.state.publisher_idle {
            tree.state.next_haste = 0;
        }
        outcome.map(|()| !tree.state.publisher_idle)
    }

    /// A look between rounds, so that a file that has just been saved need not wait for two.
    pub fn hurry(&self) -> Result {
        if self.lock()?.state.activity.len() <= HASTE_FILES {
            self.publish(Choice::Closed)?;
            self.lock()?.announce_when_due();
        }
        Ok(())
    }

    /// Publishes every file that is not being written at this moment.
    pub fn publish_all(&self) -> Result {
        let outcome = self.publish(Choice::All);
        self.lock()?.announce();
        outcome
    }

    fn publish(&self, choice: Choice) -> Result {
        let (patient, disk) = (choice != Choice::All, &self.store.disk);
        let (snapshots, mut outcome) = (self.publication.lock(), Ok(()));
        self.follow_beneath(disk.take_changes_beneath())?;
        let mut ready = Vec::new();
        let (mut finished, mut restless) = (Vec::new(), Vec::new());
        {
            let mut tree = self.lock()?;
            tree.rescan_if_needed()?;
            for activity in
                tree.state.activity.values().filter(|it| !(patient && tree.state.defers(it)))
            {
                if activity.inode.has_writers() {
                    if choice == Choice::Closed {
                        continue;
                    } else if activity.is_dirty() {
                        // Without bits, writes are only tracked less exactly.
                        let _ = disk
                            .attributes(&activity.inode)
                            .and_then(|it| activity.written.cover(it.size));
                    }
                }
                match activity.at_rest(patient) {
                    // It was made with no name, and may yet get one.
                    _ if activity.inode.links() == 0 => finished.push(activity.clone())?,
                    Some(_) if patient && snapshots.stand_in_for(activity, &tree) => {}
                    Some(writes) => ready.push((activity.clone(), writes))?,
                    None if !activity.is_dirty() => finished.push(activity.clone())?,
                    None if activity.is_owed() && activity.inode.has_writers() => {
                        restless.push(activity.clone())?
                    }
                    None => {}
                }
            }
            if patient {
                let mut drafts = Drafts::default();
                ready.retain(|(file, _)| drafts.holds_back(&tree, file) == Ok(false));
            }
            restless.iter().try_for_each(|activity| tree.mark_if_ignored(activity))?;
        }

        // Data goes to the device before the marks that name it, and without the lock.
        let is_regular = |activity: &Activity| activity.inode.kind() == Kind::Regular;
        disk.start_writeback(ready.iter().filter(|it| is_regular(&it.0)).map(|it| &it.0.inode));
        ready.retain(|(activity, _)| {
            let written =
                if is_regular(activity) { disk.finish_writeback(&activity.inode) } else { Ok(()) };
            outcome = outcome.and(written);
            written.is_ok()
        });

        for chunk in ready.chunks(CHUNK) {
            let mut tree = self.lock_sound()?;
            for (activity, writes) in chunk {
                outcome = outcome.and(tree.publish(activity, *writes, None).map(drop));
                tree.state.needs_scan |= tree.midway;
            }
        }
        for activity in &finished {
            outcome = outcome.and(self.lock_sound()?.finish(activity));
        }
        self.write_tombstones();
        outcome
    }

    /// Starts tombstones on their way, so that the journal is unlikely to keep a removal without.
    pub(super) fn write_tombstones(&self) {
        if self.unflushed_tombstones.swap(false, SeqCst) {
            let graveyard = self.lock().and_then(|mut tree| tree.state.catalog.flush_tombstones());
            if graveyard.and_then(|inode| self.store.disk.finish_writeback(&inode)).is_err() {
                self.unflushed_tombstones.store(true, SeqCst);
            }
        }
    }
}

impl Tree<'_> {
    fn write_catalog(&mut self) -> Result {
        self.save_roster()?;
        self.state.removed.flush(self.store)?;
        self.state.catalog.flush(self.store)?;
        self.replica.numbers.flush(self.disk)?;
        if self.state.needs_scan {
            return Err(Error::EAGAIN);
        }
        self.state.catalog.compact(self.store)
    }

    pub(super) fn is_tracked(&self, activity: &Arc<Activity>) -> bool {
        self.state
            .activity
            .get(&activity.inode.handle())
            .is_some_and(|it| Arc::ptr_eq(it, activity))
    }

    /// Has the publisher look sooner than its next round, unless it has done so lately.
    pub(super) fn ask_for_haste(&mut self) {
        if self.state.ticks >= self.state.next_haste {
            self.state.next_haste = self.state.ticks + HASTE_TICKS;
            self.replica.haste.signal();
        }
    }

    /// Makes a version of a file that is on the device as it was after `writes` writes; if there
    /// is a `snapshot` of that, with these changes, it may have had more.
    pub(super) fn publish(
        &mut self,
        activity: &Arc<Activity>,
        writes: u64,
        snapshot: Option<Changed<'_>>,
    ) -> Result<Option<Dot>> {
        let inode = &activity.inode;
        // Asked before the count: a writer that has closed by now has been counted.
        let open = snapshot.is_some() || (inode.kind() == Kind::Regular && inode.has_writers());
        // A copy lacks the writes that were not counted.
        let is_exact = snapshot.is_none() || !activity.is_exposed();
        let changes = snapshot.or_else(|| activity.changes_after(writes));
        let Some(changes) = changes.filter(|_| self.is_tracked(activity)) else { return Ok(None) };
        let mut object = match self.marked(inode)?.filter(|_| inode.links() > 0) {
            Some(object) => object,
            None => match self.place_in_the_clear(inode)? {
                Some(place) => self.new_object(inode.clone(), place)?,
                None => {
                    self.state.activity.remove(&inode.handle());
                    return Ok(None);
                }
            },
        };
        self.confine(&mut object)?;
        let (base, dot) = (object.mark.version_dot(), self.tick());
        (object.open, object.unwritten) = (open, false);
        if open && is_exact && activity.is_still(writes) {
            activity.set_unguarded(self.disk.attributes(inode)?.size);
            object.watch_for_writes(self.store, || activity.is_still(writes))?;
        }
        // It stays tracked if saving the mark works and logging it does not.
        activity.set_prepared(open && activity.is_prepared());
        object.mark.modified = dot;
        if inode.kind() == Kind::Regular {
            object.add_version(dot, self.lineage())?;
        }
        self.commit(&mut object)?;
        activity.set_published(writes);
        activity.born.store(0, SeqCst);
        let (new, changed) = (NewVersion { id: object.mark.id, version: dot }, changes.take());
        if base != Dot::ZERO
            && self.disk.attributes(inode).is_ok_and(|it| self.replica.is_large(it.size))
        {
            self.state.deltas.remember(base, new, changed);
        }
        self.state.snapshots.remove(&inode.handle());
        if !open {
            self.untrack(activity);
        }
        self.replica.stats.published.add(1);
        (self.state.local_news, self.state.pulled) = (true, false);
        if object.mark.version.is_some() && !object.ignored {
            if self.state.recent.len() >= MAX_ANNOUNCED {
                self.state.recent.remove(0);
            }
            self.state.urgent_news = true;
            self.state.recent.push(new)?;
        }
        Ok(Some(dot))
    }

    /// `None` if it has no name, or one that its mark would give away.
    fn place_in_the_clear(&mut self, inode: &Inode) -> Result<Option<Place>> {
        match self.disk.place(inode)? {
            Some((dir, _)) if dir.is_encrypted() => Ok(None),
            _ => self.place_of(inode).unless(Error::ENOENT),
        }
    }

    /// Stops tracking a published or nameless file once its last writer is gone.
    fn finish(&mut self, activity: &Arc<Activity>) -> Result {
        let inode = &activity.inode;
        let in_use = inode.has_writers();
        if !self.is_tracked(activity) || (in_use && !activity.is_exposed()) {
            return Ok(());
        }
        // Reading the mark finds the changes that were not counted.
        let open = self.marked(inode)?.filter(|object| object.open);
        if in_use || (activity.is_dirty() && inode.links() > 0) {
            return Ok(());
        }
        match open {
            Some(mut object) => {
                activity.set_prepared(false);
                object.open = false;
                object.save(self.store)?;
            }
            None if activity.held.load(SeqCst) => return Ok(()),
            None => {}
        }
        self.untrack(activity);
        // A version that was waiting for the writer can be taken now.
        self.replica.wait_queue.signal();
        Ok(())
    }

    fn untrack(&mut self, activity: &Activity) {
        if !activity.held.load(SeqCst) {
            self.state.activity.remove(&activity.inode.handle());
        }
        self.replica.files_closed.fetch_add(1, SeqCst);
    }
}
