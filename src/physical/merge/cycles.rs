// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Concurrent moves can put directories inside each other. The one with the greatest dot is undone.

use super::record::{Merge, Resolve};
use super::{placement, second_class};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::ids::FileId;
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place};
use crate::physical::disk::object::Object;
use crate::physical::namespace::paths;
use crate::physical::namespace::tree::Tree;

pub(crate) fn is_within(tree: &Tree<'_>, dir: &Inode, ancestor: &Inode) -> Result<bool> {
    let mut at = dir.clone();
    while at.handle() != ancestor.handle() {
        match tree.disk.place(&at)? {
            Some((parent, _)) => at = parent,
            None => return Ok(false),
        }
    }
    Ok(true)
}

fn turn_back(tree: &mut Tree<'_>, name: &mut Name, place: Place) -> Result {
    let conflict =
        Conflict { kind: ConflictKind::Move, original: paths::path_of(tree, &name.place)? };
    name.revise(place, Some(conflict));
    Ok(())
}

/// Leaves the directory where it is, instead of moving it to `name`. Returns whether it may.
#[inline(never)]
pub(super) fn undo_move(
    tree: &mut Tree<'_>,
    mark: &Mark,
    name: &mut Name,
    merge: &Merge<'_>,
) -> Result<bool> {
    if merge.resolve < Resolve::Insist {
        return Ok(false);
    }
    let mut place = mark.names.first().ok_or(Error::EUCLEAN)?.place.try_clone()?;
    if Some(place.parent) == merge.dying {
        place.parent = FileId::ORPHANAGE;
    }
    turn_back(tree, name, place).map(|()| true)
}

/// If moving `subject` to `name` would close a cycle in which a later move has been made here
/// already, takes that one back.
#[inline(never)]
pub(super) fn undo_later_move(
    tree: &mut Tree<'_>,
    subject: &Object,
    name: &Name,
    merge: &mut Merge<'_>,
) -> Result {
    let Some(mut latest) = latest_between(tree, subject, name)? else { return Ok(()) };
    let Some(former) = latest.mark.former.try_clone()? else { return Ok(()) };
    match tree.directory(former.parent)? {
        Some(dir) if !is_within(tree, &dir, &subject.inode)? => {}
        _ => return Ok(()),
    }
    // The subject is about to move, so nothing may displace it now.
    if subject.mark.is_at(&former) {
        return Ok(());
    }
    let mut names = latest.mark.names.try_clone()?;
    turn_back(tree, names.last_mut().ok_or(Error::EUCLEAN)?, former)?;
    let Some(plan) = placement::plan_move(tree, &latest, &mut names, merge)? else { return Ok(()) };
    let mark = latest.mark.with_names(names)?;
    placement::move_object(tree, &mut latest, mark, plan)
}

/// Of the directories from `name`'s parent up to `subject`, the one whose name is the latest,
/// if that is later than `name`.
fn latest_between(tree: &mut Tree<'_>, subject: &Object, name: &Name) -> Result<Option<Object>> {
    let mut at = match tree.directory(name.place.parent)? {
        Some(dir)
            if subject.mark.kind == Kind::Directory && is_within(tree, &dir, &subject.inode)? =>
        {
            dir
        }
        _ => return Ok(None),
    };
    let (mut latest, mut dot) = (None, second_class::name_rank(tree, name.dot));
    while at.handle() != subject.inode.handle() {
        let object = tree.adopt(&at)?;
        at = tree.disk.place(&at)?.ok_or(Error::EUCLEAN)?.0;
        let own = object.mark.names.last().map(|it| second_class::name_rank(tree, it.dot));
        if let Some(later) = own.filter(|&it| it > dot) {
            (latest, dot) = (Some(object), later);
        }
    }
    Ok(latest)
}
