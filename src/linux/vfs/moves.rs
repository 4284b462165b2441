// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Repeats in the dentry cache the renames and merges that were not made through this mount, so
//! that working directories, open files and mounts follow them.
//!
//! The callers may hold any of the VFS's locks, or the replica's list of mounts. So locks are only
//! tried here, and a directory that cannot be moved at once waits in a list.

use super::dentry::{Dentry, DentryRef};
use super::inode::{key_of, Inode, InodeRef};
use crate::api::layer::Node;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{share, Arc, Mutex, Rank, Vec};
use crate::base::posix::{is_file_name, Kind};
use crate::linux::ffi::{allocated, check_pointer, terminated, Defer};
use crate::linux::sys::{OwnedWork, Work};
use crate::linux::{c, compat};

const RETRY_MS: u32 = 20;
/// Bounds the chain of parents, which a faulty server could make endless.
const MAX_DEPTH: usize = 1 << 16;

type Waiting = Mutex<Vec<DentryRef>>;

pub(super) struct Moves {
    waiting: Arc<Waiting>,
    retry: OwnedWork,
}

impl Moves {
    pub(super) fn new() -> Result<Moves> {
        let waiting = share(Mutex::new(Vec::new(), Rank::Leaf)?)?;
        let shared = waiting.clone();
        Ok(Moves { waiting, retry: OwnedWork::new(move |work| retry(&shared, work))? })
    }

    /// Moves a cached directory to where the layer has it, now or soon.
    #[inline(never)]
    pub(super) fn follow(&self, dir: DentryRef) {
        if follow(&dir) == Err(Error::EAGAIN) {
            self.follow_soon(dir);
        }
    }

    /// Queues the move. If there is no memory for that, the next lookup of the new name moves it.
    pub(super) fn follow_soon(&self, dir: DentryRef) {
        let mut waiting = self.waiting.lock();
        if !waiting.contains(&dir) {
            let _ = waiting.push(dir.clone());
        }
        drop(waiting);
        self.retry.queue(RETRY_MS);
    }

    /// Tries the queued moves.
    #[inline(never)]
    pub(super) fn catch_up(&self) {
        retry(&self.waiting, &self.retry);
    }

    /// Lets go of all dentries, before the superblock is shut down.
    pub(super) fn close(&self) {
        self.retry.disable();
        let waiting = core::mem::take(&mut *self.waiting.lock());
        drop(waiting);
    }
}

fn retry(waiting: &Waiting, again: &Work) {
    let mut all = Vec::new();
    if waiting.lock().iter().try_for_each(|dir| all.push(dir.clone())).is_err() {
        again.queue(RETRY_MS);
    }
    for dir in &all {
        match follow(dir) {
            Err(Error::EAGAIN) => again.queue(RETRY_MS),
            // `all` holds it, so none is freed under the lock.
            _ => waiting.lock().retain(|other| other != dir),
        }
    }
}

/// Whether a cached directory is still in the tree, itself or merged into another.
pub(super) fn survives(dir: &Inode) -> Result<bool> {
    if dir.kind() != Kind::Directory || dir.is_removed() || dir.is_superseded() {
        return Ok(false);
    }
    if DentryRef::root_of(dir)?.inode().map(Inode::as_ptr) == Some(dir.as_ptr()) {
        return Ok(true);
    }
    match dir.layer().place(&dir.node()) {
        Err(Error::ESTALE | Error::ENOENT) => follow_merge(dir),
        found => found.map(|_| true),
    }
}

/// If a directory that is in use has been merged into another, its inode becomes that one's.
/// Returns whether it now stands for the name; it does not if the other is in use too.
#[inline(never)]
fn follow_merge(dir: &Inode) -> Result<bool> {
    if dir.superblock().is_remote() || !is_in_use(dir) {
        return Ok(false);
    }
    let Ok(Some(node)) = dir.layer().handles()?.successor(&dir.node(), dir.key()) else {
        return Ok(false);
    };
    let other = dir.sibling(node.clone())?;
    // What is in use inside the other may have come from this one just now, and can be moved back.
    let takes_over = !is_itself_in_use(&other);
    match dir.merge_into(other.key(), node, takes_over).unless(Error::ESTALE)? {
        Some(true) => if takes_over { &other } else { dir }.supersede(),
        Some(false) => {}
        None => return Ok(false),
    }
    Ok(!dir.is_superseded())
}

