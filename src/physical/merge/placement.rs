// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fits merged names into a tree, where a name has one file, a directory has one name, and every
//! parent exists and is no descendant.
//!
//! A name that does not fit is revised, and the revision replicates like any update. Replicas that
//! meet the same conflict make the same choice, and if they do not, one revision wins everywhere.

use super::record::{self, Merge, Resolve};
use super::{access, adoption, cycles, orphanage, second_class, withdrawal};
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{Inode, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::model::conflict_name::conflict_name;
use crate::model::ids::{Dot, FileId};
use crate::model::mark::{Conflict, ConflictKind, Mark, Name, Place};
use crate::model::record::Record;
use crate::physical::cache::pins;
use crate::physical::disk::object::Object;
use crate::physical::files::keeping::{self, Unlink};
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::tree::{Found, Tree};
use crate::physical::namespace::{ignored, paths, pending_deletions};

/// Far more revisions than one name can need; only a peer's loop of successors gets there.
const MAX_REVISIONS: u32 = 32;

/// A file whose entry another file takes, and its tombstone.
type Replaced = (Object, Record);

#[derive(Default)]
pub(crate) struct Plan {
    /// The entries to make, and for each the file there that it replaces.
    entries: Vec<(DirEntry, Option<Replaced>)>,
    /// The digests of their places.
    places: Vec<(FileId, u64)>,
}

impl Plan {
    /// The pin of a replaced file, which stays with the name when an editor saves a new file.
    pub(crate) fn inherited_keep(&self) -> Option<bool> {
        self.entries.iter().find_map(|(_, replaced)| replaced.as_ref()?.0.keep)
    }
}

enum Fit {
    Blocked,
    Revised,
    AlreadyThere,
    Free,
    Replaces(Replaced),
}

/// Whether repairs could make room for a new file, so that its contents are worth fetching.
pub(super) fn is_in_reach(tree: &mut Tree<'_>, names: &[Name], merge: &Merge<'_>) -> Result<bool> {
    for Name { place, .. } in names {
        let dir = tree.directory(place.parent)?;
        let occupant = dir.map(|dir| tree.occupant(&dir, &place.name)).transpose()?.flatten();
        let busy = occupant
            .filter(|it| tree.is_busy(it))
            .map(|it| tree.marked(&it))
            .transpose()?
            .flatten();
        let prospect = busy.map(|it| object_with_pending(tree, &it, merge)).transpose()?.flatten();
        if prospect.is_some_and(|it| !it.mark.is_live()) || tree.slot(place.parent)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn plan_move(
    tree: &mut Tree<'_>,
    object: &Object,
    names: &mut Vec<Name>,
    merge: &mut Merge<'_>,
) -> Result<Option<Plan>> {
    plan_names(tree, &object.mark, Some(&object.inode), names, merge)
}

/// Revises `names` until they fit, moving other files aside where those lose. `None` if that
/// has to wait. With an `inode`, `mark` says where the file is now.
pub(super) fn plan_names(
    tree: &mut Tree<'_>,
    mark: &Mark,
    inode: Option<&Inode>,
    names: &mut Vec<Name>,
    merge: &mut Merge<'_>,
) -> Result<Option<Plan>> {
    if mark.kind == Kind::Directory && names.len() > 1 {
        if merge.resolve == Resolve::Wait {
            return Ok(None);
        }
        choose_one_name(tree, names)?;
    }
    // Making room for one name can take the place planned for another.
    for _ in 0..MAX_REVISIONS {
        let head = tree.replica.catalog.head();
        let plan = plan_each(tree, mark, inode, names, merge)?;
        if plan.is_none() || names.len() == 1 || tree.replica.catalog.head() == head {
            return Ok(plan);
        }
    }
    Ok(None)
}

fn plan_each(
    tree: &mut Tree<'_>,
    mark: &Mark,
    inode: Option<&Inode>,
    names: &mut [Name],
    merge: &mut Merge<'_>,
) -> Result<Option<Plan>> {
    let mut plan = Plan::default();
    for name in names.iter_mut() {
        for revisions in 0.. {
            if inode.is_some() && mark.is_at(&name.place) && Some(name.place.parent) != merge.dying
            {
                break;
            }
            let Some(dir) = tree.directory(name.place.parent)? else {
                let Some(successor) = dead_parent(tree, name, merge)? else { return Ok(None) };
                let successor = successor.filter(|_| revisions < MAX_REVISIONS);
                move_from_removed_directory(tree, name, successor, merge)?;
                continue;
            };
            prepare_occupant(tree, inode, (&dir, &name.place.name), merge)?;
            let replaced = match fit(tree, mark, inode, name, &dir, merge)? {
                Fit::Revised if revisions < 2 * MAX_REVISIONS => continue,
                Fit::Blocked | Fit::Revised => return Ok(None),
                Fit::AlreadyThere => break,
                Fit::Free => None,
                Fit::Replaces(replaced) => Some(replaced),
            };
            let dir_entry = DirEntry::new(&dir, &name.place.name)?;
            if !plan.entries.iter().any(|(planned, _)| planned.is(&dir_entry)) {
                plan.entries.push((dir_entry, replaced))?;
                plan.places.push(name.place.digest())?;
            }
            break;
        }
    }
    Ok(Some(plan))
}

/// Prepares to displace the file that has the entry. A read-only replica cannot displace files, so
/// it removes the file if that loses nothing.
#[inline(never)]
fn prepare_occupant(
    tree: &mut Tree<'_>,
    newcomer: Option<&Inode>,
    (dir, name): (&Inode, &[u8]),
    merge: &Merge<'_>,
) -> Result {
    let sheds = merge.makes_way && tree.replica.is_read_only();
    let occupant = if sheds || tree.has_patterns() { tree.occupant(dir, name)? } else { None };
    match occupant.filter(|it| newcomer.is_none_or(|new| new.handle() != it.handle())) {
        Some(other) if !(sheds && withdrawal::drop_if_spare(tree, &other)?) => {
            ignored::judge_new_files(tree, &other)
        }
        _ => Ok(()),
    }
}

/// Of a directory's concurrent renames, the one with the greatest dot wins.
#[inline(never)]
fn choose_one_name(tree: &mut Tree<'_>, names: &mut Vec<Name>) -> Result {
    let latest =
        names.iter().enumerate().max_by_key(|(_, name)| second_class::name_rank(tree, name.dot));
    let latest = latest.map(|(index, _)| index);
    let mut winner = latest.and_then(|index| names.remove(index)).ok_or(Error::EUCLEAN)?;
    if let Some(loser) =
        names.iter().rfind(|name| name.place != winner.place).filter(|_| winner.conflict.is_none())
    {
        let conflict =
            Conflict { kind: ConflictKind::Move, original: paths::path_of(tree, &loser.place)? };
        winner.revise(winner.place.try_clone()?, Some(conflict));
    }
    names.clear();
    names.push(winner)
}

/// For a name whose directory is gone, the successor in its tombstone. `None` if it has to wait.
#[inline(never)]
fn dead_parent(
    tree: &mut Tree<'_>,
    name: &Name,
    merge: &Merge<'_>,
) -> Result<Option<Option<FileId>>> {
    let Found::Dead(parent) = tree.find(name.place.parent)? else { return Ok(None) };
    let revived = with_pending(tree, &parent, merge)?.is_some_and(|it| it.mark.is_live());
    let waits = merge.resolve == Resolve::Wait || (revived && merge.resolve < Resolve::Insist);
    Ok((!waits).then_some(parent.mark.successor))
}

/// Moves a name out of a removed directory: to the one it was merged into, or the orphanage.
#[inline(always)]
pub(super) fn move_from_removed_directory(
    tree: &mut Tree<'_>,
    name: &mut Name,
    successor: Option<FileId>,
    merge: &Merge<'_>,
) -> Result {
    match successor.filter(|&it| Some(it) != merge.dying) {
        Some(parent) if move_to_known(tree, name, parent)? => Ok(()),
        _ => orphanage::send_to_orphanage(tree, name, merge),
    }
}

/// Moves a name to another directory, and returns false if that is unknown here.
#[inline(never)]
fn move_to_known(tree: &mut Tree<'_>, name: &mut Name, parent: FileId) -> Result<bool> {
    if matches!(tree.find(parent)?, Found::Unknown) {
        return Ok(false);
    }
    let conflict = name.conflict.take();
    name.revise(Place::new(parent, &name.place.name)?, conflict);
    Ok(true)
}

/// The record, merged with the pending one for the same file.
#[inline(never)]
fn with_pending(tree: &Tree<'_>, record: &Record, merge: &Merge<'_>) -> Result<Option<Record>> {
    let pending = merge
        .pending
        .changes
        .get(&record.mark.id)
        .filter(|it| it.record.mark.kind == record.mark.kind);
    pending
        .map(|change| adoption::merged_with_pending(tree, record, &change.record, merge))
        .transpose()
}

/// As [`with_pending`], for a file that is here. No record removes an ignored name.
#[inline(never)]
pub(super) fn object_with_pending(
    tree: &mut Tree<'_>,
    object: &Object,
    merge: &Merge<'_>,
) -> Result<Option<Record>> {
    if merge.pending.changes.get(&object.mark.id).is_none() || object.has_private_names() {
        return Ok(None);
    }
    let record = tree.record(object)?;
    with_pending(tree, &record, merge)
}

#[inline(never)]
fn fit(
    tree: &mut Tree<'_>,
    mark: &Mark,
    inode: Option<&Inode>,
    name: &mut Name,
    dir: &Inode,
    merge: &mut Merge<'_>,
) -> Result<Fit> {
    if let Some(inode) = inode.filter(|_| mark.kind == Kind::Directory) {
        if cycles::is_within(tree, dir, inode)? {
            let undone = cycles::undo_move(tree, mark, name, merge)?;
            return Ok(if undone { Fit::Revised } else { Fit::Blocked });
        }
    }
    let Some(occupant) = tree.occupant(dir, &name.place.name)? else { return Ok(Fit::Free) };
    if inode.is_some_and(|inode| inode.handle() == occupant.handle()) {
        return check_spelling(tree, mark, &occupant, &name.place).map(|()| Fit::AlreadyThere);
    }
    let mut rival = tree.adopt(&occupant)?;
    check_spelling(tree, &rival.mark, &occupant, &name.place)?;
    ignored::ignore_if_matched(tree, &mut rival)?;
    let Some(rival_dot) =
        rival.mark.names.iter().filter(|it| it.place == name.place).map(|it| it.dot).max()
    else {
        return Err(tree.mismatch());
    };

    let prospect =
        object_with_pending(tree, &rival, merge)?.filter(|it| !it.mark.is_at(&name.place));
    let leaving = prospect.is_some();
    if let Some(pending) = merge.pending.changes.get(&rival.mark.id) {
        access::pass_on_limit(tree, &rival, &pending.record.mark)?;
    }
    if let Some(tombstone) =
        prospect.filter(|it| !it.mark.is_live() && occupant.kind() != Kind::Directory)
    {
        if tree.is_busy(&occupant) {
            return Ok(Fit::Blocked);
        } else if mark.kind != Kind::Directory
            && !record::has_unseen_version(tree, &rival, &tombstone.mark)
        {
            return Ok(Fit::Replaces((rival, tombstone)));
        }
    }
    if merge.resolve == Resolve::Wait && !(leaving && merge.makes_way) {
        return Ok(Fit::Blocked);
    }

    // The later name wins, so a stale entry never displaces the one that came after it.
    // An ignored file always loses, since peers could not see what it had won over.
    let is_ignored =
        inode.map(|it| tree.load(it)).transpose()?.flatten().is_some_and(|it| it.ignored);
    let winner = leaving
        || (!is_ignored, second_class::name_rank(tree, name.dot))
            > (!rival.ignored, second_class::name_rank(tree, rival_dot));
    let loser = if winner { rival.mark.id } else { mark.id };
    if !leaving {
        merge.losers.push(loser)?;
    }
    if winner {
        displace(tree, &mut rival, dir, &name.place)?;
        return Ok(Fit::Free);
    }
    let beside = match inode.and(mark.names.iter().find(|it| it.dot == name.dot)).filter(|it| {
        it.place.parent == name.place.parent
            && it.conflict.is_some()
            && it.intended() == name.intended()
    }) {
        Some(present) => present.place.name.try_clone()?,
        None => free_conflict_name(tree, dir, name.intended(), mark.id)?,
    };
    step_aside(name, &beside)?;
    Ok(Fit::Revised)
}

/// Fails with `EEXIST` if `place` leads to the marked file only because its directory ignores
/// case. That is so if the mark accounts for every link, and none of them is spelt like this.
#[inline(never)]
fn check_spelling(tree: &mut Tree<'_>, mark: &Mark, inode: &Inode, place: &Place) -> Result {
    let links = if inode.kind() == Kind::Directory { 1 } else { inode.links() as usize };
    if mark.is_at(place) || links > mark.names.len() {
        return Ok(());
    }
    let mut has_twin = false;
    for name in mark.names.iter() {
        if entries::entry_holding(tree, inode, &name.place)?.is_none() {
            return Ok(());
        }
        has_twin |= name.place.parent == place.parent;
    }
    (!has_twin).then_some(()).ok_or(Error::EEXIST)
}

#[inline(never)]
pub(super) fn free_conflict_name(
    tree: &Tree<'_>,
    dir: &Inode,
    original: &[u8],
    id: FileId,
) -> Result<Vec<u8>> {
    let FileId(Dot { writer, .. }) = id;
    for attempt in 0..u32::MAX {
        let name = conflict_name(original, tree.roster.host_of(writer), id, attempt)?;
        if tree.occupant(dir, &name)?.is_none() {
            return Ok(name);
        }
    }
    Err(Error::EEXIST)
}

/// Renames the object from `place` to a conflict name beside it.
#[inline(never)]
fn displace(tree: &mut Tree<'_>, object: &mut Object, dir: &Inode, place: &Place) -> Result {
    let from = DirEntry::new(dir, &place.name)?;
    let to = DirEntry {
        dir: dir.clone(),
        name: free_conflict_name(tree, dir, &place.name, object.mark.id)?,
    };
    for name in object.mark.names.iter_mut().filter(|name| name.place == *place) {
        step_aside(name, &to.name)?;
    }
    tree.store.journal.intend_file(object.mark.id)?;
    entries::move_judged_entry(tree, &from, &to, false)?;
    tree.commit(object)
}

/// Makes the planned entries, by moving those in `sources` while they last, and removes the rest.
pub(super) fn apply_plan(
    tree: &mut Tree<'_>,
    inode: &Inode,
    mut sources: Vec<DirEntry>,
    plan: &Plan,
) -> Result {
    for (dir_entry, replaced) in &plan.entries {
        let mut staged = false;
        if let Some((object, _)) = replaced {
            tree.store.journal.intend_file(object.mark.id)?;
            tree.midway |= pending_deletions::retain(tree, object)?;
            staged = keeping::stage(
                tree,
                &object.inode,
                Some(Unlink::replaced(&dir_entry.dir, &dir_entry.name)),
            );
        }
        let made = match sources.pop() {
            Some(source) => entries::move_entry(tree, &source, dir_entry, replaced.is_some()),
            None if replaced.is_some() => entries::link_over(tree, inode, dir_entry),
            None => entries::link_entry(tree, inode, dir_entry),
        };
        keeping::add_to_history(tree, staged);
        made?;
    }
    sources.iter().try_for_each(|dir_entry| entries::remove_entry(tree, dir_entry))
}

/// Records the removal of the files whose places `new` has taken.
pub(super) fn record_replaced(tree: &mut Tree<'_>, new: &mut Object, plan: Plan) -> Result {
    plan.places.iter().try_for_each(|&place| access::inherit_limit(tree, new, place))?;
    for (_, replaced) in plan.entries {
        let Some((mut object, tombstone)) = replaced else { continue };
        tree.midway = true;
        let mut remaining = Vec::new();
        for name in core::mem::take(&mut object.mark.names) {
            if entries::entry_holding(tree, &object.inode, &name.place)?.is_some() {
                remaining.push(name)?;
            }
        }
        object.mark.names = remaining;
        record::discard(tree, object, tombstone)?;
    }
    Ok(())
}

/// Gives the object a new mark, and the names in it, as planned.
pub(super) fn move_object(
    tree: &mut Tree<'_>,
    object: &mut Object,
    mark: Mark,
    plan: Plan,
) -> Result {
    let vacated = entries::entries_apart_from(tree, object, &mark.names)?;
    apply_plan(tree, &object.inode, vacated, &plan)?;
    if object.mark.kind == Kind::Directory {
        pins::follow_move(tree, &object.mark.names, &mark.names)?;
    }
    object.mark = mark;
    tree.commit(object)?;
    record_replaced(tree, object, plan)
}

fn step_aside(name: &mut Name, beside: &[u8]) -> Result {
    let conflict = match name.conflict.take() {
        Some(conflict) if conflict.kind.is_beside() => conflict,
        _ => Conflict { kind: ConflictKind::Name, original: copy_of(&name.place.name)? },
    };
    name.revise(Place::new(name.place.parent, beside)?, Some(conflict));
    Ok(())
}
