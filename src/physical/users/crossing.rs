// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows users' renames and links into and out of the patterns' reach.

use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{share, DiskOps, Handle, Inode, InodeOps};
use crate::base::posix::Kind;
use crate::model::mark::Place;
use crate::model::pattern::{covers, PatternId};
use crate::model::policy::Key::Consistency;
use crate::physical::disk::object::Object;
use crate::physical::disk::walk::Walk;
use crate::physical::merge::withdrawal;
use crate::physical::namespace::ignored::{self, NameSource};
use crate::physical::namespace::memos::HeldRename;
use crate::physical::namespace::tree::Tree;

/// The publisher's ticks for which a file that is renamed aside stays ignored. Editors do that to
/// the old file while they save the new one.
pub(crate) const GRACE: u64 = 10;

/// Called before a user's rename, whose target may be `replaced`, or is to be `swapped` with it.
#[inline(never)]
pub(super) fn prepare_to_move(
    tree: &mut Tree<'_>,
    moved: &mut Object,
    [from, to]: [(&Inode, &[u8]); 2],
    replaced: &mut Option<Object>,
    swapped: Option<&Inode>,
) -> Result {
    if let Some(inode) = swapped {
        let object = replaced.insert(tree.adopt(inode)?);
        prepare_to_name(tree, object, from)?;
    }
    prepare_to_name(tree, moved, to)?;
    if let Some(replaced) = replaced {
        ignored::ignore_if_matched(tree, replaced)?;
        ignored::pass_on_pattern(tree, replaced, to.0, to.1)?;
    }
    ignored::pass_on_pattern(tree, moved, from.0, from.1)
}

/// Called before a user gives a file the name `to`. What cannot leave the volume in one step gives
/// `EXDEV`, so that `mv` copies it: absent contents, and strict files.
#[inline(never)]
pub(super) fn prepare_to_name(
    tree: &mut Tree<'_>,
    object: &mut Object,
    to: (&Inode, &[u8]),
) -> Result {
    if !tree.has_patterns() {
        return Ok(());
    }
    ignored::ignore_if_matched(tree, object)?;
    let place = Place::new(tree.directory_id(to.0)?, to.1)?;
    if object.ignored || !ignored::hides(tree, place, object.mark.kind)? {
        return Ok(());
    } else if !tree.store.patching.is_idle() {
        return Err(Error::EINPROGRESS);
    }
    let is_plain = !tree.replica.is_selective() && !tree.replica.uses(Consistency);
    let mut walk = Walk::from(&object.inode);
    while let Some(inode) = if is_plain { None } else { walk.next(tree.store)? } {
        if tree.replica.is_absent(&inode)? || tree.replica.own_policy(&inode)?.is_strict() {
            return Err(Error::EXDEV);
        }
    }
    Ok(())
}

/// Records a user's change of the object's names, which are in its mark. It has come from `former`,
/// or has a new link beside that.
#[inline(never)]
pub(super) fn commit_names(
    tree: &mut Tree<'_>,
    object: &mut Object,
    former: Option<&Place>,
) -> Result {
    if !tree.has_patterns() {
        return tree.commit(object);
    }
    let (verdict, was_ignored) = (ignored::judge(tree, object, NameSource::User)?, object.ignored);
    let new = object.mark.names.last().map(|name| name.place.try_clone()).transpose()?;
    let aside = former.zip(new).filter(|(old, new)| old.parent == new.parent);
    match aside.filter(|_| object.mark.kind != Kind::Directory) {
        _ if verdict.ignored && !was_ignored => {
            return withdrawal::withdraw(tree, object, verdict.privacy.pattern, true)
        }
        Some((old, new)) if was_ignored && !verdict.ignored => {
            // After a crash it stays ignored only if its new name looks like that of a backup.
            if !new.name.windows(old.name.len().max(1)).any(|part| *part == *old.name) {
                object.privacy.pattern = PatternId::NONE;
            }
            let held_rename =
                HeldRename { former: old.try_clone()?, due: tree.replica.schedule.ticks() + GRACE };
            tree.replica.held_renames.insert(object.inode.handle(), share(held_rename)?)?;
        }
        _ if was_ignored => drop(ignored::apply_verdict(tree, object, verdict)?),
        _ => object.privacy = verdict.privacy,
    }
    tree.commit(object)?;
    match former.filter(|_| object.mark.kind == Kind::Directory) {
        Some(former) => review_below(tree, object, former, was_ignored),
        None => Ok(()),
    }
}

