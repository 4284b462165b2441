// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Versions of files that are never left alone for long enough to be published or fetched.
//!
//! A snapshot is the file as it was at one instant, at which writers were held off. Of a file that
//! only grows, it is just a length. Of any other it is a [`Mirror`], whose last round runs while
//! the file is frozen. Time is counted in the publisher's ticks.

use super::activity::{Activity, Changed};
use super::mirror::Mirror;
use super::object::Object;
use super::replica::Replica;
use super::tree::Tree;
use super::written::Reader;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{log, Arc, DiskOps, Handle, Inode, InodeOps, Map, Vec};
use crate::base::posix::{Attributes, Kind, Time};
use crate::model::ids::Dot;
use core::sync::atomic::Ordering::SeqCst;

/// How long a file may stay unpublished before it gets snapshots.
const RESTLESS: u64 = 7;
/// A snapshot stands until no peer has read it for this long; longer if peers come too late.
const PATIENCE: u64 = 5;
/// How long it is kept after that if the file has not changed; and if it has, but no peer comes.
const LINGER: u64 = 25;
const ABANDON: u64 = 150;
/// What one tick copies.
const STEP: u64 = 32 << 20;
/// What writers may have to wait for the copying of: at once, and when rounds do not get there.
const SHORT_FREEZE: u64 = 2 << 20;
const LONG_FREEZE: u64 = 256 << 20;
const ROUNDS: u32 = 3;

/// Where peers get a version that the file may have moved on from.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub(super) version: Dot,
    /// The file itself, or its copy.
    pub(super) source: Inode,
    pub(super) size: u64,
    pub(super) modified: Time,
    activity: Arc<Activity>,
    /// When it was made or last read.
    used: u64,
}

impl Snapshot {
    fn is_whole(&self) -> bool {
        self.source.handle() != self.activity.inode.handle() || self.activity.is_sealed(self.size)
    }
}

/// The taking of one file's snapshots.
struct Series {
    activity: Arc<Activity>,
    /// It is known to do more than grow.
    overwrites: bool,
    mirror: Option<Mirror>,
    /// Of the snapshot that is under way; zero between them.
    rounds: u32,
    began: u64,
    /// When it was last worked on or read.
    used: u64,
    failed: bool,
    patience: u64,
    taken: u32,
    /// A peer has come too late for one of the file's versions.
    contended: bool,
}

impl Drop for Series {
    fn drop(&mut self) {
        self.activity.held.store(false, SeqCst);
    }
}

#[derive(Default)]
pub(super) struct Snapshots(Map<Handle, Series>);

impl Snapshots {
    /// Whether a version that the next write could spoil would only get in a snapshot's way.
    pub(super) fn stand_in_for(&self, activity: &Activity, tree: &Tree<'_>) -> bool {
        self.0.get(&activity.inode.handle()).is_some_and(|series| {
            let in_demand = tree.state.pulled || tree.state.ticks < series.used + series.patience;
            series.contended && !series.failed && in_demand
        })
    }
}

impl Series {
    /// Its first snapshot is due at once.
    fn new(activity: Arc<Activity>, now: u64) -> Series {
        activity.held.store(true, SeqCst);
        let (contended, used) = (activity.missed.swap(false, SeqCst), now.saturating_sub(PATIENCE));
        Series {
            activity,
            overwrites: false,
            mirror: None,
            rounds: 0,
            began: used,
            used,
            failed: false,
            patience: PATIENCE,
            taken: 0,
            contended,
        }
    }

    /// Works on the snapshot. Once it is complete, returns it with the count of writes that it
    /// holds, and what those have changed. `activity` is its own.
    fn advance<'a>(
        &mut self,
        replica: &Replica,
        activity: &'a Arc<Activity>,
    ) -> Result<Option<(Snapshot, u64, Changed<'a>)>> {
        let disk = &replica.store.disk;
        self.overwrites |= activity.has_faulted();
        if self.overwrites && self.mirror.is_none() {
            self.mirror = Some(Mirror::new(replica, &activity.inode)?);
        }
        if !self.mirror.as_mut().map_or(Ok(true), |mirror| mirror.advance(STEP))? {
            return Ok(None);
        }
        let Some(frozen) = activity.freeze()? else { return Ok(None) };
        let Attributes { size, modified, .. } = disk.attributes(&activity.inode)?;
        let (writes, mut source) = (frozen.writes, activity.inode.clone());
        let changes = match &mut self.mirror {
            None if activity.has_faulted() => return Ok(None),
            None => {
                frozen.seal(size);
                frozen.changes()
            }
            Some(mirror) => {
                let changed = mirror.lacking(activity.written.take(Reader::Mirror));
                let limit = if self.rounds > ROUNDS { LONG_FREEZE } else { SHORT_FREEZE };
                let last = Some(frozen).filter(|_| changed.weight(size) <= limit);
                // This takes away the mappings' right to write, so that their next stores are seen.
                if activity.has_faulted() {
                    disk.finish_writeback(&activity.inode)?;
                }
                mirror.begin_round(changed, size)?;
                self.rounds = self.rounds.saturating_add(1);
                let Some(frozen) = last else { return Ok(None) };
                mirror.finish_frozen()?;
                source = mirror.copy.inode.clone();
                frozen.changes()
            }
        };
        let activity = activity.clone();
        Ok(Some((
            Snapshot { version: Dot::ZERO, source, size, modified, activity, used: 0 },
            writes,
            changes,
        )))
    }
}

