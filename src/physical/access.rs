// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that takes another's place from being more open than that one was made.

use super::merge::Merge;
use super::object::Object;
use super::properties;
use super::tree::Tree;
use crate::error::{Error, Result, Unless};
use crate::layer::Happening;
use crate::platform::{DiskOps, Inode, InodeOps};
use crate::posix::{AttributeChange, Kind, CAPABILITIES, DEFAULT_ACL, SETGID};
use crate::replication::access::Limit;
use crate::replication::ids::Dot;
use crate::replication::mark::Mark;
use crate::replication::version::Lineage;

const SETUID: u16 = 0o4000;

impl Tree<'_> {
    /// Follows a change of the mark's stamps, which were `before`.
    pub(super) fn supersede_access(&self, mark: &mut Mark, before: [Dot; 2]) -> Result {
        // Other replicas do not know the lineage of a second-class one.
        let unknown = Lineage::default();
        let lineage = if self.replica.is_second_class() { &unknown } else { self.lineage() };
        mark.supersede_access(before, lineage)
    }

    /// Makes the file's present mode, ACL and owner a change of this replica's. The caller saves it.
    pub(super) fn stamp_access(&mut self, object: &mut Object) -> Result {
        let (before, dot) = (object.mark.access_stamps(), self.tick());
        (object.mark.stamps.permissions, object.mark.stamps.owner) = (dot, dot);
        self.supersede_access(&mut object.mark, before)
    }

    /// Takes away whatever the file grants beyond `limit`.
    #[inline(never)]
    pub(super) fn restrict(&mut self, object: &mut Object, limit: &Limit) -> Result {
        let now = properties::read(self.disk, &object.inode)?;
        let permissions = limit.apply(now.permissions, &now);
        if permissions == now.permissions || object.mark.kind == Kind::Symlink {
            return Ok(());
        }
        self.own_inode(object)?;
        let before = object.mark.access_stamps();
        object.mark.stamps.permissions = self.tick();
        self.supersede_access(&mut object.mark, before)?;
        // The stamp comes first, since no scan could tell that one is missing.
        object.save(self.store)?;
        self.midway = true;
        let change = AttributeChange { permissions: Some(permissions), ..Default::default() };
        self.disk.set_attributes(&object.inode, &change)?;
        self.replica.invalidate();
        self.notice_all(Happening::Altered, object);
        self.commit(object)
    }

    /// Readies `winner` to stand for `loser` too. Returns false, and changes nothing, if no mode
    /// would keep that from giving somebody more.
    #[inline(never)]
    pub(super) fn narrow_to_both(&mut self, winner: &mut Object, loser: &Inode) -> Result<bool> {
        let lost = properties::read(self.disk, loser)?;
        let won = properties::read(self.disk, &winner.inode)?;
        let mut limit = Limit::of(Dot::ZERO, &lost);
        // An owner can change the mode, and so must have been free to read the other already.
        let reading = if loser.kind() == Kind::Directory { 0o5 } else { 0o4 };
        if (won.owner.uid != lost.owner.uid && limit.common & reading != reading)
            || won.xattr(DEFAULT_ACL) != lost.xattr(DEFAULT_ACL)
        {
            return Ok(false);
        }
        if won.owner != lost.owner {
            limit.permissions &= !(SETUID | SETGID);
        }
        self.restrict(winner, &limit)?;
        if won.xattr(CAPABILITIES).is_some_and(|it| Some(it) != lost.xattr(CAPABILITIES)) {
            self.own_inode(winner)?;
            winner.mark.stamps.stamp_xattr(CAPABILITIES, self.tick())?;
            self.commit(winner)?;
            self.disk.remove_xattr(&winner.inode, CAPABILITIES).unless(Error::ENODATA)?;
        }
        Ok(true)
    }

    /// The limit on a file that replaces this one, as editors save, if its maker had not seen the
    /// last change of mode, ACL or owner.
    #[inline(never)]
    pub(super) fn unseen_limit(&self, old: &Object, merge: &Merge<'_>) -> Result<Option<Limit>> {
        let removal = merge.pending.changes.get(&old.mark.id).map(|it| &it.record.mark);
        let changes = old.mark.access.limits.iter().map(|it| it.dot);
        let mut changes = changes.chain(old.mark.access_stamps());
        let is_seen =
            removal.is_none_or(|it| changes.all(|dot| it.has_seen_access(dot, self.lineage())));
        if is_seen || self.replica.is_read_only() {
            return Ok(None);
        }
        Ok(Some(Limit::of(Dot::ZERO, &properties::read(self.disk, &old.inode)?)))
    }
}
