// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The modification times of directories whose entries peers change.
//!
//! ext4 sets the time with each entry, as programs that watch a directory expect. The time that a
//! peer gave the directory waits for the end of the pass: shown sooner, it would stand for entries
//! that are still to come.

use super::memos::{DirectoryTime, Incoming};
use super::replica::Replica;
use super::tree::Tree;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::{AttributeChange, Time};
use crate::model::ids::Dot;
use crate::physical::disk::object::Object;

/// Directories past this many keep the times that ext4 gives them.
const MAX_DIRECTORIES: usize = 1 << 18;

/// Gives the directories their deferred times, at the end of a pass.
#[inline(never)]
pub(crate) fn set_directory_times(replica: &Replica) -> Result {
    loop {
        let mut tree = replica.lock()?;
        let Some((handle, times)) = tree.replica.directory_times.pop_first() else {
            return Ok(());
        };
        let Some(Incoming { stamp, time, may_go_back }) = times.incoming else { continue };
        let Some(dir) = tree.disk.find(handle).unless(Error::ESTALE)? else { continue };
        let is_latest = replica.tracker.get(&dir).is_none()
            && tree.load(&dir)?.is_some_and(|it| it.mark.modified == stamp);
        if is_latest && times.before.is_none_or(|it| it < time || (it > time && may_go_back)) {
            let change = AttributeChange { modified: Some(time), ..Default::default() };
            tree.disk.set_attributes(&dir, &change)?;
            replica.invalidate();
        }
    }
}

fn change_times(
    tree: &mut Tree<'_>,
    dir: &Inode,
    change: impl FnOnce(&mut DirectoryTime),
) -> Result {
    let all = &tree.replica.directory_times;
    let mut times = all.remove(&dir.handle()).unwrap_or_default();
    change(&mut times);
    match all.len() < MAX_DIRECTORIES {
        true => all.insert(dir.handle(), times),
        false => Ok(()),
    }
}

/// Called before an entry changes on a peer's behalf.
#[inline(never)]
pub(super) fn note_entry_change(tree: &mut Tree<'_>, dir: &Inode) -> Result {
    if tree.replica.cursors.lowest_hold().is_none() || tree.store.shadows.is(dir) {
        return Ok(());
    }
    let shown = tree.disk.attributes(dir)?.modified;
    change_times(tree, dir, |times| times.before = times.before.or(Some(shown)))
}

/// Keeps a peer's time for the end of the pass. It replaces the one that has the stamp `old`.
#[inline(never)]
pub(crate) fn defer_time(
    tree: &mut Tree<'_>,
    dir: &Inode,
    old: Dot,
    (stamp, time): (Dot, Time),
) -> Result {
    let may_go_back = tree.lineage().covers(stamp, old);
    change_times(tree, dir, |it| it.incoming = Some(Incoming { stamp, time, may_go_back }))
}

/// The time that goes with the directory's mark, if it does not show that yet.
pub(crate) fn deferred_time(tree: &Tree<'_>, dir: &Object) -> Option<Time> {
    let incoming = tree.replica.directory_times.get(&dir.inode.handle())?.incoming?;
    (incoming.stamp == dir.mark.modified).then_some(incoming.time)
}