/// Follows a user's move of a directory. What a peer's move took out of reach stays ignored.
#[inline(never)]
fn review_below(tree: &mut Tree<'_>, top: &Object, former: &Place, was_ignored: bool) -> Result {
    let Some(dir) = tree.directory(former.parent)? else { return Ok(()) };
    let mut old = ignored::pattern_path(tree, &dir, &former.name)?;
    let (new, patterns) = (ignored::pattern_path(tree, &top.inode, b"")?, &tree.roster.ignored);
    if top.ignored || !(was_ignored || patterns.reach_into(&old) || patterns.reach_into(&new)) {
        return Ok(());
    }
    old.push(b'/')?;
    let (length, mut walk) = (old.len(), Walk::from(&top.inode));
    walk.next(tree.store)?;
    while let Some(inode) = walk.next(tree.store)? {
        let (Some(mut object), Some((dir, name))) =
            (tree.marked(&inode)?, tree.disk.place(&inode)?)
        else {
            continue;
        };
        old.truncate(length);
        old.extend_from_slice(
            ignored::pattern_path(tree, &dir, &name)?.get(new.len()..).unwrap_or_default(),
        )?;
        let pattern = tree.roster.ignored.text(object.privacy.pattern);
        if was_ignored || pattern.is_none_or(|it| covers(it, &old, inode.kind() == Kind::Directory))
        {
            let verdict = ignored::judge(tree, &object, NameSource::Anyone)?;
            if ignored::apply_verdict(tree, &mut object, verdict)? {
                tree.commit(&mut object)?;
            }
        }
    }
    Ok(())
}

/// Ends the grace periods that are over by the tick `now`.
#[inline(never)]
pub(crate) fn release_renames(tree: &mut Tree<'_>, now: u64) -> Result {
    let mut due = tree.replica.held_renames.entries()?;
    due.retain(|(_, it)| it.due <= now);
    due.into_iter().try_for_each(|(handle, _)| release_rename(tree, handle))
}

/// Lets a file that was renamed aside replicate, unless it has become the backup of a new one.
#[inline(never)]
pub(super) fn release_rename(tree: &mut Tree<'_>, handle: Handle) -> Result {
    let Some(held_rename) = tree.replica.held_renames.get(&handle) else { return Ok(()) };
    // It counts as unpublished until it is logged.
    let outcome = release_departed(tree, handle, &held_rename.former);
    tree.replica.held_renames.remove(&handle);
    outcome
}

fn release_departed(tree: &mut Tree<'_>, handle: Handle, former: &Place) -> Result {
    let Some(inode) = tree.disk.find(handle).unless(Error::ESTALE)? else { return Ok(()) };
    let Some(mut object) = tree.marked(&inode)?.filter(|it| it.ignored) else { return Ok(()) };
    let replacement = tree.directory(former.parent)?.map(|dir| tree.occupant(&dir, &former.name));
    let has_replacement =
        replacement.transpose()?.flatten().is_some_and(|it| it.handle() != handle);
    if !has_replacement || object.privacy.pattern == PatternId::NONE {
        let verdict = ignored::judge(tree, &object, NameSource::User)?;
        ignored::apply_verdict(tree, &mut object, verdict)?;
        tree.commit(&mut object)?;
    }
    tree.replica.news.note_local();
    tree.replica.news.note();
    Ok(())
}
