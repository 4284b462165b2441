// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which contents this replica wants. The nearest pin or eviction at or above a file decides, and
//! with none, it is wanted.

use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::exchange::Change;
use crate::model::ids::FileId;
use crate::model::mark::Name;
use crate::model::roster::Member;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;

/// The regular files at and below a pin or an eviction, less those that a nearer one decides for.
pub struct Subtree<'a> {
    replica: &'a Replica,
    keep: bool,
    /// It pins the whole volume, which withdraws every eviction.
    is_total: bool,
    walk: Walk,
}

impl Replica {
    /// Says whether the contents at and below `top` are wanted here from now on.
    pub fn set_keep(&self, top: &Inode, keep: bool) -> Result<Subtree<'_>> {
        let top =
            if top.handle() == self.store.service.handle() { &self.store.orphanage } else { top };
        let mut tree = self.lock_sound()?;
        if !keep {
            tree.become_skeletal()?;
        }
        // A full replica's pins count once something is evicted. Its root must have no setting.
        let is_root = top.handle() == self.store.root.handle();
        if tree.is_skeletal() || !is_root {
            let mut object = tree.adopt(top).unless(Error::ENOENT)?.ok_or(Error::ESTALE)?;
            object.keep = Some(keep);
            object.save(tree.store)?;
        }
        tree.announce();
        Ok(Subtree { replica: self, keep, is_total: keep && is_root, walk: Walk::from(top) })
    }

    /// Makes a replica that has pulled nothing yet want no contents.
    pub fn make_skeletal(&self) -> Result {
        self.set_keep(&self.store.root, false)?;
        self.store.journal.commit()
    }

    /// Has reconciliation bring the wanted contents that are absent, as their holders are met.
    pub fn seek_contents(&self) -> Result {
        self.lock().map(|_tree| self.start_afresh())
    }
}

impl Subtree<'_> {
    /// Up to `count` more files; none at the end.
    pub fn next(&mut self, count: usize) -> Result<Vec<Inode>> {
        let mut files = Vec::new();
        while files.len() < count {
            let Some(inode) = self.walk.next(&self.replica.store)? else { break };
            let mut tree = self.replica.lock_sound()?;
            let mut object = tree.marked(&inode)?;
            if let Some(object) =
                object.as_mut().filter(|it| self.is_total && it.keep == Some(false))
            {
                object.keep = None;
                object.save(tree.store)?;
            }
            if inode.kind() == Kind::Regular
                && object.map_or(Ok(self.keep), |it| tree.is_pinned(&it))? == self.keep
            {
                files.push(inode)?;
            }
        }
        Ok(files)
    }
}

impl Tree<'_> {
    /// The root always has a setting then, by which a store is known for skeletal.
    fn become_skeletal(&mut self) -> Result {
        let own = Member::new(self.replica.identity.replica, self.replica.host);
        self.change_roster(|roster| roster.enrol(Member { skeletal: true, ..own }))?;
        self.save_roster()?;
        let mut root = self.fixed_object(FileId::ROOT)?;
        if root.keep.is_none() {
            root.keep = Some(true);
            root.save(self.store)?;
        }
        Ok(())
    }

    fn is_kept_in(&mut self, dir: FileId) -> Result<bool> {
        let mut at = self.directory(dir)?;
        while let Some(dir) = at {
            if let Some(Object { keep: Some(keep), .. }) = self.load(&dir)? {
                return Ok(keep);
            }
            at = match dir.handle() == self.store.orphanage.handle() {
                true => Some(self.store.root.clone()),
                false => self.disk.place(&dir)?.map(|(parent, _)| parent),
            };
        }
        Ok(false)
    }

    fn is_kept_at(&mut self, names: &[Name]) -> Result<bool> {
        names.iter().try_fold(false, |kept, name| Ok(kept || self.is_kept_in(name.place.parent)?))
    }

    pub(crate) fn is_pinned(&mut self, object: &Object) -> Result<bool> {
        match object.keep {
            _ if !self.is_skeletal() => Ok(true),
            Some(keep) => Ok(keep),
            None => self.is_kept_at(&object.mark.names),
        }
    }

    /// Whether to fetch a change's contents, for a file with this setting and these names.
    #[inline(never)]
    pub(crate) fn wants(
        &mut self,
        change: &Change,
        keep: Option<bool>,
        names: &[Name],
    ) -> Result<bool> {
        if change.absent || !self.is_skeletal() {
            return Ok(!change.absent);
        } else if let Some(keep) = keep {
            return Ok(keep);
        }
        // An editor's save is a new file, and is wanted if the one that it replaces is here.
        for Name { place, .. } in names {
            let dir = self.directory(place.parent)?;
            let occupant = dir.map(|dir| self.occupant(&dir, &place.name)).transpose()?.flatten();
            if let Some(inode) = occupant.filter(|it| it.kind() == Kind::Regular) {
                if self.load(&inode)?.is_none_or(|it| !it.absent || it.keep == Some(true)) {
                    return Ok(true);
                }
            }
        }
        self.is_kept_at(names)
    }

    /// What moves into a pinned directory is wanted, and no peer's log will mention it again.
    #[inline(never)]
    pub(crate) fn follow_move(&mut self, before: &[Name], after: &[Name]) -> Result {
        let stays =
            before.iter().map(|it| it.place.parent).eq(after.iter().map(|it| it.place.parent));
        if self.is_skeletal() && !stays && self.is_kept_at(after)? && !self.is_kept_at(before)? {
            self.replica.start_afresh();
        }
        Ok(())
    }
}
