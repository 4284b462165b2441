// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Turns local changes into versions, in the background, and does periodic maintenance.

use super::drafts::Drafts;
use super::{checkpoint, checksums, reclaim, snapshot};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, on_fresh_stack, Arc, DiskOps, EventOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::NewVersion;
use crate::model::ids::Dot;
use crate::model::mark::Place;
use crate::physical::disk::contents::checksum_of;
use crate::physical::files::failures;
use crate::physical::merge::{orphanage, patch};
use crate::physical::namespace::ignored;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::recovery::{beneath, replay};
use crate::physical::users::crossing;
use crate::physical::writes::activity::{Activity, Changed};
use crate::physical::writes::snapshots::Snapshotter;
use core::sync::atomic::Ordering::SeqCst;

/// Files published under one hold of the lock.
const CHUNK: usize = 8;
/// It publishes between ticks only while at most this many files are tracked.
const MAX_EARLY_FILES: usize = 64;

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

/// One round of the publisher's work. Returns whether it should look again soon.
pub fn run_publisher_round(replica: &Replica) -> Result<bool> {
    replica.health.check_open()?;
    replica.schedule.tick();
    let outcome = snapshot::take_snapshots(replica).and(publish(replica, Choice::Rested));
    let outcome = outcome.and(patch::resume_patch(replica));
    let outcome = outcome.and(replica.lock_sound().and_then(|mut tree| {
        orphanage::tidy_orphanage(&mut tree)
            .and(crossing::release_renames(&mut tree, replica.schedule.ticks()))
    }));
    let outcome = outcome.and(reclaim::reclaim(replica));
    replica.deliver_notices();
    // The next round tries again, and nothing else depends on it.
    let _ = replica.lock().and_then(|_tree| replica.history.trim());
    replica.lock()?.announce_when_due();
    let outcome = outcome.and(replica.flush_for_peers().map(drop));
    let outcome = outcome.and(checkpoint::checkpoint_when_due(replica));
    let has_more_to_sum =
        outcome.is_ok() && replica.tracker.is_empty() && checksums::add_checksums(replica);

    let earlier = replica.health.set_fault(outcome.err());
    if let Some(error) = outcome.err().filter(|&error| earlier != Some(error)) {
        log(format_args!(
            "{}: changes cannot be published for now ({error})",
            replica.identity.name
        ));
    }
    if replica.news.set_behind(replica.tracker.owed() > 0) {
        replica.wait_queue.signal();
    }
    let mut tree = replica.lock()?;
    tree.announce_when_due();
    let is_idle = outcome.is_ok()
        && replica.tracker.is_empty()
        && replica.held_renames.is_empty()
        && !(has_more_to_sum
            || replica.mounts.has_notices()
            || replica.schedule.removing().is_on());
    replica.schedule.set_idle(is_idle);
    outcome.map(|()| !is_idle)
}

/// Publishes between rounds, so that a file that has just been saved need not wait for two.
pub fn publish_early(replica: &Replica) -> Result {
    if replica.tracker.len() <= MAX_EARLY_FILES {
        publish(replica, Choice::Closed)?;
        replica.lock()?.announce_when_due();
    }
    Ok(())
}

/// Publishes every file that is not being written at this moment.
pub fn publish_all(replica: &Replica) -> Result {
    // Its callers may have little stack left.
    let outcome = on_fresh_stack(|| publish(replica, Choice::All));
    replica.lock()?.announce();
    outcome
}

fn publish(replica: &Replica, choice: Choice) -> Result {
    let (mut publication, disk) = (replica.publication.lock(), &replica.store.disk);
    beneath::follow_beneath_locked(replica, &mut publication, disk.take_changes_beneath())?;
    replay::repair(replica, &mut publication)?;
    let (mut ready, finished) = choose(replica, choice, &publication.snapshotter)?;
    let mut outcome = Ok(());
    // Data goes to the device before the marks that name it, and without the lock.
    let files = ready.iter().map(|it| &it.0.inode);
    disk.start_writeback(files.filter(|inode| inode.kind() == Kind::Regular));
    for chunk in ready.chunks_mut(CHUNK) {
        for (activity, _, checksum) in chunk.iter_mut() {
            *checksum = settle(replica, activity);
        }
        let mut tree = replica.lock_sound()?;
        for (activity, writes, checksum) in chunk {
            let published = checksum
                .and_then(|it| publish_file(&mut tree, activity, *writes, Contents::AtRest(it)));
            tree.give_up_if_midway();
            outcome =
                outcome.and(failures::isolate(&mut tree, &activity.inode, published.map(drop)));
        }
    }
    for activity in &finished {
        let mut tree = replica.lock_sound()?;
        let finished = finish(&mut tree, activity);
        outcome = outcome.and(failures::isolate(&mut tree, &activity.inode, finished));
    }
    write_tombstones(replica);
    outcome
}

