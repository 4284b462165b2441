// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the mounts of changes that were not made through them.

use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::api::layer::{FileEvent, Node, Notice};
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::physical::disk::object::Object;

/// The directory that a removed one was merged into, for as long as its tombstone says so.
pub(crate) fn merged_into(replica: &Replica, dir: &Inode) -> Result<Option<Inode>> {
    /// Tombstones come from peers, and could form a cycle.
    const MAX_MERGES: usize = 16;
    let mut tree = replica.lock_sound()?;
    let mut next = tree.load(dir)?.filter(|_| dir.links() == 0).map(|it| it.mark.id);
    for _ in 0..MAX_MERGES {
        match next.map(|id| tree.find(id)).transpose()? {
            Some(Found::Dead(record)) => next = record.mark.successor,
            Some(Found::Live(replacement)) => {
                return Ok(Some(replacement.inode.clone()).filter(|it| it.kind() == Kind::Directory))
            }
            _ => break,
        }
    }
    Ok(None)
}

/// Tells the mounts of a remote user's change: at one entry, or else under all the file's names.
#[inline(never)]
pub fn report_change(
    replica: &Replica,
    event: FileEvent,
    node: &Node,
    entry: Option<(&Node, &[u8])>,
) {
    let (Node::Stored(inode), 1..) = (node, replica.mounts.count()) else { return };
    let Ok(mut tree) = replica.lock() else { return };
    match entry {
        Some((Node::Stored(dir), name)) => notice(&mut tree, event, inode, Some((dir, name))),
        _ => tree.marked(inode).iter().flatten().for_each(|it| notice_all(&mut tree, event, it)),
    }
    drop(tree);
    replica.invalidate();
    replica.deliver_notices();
}

fn is_shown(tree: &Tree<'_>) -> bool {
    tree.replica.mounts.count() > 0
}

#[inline(never)]
pub(crate) fn notice(
    tree: &mut Tree<'_>,
    event: FileEvent,
    inode: &Inode,
    entry: Option<(&Inode, &[u8])>,
) {
    let own = |(dir, name): (&Inode, &[u8])| Ok((Node::Stored(dir.clone()), copy_of(name)?));
    if is_shown(tree) && !tree.is_quiet {
        let entry: Result<_> = entry.map(own).transpose();
        let node = Node::Stored(inode.clone());
        if let Ok(entry) = entry {
            tree.replica.mounts.note_change(Notice { event, node, entry });
        }
    }
}

/// Queues a notice for the mounts under each of the file's names.
#[inline(never)]
pub(crate) fn notice_all(tree: &mut Tree<'_>, event: FileEvent, object: &Object) {
    if object.mark.names.is_empty() {
        notice(tree, event, &object.inode, None);
    }
    for name in object.mark.names.iter().take(if is_shown(tree) { usize::MAX } else { 0 }) {
        if let Ok(Some(dir)) = tree.directory(name.place.parent) {
            notice(tree, event, &object.inode, Some((&dir, &name.place.name)));
        }
    }
}

/// The file at an entry, if any mount would want to hear of it.
pub(super) fn subject(tree: &Tree<'_>, dir: &Inode, name: &[u8]) -> Option<Inode> {
    is_shown(tree).then(|| tree.disk.lookup(dir, name).ok())?
}

/// Queues the notices for a complete file that has come from a peer to this entry.
#[inline(never)]
pub(crate) fn notice_arrival(tree: &mut Tree<'_>, dir: &Inode, name: &[u8]) {
    let Some(inode) = subject(tree, dir, name) else { return };
    notice(tree, FileEvent::Created, &inode, Some((dir, name)));
    if inode.kind() == Kind::Regular {
        notice(tree, FileEvent::Replaced, &inode, Some((dir, name)));
    }
}

pub(super) fn notice_unlinked(tree: &mut Tree<'_>, inode: &Inode) {
    if is_shown(tree) {
        let _ = tree.replica.handle(inode).map(|it| tree.replica.mounts.note_unlinked(it));
    }
}
