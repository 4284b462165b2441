// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a file that loses its last name, or that an incoming version replaces, by a link. Also
//! limits the space of kept versions. No operation fails because a version cannot be kept.

use super::kept;
use crate::base::codec::{coded_struct, decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{boxed, log, Box, DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{Kind, XattrMode};
use crate::model::ids::Dot;
use crate::model::policy::Key::KeepVersions;
use crate::physical::disk::object::Object;
use crate::physical::history::label::{AccessRules, Label};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::Tree;
use crate::physical::namespace::{pending_deletions, policies};

pub(crate) const EARLIER_ACCESS_XATTR: &[u8] = b"trusted.ficus.gate";

/// A version's permissions, saved when the next version's arrived ahead of its contents.
struct EarlierAccess {
    version: Dot,
    rules: AccessRules,
}
coded_struct!(EarlierAccess { version, rules });

/// How a file leaves the entry `name` of `dir`.
#[derive(Clone, Copy)]
pub(crate) struct Unlink<'a> {
    pub(crate) dir: &'a Inode,
    pub(crate) name: &'a [u8],
    /// How many of its names go at once.
    pub(crate) names: usize,
    /// Nothing takes its place.
    pub(crate) removed: bool,
}

impl<'a> Unlink<'a> {
    pub(crate) fn replaced(dir: &'a Inode, name: &'a [u8]) -> Unlink<'a> {
        Unlink { dir, name, names: 1, removed: false }
    }

    pub(crate) fn removed(dir: &'a Inode, name: &'a [u8]) -> Unlink<'a> {
        Unlink { dir, name, names: 1, removed: true }
    }
}

/// Frees removed files and drops kept versions, after a write of `bytes` found the disk full.
/// Returns whether to retry, which may help even if it was another thread that freed the space.
#[inline(never)]
pub fn free_space(replica: &Replica, bytes: u64) -> bool {
    let reaped = replica.reaper.reap();
    replica.history.free_space(bytes);
    reaped || replica.schedule.removing().is_on() || replica.uses(KeepVersions)
}

/// Runs `write`, and if the disk is full, frees space and runs it once more.
pub fn with_room<T>(
    replica: &Replica,
    bytes: u64,
    mut write: impl FnMut() -> Result<T>,
) -> Result<T> {
    match write() {
        Err(Error::ENOSPC) if free_space(replica, bytes) => write(),
        outcome => outcome,
    }
}

pub(crate) fn note_unkept(replica: &Replica, outcome: Result) {
    if let Err(error) = outcome {
        replica.stats.versions_missed.add(1);
        log(format_args!("{}: an old version cannot be kept ({error})", replica.identity.name));
    }
}

#[inline(never)]
fn versions_wanted(tree: &mut Tree<'_>, inode: &Inode, dir: &Inode) -> Result<u64> {
    let mut policy = tree.replica.own_policy(inode)?;
    if !policy.has(KeepVersions) {
        policy = policies::policy_locked(tree, dir)?;
    }
    Ok(policy.get(KeepVersions))
}

/// The label for keeping the file's version. `None` unless it is here and its policy keeps it.
#[inline(never)]
pub(crate) fn label_for(
    tree: &mut Tree<'_>,
    inode: &Inode,
    unlink: Unlink<'_>,
) -> Result<Option<Box<Label>>> {
    let Unlink { dir, name, removed, .. } = unlink;
    let most = if inode.kind() == Kind::Regular { versions_wanted(tree, inode, dir)? } else { 0 };
    if most == 0
        || tree.disk.attributes(inode)?.size == 0
        || tree.replica.is_absent(inode)?
        || tree.store.patching.covers(inode)
    {
        return Ok(None);
    }
    let former = if removed { former_name(tree, inode, dir)? } else { None };
    let (name, mut way) = (former.as_deref().unwrap_or(name), Vec::new());
    let Some((high, low)) = kept::series_of(tree, dir, name, Some(&mut way))? else {
        return Ok(None);
    };
    let earlier = earlier_access(tree, inode)?;
    let label = Label {
        serial: 0,
        high,
        low,
        most,
        removed: removed && former.is_none(),
        modified: tree.disk.attributes(inode)?.modified,
        has_xattrs: earlier.is_none(),
        rules: earlier.map_or_else(|| AccessRules::of(tree.disk, inode), Ok)?,
        way,
    };
    boxed(label).map(Some)
}

