// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes that users make. A file that has no mark yet costs no more than a note in memory.

use super::{crossing, graft_points, keeping_copies, opening};
use crate::api::layer::{Expected, Extent};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Disk, DiskOps, Inode, InodeOps};
use crate::base::posix::{
    is_file_name, AttributeChange, Kind, NewFile, RenameMode, XattrMode, NAME_MAX,
};
use crate::model::ids::Dot;
use crate::model::mark::{MarkFields, Place, MAX_LINKS};
use crate::model::policy::Key::{Consistency, KeepVersions};
use crate::model::policy::{Policy, POLICY_XATTR};
use crate::model::record::{replicates, MARK_XATTR, SERVICE_NAME};
use crate::physical::cache::pins;
use crate::physical::disk::object::{Object, ObjectFields, Setting};
use crate::physical::disk::reaper;
use crate::physical::files::keeping::{self, Unlink};
use crate::physical::merge::{access, patch};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{grafts, ignored, pending_deletions, policies, strictness};
use core::sync::atomic::Ordering::SeqCst;

pub(crate) fn check_name(name: &[u8]) -> Result {
    match name.len() {
        _ if is_file_name(name) => Ok(()),
        0..=NAME_MAX => Err(Error::EINVAL),
        _ => Err(Error::ENAMETOOLONG),
    }
}

fn is(a: &Inode, b: &Inode) -> bool {
    a.handle() == b.handle()
}

