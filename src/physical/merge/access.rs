// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that takes another's place from being more open than that one was made.

use crate::api::layer::FileEvent;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{DiskOps, Inode, InodeOps};
use crate::base::posix::{AttributeChange, Kind, CAPABILITIES, DEFAULT_ACL, SETGID, SETUID};
use crate::model::access::Limit;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Mark, Name};
use crate::model::record::Record;
use crate::model::version::Lineage;
use crate::physical::disk::object::{Object, Setting};
use crate::physical::disk::properties;
use crate::physical::files::outside;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{notices, owners};

/// The most limits that wait for a replacement file. After a plain rename or removal, none comes.
const MAX_PENDING_LIMITS: usize = 1 << 14;

/// As [`Mark::supersede_access`], with the lineage that peers know.
pub(crate) fn supersede_access(tree: &Tree<'_>, mark: &mut Mark, before: [Dot; 2]) -> Result {
    // Other replicas do not know the lineage of a second-class one.
    let unknown = Lineage::default();
    let lineage = if tree.replica.is_second_class() { &unknown } else { tree.lineage() };
    mark.supersede_access(before, lineage)
}

/// Makes the file's present mode, ACL and owner a change of this replica's. The caller saves it.
pub(crate) fn stamp_access(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    let (before, dot) = (object.mark.access_stamps(), tree.tick());
    (object.mark.stamps.permissions, object.mark.stamps.owner) = (dot, dot);
    supersede_access(tree, &mut object.mark, before)
}

/// Takes away whatever the file grants beyond `limit`.
#[inline(never)]
fn restrict(tree: &mut Tree<'_>, object: &mut Object, limit: &Limit) -> Result {
    let now = properties::read(tree.disk, &object.inode)?;
    let permissions = limit.apply(now.permissions, &now);
    if permissions == now.permissions || object.mark.kind == Kind::Symlink {
        return Ok(());
    }
    outside::own_inode(tree, object)?;
    let before = object.mark.access_stamps();
    object.mark.stamps.permissions = tree.tick();
    supersede_access(tree, &mut object.mark, before)?;
    // The stamp comes first, since no scan could tell that one is missing.
    object.save_before_setting(tree.store, Setting { access: true, time: false })?;
    tree.midway = true;
    let change = AttributeChange { permissions: Some(permissions), ..Default::default() };
    tree.disk.set_attributes(&object.inode, &change)?;
    tree.replica.invalidate();
    notices::notice_all(tree, FileEvent::Altered, object);
    tree.commit(object)
}

/// Narrows the access to `winner` so that it can replace `loser`. Returns false, and changes
/// nothing, if every mode would give somebody more access than before.
#[inline(never)]
pub(super) fn narrow_to_both(
    tree: &mut Tree<'_>,
    winner: &mut Object,
    loser: &Inode,
) -> Result<bool> {
    let lost = properties::read(tree.disk, loser)?;
    let won = properties::read(tree.disk, &winner.inode)?;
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
    restrict(tree, winner, &limit)?;
    if won.xattr(CAPABILITIES).is_some_and(|it| Some(it) != lost.xattr(CAPABILITIES)) {
        outside::own_inode(tree, winner)?;
        winner.mark.stamps.stamp_xattr(CAPABILITIES, tree.tick())?;
        tree.commit(winner)?;
        tree.disk.remove_xattr(&winner.inode, CAPABILITIES).unless(Error::ENODATA)?;
    }
    Ok(true)
}

/// Follows a peer's record that takes names from a file here, as editors do when they save. A
/// file that gets such a name is to be no more open than a change that the peer had not seen.
#[inline(never)]
pub(super) fn pass_on_limit(tree: &mut Tree<'_>, ours: &Object, theirs: &Mark) -> Result {
    if !has_unseen_access(tree, &ours.mark, theirs) {
        return Ok(());
    }
    let limit = Limit::of(Dot::ZERO, &properties::read(tree.disk, &ours.inode)?);
    for name in ours.mark.names.iter().filter(|it| !theirs.is_at(&it.place)) {
        if theirs.history.covers(name.dot, tree.lineage()) {
            let limits = &tree.replica.pending_limits;
            if limits.len() >= MAX_PENDING_LIMITS {
                limits.pop_first();
            }
            limits.insert(name.place.digest(), limit)?;
        }
    }
    Ok(())
}

/// Applies the limit that [`pass_on_limit`] left at `place` to the file that now has that name.
pub(super) fn inherit_limit(
    tree: &mut Tree<'_>,
    replacement: &mut Object,
    place: (FileId, u64),
) -> Result {
    let limit = tree.replica.pending_limits.remove(&place);
    limit
        .filter(|_| replacement.mark.kind != Kind::Directory)
        .map_or(Ok(()), |it| restrict(tree, replacement, &it))
}

/// The reverse of [`pass_on_limit`]: the names were replaced here, and the change is the peer's.
#[inline(never)]
pub(super) fn limit_replacements(tree: &mut Tree<'_>, ours: &Mark, theirs: &Record) -> Result {
    if !has_unseen_access(tree, &theirs.mark, ours) {
        return Ok(());
    }
    let limit = Limit::of(Dot::ZERO, &*owners::localised(tree, &theirs.properties)?);
    for Name { dot, place, .. } in theirs.mark.names.iter() {
        let is_taken = !ours.is_at(place) && ours.history.covers(*dot, tree.lineage());
        let Some(dir) = tree.directory(place.parent)?.filter(|_| is_taken) else { continue };
        if let Some(replacement) =
            tree.occupant(&dir, &place.name)?.filter(|it| it.kind() == Kind::Regular)
        {
            let mut replacement = tree.adopt(&replacement)?;
            restrict(tree, &mut replacement, &limit)?;
        }
    }
    Ok(())
}

/// Whether a regular file has had a change of mode, ACL or owner that `other` lacks.
fn has_unseen_access(tree: &Tree<'_>, mark: &Mark, other: &Mark) -> bool {
    let mut changes = mark.access.limits.iter().map(|it| it.dot).chain(mark.access_stamps());
    mark.kind == Kind::Regular
        && !tree.replica.is_read_only()
        && changes.any(|dot| !other.has_seen_access(dot, tree.lineage()))
}

/// Runs `set`, which sets the object's attributes. Whether that works, fails or meets a crash, it
/// does not pass for a change beneath the mount, and hides no later one.
pub(super) fn while_setting(
    tree: &mut Tree<'_>,
    object: &mut Object,
    setting: Setting,
    set: impl FnOnce(&mut Tree<'_>, &Inode) -> Result,
) -> Result {
    if setting == Setting::default() {
        return set(tree, &object.inode);
    }
    object.save_before_setting(tree.store, setting)?;
    let outcome = set(tree, &object.inode);
    let saved = object.save_fingerprint(tree.store);
    tree.midway |= saved.is_err();
    outcome.and(saved)
}
