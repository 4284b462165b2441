// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Publishes the snapshots of files that never rest.

use super::publisher::Contents;
use crate::base::error::Result;
use crate::base::platform::{log, Arc, DiskOps, InodeOps};
use crate::physical::namespace::replica::Replica;
use crate::physical::writes::activity::Activity;
use crate::physical::writes::snapshots::Snapshotter;

impl Replica {
    /// One tick's work.
    #[inline(never)]
    pub(crate) fn take_snapshots(&self) -> Result {
        let snapshotter = &mut self.publication.lock().snapshotter;
        if self.health.is_damaged() {
            return Ok(());
        }
        let pulled = self.news.is_pulled();
        for activity in &snapshotter.plan(&self.tracker, &self.schedule, &self.snapshots, pulled)? {
            let outcome = self.take_snapshot(snapshotter, activity);
            if let Err(error) = outcome {
                log(format_args!(
                    "{}: a file that is being written cannot be sent until it rests ({error})",
                    self.identity.name
                ));
            }
            snapshotter.conclude(activity, outcome);
        }
        Ok(())
    }

    /// Returns whether one was published.
    fn take_snapshot(
        &self,
        snapshotter: &mut Snapshotter,
        activity: &Arc<Activity>,
    ) -> Result<bool> {
        let Some((mut snapshot, writes, changes)) = snapshotter.advance(&self.store, activity)?
        else {
            return Ok(false);
        };
        // After a crash the file is a later version than this, so it must not hold less.
        self.store.disk.finish_writeback(&activity.inode)?;
        let mut tree = self.lock_sound()?;
        let Some(version) = tree.publish(activity, writes, Contents::Snapshot(changes))? else {
            return Ok(false);
        };
        snapshot.version = version;
        snapshot.note_use(self.schedule.ticks());
        self.snapshots.insert(activity.inode.handle(), snapshot)?;
        self.stats.snapshots.add(1);
        Ok(true)
    }
}