/// The same as [`is_in_use`], apart from what is in it.
fn is_itself_in_use(dir: &Inode) -> bool {
    // SAFETY: Both are held.
    unsafe {
        c::inode_is_watched(dir.as_ptr())
            || DentryRef::of(dir).is_some_and(|alias| c::d_direct_count(alias.as_ptr()) > 1)
    }
}

/// Whether anything but the cache holds it, or watches it.
fn is_in_use(dir: &Inode) -> bool {
    // SAFETY: Both are held.
    unsafe {
        c::inode_is_watched(dir.as_ptr())
            || DentryRef::of(dir).is_some_and(|alias| {
                c::shrink_dcache_parent(alias.as_ptr());
                c::d_count(alias.as_ptr()) > 1
            })
    }
}

/// `EAGAIN` if a lock is busy, or the tree has changed meanwhile.
fn follow(dentry: &DentryRef) -> Result {
    let dir = dentry.inode().ok_or(Error::ENOENT)?;
    // If its parent was merged, it may be in the right one already.
    let parent = dentry.parent();
    parent.inode().filter(|_| parent != *dentry).map(survives).transpose()?;
    match survives(dir)? {
        true => put_in_place(dir).map(drop),
        false if dir.is_removed() || parent == *dentry => Ok(()),
        false => rescue_subdirectories(dentry).and_then(|()| discard(dentry, &parent)),
    }
}

/// Moves those that are still in the tree out of a directory that is not, with their mounts.
#[inline(never)]
fn rescue_subdirectories(dentry: &DentryRef) -> Result {
    let mut children = Vec::new();
    // SAFETY: It is held, and a child comes with a reference.
    let next = |skip| allocated(unsafe { c::busy_subdirectory(dentry.as_ptr(), skip) });
    while let Ok(child) = next(children.len()) {
        // SAFETY: As above.
        children.push(unsafe { DentryRef::adopt(child) })?;
    }
    for dir in children.iter().filter_map(|child| child.inode()) {
        if survives(dir) == Ok(true) && put_in_place(dir).err() == Some(Error::EAGAIN) {
            return Err(Error::EAGAIN);
        }
    }
    Ok(())
}

/// Detaches the mounts in a directory that is gone. The VFS does that only for a hashed one.
fn discard(dentry: &DentryRef, parent: &DentryRef) -> Result {
    let _lock = parent.try_lock()?;
    (dentry.parent() == *parent).then_some(()).ok_or(Error::EAGAIN)?;
    dentry.invalidate();
    // SAFETY: It is held, and nobody can hash it while its parent is locked.
    unsafe {
        if c::d_unhashed(dentry.as_ptr()) {
            c::d_rehash(dentry.as_ptr());
        }
        c::d_invalidate(dentry.as_ptr());
    }
    Ok(())
}

/// Gives a directory, and those above it, their present names. Going from the top down, none is
/// ever moved beneath itself.
#[inline(never)]
fn put_in_place(dir: &Inode) -> Result<DentryRef> {
    let (mut chain, mut at, mut dentry) = (Vec::new(), dir.hold(), DentryRef::root_of(dir)?);
    while dentry.inode().map(Inode::as_ptr) != Some(at.as_ptr()) {
        let (parent, name) = at.layer().place(&at.node())?;
        let parent = at.sibling(parent)?;
        if parent.kind() != Kind::Directory || !is_file_name(&name) || chain.len() >= MAX_DEPTH {
            return Err(Error::EUCLEAN);
        }
        chain.push((core::mem::replace(&mut at, parent), name))?;
    }
    while let Some((inode, name)) = chain.pop() {
        dentry = attach(&dentry, inode, &name)?;
    }
    Ok(dentry)
}