impl Replica {
    /// One tick's work.
    #[inline(never)]
    pub(super) fn take_snapshots(&self) -> Result {
        let mut snapshots = self.publication.lock();
        let Some(mut tree) = self.lock_sound().unless(Error::EAGAIN)? else { return Ok(()) };
        let due = tree.plan_snapshots(&mut snapshots)?;
        drop(tree);
        for handle in &due {
            let Some(series) = snapshots.0.get_mut(handle) else { continue };
            if let Err(error) = self.take_snapshot(series) {
                log(format_args!(
                    "{}: a file that is being written cannot be sent until it rests ({error})",
                    self.identity.name
                ));

                (series.mirror, series.rounds, series.failed) = (None, 0, true);
            }
        }
        Ok(())
    }

    fn take_snapshot(&self, series: &mut Series) -> Result {
        let activity = series.activity.clone();
        let Some((mut snapshot, writes, changes)) = series.advance(self, &activity)? else {
            return Ok(());
        };
        (series.rounds, series.patience) = (0, PATIENCE.max(series.patience * 7 / 8));
        // After a crash the file is a later version than this, so it must not hold less.
        self.store.disk.finish_writeback(&series.activity.inode)?;
        let mut tree = self.lock_sound()?;
        if let Some(version) = tree.publish(&activity, writes, Some(changes))? {
            (snapshot.version, snapshot.used) = (version, tree.state.ticks);
            tree.state.snapshots.insert(series.activity.inode.handle(), snapshot)?;
            self.stats.snapshots.add(1);
            series.taken = series.taken.saturating_add(1);
        }
        Ok(())
    }

    pub(super) fn end_snapshots(&self) -> Result {
        let mut snapshots = self.publication.lock();
        self.lock()?.state.snapshots = Map::new();
        *snapshots = Snapshots::default();
        Ok(())
    }
}

impl Tree<'_> {
    /// Begins and ends series, and returns those to work on. Their last snapshots are withdrawn.
    fn plan_snapshots(&mut self, Snapshots(all): &mut Snapshots) -> Result<Vec<Handle>> {
        let (now, pulled) = (self.state.ticks, self.state.pulled);
        let (mut handles, mut due) = (Vec::new(), Vec::new());
        all.iter().try_for_each(|(&handle, _)| handles.push(handle))?;
        for (&handle, activity) in self
            .state
            .activity
            .iter()
            .filter(|(_, it)| !self.state.defers(it) && it.inode.kind() == Kind::Regular)
        {
            let restless = activity.count_look() >= RESTLESS && pulled && activity.is_owed();
            if (restless || activity.missed.load(SeqCst)) && all.get(&handle).is_none() {
                all.insert(handle, Series::new(activity.clone(), now))?;
                handles.push(handle)?;
            }
        }
        for handle in handles {
            let Some(series) = all.get_mut(&handle) else { continue };
            let snapshot = self.state.snapshots.get(&handle);
            let spoilt = snapshot.is_some_and(|it| !it.is_whole());
            series.overwrites |= spoilt;
            if series.activity.missed.swap(false, SeqCst) {
                (series.contended, series.patience) = (true, ABANDON.min(2 * series.patience));
            }
            series.used = series.used.max(snapshot.map_or(0, |it| it.used));
            let (idle, owed) = (now.saturating_sub(series.used), series.activity.is_owed());
            // Copying and sending take a third of the time at most.
            let rested = idle >= series.patience.max(2 * series.used.saturating_sub(series.began));
            let wanted = owed && pulled && !series.failed;
            if !self.is_tracked(&series.activity)
                || (!wanted && idle >= series.patience + if owed { ABANDON } else { LINGER })
            {
                let last = self.state.snapshots.remove(&handle);
                // A copy that is kept up by counted writes lacks those that were not, so it must not be the last word.
                if last.is_some() && series.taken > 1 && series.activity.is_exposed() {
                    series.activity.touch();
                }
                all.remove(&handle);
            } else if owed && (series.rounds > 0 || (wanted && (rested || spoilt))) {
                self.state.snapshots.remove(&handle);
                series.began = if series.rounds == 0 { now } else { series.began };
                (series.rounds, series.used) = (series.rounds.max(1), now);
                due.push(handle)?;
            }
        }
        Ok(due)
    }

    /// The snapshot that holds the version in the object's mark.
    pub(super) fn snapshot(&self, object: &Object) -> Option<&Snapshot> {
        self.state.snapshots.get(&object.inode.handle()).filter(|it| {
            it.version == object.mark.version_dot()
                && it.is_whole()
                && self.is_tracked(&it.activity)
                && !self.store.patching.covers(&object.inode)
        })
    }

    pub(super) fn note_snapshot_read(&mut self, inode: &Inode) {
        let now = self.state.ticks;
        self.state.snapshots.get_mut(&inode.handle()).into_iter().for_each(|it| it.used = now);
    }
}
