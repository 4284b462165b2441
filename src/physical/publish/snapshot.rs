// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Publishes snapshots of files that are written without pause.

use super::publisher::{self, Contents};
use crate::base::error::Result;
use crate::base::platform::{log, Arc, DiskOps, InodeOps};
use crate::physical::namespace::replica::Replica;
use crate::physical::writes::activity::Activity;
use crate::physical::writes::snapshots::Snapshotter;

/// Does one tick's work on the snapshots.
#[inline(never)]
pub(super) fn take_snapshots(replica: &Replica) -> Result {
    let snapshotter = &mut replica.publication.lock().snapshotter;
    if replica.health.is_damaged() {
        return Ok(());
    }
    let pulled = replica.news.is_pulled();
    for activity in
        &snapshotter.plan(&replica.tracker, &replica.schedule, &replica.snapshots, pulled)?
    {
        let outcome = take_snapshot(replica, snapshotter, activity);
        if let Err(error) = outcome {
            log(format_args!(
                "{}: a file that is being written cannot be sent until it rests ({error})",
                replica.identity.name
            ));
        }
        snapshotter.conclude(activity, outcome);
    }
    Ok(())
}

/// Works on a file's snapshot, and returns whether one was published.
fn take_snapshot(
    replica: &Replica,
    snapshotter: &mut Snapshotter,
    activity: &Arc<Activity>,
) -> Result<bool> {
    let Some((mut snapshot, writes, changes)) = snapshotter.advance(&replica.store, activity)?
    else {
        return Ok(false);
    };
    // After a crash the file is a later version than this, so it must not hold less.
    replica.store.disk.finish_writeback(&activity.inode)?;
    let mut tree = replica.lock_sound()?;
    let Some(version) =
        publisher::publish_file(&mut tree, activity, writes, Contents::Snapshot(changes))?
    else {
        return Ok(false);
    };
    snapshot.version = version;
    snapshot.note_use(replica.schedule.ticks());
    replica.snapshots.insert(activity.inode.handle(), snapshot)?;
    replica.stats.snapshots.add(1);
    Ok(true)
}
