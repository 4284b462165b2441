// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts an incoming version in a file's place, and keeps the old one if they are concurrent.

use super::{access, placement, record};
use crate::api::layer::FileEvent;
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result};
use crate::model::ids::FileId;
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place, Version};
use crate::model::record::Properties;
use crate::model::version::VersionVector;
use crate::physical::disk::contents::same_contents;
use crate::physical::disk::object::{Object, Setting};
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::keeping::{self, Unlink};
use crate::physical::files::{outside, shadows};
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::ignored::{self, NameSource};
use crate::physical::namespace::tree::{Found, Tree};
use crate::physical::namespace::{notices, owners};

/// Larger files are compared after the pass, when users need not wait for it.
pub(super) const COMPARED_AT_ONCE: u64 = 1 << 20;

#[inline(never)]
pub(crate) fn take_version(
    tree: &mut Tree<'_>,
    mut old: Object,
    mut version: Version,
    properties: &Properties,
    mut shadow: Shadow,
) -> Result {
    let ours = old.mark.version.try_clone()?.ok_or(Error::EUCLEAN)?;
    // Absent contents can be neither compared nor kept; whoever has them sees to that.
    let concurrent = !old.absent && !version.vector.covers(ours.dot, tree.lineage());
    // An adopted version gets its own dot only now, since that covers all that were made here.
    version.vector.add(version.dot, tree.lineage())?;
    let same = if concurrent {
        same_contents(tree.disk, &old.inode, shadow.inode(), COMPARED_AT_ONCE)?
    } else {
        Some(false)
    };
    if same == Some(true) {
        outside::own_inode(tree, &mut old)?;
        access::while_setting(
            tree,
            &mut old,
            Setting { access: false, time: true },
            |tree, inode| owners::set_properties(tree, inode, properties),
        )?;
        version.vector.join(&ours.vector, tree.lineage())?;
        (old.mark.version, old.received) = (Some(version), true);
        old.set_checksum(shadow.checksum());
        notices::notice_all(tree, FileEvent::Altered, &old);
        return tree.commit(&mut old);
    }

    let dir_entries = entries::entries_apart_from(tree, &old, &[])?;
    // The old inode may get another mark, which would not lead recovery to its entries.
    dir_entries.iter().try_for_each(|it| tree.store.journal.intend_entry(&it.dir, &it.name))?;
    let mut mark = old.mark.try_clone()?;
    mark.version = Some(version);
    let mut new = Object::of_shadow(&shadow, mark)?;
    (new.keep, new.privacy) = (old.keep, old.privacy);
    if concurrent && tree.replica.is_selective() {
        new.mark.split.join(&ours.vector, tree.lineage())?;
    }
    shadows::mark_shadow(tree, &mut new, properties)?;
    // The version's dot is the copy's id, so every replica that holds it makes the same file.
    let splits = concurrent && matches!(tree.find(FileId(ours.dot))?, Found::Unknown);
    if splits {
        split_off(tree, &mut old, ours)?;
    }

    let unlink = dir_entries.first().filter(|_| !splits);
    let unlink =
        unlink.map(|it| Unlink { names: dir_entries.len(), ..Unlink::replaced(&it.dir, &it.name) });
    let staged = keeping::stage(tree, &old.inode, unlink);
    let swapped = shadows::swap_in(tree, &old.inode, &mut shadow, &dir_entries);
    keeping::add_to_history(tree, staged);
    swapped?;
    notices::notice_all(tree, FileEvent::Replaced, &new);
    tree.replica.faults.clear(new.mark.id, crate::physical::Action::Read);
    if splits {
        tree.log(&old)?;
        tree.midway = true;
    } else {
        tree.retire(&mut old);
    }
    tree.log(&new)?;
    if splits && same.is_none() {
        tree.replica.conflicts.add_suspect(old.mark.id)?;
    }
    Ok(())
}

/// Takes a conflict copy as word that an absent version is kept. Its maker may have lost power
/// before it could say so in the original's mark.
#[inline(never)]
pub(super) fn note_copies(tree: &mut Tree<'_>, object: &mut Object) -> Result {
    if !object.absent || !record::has_unseen_version(tree, object, &object.mark) {
        return Ok(());
    }
    let ours = object.mark.version_dot();
    let mut kept = FileId(ours) != object.mark.id && tree.slot(FileId(ours))?.is_some();
    for id in tree.replica.conflicts.copies_of(object.mark.id)? {
        // Once a copy is written, its vector no longer tells what it was made from.
        let version = tree.live(id)?.and_then(|mut copy| copy.mark.version.take());
        kept |= version.is_some_and(|it| it.dot == id.0 && it.vector.covers(ours, tree.lineage()));
    }
    if kept {
        object.mark.split.add(ours, tree.lineage())?;
        tree.commit(object)?;
    }
    Ok(())
}

/// The mark and the entry for a conflict copy, beside the first shared name of its original.
pub(crate) fn place_beside(
    tree: &mut Tree<'_>,
    origin: &Mark,
    version: Version,
) -> Result<(Mark, DirEntry)> {
    let id = FileId(version.dot);
    let mut plain = origin.names.first().ok_or(Error::EUCLEAN)?;
    for name in origin.names.iter().skip(1) {
        if tree.has_patterns()
            && ignored::hiding_pattern(tree, plain, origin.kind, NameSource::Anyone)?.is_some()
        {
            plain = name;
        }
    }
    let plain = &plain.place;
    let dir = tree.directory(plain.parent)?.ok_or(Error::EUCLEAN)?;
    let dir_entry =
        DirEntry { name: placement::free_conflict_name(tree, &dir, &plain.name, id)?, dir };
    let mut mark = Mark::new(id, origin.kind)?;
    mark.names.push(Name {
        dot: id.0,
        revision: 0,
        place: Place::new(plain.parent, &dir_entry.name)?,
        conflict: Some(Conflict { kind: ConflictKind::Update, original: copy_of(&plain.name)? }),
    })?;
    mark.history = VersionVector::of(id.0)?;
    (mark.modified, mark.version, mark.copy_of) = (id.0, Some(version), Some(origin.id));
    Ok((mark, dir_entry))
}

/// Makes the object a file of its own.
fn split_off(tree: &mut Tree<'_>, object: &mut Object, version: Version) -> Result {
    let (mark, dir_entry) = place_beside(tree, &object.mark, version)?;
    // The mark changes first: after a crash the old contents must not pass for replaced.
    (object.mark, object.privacy) = (mark, Default::default());
    object.save(tree.store)?;
    tree.midway = true;
    entries::link_entry(tree, &object.inode, &dir_entry)
}