/// Links a file into the history before it loses names, and after any step that makes it a pending
/// deletion. Pass the result to [`add_to_history`] as soon as the removal has been tried.
#[inline]
pub(crate) fn stage(tree: &mut Tree<'_>, inode: &Inode, unlink: Option<Unlink<'_>>) -> bool {
    let Some(unlink) = unlink.filter(|_| tree.replica.uses(KeepVersions)) else {
        return false;
    };
    let staged = try_to_stage(tree, inode, unlink);
    note_unkept(tree.replica, staged.map(drop));
    staged == Ok(true)
}

#[inline(never)]
fn try_to_stage(tree: &mut Tree<'_>, inode: &Inode, unlink: Unlink<'_>) -> Result<bool> {
    // One that is open for writing has been copied instead.
    if inode.has_writers()
        || pending_deletions::links_not_pending(tree, inode)? as usize != unlink.names
    {
        return Ok(false);
    }
    let Some(mut label) = label_for(tree, inode, unlink)? else { return Ok(false) };
    tree.replica.history.stage(inode, &mut label).map(|()| true)
}

/// Makes the staged file a version, if it did lose its names.
#[inline]
pub(crate) fn add_to_history(tree: &mut Tree<'_>, staged: bool) {
    if staged {
        let outcome = try_to_add_to_history(tree);
        note_unkept(tree.replica, outcome);
    }
}

#[inline(never)]
fn try_to_add_to_history(tree: &mut Tree<'_>) -> Result {
    let Some(inode) = tree.replica.history.staged()? else { return Ok(()) };
    let links = pending_deletions::links_not_pending(tree, &inode);
    tree.replica.history.unstage(&inode, links == Ok(1)).and(links.map(drop))
}

/// As [`History::note_renamed`], for a file whose versions are kept.
#[inline(never)]
pub(crate) fn note_renamed(tree: &mut Tree<'_>, inode: &Inode, dir: &Inode, name: &[u8]) -> Result {
    if inode.kind() != Kind::Regular || versions_wanted(tree, inode, dir)? == 0 {
        return Ok(());
    }
    tree.replica.history.note_renamed(inode, name)
}

/// The name that the file has just given up to another.
fn former_name(tree: &Tree<'_>, inode: &Inode, dir: &Inode) -> Result<Option<Vec<u8>>> {
    let Some(name) = tree.replica.history.former_name(inode)? else { return Ok(None) };
    Ok(tree.occupant(dir, &name)?.map(|_| name))
}

/// Saves a file's permissions before it takes those of a newer version than it holds.
#[inline(never)]
pub(crate) fn remember_access(tree: &mut Tree<'_>, object: &Object) {
    let inode = &object.inode;
    let mut remember = || {
        if policies::setting_locked(tree, inode, KeepVersions)? == 0
            || earlier_access(tree, inode)?.is_some()
        {
            return Ok(());
        }
        let (version, rules) = (object.mark.version_dot(), AccessRules::of(tree.disk, inode)?);
        let bytes = encode(&EarlierAccess { version, rules })?;
        tree.disk.set_xattr(inode, EARLIER_ACCESS_XATTR, &bytes, XattrMode::Any)
    };
    // Failing that, it is kept with the permissions that it last had here.
    let _: Result = remember();
}

#[inline(never)]
fn earlier_access(tree: &mut Tree<'_>, inode: &Inode) -> Result<Option<AccessRules>> {
    let bytes = tree.disk.xattr(inode, EARLIER_ACCESS_XATTR).unless(Error::ENODATA)?;
    let Some(Ok(EarlierAccess { version, rules })) = bytes.map(|bytes| decode(&bytes)) else {
        return Ok(None);
    };
    let holds = tree.load(inode)?.is_some_and(|it| it.mark.version_dot() == version);
    Ok((holds && !tree.is_dirty(inode)).then_some(rules))
}
