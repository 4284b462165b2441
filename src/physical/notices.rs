// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the mounts of changes that were not made through them.

use super::object::Object;
use super::replica::Replica;
use super::tree::{Found, Tree};
use crate::api::layer::{Happening, Key, Node, Notice};
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use core::mem::take;

/// What the mounts have not been told yet. Without memory to note something in, they never are;
/// their caches do not depend on it.
#[derive(Default)]
pub(super) struct Notices {
    pub(super) changes: Vec<Notice>,
    /// The handles of files that have lost their last name.
    pub(super) unlinked: Vec<Key>,
}

impl Notices {
    pub(super) fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.unlinked.is_empty()
    }
}

impl Replica {
    /// The caller holds no lock.
    #[inline(never)]
    pub(super) fn deliver_notices(&self) {
        self.mounts
            .tell(|| self.lock().map(|mut it| take(&mut it.state.notices)).unwrap_or_default());
    }

    /// The directory that a removed one was merged into, for as long as its tombstone says so.
    pub(super) fn merged_into(&self, dir: &Inode) -> Result<Option<Inode>> {
        /// Tombstones are peers' word, and could name each other.
        const MAX_MERGES: usize = 16;
        let mut tree = self.lock_sound()?;
        let mut next = tree.load(dir)?.filter(|_| dir.links() == 0).map(|it| it.mark.id);
        for _ in 0..MAX_MERGES {
            match next.map(|id| tree.find(id)).transpose()? {
                Some(Found::Dead(record)) => next = record.mark.successor,
                Some(Found::Live(heir)) => {
                    return Ok(Some(heir.inode).filter(|it| it.kind() == Kind::Directory))
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// Tells of what another host's user has done: at one entry, or else under all the file's names.
    #[inline(never)]
    pub fn report(&self, happening: Happening, node: &Node, entry: Option<(&Node, &[u8])>) {
        let (Node::Stored(inode), 1..) = (node, self.mounts.count()) else { return };
        let Ok(mut tree) = self.lock() else { return };
        match entry {
            Some((Node::Stored(dir), name)) => tree.notice(happening, inode, Some((dir, name))),
            _ => tree.marked(inode).iter().flatten().for_each(|it| tree.notice_all(happening, it)),
        }
        drop(tree);
        self.invalidate();
        self.deliver_notices();
    }
}

impl Tree<'_> {
    fn is_shown(&self) -> bool {
        self.replica.mounts.count() > 0
    }

    #[inline(never)]
    pub(super) fn notice(
        &mut self,
        happening: Happening,
        inode: &Inode,
        entry: Option<(&Inode, &[u8])>,
    ) {
        let own = |(dir, name): (&Inode, &[u8])| Ok((Node::Stored(dir.clone()), copy_of(name)?));
        if self.is_shown() {
            let entry: Result<_> = entry.map(own).transpose();
            let node = Node::Stored(inode.clone());
            let _ = entry.and_then(|entry| {
                self.state.notices.changes.push(Notice { happening, node, entry })
            });
        }
    }

    /// The same under each of the file's names.
    #[inline(never)]
    pub(super) fn notice_all(&mut self, happening: Happening, object: &Object) {
        if object.mark.names.is_empty() {
            self.notice(happening, &object.inode, None);
        }
        for name in object.mark.names.iter().take(if self.is_shown() { usize::MAX } else { 0 }) {
            if let Ok(Some(dir)) = self.directory(name.place.parent) {
                self.notice(happening, &object.inode, Some((&dir, &name.place.name)));
            }
        }
    }

    /// The file at an entry, if any mount would want to hear of it.
    pub(super) fn subject(&self, dir: &Inode, name: &[u8]) -> Option<Inode> {
        self.is_shown().then(|| self.disk.lookup(dir, name).ok())?
    }

    /// A file has come from a peer, whole, to this entry.
    #[inline(never)]
    pub(super) fn notice_arrival(&mut self, dir: &Inode, name: &[u8]) {
        let Some(inode) = self.subject(dir, name) else { return };
        self.notice(Happening::Created, &inode, Some((dir, name)));
        if inode.kind() == Kind::Regular {
            self.notice(Happening::Replaced, &inode, Some((dir, name)));
        }
    }

    pub(super) fn notice_unlinked(&mut self, inode: &Inode) {
        if self.is_shown() {
            let _ = self.replica.handle(inode).and_then(|it| self.state.notices.unlinked.push(it));
        }
    }
}
