// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that takes another's place from being more open than that one was made.

use crate::api::layer::Happening;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::{AttributeChange, Kind, CAPABILITIES, DEFAULT_ACL, SETGID, SETUID};
use crate::model::access::Limit;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Name};
use crate::model::record::Record;
use crate::model::version::Lineage;
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::namespace::tree::Tree;

/// Most are never inherited, since their files were only renamed or removed.
const MAX_BEQUEATHED: usize = 1 << 14;

impl Tree<'_> {
    /// Follows a change of the mark's stamps, which were `before`.
    pub(crate) fn supersede_access(&self, mark: &mut Mark, before: [Dot; 2]) -> Result {
        // Other replicas do not know the lineage of a second-class one.
        let unknown = Lineage::default();
        let lineage = if self.replica.is_second_class() { &unknown } else { self.lineage() };
        mark.supersede_access(before, lineage)
    }

    /// Makes the file's present mode, ACL and owner a change of this replica's. The caller saves it.
    pub(crate) fn stamp_access(&mut self, object: &mut Object) -> Result {
        let (before, dot) = (object.mark.access_stamps(), self.tick());
        (object.mark.stamps.permissions, object.mark.stamps.owner) = (dot, dot);
        self.supersede_access(&mut object.mark, before)
    }

    /// Takes away whatever the file grants beyond `limit`.
    #[inline(never)]
    pub(crate) fn restrict(&mut self, object: &mut Object, limit: &Limit) -> Result {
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
        object.save_before_access_change(self.store)?;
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
    pub(crate) fn narrow_to_both(&mut self, winner: &mut Object, loser: &Inode) -> Result<bool> {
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

    /// Follows a peer's record that takes names from a file here, as editors do when they save. A
    /// file that gets such a name is to be no more open than a change that the peer had not seen.
    #[inline(never)]
    pub(crate) fn bequeath_limit(&mut self, ours: &Object, theirs: &Mark) -> Result {
        if !self.has_unseen_access(&ours.mark, theirs) {
            return Ok(());
        }
        let limit = Limit::of(Dot::ZERO, &properties::read(self.disk, &ours.inode)?);
        for name in ours.mark.names.iter().filter(|it| !theirs.is_at(&it.place)) {
            if theirs.history.covers(name.dot, self.lineage()) {
                let limits = &self.replica.bequeathed_limits;
                if limits.len() >= MAX_BEQUEATHED {
                    limits.pop_first();
                }
                limits.insert(name.place.digest(), limit)?;
            }
        }
        Ok(())
    }

    /// Gives a file that has taken a place what was bequeathed there.
    pub(crate) fn inherit_limit(&mut self, heir: &mut Object, place: (FileId, u64)) -> Result {
        let limit = self.replica.bequeathed_limits.remove(&place);
        limit
            .filter(|_| heir.mark.kind != Kind::Directory)
            .map_or(Ok(()), |it| self.restrict(heir, &it))
    }

    /// The same the other way round: the names were taken here, and the change is the peer's.
    #[inline(never)]
    pub(crate) fn limit_heirs(&mut self, ours: &Mark, theirs: &Record) -> Result {
        if !self.has_unseen_access(&theirs.mark, ours) {
            return Ok(());
        }
        let limit = Limit::of(Dot::ZERO, &*self.localised(&theirs.properties)?);
        for Name { dot, place, .. } in theirs.mark.names.iter() {
            let is_taken = !ours.is_at(place) && ours.history.covers(*dot, self.lineage());
            let Some(dir) = self.directory(place.parent)?.filter(|_| is_taken) else { continue };
            if let Some(heir) =
                self.occupant(&dir, &place.name)?.filter(|it| it.kind() == Kind::Regular)
            {
                let mut heir = self.adopt(&heir)?;
                self.restrict(&mut heir, &limit)?;
            }
        }
        Ok(())
    }

    /// Whether a regular file has had a change of mode, ACL or owner that `other` lacks.
    fn has_unseen_access(&self, mark: &Mark, other: &Mark) -> bool {
        let mut changes = mark.access.limits.iter().map(|it| it.dot).chain(mark.access_stamps());
        mark.kind == Kind::Regular
            && !self.replica.is_read_only()
            && changes.any(|dot| !other.has_seen_access(dot, self.lineage()))
    }
}