/// Writes a file's data back, and returns its checksum if it is to have one.
pub(super) fn settle(replica: &Replica, activity: &Activity) -> Result<Option<u32>> {
    let (disk, inode) = (&replica.store.disk, &activity.inode);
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
    replica: &Replica,
    choice: Choice,
    snapshotter: &Snapshotter,
) -> Result<(Vec<Ready>, Vec<Arc<Activity>>)> {
    let (mut ready, mut finished, mut drafts) = (Vec::new(), Vec::new(), Drafts::default());
    let (patient, now, pulled) =
        (choice != Choice::All, replica.schedule.ticks(), replica.news.is_pulled());
    let tracked = replica.tracker.all()?;
    for (_, activity) in &tracked {
        let inode = &activity.inode;
        if (patient && replica.schedule.defers(activity, tracked.len()))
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
            Some(_) if patient && snapshotter.replaces_publishing(activity, now, pulled) => {}
            Some(_) if patient && drafts.holds_back(replica, activity) != Ok(false) => {}
            Some(writes) => ready.push((activity.clone(), writes, Ok(None)))?,
            None if !activity.is_dirty() => finished.push(activity.clone())?,
            None if activity.is_owed() && inode.has_writers() => {
                let mut tree = replica.lock_sound()?;
                let marked = ignored::mark_if_ignored(&mut tree, activity);
                marked.or_else(|error| failures::isolate(&mut tree, inode, Err(error)))?
            }
            None => {}
        }
    }
    Ok((ready, finished))
}

/// Writes tombstones back, so that a crash is unlikely to keep a removal but lose its tombstone.
pub(crate) fn write_tombstones(replica: &Replica) {
    // The publisher tries again, and reports a failure.
    let _ = replica.catalog.flush_tombstones();
}

/// Makes a version of a file that is on the device as it was after `writes` writes.
pub(super) fn publish_file(
    tree: &mut Tree<'_>,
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
    let Some(changes) = changes.filter(|_| tree.replica.tracker.is_tracked(activity)) else {
        return Ok(None);
    };
    let mut object = match tree.marked(inode)?.filter(|_| inode.links() > 0) {
        Some(object) => object,
        None => match place_in_the_clear(tree, inode)? {
            Some(place) => tree.new_object(inode.clone(), place)?,
            None => {
                tree.replica.tracker.forget(inode);
                return Ok(None);
            }
        },
    };
    ignored::ignore_if_matched(tree, &mut object)?;
    let (base, dot) = (object.mark.version_dot(), tree.tick());
    (object.open, object.unwritten) = (open, false);
    if open && is_exact && activity.is_still(writes) {
        activity.set_unguarded(tree.disk.attributes(inode)?.size);
        object.watch_for_writes(tree.store, || activity.is_still(writes))?;
    }
    // It stays tracked if saving the mark works and logging it does not.
    activity.set_prepared(open && activity.is_prepared());
    object.mark.modified = dot;
    if inode.kind() == Kind::Regular {
        object.add_version(dot, tree.lineage())?;
        object.set_checksum(checksum);
    }
    tree.commit(&mut object)?;
    activity.set_published(writes);
    activity.born.store(0, SeqCst);
    let (new, changed) = (NewVersion { id: object.mark.id, version: dot }, changes.take());
    if base != Dot::ZERO
        && tree.disk.attributes(inode).is_ok_and(|it| tree.replica.deltas.is_large(it.size))
    {
        tree.replica.deltas.remember(base, new, changed);
    }
    tree.replica.snapshots.remove(&inode.handle());
    if !open {
        untrack(tree, activity);
    }
    tree.replica.stats.published.add(1);
    let has_contents = object.mark.version.is_some() && !object.ignored;
    tree.replica.news.note_published(has_contents.then_some(new))?;
    Ok(Some(dot))
}

/// The file's place. `None` if it has no name, or an encrypted one that its mark would reveal.
fn place_in_the_clear(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<Place>> {
    match tree.disk.place(inode)? {
        Some((dir, _)) if dir.is_encrypted() => Ok(None),
        _ => tree.place_of(inode).unless(Error::ENOENT),
    }
}

/// Stops tracking a published or nameless file once its last writer is gone.
fn finish(tree: &mut Tree<'_>, activity: &Arc<Activity>) -> Result {
    let inode = &activity.inode;
    let in_use = inode.has_writers();
    if !tree.replica.tracker.is_tracked(activity) || (in_use && !activity.is_exposed()) {
        return Ok(());
    }
    // Reading the mark finds the changes that were not counted.
    let open = tree.marked(inode)?.filter(|object| object.open);
    if in_use || (activity.is_dirty() && inode.links() > 0) {
        return Ok(());
    }
    match open {
        Some(mut object) => {
            activity.set_prepared(false);
            object.open = false;
            object.save(tree.store)?;
        }
        None if activity.held.load(SeqCst) => return Ok(()),
        None => {}
    }
    untrack(tree, activity);
    // A version that was waiting for the writer can be taken now.
    tree.replica.wait_queue.signal();
    Ok(())
}

fn untrack(tree: &mut Tree<'_>, activity: &Activity) {
    if !activity.held.load(SeqCst) {
        tree.replica.tracker.forget(&activity.inode);
    }
    tree.replica.tracker.count_closed_file();
}