fn attach(parent: &DentryRef, dir: InodeRef, name: &[u8]) -> Result<DentryRef> {
    let above = parent.inode().ok_or(Error::ENOENT)?;
    let in_place = || DentryRef::of(&dir).filter(|it| !it.is_unlinked() && it.is_at(above, name));
    if let Some(dentry) = in_place() {
        return Ok(dentry);
    }
    let _lock = parent.try_lock()?;
    let (now_in, now_called) = dir.layer().place(&dir.node())?;
    if key_of(dir.layer(), &now_in)? != above.key() || *now_called != *name {
        return Err(Error::EAGAIN);
    } else if let Some(dentry) = in_place() {
        return Ok(dentry);
    }
    let target = vacate(parent, name)?;
    // SAFETY: The target is negative and not hashed, and its parent is locked. The call takes the
    // inode's reference, and gives one to the dentry that it has moved, if any.
    match check_pointer(unsafe { c::d_splice_alias(dir.into_raw(), target.as_ptr()) }) {
        Ok(moved) if moved.is_null() => Ok(target),
        // SAFETY: As above.
        Ok(moved) => Ok(unsafe { DentryRef::adopt(moved) }),
        Err(_) => Err(Error::EAGAIN),
    }
}

/// Takes whatever is cached under a name away, and returns a new dentry for it. `parent` is locked.
fn vacate(parent: &DentryRef, name: &[u8]) -> Result<DentryRef> {
    let (mut key, text) = (compat::qstr(name)?, terminated(name)?);
    // SAFETY: The parent is held, the names are copied, and results come with references.
    unsafe {
        if c::is_dead_directory((*parent.as_ptr()).d_inode) {
            return Err(Error::ENOENT);
        }
        let found = check_pointer(c::try_lookup_noperm(&mut key, parent.as_ptr()))?;
        if let Some(old) = (!found.is_null()).then(|| DentryRef::adopt(found)) {
            match old.inode().filter(|it| it.kind() == Kind::Directory) {
                // It may only have moved as well.
                Some(dir) => {
                    c::d_drop(found);
                    dir.superblock().moves.follow_soon(old.clone());
                }
                None => c::d_invalidate(found),
            }
        }
        let new = DentryRef::adopt(allocated(c::d_alloc_name(parent.as_ptr(), text.as_ptr()))?);
        new.invalidate();
        Ok(new)
    }
}

/// Moves the dentry of a stored file that has one name and is in use to the entry of `dir` that is
/// `stored` so. If this fails, the file only looks removed to those who have it open.
#[inline(never)]
pub(super) fn follow_file(file: &Inode, dir: &Node, stored: &[u8]) -> Result {
    file.ensure_current()?;
    // SAFETY: Both are held.
    let is_wanted = |it: &DentryRef| unsafe {
        c::d_count(it.as_ptr()) > 1 && compat::links(file.as_ptr()) == 1 && it.parent() != *it
    };
    let Some(dentry) = DentryRef::of(file).filter(is_wanted) else { return Ok(()) };
    let name = &file.layer().shown_name(dir, stored)?;
    let (from, to) = (dentry.parent(), put_in_place(&*file.sibling(dir.clone())?)?);
    let _locks = (to.try_lock()?, (from != to).then(|| from.try_lock()).transpose()?);
    // SAFETY: The file holds its superblock.
    let renaming = unsafe { &raw mut (*(*file.as_ptr()).i_sb).s_vfs_rename_mutex };
    // SAFETY: As above.
    unsafe { c::try_mutex(renaming) }.then_some(()).ok_or(Error::EAGAIN)?;
    // SAFETY: It was locked above.
    let _unlock = Defer(|| unsafe { c::mutex_unlock(renaming) });
    // A layer above might wait for a new version, and so for these notices.
    let found = key_of(file.layer(), &file.bottom_layer()?.lookup(dir, stored)?)?;
    let in_place = !dentry.is_unlinked() && dentry.is_at(to.inode().ok_or(Error::ENOENT)?, name);
    if dentry.parent() == from && file.stands_for(found) && !in_place {
        let target = vacate(&to, name)?;
        // SAFETY: Both are held, with the locks for a rename, and neither is a directory.
        unsafe { c::d_move(dentry.as_ptr(), target.as_ptr()) };
    }
    Ok(())
}

/// Called for a dentry that its name no longer leads to. Returns whether it is a directory that has
/// moved; it is then taken from that name, and keeps its mounts.
#[inline(never)]
pub(super) fn leave_name(dentry: Dentry) -> bool {
    // A directory that was superseded in a merge may still hold subdirectories which must move.
    let has_given_way = |dir: &Inode| dir.kind() == Kind::Directory && dir.is_superseded();
    let moved = dentry.inode().is_some_and(|dir| survives(dir) == Ok(true) || has_given_way(dir));
    if moved {
        // SAFETY: It is held.
        unsafe { c::d_drop(dentry.as_ptr()) };
    }
    moved
}
