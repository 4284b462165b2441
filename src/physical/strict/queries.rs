// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the logical layer asks about strict files.

use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Box, EventOps, Inode, InodeOps};
use crate::base::posix::CAPABILITIES;
use crate::model::ids::{Dot, FileId};
use crate::model::policy::Key;
use crate::model::roster::Roster;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::strictness;
use crate::physical::namespace::tree::Tree;

const SCAN_LOOKS: usize = 20;

/// Whether the file is strict, or is about to be.
#[inline]
pub fn is_strict(replica: &Replica, inode: &Inode) -> Result<bool> {
    Ok(replica.uses(Key::Consistency)
        && strictness::strict_top(&mut replica.lock()?, inode)?.is_some())
}

/// The id in the inode's mark, even if the file has been replaced or removed since. A file that
/// has none is given one.
pub fn adopt_or_recall(replica: &Replica, inode: &Inode) -> Result<FileId> {
    let mut tree = replica.lock()?;
    Ok(tree.load(inode)?.map_or_else(|| tree.adopt(inode), Ok)?.mark.id)
}

pub fn inode_of(replica: &Replica, id: FileId) -> Result<Option<Inode>> {
    Ok(lock_when_scanned(replica)?.live(id)?.map(|object| object.inode.clone()))
}

/// The roster, once it is on stable storage.
#[inline(never)]
pub fn stable_roster(replica: &Replica) -> Result<Box<Roster>> {
    let roster = boxed(replica.roster()?)?;
    replica.lock()?.save_roster()?;
    replica.store.journal.commit().map(|()| roster)
}

/// Locks the tree. A user cannot be told to retry, so this waits a little for the publisher's scan.
fn lock_when_scanned(replica: &Replica) -> Result<Tree<'_>> {
    for _ in 0..SCAN_LOOKS {
        match replica.lock_sound() {
            Err(Error::EAGAIN) => replica.wait_queue.wait(replica.wait_queue.count(), 100)?,
            outcome => return outcome,
        }
    }
    Err(Error::EIO)
}

/// Whether one directory makes both files strict. One that is gone may have been anywhere.
pub fn share_strict_top(replica: &Replica, inode: &Inode, other: FileId) -> Result<bool> {
    let mut tree = replica.lock_sound()?;
    let Some(other) = tree.live(other)? else { return Ok(true) };
    let tops = [
        strictness::strict_top(&mut tree, inode)?,
        strictness::strict_top(&mut tree, &other.inode)?,
    ];
    let [ours, theirs] = tops.map(|top| top.map(|it| it.handle()));
    Ok(ours == theirs)
}

/// A stamp that changes with the file's owner, mode, ACL and capabilities.
pub fn rights_stamp(replica: &Replica, inode: &Inode) -> Result<Dot> {
    let mut tree = replica.lock()?;
    let Some(object) = tree.load(inode)? else { return Ok(Dot::ZERO) };
    let object = tree.live(object.mark.id)?.unwrap_or(object);
    let stamps = &object.mark.stamps;
    Ok(stamps.permissions.max(stamps.owner).max(stamps.of_xattr(CAPABILITIES)))
}

/// A counter that changes whenever reconciliation has changed anything.
pub fn arrivals(replica: &Replica) -> Result<u64> {
    replica.lock().map(|_tree| replica.stats.records_merged.get())
}
