// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes directory entries on a peer's behalf.

use super::tree::Tree;
use super::{ignored, notices, times};
use crate::api::layer::FileEvent;
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{DiskOps, Inode, InodeOps, Vec};
use crate::base::posix::{AttributeChange, RenameMode};
use crate::model::mark::{Name, Place};
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;

/// A directory entry, present or to be.
pub(crate) struct DirEntry {
    pub(crate) dir: Inode,
    pub(crate) name: Vec<u8>,
}

impl DirEntry {
    pub(crate) fn new(dir: &Inode, name: &[u8]) -> Result<DirEntry> {
        Ok(DirEntry { dir: dir.clone(), name: copy_of(name)? })
    }

    pub(crate) fn is(&self, other: &DirEntry) -> bool {
        self.dir.handle() == other.dir.handle() && self.name == other.name
    }
}

pub(crate) fn change_entries<T>(
    tree: &mut Tree<'_>,
    dirs: &[&Inode],
    change: impl FnOnce(&Tree<'_>) -> Result<T>,
) -> Result<T> {
    dirs.iter().try_for_each(|dir| times::note_entry_change(tree, dir))?;
    let value = change(tree)?;
    tree.midway = true;
    tree.replica.invalidate();
    Ok(value)
}

/// Puts another inode of the same file at an entry. To users that is a write, which leaves the
/// directory's time as it was. Tells the mounts nothing.
pub(crate) fn swap_entry(tree: &mut Tree<'_>, shadow: &[u8], to: &DirEntry) -> Result {
    let modified = Some(tree.disk.attributes(&to.dir)?.modified);
    let from = (tree.store.shadows.dir(), shadow);
    tree.store.journal.intend_entry(&to.dir, &to.name)?;
    tree.disk.rename(from, (&to.dir, &to.name), RenameMode::Replace)?;
    tree.midway = true;
    tree.replica.invalidate();
    tree.disk.set_attributes(&to.dir, &AttributeChange { modified, ..Default::default() })
}

/// As [`swap_entry`], for an inode that has a name already.
pub(crate) fn swap_link(tree: &mut Tree<'_>, inode: &Inode, to: &DirEntry) -> Result {
    let mut shadow = Shadow::link(&tree.store.shadows, inode)?;
    swap_entry(tree, shadow.name()?, to).map(|()| shadow.installed())
}

pub(crate) fn move_entry(
    tree: &mut Tree<'_>,
    from: &DirEntry,
    to: &DirEntry,
    replace: bool,
) -> Result {
    let moved = tree.has_patterns() && !tree.store.shadows.is(&from.dir);
    if let Some(inode) = if moved { tree.occupant(&from.dir, &from.name)? } else { None } {
        ignored::judge_new_files(tree, &inode)?;
    }
    move_judged_entry(tree, from, to, replace)
}

/// As [`move_entry`], once the caller has run [`ignored::judge_new_files`].
#[inline(never)]
pub(crate) fn move_judged_entry(
    tree: &mut Tree<'_>,
    from: &DirEntry,
    to: &DirEntry,
    replace: bool,
) -> Result {
    let mode = if replace { RenameMode::Replace } else { RenameMode::NoReplace };
    tree.store.journal.intend_entry(&to.dir, &to.name)?;
    change_entries(tree, &[&from.dir, &to.dir], |tree| {
        tree.disk.rename((&from.dir, &from.name), (&to.dir, &to.name), mode)
    })?;
    if tree.store.shadows.is(&from.dir) {
        notices::notice_arrival(tree, &to.dir, &to.name);
    } else if let Some(inode) = notices::subject(tree, &to.dir, &to.name) {
        notices::notice(tree, FileEvent::MovedFrom, &inode, Some((&from.dir, &from.name)));
        notices::notice(tree, FileEvent::MovedTo, &inode, Some((&to.dir, &to.name)));
    }
    Ok(())
}

pub(crate) fn link_entry(tree: &mut Tree<'_>, inode: &Inode, to: &DirEntry) -> Result {
    tree.store.journal.intend_entry(&to.dir, &to.name)?;
    change_entries(tree, &[&to.dir], |tree| tree.disk.link(inode, &to.dir, &to.name).map(drop))?;
    notices::notice(tree, FileEvent::Created, inode, Some((&to.dir, &to.name)));
    Ok(())
}

/// Makes an entry name `inode` instead of another file, in one step.
#[inline(never)]
pub(crate) fn link_over(tree: &mut Tree<'_>, inode: &Inode, to: &DirEntry) -> Result {
    let mut shadow = Shadow::link(&tree.store.shadows, inode)?;
    move_entry(tree, &DirEntry::new(tree.store.shadows.dir(), shadow.name()?)?, to, true)?;
    shadow.installed();
    Ok(())
}

pub(crate) fn remove_entry(tree: &mut Tree<'_>, dir_entry: &DirEntry) -> Result {
    let subject = notices::subject(tree, &dir_entry.dir, &dir_entry.name);
    change_entries(tree, &[&dir_entry.dir], |tree| {
        tree.disk.remove(&dir_entry.dir, &dir_entry.name)
    })?;
    if let Some(inode) = subject.filter(|_| !tree.store.shadows.is(&dir_entry.dir)) {
        notices::notice(tree, FileEvent::Removed, &inode, Some((&dir_entry.dir, &dir_entry.name)));
    }
    Ok(())
}

/// The entry at `place`, if it names `inode`.
pub(crate) fn entry_holding(
    tree: &mut Tree<'_>,
    inode: &Inode,
    place: &Place,
) -> Result<Option<DirEntry>> {
    let Some(dir) = tree.directory(place.parent)? else { return Ok(None) };
    let holds = tree.occupant(&dir, &place.name)?.is_some_and(|it| it.handle() == inode.handle());
    holds.then(|| DirEntry::new(&dir, &place.name)).transpose()
}

/// The entries that the object has and `kept` does not. If one is not where its mark says, it was
/// moved beneath the mount, and nothing may be done until a scan has seen that. The caller is about
/// to remove them, so this records that intent.
pub(crate) fn entries_apart_from(
    tree: &mut Tree<'_>,
    object: &Object,
    kept: &[Name],
) -> Result<Vec<DirEntry>> {
    let mut dir_entries: Vec<DirEntry> = Vec::new();
    tree.store.journal.intend_file(object.mark.id)?;
    for name in object.mark.names.iter().filter(|name| kept.iter().all(|it| it.place != name.place))
    {
        let Some(dir_entry) = entry_holding(tree, &object.inode, &name.place)? else {
            return Err(tree.mismatch());
        };
        if !dir_entries.iter().any(|known| known.is(&dir_entry)) {
            dir_entries.push(dir_entry)?;
        }
    }
    Ok(dir_entries)
}
