// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One replica's part in strict consistency: its votes, and the making and carrying out of motions.
//!
//! A change to a strict file is applied nowhere until a majority has it on stable storage. So all
//! that is in a replica's tree has been carried, and reconciliation may pass it on like anything else.

mod acceptor_state;
mod applying;
mod closing;
mod drafting;

pub use acceptor_state::Acceptor;
pub use applying::Role;
pub use drafting::{Edit, Intent};

use super::catalog::index::Location;
use super::namespace::replica::Replica;
use super::namespace::tree::Tree;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Box, EventOps, Handle, Inode, InodeOps};
use crate::base::posix::{Kind, CAPABILITIES};
use crate::model::ids::{Dot, FileId};
use crate::model::policy::Key;
use crate::model::roster::Roster;

const SCAN_LOOKS: usize = 20;

impl Replica {
    /// Whether the file is strict, or is about to be.
    #[inline]
    pub fn is_strict(&self, inode: &Inode) -> Result<bool> {
        Ok(self.uses(Key::Consistency) && self.lock()?.strict_top(inode)?.is_some())
    }

    /// The id in the inode's mark, even if the file has been replaced or removed since. A file that
    /// has none is given one.
    pub fn adopt_or_recall(&self, inode: &Inode) -> Result<FileId> {
        let mut tree = self.lock()?;
        Ok(tree.load(inode)?.map_or_else(|| tree.adopt(inode), Ok)?.mark.id)
    }

    pub fn inode_of(&self, id: FileId) -> Result<Option<Inode>> {
        Ok(self.lock_when_scanned()?.live(id)?.map(|object| object.inode))
    }

    /// The roster, once no crash can take it back.
    #[inline(never)]
    pub fn stable_roster(&self) -> Result<Box<Roster>> {
        let roster = boxed(self.roster()?)?;
        self.lock()?.save_roster()?;
        self.store.journal.commit().map(|()| roster)
    }

    /// A user cannot be told to try again, so this waits a little for the publisher's scan.
    fn lock_when_scanned(&self) -> Result<Tree<'_>> {
        for _ in 0..SCAN_LOOKS {
            match self.lock_sound() {
                Err(Error::EAGAIN) => self.wait_queue.wait(self.wait_queue.count(), 100)?,
                outcome => return outcome,
            }
        }
        Err(Error::EIO)
    }

    /// Whether one directory makes both files strict. One that is gone may have been anywhere.
    pub fn share_strict_top(&self, inode: &Inode, other: FileId) -> Result<bool> {
        let mut tree = self.lock_sound()?;
        let Some(other) = tree.live(other)? else { return Ok(true) };
        let tops = [tree.strict_top(inode)?, tree.strict_top(&other.inode)?];
        let [ours, theirs] = tops.map(|top| top.map(|it| it.handle()));
        Ok(ours == theirs)
    }

    /// Changes with the file's owner, mode, ACL and capabilities, and so with who may do what to it.
    pub fn rights_stamp(&self, inode: &Inode) -> Result<Dot> {
        let mut tree = self.lock()?;
        let Some(object) = tree.load(inode)? else { return Ok(Dot::ZERO) };
        let object = tree.live(object.mark.id)?.unwrap_or(object);
        let stamps = &object.mark.stamps;
        Ok(stamps.permissions.max(stamps.owner).max(stamps.of_xattr(CAPABILITIES)))
    }

    /// Changes whenever reconciliation has changed anything.
    pub fn arrivals(&self) -> Result<u64> {
        self.lock().map(|_tree| self.stats.records_merged.get())
    }
}

impl Tree<'_> {
    /// The highest file at or above the inode that makes it strict, or is closed.
    #[inline(never)]
    fn strict_top(&mut self, inode: &Inode) -> Result<Option<Inode>> {
        if inode.kind() == Kind::Socket {
            return Ok(None);
        }
        let closed = self.replica.policies.closing().map(|id| self.live(id)).transpose()?.flatten();
        let closed = closed.map(|object| object.inode.handle());
        let mut top = self.highest(inode, closed)?;
        // Turning a policy off can leave a file with names on both sides.
        let linked = top.is_none() && inode.kind() != Kind::Directory && inode.links() > 1;
        let object = if linked { self.load(inode)? } else { None };
        for name in object.iter().flat_map(|object| &object.mark.names) {
            if let (None, Some(dir)) = (&top, self.directory(name.place.parent)?) {
                top = self.highest(&dir, closed)?;
            }
        }
        Ok(top)
    }

    fn highest(&mut self, inode: &Inode, closed: Option<Handle>) -> Result<Option<Inode>> {
        let (mut top, mut at) = (None, Some(inode.clone()));
        while let Some(inode) = at {
            at = self.parent(&inode)?;
            if closed == Some(inode.handle()) || self.replica.own_policy(&inode)?.is_strict() {
                top = Some(inode);
            }
        }
        Ok(top)
    }

    #[inline]
    pub(crate) fn is_strict(&mut self, inode: &Inode) -> Result<bool> {
        Ok(self.replica.uses(Key::Consistency) && self.strict_top(inode)?.is_some())
    }

    /// The same by one of its names, which is all that a directory has. It reads no mark, and so
    /// takes little stack.
    #[inline(never)]
    pub(crate) fn is_strict_in_place(&mut self, inode: &Inode) -> Result<bool> {
        let closed = self.replica.policies.closing().map(|id| self.slot(id)).transpose()?.flatten();
        let mut at = self.replica.uses(Key::Consistency).then(|| inode.clone());
        while let Some(inode) = at {
            if closed.is_some_and(|it| it.location == Location::Inode(inode.handle()))
                || self.replica.own_policy(&inode)?.is_strict()
            {
                return Ok(true);
            }
            at = self.parent_on_disk(&inode)?.flatten();
        }
        Ok(false)
    }

    /// As [`Tree::check_optimistic`], for an entry of this kind. A socket is each host's own anywhere.
    #[inline]
    pub(crate) fn check_entries_optimistic(&mut self, dir: &Inode, kind: Kind) -> Result {
        match kind {
            Kind::Socket => Ok(()),
            _ => self.check_optimistic(dir),
        }
    }

    /// Fails with `EREMOTE` if only a motion may change the file, or its entries.
    #[inline]
    pub(crate) fn check_optimistic(&mut self, inode: &Inode) -> Result {
        match self.is_strict(inode)? && self.names(inode)? > 0 {
            true => Err(Error::EREMOTE),
            false => Ok(()),
        }
    }
}
