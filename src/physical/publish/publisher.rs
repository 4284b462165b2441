// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns local changes into versions, in the background, and keeps house.

use super::drafts::Drafts;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, Arc, DiskOps, EventOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::NewVersion;
use crate::model::ids::Dot;
use crate::model::mark::Place;
use crate::physical::disk::contents::checksum_of;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::status::faults::Action;
use crate::physical::writes::activity::{Activity, Changed};
use crate::physical::writes::snapshots::Snapshotter;
use core::sync::atomic::Ordering::SeqCst;

/// Files published under one hold of the lock.
const CHUNK: usize = 8;
/// It hurries only with so few files in hand.
const HASTE_FILES: usize = 64;

/// A file, its count of writes, and what came of writing it back.
type Ready = (Arc<Activity>, u64, Result<Option<u32>>);

/// Which files to publish, of those that are not being written at this moment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Choice {
    All,
    /// Those that have not been written since the last look.
    Rested,
    /// Of those, the ones that are not open for writing.
    Closed,
}

/// What a version is made of.
pub(crate) enum Contents<'a> {
    /// The file as it is, with its checksum if that is known.
    AtRest(Option<u32>),
    /// A snapshot that has these changes. The file may have had more.
    Snapshot(Changed<'a>),
}

/// Whether a failure is that of one file, so that the others can go on.
pub(crate) fn is_of_one_file(error: Error) -> bool {
    !matches!(
        error,
        Error::ENOMEM | Error::EINTR | Error::EROFS | Error::ENODEV | Error::EAGAIN | Error::ENOSPC
    )
}

impl Replica {
    /// One round of the publisher's work. Returns whether it should look again soon.
    pub fn keep_house(&self) -> Result<bool> {
        self.health.check_open()?;
        self.schedule.tick();
        let outcome = self.take_snapshots().and(self.publish(Choice::Rested));
        let outcome = outcome.and(self.resume_patch());
        let outcome = outcome.and(self.lock_sound().and_then(|mut tree| {
            tree.tidy_orphanage().and(tree.end_departures(self.schedule.ticks()))
        }));
        let outcome = outcome.and(self.reclaim());
        self.deliver_notices();
        // The next round tries again, and nothing else depends on it.
        let _ = self.lock().and_then(|_tree| self.history.trim());
        self.lock()?.announce_when_due();
        let outcome = outcome.and(self.flush_for_peers().map(drop));
        let outcome = outcome.and(self.checkpoint_when_due());
        let has_more_to_sum = outcome.is_ok() && self.tracker.is_empty() && self.add_checksums();

        let earlier = self.health.set_fault(outcome.err());
        if let Some(error) = outcome.err().filter(|&error| earlier != Some(error)) {
            log(format_args!(
                "{}: changes cannot be published for now ({error})",
                self.identity.name
            ));
        }
        if self.news.set_behind(self.tracker.owed() > 0) {
            self.wait_queue.signal();
        }
        let mut tree = self.lock()?;
        tree.announce_when_due();
        let is_idle = outcome.is_ok()
            && self.tracker.is_empty()
            && self.departures.is_empty()
            && !(has_more_to_sum || self.mounts.has_notices() || self.schedule.removing().is_on());
        self.schedule.set_idle(is_idle);
        outcome.map(|()| !is_idle)
    }

