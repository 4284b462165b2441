// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Versions of files that are never left alone for long enough to be published or fetched.
//!
//! A snapshot is the file as it was at one instant, at which writers were held off. Of a file that
//! only grows, it is just a length. Of any other it is a [`Mirror`], whose last round runs while
//! the file is frozen. Time is counted in the publisher's ticks.

use super::activity::{Activity, Changed};
use super::mirror::Mirror;
use super::schedule::Schedule;
use super::tracker::WriteTracker;
use super::written::Consumer;
use crate::base::error::Result;
use crate::base::platform::{Arc, DiskOps, Handle, Inode, InodeOps, Map, Vec};
use crate::base::posix::{Attributes, Kind, Time};
use crate::base::shared_map::SharedMap;
use crate::model::ids::Dot;
use crate::physical::disk::store::Store;
use core::sync::atomic::Ordering::SeqCst;

/// How long a file may stay unpublished before it gets snapshots.
const SNAPSHOT_AFTER: u64 = 7;
/// A snapshot is kept until no peer has read it for this long; longer if peers come too late.
const PATIENCE: u64 = 5;
/// How long it is kept after that if the file has not changed; and if it has, but no peer comes.
const LINGER: u64 = 25;
const ABANDON: u64 = 150;
/// The most bytes that one tick copies.
const STEP: u64 = 32 << 20;
/// The most bytes to copy with writers frozen: normally, and once the rounds fail to converge.
const SHORT_FREEZE: u64 = 2 << 20;
const LONG_FREEZE: u64 = 256 << 20;
const ROUNDS: u32 = 3;

/// Where peers get a version that the file may have moved on from.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) version: Dot,
    /// The file itself, or its copy.
    pub(crate) source: Inode,
    pub(crate) size: u64,
    pub(crate) modified: Time,
    activity: Arc<Activity>,
    /// When it was made or last read.
    used: u64,
}

impl Snapshot {
    /// Whether its file is still tracked as it was when it was taken.
    pub(crate) fn is_current(&self, tracker: &WriteTracker) -> bool {
        self.is_whole() && tracker.is_tracked(&self.activity)
    }

    pub(crate) fn note_use(&mut self, now: u64) {
        self.used = now;
    }

    fn is_whole(&self) -> bool {
        self.source.handle() != self.activity.inode.handle() || self.activity.is_sealed(self.size)
    }
}

/// The state of taking one file's successive snapshots.
struct Series {
    activity: Arc<Activity>,
    /// The file is known to be overwritten, and not only appended to.
    overwrites: bool,
    mirror: Option<Mirror>,
    /// The copy rounds of the snapshot under way; zero between snapshots.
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

/// The snapshots that peers may read, by the inodes of their files.
pub(crate) type Snapshots = SharedMap<Handle, Snapshot>;

/// Takes the snapshots of all files. It belongs to whoever is publishing.
#[derive(Default)]
pub(crate) struct Snapshotter(Map<Handle, Series>);

/// A complete snapshot, with the count of writes that it holds and what those have changed.
pub(crate) type Taken<'a> = (Snapshot, u64, Changed<'a>);

impl Snapshotter {
    /// Whether to publish the file only by snapshots, since a write could spoil a plain version.
    pub(crate) fn replaces_publishing(&self, activity: &Activity, now: u64, pulled: bool) -> bool {
        self.0.get(&activity.inode.handle()).is_some_and(|series| {
            series.contended && !series.failed && (pulled || now < series.used + series.patience)
        })
    }

    /// Begins and ends series, and returns the files to work on, withdrawing their last snapshots.
    pub(crate) fn plan(
        &mut self,
        tracker: &WriteTracker,
        schedule: &Schedule,
        snapshots: &Snapshots,
        pulled: bool,
    ) -> Result<Vec<Arc<Activity>>> {
        let (all, now) = (&mut self.0, schedule.ticks());
        let (mut handles, mut due) = (Vec::new(), Vec::new());
        all.iter().try_for_each(|(&handle, _)| handles.push(handle))?;
        let mut files = tracker.all()?;
        files.retain(|(_, it)| {
            !schedule.defers(it, tracker.len()) && it.inode.kind() == Kind::Regular
        });
        for (handle, activity) in files {
            let restless = activity.count_look() >= SNAPSHOT_AFTER && pulled && activity.is_owed();
            if (restless || activity.missed.load(SeqCst)) && all.get(&handle).is_none() {
                all.insert(handle, Series::new(activity.clone(), now))?;
                handles.push(handle)?;
            }
        }
        for handle in handles {
            let Some(series) = all.get_mut(&handle) else { continue };
            let snapshot = snapshots.get(&handle);
            let spoilt = snapshot.as_ref().is_some_and(|it| !it.is_whole());
            series.overwrites |= spoilt;
            if series.activity.missed.swap(false, SeqCst) {
                (series.contended, series.patience) = (true, ABANDON.min(2 * series.patience));
            }
            series.used = series.used.max(snapshot.map_or(0, |it| it.used));
            let (idle, owed) = (now.saturating_sub(series.used), series.activity.is_owed());
            // Copying and sending take a third of the time at most.
            let rested = idle >= series.patience.max(2 * series.used.saturating_sub(series.began));
            let wanted = owed && pulled && !series.failed;
            if !tracker.is_tracked(&series.activity)
                || (!wanted && idle >= series.patience + if owed { ABANDON } else { LINGER })
            {
                let last = snapshots.remove(&handle);
                // A copy built from counted writes lacks the others, so it must not be final.
                if last.is_some() && series.taken > 1 && series.activity.is_exposed() {
                    series.activity.touch();
                }
                all.remove(&handle);
            } else if owed && (series.rounds > 0 || (wanted && (rested || spoilt))) {
                snapshots.remove(&handle);
                series.began = if series.rounds == 0 { now } else { series.began };
                (series.rounds, series.used) = (series.rounds.max(1), now);
                due.push(series.activity.clone())?;
            }
        }
        Ok(due)
    }

    /// Works on a file's snapshot, and returns it once it is complete.
    pub(crate) fn advance<'a>(
        &mut self,
        store: &Store,
        activity: &'a Arc<Activity>,
    ) -> Result<Option<Taken<'a>>> {
        let Some(series) = self.0.get_mut(&activity.inode.handle()) else { return Ok(None) };
        let taken = series.advance(store, activity)?;
        if taken.is_some() {
            (series.rounds, series.patience) = (0, PATIENCE.max(series.patience * 7 / 8));
        }
        Ok(taken)
    }

    /// Says whether a snapshot has been published, or that it has failed for good.
    pub(crate) fn conclude(&mut self, activity: &Activity, outcome: Result<bool>) {
        let Some(series) = self.0.get_mut(&activity.inode.handle()) else { return };
        match outcome {
            Ok(published) => series.taken = series.taken.saturating_add(published.into()),
            Err(_) => (series.mirror, series.rounds, series.failed) = (None, 0, true),
        }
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

    /// Works on the snapshot. `activity` is its own.
    fn advance<'a>(
        &mut self,
        store: &Store,
        activity: &'a Arc<Activity>,
    ) -> Result<Option<Taken<'a>>> {
        let disk = &store.disk;
        self.overwrites |= activity.has_faulted();
        if self.overwrites && self.mirror.is_none() {
            self.mirror = Some(Mirror::new(store, &activity.inode)?);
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
                let changed = mirror.lacking(activity.written.take(Consumer::Mirror));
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
                source = mirror.copy.inode().clone();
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
