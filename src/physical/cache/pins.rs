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

/// The regular files at and below a pin or an eviction, except those that a nearer one governs.
pub struct Subtree<'a> {
    replica: &'a Replica,
    keep: bool,
    /// It pins the whole volume, which withdraws every eviction.
    is_total: bool,
    walk: Walk,
}

/// Says whether the contents at and below `top` are wanted here from now on.
pub fn set_keep<'a>(replica: &'a Replica, top: &Inode, keep: bool) -> Result<Subtree<'a>> {
    let top =
        if top.handle() == replica.store.service.handle() { &replica.store.orphanage } else { top };
    let mut tree = replica.lock_sound()?;
    if !keep {
        become_skeletal(&mut tree)?;
    }
    // A full replica's pins count once something is evicted. Its root must have no setting.
    let is_root = top.handle() == replica.store.root.handle();
    if tree.is_skeletal() || !is_root {
        let mut object = tree.adopt(top).unless(Error::ENOENT)?.ok_or(Error::ESTALE)?;
        object.keep = Some(keep);
        object.save(tree.store)?;
    }
    tree.announce();
    Ok(Subtree { replica, keep, is_total: keep && is_root, walk: Walk::from(top) })
}

/// Makes a replica that has pulled nothing yet want no contents.
pub fn make_skeletal(replica: &Replica) -> Result {
    set_keep(replica, &replica.store.root, false)?;
    replica.store.journal.commit()
}

/// Has reconciliation bring the wanted contents that are absent, as their holders are met.
pub fn seek_contents(replica: &Replica) -> Result {
    replica.lock().map(|_tree| replica.start_afresh())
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
                && object.map_or(Ok(self.keep), |it| is_pinned(&mut tree, &it))? == self.keep
            {
                files.push(inode)?;
            }
        }
        Ok(files)
    }
}

/// Marks the replica as skeletal. The root gets a `keep` setting, which identifies such a store.
fn become_skeletal(tree: &mut Tree<'_>) -> Result {
    let own = Member::new(tree.replica.identity.replica, tree.replica.host);
    tree.change_roster(|roster| roster.enrol(Member { skeletal: true, ..own }))?;
    tree.save_roster()?;
    let mut root = tree.fixed_object(FileId::ROOT)?;
    if root.keep.is_none() {
        root.keep = Some(true);
        root.save(tree.store)?;
    }
    Ok(())
}

fn is_kept_in(tree: &mut Tree<'_>, dir: FileId) -> Result<bool> {
    let mut at = tree.directory(dir)?;
    while let Some(dir) = at {
        if let Some(keep) = tree.load(&dir)?.and_then(|it| it.keep) {
            return Ok(keep);
        }
        at = match dir.handle() == tree.store.orphanage.handle() {
            true => Some(tree.store.root.clone()),
            false => tree.disk.place(&dir)?.map(|(parent, _)| parent),
        };
    }
    Ok(false)
}

fn is_kept_at(tree: &mut Tree<'_>, names: &[Name]) -> Result<bool> {
    names.iter().try_fold(false, |kept, name| Ok(kept || is_kept_in(tree, name.place.parent)?))
}

pub(super) fn is_pinned(tree: &mut Tree<'_>, object: &Object) -> Result<bool> {
    match object.keep {
        _ if !tree.is_skeletal() => Ok(true),
        Some(keep) => Ok(keep),
        None => is_kept_at(tree, &object.mark.names),
    }
}

/// Whether to fetch a change's contents, for a file with this setting and these names.
#[inline(never)]
pub(crate) fn wants(
    tree: &mut Tree<'_>,
    change: &Change,
    keep: Option<bool>,
    names: &[Name],
) -> Result<bool> {
    if change.absent || !tree.is_skeletal() {
        return Ok(!change.absent);
    } else if let Some(keep) = keep {
        return Ok(keep);
    }
    // An editor's save is a new file, and is wanted if the one that it replaces is here.
    for Name { place, .. } in names {
        let dir = tree.directory(place.parent)?;
        let occupant = dir.map(|dir| tree.occupant(&dir, &place.name)).transpose()?.flatten();
        if let Some(inode) = occupant.filter(|it| it.kind() == Kind::Regular) {
            if tree.load(&inode)?.is_none_or(|it| !it.absent || it.keep == Some(true)) {
                return Ok(true);
            }
        }
    }
    is_kept_at(tree, names)
}

/// Seeks the contents of what moves into a pinned directory: no peer's log will mention it again.
#[inline(never)]
pub(crate) fn follow_move(tree: &mut Tree<'_>, before: &[Name], after: &[Name]) -> Result {
    let stays = before.iter().map(|it| it.place.parent).eq(after.iter().map(|it| it.place.parent));
    if tree.is_skeletal() && !stays && is_kept_at(tree, after)? && !is_kept_at(tree, before)? {
        tree.replica.start_afresh();
    }
    Ok(())
}