    /// A look between rounds, so that a file that has just been saved need not wait for two.
    pub fn hurry(&self) -> Result {
        if self.tracker.len() <= HASTE_FILES {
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
        let (mut publication, disk) = (self.publication.lock(), &self.store.disk);
        self.follow_beneath_locked(&mut publication, disk.take_changes_beneath())?;
        self.repair(&mut publication)?;
        let (mut ready, finished) = self.choose(choice, &publication.snapshotter)?;
        let mut outcome = Ok(());
        // Data goes to the device before the marks that name it, and without the lock.
        let files = ready.iter().map(|it| &it.0.inode);
        disk.start_writeback(files.filter(|inode| inode.kind() == Kind::Regular));
        for chunk in ready.chunks_mut(CHUNK) {
            for (activity, _, checksum) in chunk.iter_mut() {
                *checksum = self.settle(activity);
            }
            let mut tree = self.lock_sound()?;
            for (activity, writes, checksum) in chunk {
                let published =
                    checksum.and_then(|it| tree.publish(activity, *writes, Contents::AtRest(it)));
                tree.give_up_if_midway();
                outcome = outcome.and(tree.blame(&activity.inode, published.map(drop)));
            }
        }
        for activity in &finished {
            let mut tree = self.lock_sound()?;
            let finished = tree.finish(activity);
            outcome = outcome.and(tree.blame(&activity.inode, finished));
        }
        self.write_tombstones();
        outcome
    }

    /// Writes a file's data back, and returns its checksum if it is to have one.
    pub(crate) fn settle(&self, activity: &Activity) -> Result<Option<u32>> {
        let (disk, inode) = (&self.store.disk, &activity.inode);
        if inode.kind() != Kind::Regular {
            return Ok(None);
        }
        disk.finish_writeback(inode)?;
        // Without a checksum, its next overwrite only has to wait for a commit.
        Ok(checksum_of(disk, inode).unwrap_or(None).filter(|_| !activity.is_exposed()))
    }

    /// The files to publish, each with its count of writes, and those that may need no more tracking.
    #[inline(never)]
    fn choose(
        &self,
        choice: Choice,
        snapshotter: &Snapshotter,
    ) -> Result<(Vec<Ready>, Vec<Arc<Activity>>)> {
        let (mut ready, mut finished, mut drafts) = (Vec::new(), Vec::new(), Drafts::default());
        let (patient, now, pulled) =
            (choice != Choice::All, self.schedule.ticks(), self.news.is_pulled());
        let tracked = self.tracker.all()?;
        for (_, activity) in &tracked {
            let inode = &activity.inode;
            if (patient && self.schedule.defers(activity, tracked.len()))
                || (choice == Choice::Closed && inode.has_writers())
            {
                continue;
            } else if inode.has_writers() && activity.is_dirty() {
                // Without bits, writes are only tracked less exactly.
                let _ = activity.written.cover(inode.size());
            }
            match activity.at_rest(patient) {
                // It was made with no name, and may yet get one.
                _ if inode.links() == 0 => finished.push(activity.clone())?,
                Some(_) if patient && snapshotter.stands_in_for(activity, now, pulled) => {}
                Some(_) if patient && drafts.holds_back(self, activity) != Ok(false) => {}
                Some(writes) => ready.push((activity.clone(), writes, Ok(None)))?,
                None if !activity.is_dirty() => finished.push(activity.clone())?,
                None if activity.is_owed() && inode.has_writers() => {
                    let mut tree = self.lock_sound()?;
                    let marked = tree.mark_if_ignored(activity);
                    marked.or_else(|error| tree.blame(inode, Err(error)))?
                }
                None => {}
            }
        }
        Ok((ready, finished))
    }

    /// Starts tombstones on their way, so that a crash is unlikely to keep a removal without.
    pub(crate) fn write_tombstones(&self) {
        // The publisher tries again, and reports a failure.
        let _ = self.catalog.flush_tombstones();
    }
}

impl Tree<'_> {
    /// Lists the file as stuck if `outcome` is a failure of its own, and returns any other failure.
    #[inline(never)]
    pub(crate) fn blame(&mut self, inode: &Inode, outcome: Result) -> Result {
        let faults = &self.replica.faults;
        let Err(error) = outcome else {
            faults.clear(inode.handle(), Action::Mark);
            return Ok(());
        };
        if is_of_one_file(error) || error == Error::ENOSPC {
            faults.note(inode.handle(), Action::Mark, error, || {
                let (dir, name) = self.disk.place(inode).ok()??;
                let mut path = self.path_to(dir).ok()?;
                path.extend_from_slice(&name).ok().map(|()| path)
            });
        }
        is_of_one_file(error).then_some(()).ok_or(error)
    }

    /// Makes a version of a file that is on the device as it was after `writes` writes.
    pub(crate) fn publish(
        &mut self,
        activity: &Arc<Activity>,
        writes: u64,
        contents: Contents<'_>,
    ) -> Result<Option<Dot>> {
        let (snapshot, checksum) = match contents {
            Contents::AtRest(checksum) => (None, checksum),
            Contents::Snapshot(changes) => (Some(changes), None),
        };
        let inode = &activity.inode;
        // Asked before the count: a writer that has closed by now has been counted.
        let open = snapshot.is_some() || (inode.kind() == Kind::Regular && inode.has_writers());
        // A copy lacks the writes that were not counted.
        let is_exact = snapshot.is_none() || !activity.is_exposed();
        let changes = snapshot.or_else(|| activity.changes_after(writes));
        let Some(changes) = changes.filter(|_| self.replica.tracker.is_tracked(activity)) else {
            return Ok(None);
        };
        let mut object = match self.marked(inode)?.filter(|_| inode.links() > 0) {
            Some(object) => object,
            None => match self.place_in_the_clear(inode)? {
                Some(place) => self.new_object(inode.clone(), place)?,
                None => {
                    self.replica.tracker.forget(inode);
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
            object.set_checksum(checksum);
        }
        self.commit(&mut object)?;
        activity.set_published(writes);
        activity.born.store(0, SeqCst);
        let (new, changed) = (NewVersion { id: object.mark.id, version: dot }, changes.take());
        if base != Dot::ZERO
            && self.disk.attributes(inode).is_ok_and(|it| self.replica.deltas.is_large(it.size))
        {
            self.replica.deltas.remember(base, new, changed);
        }
        self.replica.snapshots.remove(&inode.handle());
        if !open {
            self.untrack(activity);
        }
        self.replica.stats.published.add(1);
        let has_contents = object.mark.version.is_some() && !object.ignored;
        self.replica.news.note_published(has_contents.then_some(new))?;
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
        if !self.replica.tracker.is_tracked(activity) || (in_use && !activity.is_exposed()) {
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
            self.replica.tracker.forget(&activity.inode);
        }
        self.replica.tracker.count_closed_file();
    }
}