/// Runs `body` with `dir` locked, or the whole tree. Before it changes anything, it may give
/// `EINPROGRESS` to be run again once a patch is done, or `EDEADLK` to be run with the whole tree.
pub(super) fn run_change<T>(
    replica: &Replica,
    dir: Option<&Inode>,
    mut body: impl FnMut(&mut Tree<'_>) -> Result<T>,
) -> Result<T> {
    // It may need the space or the quota of what was just removed.
    replica.reaper.reap();
    change_unreaped(replica, dir, &mut body)
}

fn change_unreaped<T>(
    replica: &Replica,
    mut dir: Option<&Inode>,
    mut body: impl FnMut(&mut Tree<'_>) -> Result<T>,
) -> Result<T> {
    loop {
        let mut tree = Tree::lock(replica, dir)?;
        replica.check_writable()?;
        let head = replica.catalog.head();
        let outcome = body(&mut tree);
        if replica.catalog.head() != head {
            replica.news.note_local();
        }
        match outcome {
            Err(Error::EDEADLK) if dir.take().is_some() => continue,
            Err(Error::ENOSPC) if !tree.midway && replica.history.free_space(0) => continue,
            Err(Error::EINPROGRESS) => {
                drop(tree);
                patch::await_patch(replica)?;
                continue;
            }
            _ => {}
        }
        replica.schedule.request_early_round();
        // A mount keeps its own caches right; any other must be told.
        if replica.mounts.count() > 1 {
            replica.invalidate();
        }
        return outcome;
    }
}

/// The directory whose lock may be enough for changing the file.
pub(super) fn directory_to_lock(replica: &Replica, inode: &Inode) -> Option<Inode> {
    let place = (inode.kind() != Kind::Directory).then(|| replica.store.disk.place(inode).ok());
    place.flatten().flatten().map(|(dir, _)| dir)
}

/// Users may not touch `.ficus`, and only Ficus puts things in the orphanage's top.
pub(crate) fn check_entry(replica: &Replica, dir: &Inode, name: &[u8], adding: bool) -> Result {
    check_name(name)?;
    let reserved = is(dir, &replica.store.service)
        || (is(dir, &replica.store.root) && name == SERVICE_NAME)
        || (adding && is(dir, &replica.store.orphanage));
    (!reserved).then_some(()).ok_or(Error::EPERM)
}

pub(crate) fn create(
    replica: &Replica,
    dir: &Inode,
    name: &[u8],
    new: &NewFile<'_>,
) -> Result<Inode> {
    check_entry(replica, dir, name, true)?;
    run_change(replica, Some(dir), |tree| {
        strictness::check_entries_optimistic(tree, dir, new.kind)?;
        tree.store.journal.intend_entry(dir, name)?;
        let inode = tree.disk.create(dir, name, new)?;
        after_the_fact(tree, |tree| track_new_file(tree, &inode));
        tree.touch(dir);
        Ok(inode)
    })
}

pub(crate) fn link(replica: &Replica, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
    check_entry(replica, dir, name, true)?;
    run_change(replica, None, |tree| {
        check_current(tree, inode)?;
        strictness::check_optimistic(tree, dir)
            .and_then(|()| strictness::check_optimistic(tree, inode))?;
        tree.store.journal.intend_entry(dir, name).and(replica.moves.note(dir, name))?;
        match pending_deletions::count_names(tree, inode)? as usize {
            _ if inode.kind() == Kind::Directory => return Err(Error::EPERM),
            0 if inode.links() == 0 && tree.load(inode)?.is_none() => {
                return give_first_name(tree, inode, dir, name)
            }
            0 => return Err(Error::ENOENT),
            MAX_LINKS.. => return Err(Error::EMLINK),
            _ => {}
        }
        let mut object = tree.adopt(inode)?;
        crossing::prepare_to_name(tree, &mut object, (dir, name))?;
        let place = Place::new(tree.directory_id(dir)?, name)?;
        tree.disk.link(inode, dir, name)?;
        tree.touch(dir);
        after_the_fact(tree, |tree| rename_in_mark(tree, &mut object, None, place));
        Ok(())
    })
}

pub(crate) fn remove(
    replica: &Replica,
    dir: &Inode,
    name: &[u8],
    directory: bool,
    expected: &Expected,
) -> Result {
    check_entry(replica, dir, name, false)?;
    keeping_copies::prepare_unlink(replica, Unlink::removed(dir, name))?;
    change_unreaped(replica, Some(dir).filter(|_| !directory), |tree| {
        let found = tree.disk.lookup(dir, name);
        strictness::check_entries_optimistic(
            tree,
            dir,
            found.as_ref().map_or(Kind::Regular, |it| it.kind()),
        )?;
        let inode = found?;
        check_locked(tree, &inode, Some(dir))?;
        check_removable(tree, &inode)?;
        check_expected(tree, Some(&inode), expected)?;
        match (inode.kind() == Kind::Directory, directory) {
            (true, false) => return Err(Error::EISDIR),
            (false, true) => return Err(Error::ENOTDIR),
            _ => {}
        }
        match unlink(tree, &inode, dir, name) {
            Err(Error::ENOTEMPTY) if grafts::graft_target(replica, &inode)?.is_some() => {
                graft_points::clear_graft(tree, &inode)?;
                unlink(tree, &inode, dir, name)
            }
            outcome => outcome,
        }
    })
}

pub(crate) fn rename(
    replica: &Replica,
    from: (&Inode, &[u8]),
    to: (&Inode, &[u8]),
    mode: RenameMode,
    expected: &[Expected; 2],
) -> Result {
    let (crosses, exchange) = (!is(from.0, to.0), mode == RenameMode::Exchange);
    check_entry(replica, from.0, from.1, crosses && exchange)?;
    check_entry(replica, to.0, to.1, crosses)?;
    let unlink = (mode == RenameMode::Replace).then(|| Unlink::replaced(to.0, to.1));
    unlink.into_iter().try_for_each(|unlink| keeping_copies::prepare_unlink(replica, unlink))?;
    run_change(replica, Some(to.0).filter(|_| !crosses), |tree| {
        strictness::check_optimistic(tree, from.0)
            .and_then(|()| strictness::check_optimistic(tree, to.0))?;
        let source = tree.disk.lookup(from.0, from.1)?;
        let target = tree.disk.lookup(to.0, to.1).unless(Error::ENOENT)?;
        target.iter().chain([&source]).try_for_each(|it| check_locked(tree, it, Some(to.0)))?;
        target.iter().try_for_each(|target| check_removable(tree, target))?;
        check_expected(tree, Some(&source), &expected[0])?;
        check_expected(tree, target.as_ref(), &expected[1])?;
        if target.as_ref().is_some_and(|target| is(target, &source)) {
            return tree.disk.rename(from, to, mode);
        }
        let mut replaced = target.as_ref().map(|target| tree.marked(target)).transpose()?.flatten();
        // Peers must hear of a replacement together with the removal, or they would show a gap.
        // And patterns go by where a file has been, too.
        let needs_mark = replaced.is_some() || (tree.has_patterns() && !from.0.is_encrypted());
        let mut moved = if needs_mark { Some(tree.adopt(&source)?) } else { tree.marked(&source)? };
        if let Some(moved) = moved.as_mut().filter(|_| tree.has_patterns()) {
            crossing::prepare_to_move(
                tree,
                moved,
                [from, to],
                &mut replaced,
                target.as_ref().filter(|_| exchange),
            )?;
        }
        let mut parents = None;
        if moved.is_some() {
            parents = Some((tree.directory_id(from.0)?, tree.directory_id(to.0)?));
        }

        let doomed = replaced.as_ref().filter(|_| !exchange);
        if let (Some(moved), Some(doomed)) = (&mut moved, doomed) {
            // An editor's save must not drop a file's pin.
            moved.keep = moved.keep.or(doomed.keep);
        }
        for (dir, name) in [to, from].into_iter().take(1 + usize::from(exchange)) {
            tree.store.journal.intend_entry(dir, name).and(replica.moves.note(dir, name))?;
        }
        unnaming(tree, doomed, target.as_ref().zip(unlink), |disk| disk.rename(from, to, mode))?;
        if replica.uses(KeepVersions) && !crosses && !exchange {
            // It is only a hint.
            let _ = keeping::note_renamed(tree, &source, from.0, from.1);
        }
        tree.touch(from.0);
        tree.touch(to.0);
        if let (Some(moved), Some((old, new))) = (&mut moved, parents) {
            after_the_fact(tree, |tree| {
                rename_in_mark(tree, moved, Some(Place::new(old, from.1)?), Place::new(new, to.1)?)
            });
            if let Some(swapped) = replaced.as_mut().filter(|_| exchange) {
                after_the_fact(tree, |tree| {
                    rename_in_mark(
                        tree,
                        swapped,
                        Some(Place::new(new, to.1)?),
                        Place::new(old, from.1)?,
                    )
                });
            }
        }
        if let Some(target) = target.filter(|_| !exchange) {
            if replaced.as_ref().is_some_and(|it| !it.ignored) {
                after_the_fact(tree, |tree| crossing::release_rename(tree, source.handle()));
            }
            after_the_fact(tree, |tree| unnamed(tree, &target, replaced, to.0, to.1));
        }
        Ok(())
    })
}

fn change_attributes(
    replica: &Replica,
    inode: &Inode,
    body: impl Fn(&mut Tree<'_>, &Inode) -> Result,
) -> Result {
    if is(inode, &replica.store.service) || is(inode, &replica.store.orphanage) {
        return Err(Error::EPERM);
    }
    let dir = directory_to_lock(replica, inode);
    run_change(replica, dir.as_ref(), |tree| {
        check_locked(tree, inode, dir.as_ref())?;
        check_current(tree, inode).and_then(|()| body(tree, inode))
    })
}

pub(crate) fn set_attributes(replica: &Replica, inode: &Inode, change: &AttributeChange) -> Result {
    change
        .size
        .into_iter()
        .try_for_each(|size| keeping_copies::keep_before_resizing(replica, inode, size))?;
    change_attributes(replica, inode, |tree, inode| {
        if change.is_stamped() || change.size.is_some() {
            strictness::check_optimistic(tree, inode)?;
        }
        let truncated = match change.size {
            Some(_) if inode.kind() != Kind::Regular => return Err(Error::EINVAL),
            Some(size) => opening::prepare_to_write(tree, inode, size == 0)?.map(|it| (it, size)),
            None => None,
        };
        let stamps = change.is_stamped() && pending_deletions::count_names(tree, inode)? > 0;
        let object = if stamps { tree.marked(inode)? } else { None };
        let stamp = |mark: &mut MarkFields, dot| {
            mark.stamp_attributes(change, dot);
            Ok(())
        };
        stamped(tree, object, stamp, |disk| {
            let Some((activity, size)) = truncated else {
                return disk.set_attributes(inode, change);
            };
            let extent = if size == 0 { Extent::Emptying } else { Extent::From(size) };
            let _writing = activity.begin_write(extent, || {
                let modified = Some(disk.now());
                disk.set_attributes(inode, &AttributeChange { modified, ..Default::default() })?;
                disk.commit()
            })?;
            disk.set_attributes(inode, change)?;
            if size == 0 {
                activity.set_unguarded(0);
            }
            Ok(())
        })
    })
}

/// Sets an xattr, or with no value removes it.
pub(crate) fn set_xattr(
    replica: &Replica,
    inode: &Inode,
    name: &[u8],
    value: Option<&[u8]>,
    mode: XattrMode,
) -> Result {
    if name.starts_with(MARK_XATTR) {
        return Err(Error::EPERM);
    }
    change_attributes(replica, inode, |tree, inode| {
        let policy = value.filter(|_| name == POLICY_XATTR);
        if policy.is_some_and(|text| Policy::read(text).is_strict()) {
            return Err(Error::EREMOTE);
        } else if replicates(name) {
            strictness::check_optimistic(tree, inode)?;
        }
        policies::note_policy(tree, policy);
        // The mark is saved first, so that users' xattrs can never leave it without room.
        let object = (pending_deletions::count_names(tree, inode)? > 0)
            .then(|| tree.adopt(inode))
            .transpose()?;
        let stamp = |mark: &mut MarkFields, dot| mark.stamps.stamp_xattr(name, dot);
        stamped(tree, object.filter(|_| replicates(name)), stamp, |disk| match value {
            Some(value) => disk.set_xattr(inode, name, value, mode),
            None => disk.remove_xattr(inode, name),
        })
    })
}

/// Fails with `EDEADLK` unless the lock that is held is enough for changing the file. That of
/// `dir` is, if the file has its only name there and nothing ties it to files elsewhere.
#[inline(never)]
pub(super) fn check_locked(tree: &Tree<'_>, inode: &Inode, dir: Option<&Inode>) -> Result {
    let replica = tree.replica;
    let is_alone = || {
        inode.kind() != Kind::Directory
            && inode.links() == 1
            && !(replica.health.is_damaged()
                || replica.uses(KeepVersions)
                || replica.uses(Consistency))
            && directory_to_lock(replica, inode).map(|it| it.handle()) == dir.map(Inode::handle)
    };
    (tree.is_whole() || is_alone()).then_some(()).ok_or(Error::EDEADLK)
}

/// Records what has been done to the tree. It has been done, so a failure is left to recovery.
fn after_the_fact(tree: &mut Tree<'_>, record: impl FnOnce(&mut Tree<'_>) -> Result) {
    tree.midway = true;
    tree.midway = record(tree).is_err();
    tree.give_up_if_midway();
}

/// Tracks a file that a user has just made.
fn track_new_file(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    let activity = tree.replica.tracker.track(inode)?;
    activity.touch();
    activity.set_prepared(true);
    activity.born.store(tree.replica.schedule.ticks(), SeqCst);
    tree.replica.schedule.making().count_file();
    Ok(())
}

/// Checks that no patch blocks the removal. One that keeps failing must not hold its file for good.
fn check_removable(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    strictness::check_optimistic(tree, inode)?;
    check_unpatched(tree, inode)
        .or_else(|error| tree.store.patching.is_stuck().then_some(()).ok_or(error))
}

/// Fails with `ESTALE` unless what was found under a name is what the user saw there.
#[inline(never)]
pub(crate) fn check_expected(
    tree: &mut Tree<'_>,
    found: Option<&Inode>,
    expected: &Expected,
) -> Result {
    let agrees = match (*expected, found) {
        (Expected::Anything, _) | (Expected::Nothing, None) => true,
        (Expected::Handle(handle), Some(inode)) => tree.replica.handle(inode)? == handle,
        (Expected::Id(id), Some(inode)) => {
            tree.marked_as_saved(inode)?.is_some_and(|it| it.mark.id == id)
        }
        _ => false,
    };
    agrees.then_some(()).ok_or(Error::ESTALE)
}

pub(super) fn check_unpatched(tree: &Tree<'_>, inode: &Inode) -> Result {
    (!tree.store.patching.covers(inode)).then_some(()).ok_or(Error::EINPROGRESS)
}

pub(super) fn unlink(tree: &mut Tree<'_>, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
    // Edits made beneath the mount matter only to a file that may outlast this.
    let may_last = inode.links() > 1 || tree.replica.is_selective();
    let mut object = if may_last { tree.marked(inode)? } else { tree.marked_as_saved(inode)? };
    if let Some(object) = object.as_mut().filter(|_| tree.has_patterns()) {
        ignored::ignore_if_matched(tree, object)?;
        // Removals must work on a full disk.
        ignored::pass_on_pattern(tree, object, dir, name)
            .unless(Error::ENOSPC)
            .unless(Error::EDQUOT)?;
    }
    let unlink = Some((inode, Unlink::removed(dir, name)));
    unnaming(tree, object.as_ref(), unlink, |disk| disk.remove(dir, name))?;
    tree.touch(dir);
    after_the_fact(tree, |tree| unnamed(tree, inode, object, dir, name));
    Ok(())
}

/// Links a file that was made with no name. It is marked at once, since its inode knows no place.
#[inline(never)]
fn give_first_name(tree: &mut Tree<'_>, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
    let place = Place::new(tree.directory_id(dir)?, name)?;
    let activity = tree.replica.tracker.track(inode)?;
    tree.disk.link(inode, dir, name)?;
    activity.touch();
    tree.touch(dir);
    after_the_fact(tree, |tree| {
        let mut object = tree.new_object(inode.clone(), place)?;
        object.open = true;
        tree.commit(&mut object)
    });
    Ok(())
}

/// Whether any other links that the file has are outside the store.
fn has_one_place(tree: &Tree<'_>, ObjectFields { mark, .. }: &ObjectFields) -> bool {
    !tree.replica.health.is_damaged()
        && mark.names.windows(2).all(|it| matches!(it, [a, b] if a.place == b.place))
}

/// Runs a change that removes one of the object's names.
fn unnaming(
    tree: &mut Tree<'_>,
    object: Option<&Object>,
    unlink: Option<(&Inode, Unlink<'_>)>,
    change: impl FnOnce(&Disk) -> Result,
) -> Result {
    let last = object.filter(|it| it.inode.links() == 1 || has_one_place(tree, it));
    object.iter().try_for_each(|it| tree.store.journal.intend_file(it.mark.id))?;
    let retained = last.map_or(Ok(false), |it| pending_deletions::retain(tree, it))?;
    let staged = unlink.is_some_and(|(inode, unlink)| keeping::stage(tree, inode, Some(unlink)));
    let outcome = change(tree.disk);
    keeping::add_to_history(tree, staged);
    outcome.inspect_err(|_| {
        if let Some(object) = last.filter(|_| retained) {
            after_the_fact(tree, |tree| pending_deletions::release(tree, object.mark.id));
        }
    })
}

/// Changes an attribute. The stamp comes first, since no scan could tell that one is missing.
fn stamped(
    tree: &mut Tree<'_>,
    object: Option<Object>,
    stamp: impl FnOnce(&mut MarkFields, Dot) -> Result,
    change: impl FnOnce(&Disk) -> Result,
) -> Result {
    let Some(mut object) = object else { return change(tree.disk) };
    let unstamped = object.mark.try_clone()?;
    stamp(&mut object.mark, tree.tick())?;
    access::supersede_access(tree, &mut object.mark, unstamped.access_stamps())?;
    let access = object.mark.access_stamps() != unstamped.access_stamps();
    let time = object.mark.modified != unstamped.modified;
    object.save_before_setting(tree.store, Setting { access, time })?;
    let outcome = change(tree.disk);
    after_the_fact(tree, |tree| match outcome {
        Ok(()) => object.save_fingerprint(tree.store).and_then(|()| tree.log(&object)),
        Err(_) => {
            object.mark = unstamped;
            object.save_after_change(tree.store)
        }
    });
    outcome
}

/// Fails if an incoming version has taken the inode's place, so that a change meant for its
/// name is tried again. An inode that is open for writing is never replaced, only unlinked.
fn check_current(tree: &mut Tree<'_>, inode: &Inode) -> Result {
    check_unpatched(tree, inode)?;
    let nameless = pending_deletions::count_names(tree, inode)? == 0 && !inode.has_writers();
    let Some(object) = (if nameless { tree.load(inode)? } else { None }) else { return Ok(()) };
    tree.live(object.mark.id)?.map_or(Ok(()), |_| Err(Error::ESTALE))
}

pub(crate) fn rename_in_mark(
    tree: &mut Tree<'_>,
    object: &mut Object,
    old: Option<Place>,
    new: Place,
) -> Result {
    let is_directory = object.mark.kind == Kind::Directory;
    let before =
        (is_directory || object.absent).then(|| object.mark.names.try_clone()).transpose()?;
    let beside = object.mark.names.iter().find(|it| it.place.parent == new.parent);
    let former = old.as_ref().or(beside.map(|it| &it.place)).map(Place::try_clone).transpose()?;
    if let Some(old) = old {
        object.mark.drop_name(&old);
        object.mark.former = Some(old).filter(|_| is_directory);
    }
    let dot = tree.tick();
    object.mark.add_name(new, dot, tree.lineage())?;
    crossing::commit_names(tree, object, former.as_ref())?;
    before.iter().try_for_each(|before| pins::follow_move(tree, before, &object.mark.names))
}

/// Records that a user has removed or replaced one of the inode's names.
pub(crate) fn unnamed(
    tree: &mut Tree<'_>,
    inode: &Inode,
    object: Option<Object>,
    dir: &Inode,
    name: &[u8],
) -> Result {
    let is_last = object.as_ref().is_some_and(|it| has_one_place(tree, it));
    let names = if is_last { 0 } else { pending_deletions::count_names(tree, inode)? };
    if names == 0 {
        tree.let_go(inode);
    }
    let Some(mut object) = object else { return Ok(()) };
    object.mark.note_removal(tree.tick(), tree.lineage())?;
    if names > 0 {
        object.mark.drop_name(&Place::new(tree.directory_id(dir)?, name)?);
        return match object.ignored {
            true => tree.commit(&mut object),
            false => crossing::commit_names(tree, &mut object, None),
        };
    }
    if inode.links() == 0 {
        object.release(tree.store);
    }
    if !object.ignored {
        tree.replica.schedule.removing().count_file();
    }
    let is_small = || tree.disk.attributes(inode).is_ok_and(|it| it.size <= reaper::MAX_SIZE);
    if tree.replica.schedule.removing().is_on() && inode.links() == 0 && is_small() {
        tree.replica.reaper.keep(inode);
    }
    if inode.kind() == Kind::Directory {
        object.mark.former = object.mark.names.pop().map(|name| name.place);
    }
    let ignored = object.ignored;
    let tombstone = tree.tombstone(inode, object.into_mark())?;
    tree.record_removal_unless(ignored, &tombstone)
}
