// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges one record from a peer into the replica.

use super::placement::Plan;
use super::{adoption, orphanage, placement, settle, update, withdrawal};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{boxed, in_own_frame, Box, DiskOps, Inode, InodeOps, Map, Vec};
use crate::base::posix::Kind;
use crate::model::adoption::SecondClassWriters;
use crate::model::exchange::Change;
use crate::model::ids::{Dot, FileId, WriterId};
use crate::model::mark::{Mark, MarkFields, Name};
use crate::model::policy::POLICY_XATTR;
use crate::model::receipt::Receipts;
use crate::model::record::Record;
use crate::model::version::VersionVector;
use crate::physical::cache::{holdings, pins};
use crate::physical::disk::object::Object;
use crate::physical::disk::shadow::Shadow;
use crate::physical::files::keeping::{self, Unlink};
use crate::physical::files::shadows;
use crate::physical::namespace::entries::{self, DirEntry};
use crate::physical::namespace::replica::Replica;
use crate::physical::namespace::tree::{Found, Tree};
use crate::physical::namespace::{pending_deletions, policies, removals, times};
use core::mem::{swap, take};

/// More events than any volume sees. A peer that is further ahead could use up the counters.
const MAX_CLOCK_JUMP: u64 = 1 << 40;

/// What to do about a record that the tree cannot take as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resolve {
    /// Nothing: records still to come may clear the way.
    Wait,
    /// All of the peer's state is here, so the conflict is real unless a pending record ends it.
    Repair,
    /// The pending records all wait for each other.
    Insist,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Merged,
    /// Merge it again with a shadow that holds its contents.
    NeedsContents,
    /// All is merged but the contents, which are being written here or there.
    ContentsWait,
    Blocked,
}

/// A peer's records that are not merged yet.
#[derive(Default)]
pub struct Backlog {
    pub changes: Map<FileId, Change>,
    /// The peer's writer.
    pub source: WriterId,
    /// Present if the peer is second-class, so that they are to be adopted.
    pub second_class: Option<SecondClassWriters>,
    /// The places of new files whose contents are still to come.
    awaited: Map<(FileId, u64), ()>,
}

impl Backlog {
    /// Keeps whatever is at the file's places from being removed before it can be replaced.
    pub fn await_contents(&mut self, id: FileId) -> Result {
        let mut names =
            self.changes.get(&id).into_iter().flat_map(|change| &change.record.mark.names);
        names.try_for_each(|name| self.awaited.insert(name.place.digest(), ()))
    }
}

/// The context of one merge.
pub(crate) struct Merge<'a> {
    pub(crate) resolve: Resolve,
    pub(crate) pending: &'a Backlog,
    /// A file that a pending record will move may be put aside until then.
    pub(crate) makes_way: bool,
    /// It is part of a pass, at whose end directories take their times.
    pub(super) in_pass: bool,
    /// The directory being emptied.
    pub(crate) dying: Option<FileId>,
    /// Files that have just lost their names, and may turn out to be no conflict.
    pub(crate) losers: Vec<FileId>,
}

impl Merge<'_> {
    pub(crate) fn new(resolve: Resolve, pending: &Backlog) -> Merge<'_> {
        Merge {
            resolve,
            makes_way: resolve > Resolve::Wait,
            pending,
            in_pass: false,
            dying: None,
            losers: Vec::new(),
        }
    }
}

pub fn merge_change(
    replica: &Replica,
    change: &Change,
    shadow: &mut Option<Shadow>,
    pending: &Backlog,
    resolve: Resolve,
) -> Result<Outcome> {
    shadow.iter().try_for_each(Shadow::settle)?;
    let mut tree = replica.lock_sound()?;
    let head = tree.replica.catalog.head();
    // A read-only replica could send no repair, so it waits for the writers' own.
    let mut merge =
        Merge::new(if replica.is_read_only() { Resolve::Wait } else { resolve }, pending);
    (merge.makes_way, merge.in_pass) = (resolve > Resolve::Wait, true);
    let outcome = take_in(&mut tree, change, shadow, &mut merge);
    if tree.replica.catalog.head() != head {
        replica.stats.records_merged.add(1);
        replica.invalidate();
    }
    drop(tree);
    replica.deliver_notices();
    outcome
}

pub(crate) fn check_clock(tree: &Tree<'_>, clock: u64) -> Result {
    (clock.saturating_sub(tree.replica.clock().now().counter) <= MAX_CLOCK_JUMP)
        .then_some(())
        .ok_or(Error::EBADMSG)
}

#[inline(always)]
pub(crate) fn take_in(
    tree: &mut Tree<'_>,
    change: &Change,
    shadow: &mut Option<Shadow>,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let record = &change.record;
    in_own_frame(|| check_clock(tree, record.mark.clock()))?;
    if let Some(outcome) = withdrawal::check_ignored(tree, &record.mark, merge)? {
        return Ok(outcome);
    }
    let head = tree.replica.catalog.head();
    note_heard(tree, record)?;
    let outcome = adoption::merge_or_adopt(tree, change, shadow, merge)?;
    if tree.replica.catalog.head() != head && !tree.replica.is_read_only() {
        settle::review_conflicts(tree, &record.mark, merge)?;
    }
    Ok(outcome)
}

#[inline(never)]
fn note_heard(tree: &mut Tree<'_>, record: &Record) -> Result {
    tree.observe(&record.mark);
    holdings::note_heard(tree, record.mark.id)?;
    policies::note_policy(tree, record.properties.xattr(POLICY_XATTR));
    Ok(())
}

#[inline(never)]
pub(super) fn merge_record(
    tree: &mut Tree<'_>,
    change: &Change,
    shadow: &mut Option<Shadow>,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let theirs = &change.record;
    match tree.find(theirs.mark.id)? {
        Found::Live(object) if object.mark.kind != theirs.mark.kind => Err(Error::EBADMSG),
        Found::Dead(tombstone) if tombstone.mark.kind != theirs.mark.kind => Err(Error::EBADMSG),
        Found::Live(object) => update::update_file(tree, object, change, shadow, merge),
        Found::Dead(tombstone) => match merge_with_tombstone(tree, &tombstone, theirs)? {
            Some(revived) => materialise(tree, revived, change, shadow, merge),
            None => Ok(Outcome::Merged),
        },
        Found::Unknown if theirs.mark.id.is_fixed() => Err(tree.mismatch()),
        // The publisher is about to make its tombstone.
        Found::Unknown if tree.removed_beneath(theirs.mark.id)?.is_some() => Ok(Outcome::Blocked),
        Found::Unknown if theirs.mark.is_live() => {
            if removals::remove_again(tree, theirs, merge.pending.source)? {
                return Ok(Outcome::Merged);
            }
            materialise(tree, theirs.try_clone()?, change, shadow, merge)
        }
        Found::Unknown => take_tombstone(tree, theirs).map(|()| Outcome::Merged),
    }
}

/// Keeps a peer's tombstone for an unknown file, unless it has been reclaimed here.
#[inline(never)]
fn take_tombstone(tree: &mut Tree<'_>, theirs: &Record) -> Result {
    let (own, removal) = (tree.replica.identity.replica, theirs.mark.history.latest());
    match tree.replica.cursors.has_merged(own, removal, tree.lineage()) {
        true => Ok(()),
        false => tree.record_removal(&theirs.try_clone()?.into_tombstone()),
    }
}

/// Merges a record with the file's tombstone here. Returns the result if the file lives again.
#[inline(never)]
fn merge_with_tombstone(
    tree: &mut Tree<'_>,
    tombstone: &Record,
    theirs: &Record,
) -> Result<Option<Record>> {
    let mut merged = tombstone.merged(theirs, tree.lineage())?;
    if merged.mark.is_live() {
        tree.replica.reclaimed.clear(theirs.mark.id)?;
        merged.mark.version = theirs.mark.version.try_clone()?;
        return Ok(Some(merged));
    }
    let mut merged = merged.into_tombstone();
    if theirs.mark.is_live() && theirs.mark.kind != Kind::Directory {
        // Its holder must still be able to tell that the remover had not seen a chmod.
        merged.mark.stamps = tombstone.mark.stamps.try_clone()?;
        merged.mark.access = tombstone.mark.access.try_clone()?;
    }
    // A restored or returning replica may have the file after others have reclaimed
    // its tombstone, so all must hear of the removal again.
    if merged != *tombstone || theirs.mark.is_live() {
        tree.record_removal(&merged)?;
    }
    Ok(None)
}

/// Makes a file that this replica does not have.
#[inline(never)]
fn materialise(
    tree: &mut Tree<'_>,
    mut record: Record,
    change: &Change,
    shadow: &mut Option<Shadow>,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let mut names = record.mark.names.try_clone()?;
    let revived = pending_deletions::restore_pending(tree, &mut record)?;
    if let Some(object) = &revived {
        if object.inode.has_writers() {
            return Ok(Outcome::Blocked);
        }
    } else if record.mark.kind == Kind::Regular && shadow.is_none() {
        if change.size.is_none() || record.mark.version.is_none() {
            return Ok(Outcome::ContentsWait);
        } else if pins::wants(tree, change, None, &names)? {
            let placeable = match merge.resolve {
                Resolve::Wait => {
                    placement::plan_names(tree, &record.mark, None, &mut names, merge)?.is_some()
                }
                _ => placement::is_in_reach(tree, &names, merge)?,
            };
            return Ok(if placeable { Outcome::NeedsContents } else { Outcome::Blocked });
        }
    }
    let Some(plan) = placement::plan_names(tree, &record.mark, None, &mut names, merge)? else {
        return Ok(Outcome::Blocked);
    };
    let (mut object, rest) =
        mark_new_file(tree, record, (revived, shadow), change, (&names, &plan), merge.in_pass)?;
    link_new_file(tree, &object.inode, shadow, &plan)?;
    if let Some(mut rest) = rest {
        swap(&mut object.mark.history, &mut rest.0);
        swap(&mut object.mark.receipts, &mut rest.1);
        object.mark.names = names;
        object.save_after_change(tree.store)?;
    }
    if object.open {
        tree.touch(&object.inode);
    }
    pending_deletions::release(tree, object.mark.id)?;
    tree.log(&object)?;
    placement::record_replaced(tree, &mut object, plan)?;
    Ok(Outcome::Merged)
}

/// What the mark of a file with several names leaves out until it has all its links. It claims only
/// the first till then, or a crash would remove the rest.
type Withheld = Box<(VersionVector, Receipts)>;

/// Leaves a marked file in `slot`, which is made of a revived inode, the shadow there, or nothing.
#[inline(never)]
fn mark_new_file(
    tree: &mut Tree<'_>,
    mut record: Record,
    (revived, slot): (Option<Object>, &mut Option<Shadow>),
    change: &Change,
    (names, plan): (&[Name], &Plan),
    in_pass: bool,
) -> Result<(Object, Option<Withheld>)> {
    let shadow = match (&revived, slot.take()) {
        (Some(object), _) => Shadow::link(&tree.store.shadows, &object.inode)?,
        (None, Some(shadow)) => shadow,
        (None, None) => shadows::empty_shadow(tree, &record, change)?,
    };
    let (mut properties, mark) = (take(&mut record.properties), record.into_mark());
    let mut object = match revived {
        Some(object) => object.with_mark(mark),
        None => Object::of_shadow(&shadow, mark)?,
    };
    object.keep = object.keep.or(plan.inherited_keep());

    let MarkFields { history, receipts, .. } = &mut *object.mark;
    let rest = (names.len() > 1).then(|| boxed((take(history), take(receipts)))).transpose()?;
    object.mark.names.clear();
    if let Some(first) = names.first() {
        object.mark.names.push(first.try_clone()?)?;
        if rest.is_some() {
            object.mark.history = VersionVector::of(first.dot)?;
        }
    }
    if in_pass && object.mark.kind == Kind::Directory {
        let time = (object.mark.modified, properties.modified);
        times::defer_time(tree, &object.inode, Dot::ZERO, time)?;
        properties.modified = tree.disk.now();
    }
    shadows::mark_shadow(tree, &mut object, &properties)?;
    *slot = Some(shadow);
    Ok((object, rest))
}

#[inline(never)]
fn link_new_file(
    tree: &mut Tree<'_>,
    inode: &Inode,
    shadow: &mut Option<Shadow>,
    plan: &Plan,
) -> Result {
    let (mut shadow, mut source) = (shadow.take().ok_or(Error::EINVAL)?, Vec::new());
    source.push(DirEntry::new(tree.store.shadows.dir(), shadow.name()?)?)?;
    placement::apply_plan(tree, inode, source, plan)?;
    shadow.installed();
    Ok(())
}

/// Whether this replica must keep the file's version in a conflict. Absent contents are left to
/// whoever has them. But if they were written here, they are not let go until a holder has kept
/// them: the next write here would pass for having replaced them.
fn answers_for_version(tree: &Tree<'_>, object: &Object, merged: &Mark) -> bool {
    let now = tree.replica.clock().now();
    let (version, lineage) = (object.mark.version_dot(), tree.lineage());
    !object.absent || (lineage.covers(now, version) && !merged.split.covers(version, lineage))
}

/// Whether the file has a version that this replica must keep, and that no remover had seen.
pub(super) fn has_unseen_version(tree: &Tree<'_>, object: &Object, merged: &Mark) -> bool {
    merged.kind == Kind::Regular
        && answers_for_version(tree, object, merged)
        && !merged.removed.covers(merged.version_dot(), tree.lineage())
}

/// Removes a file that has no name left.
#[inline(never)]
pub(super) fn remove_file(
    tree: &mut Tree<'_>,
    mut object: Object,
    mut merged: Record,
    merge: &mut Merge<'_>,
) -> Result<Outcome> {
    let name = object.mark.names.first().ok_or(Error::EUCLEAN)?.try_clone()?;
    if tree.is_busy(&object.inode) || merge.pending.awaited.get(&name.place.digest()).is_some() {
        return Ok(Outcome::Blocked);
    }
    if has_unseen_version(tree, &object, &merged.mark) {
        let rescued = merge.resolve > Resolve::Wait
            && orphanage::rescue(tree, &mut object, merged.into_mark(), merge)?;
        return Ok(if rescued { Outcome::Merged } else { Outcome::Blocked });
    }
    if object.inode.kind() == Kind::Directory {
        if merge.makes_way {
            withdrawal::drop_spare_entries(tree, &object.inode)?;
        }
        let occupied = Listing::of(&object.inode).next(tree.disk)?.is_some();
        if occupied
            && (merge.resolve == Resolve::Wait
                || !orphanage::evacuate(tree, &object, merged.mark.successor, merge)?)
        {
            return Ok(Outcome::Blocked);
        }
        // Making room for what was in it may have renamed it.
        object = tree.live(object.mark.id)?.ok_or(Error::EUCLEAN)?;
        merged.mark.former.get_or_insert(name.place);
    }
    // If this replica had merged the removal before, the file came back after its tombstone was
    // reclaimed. Others would not take that tombstone again, and could catch the file in turn.
    let (own, last) = (tree.replica.identity.replica, merged.mark.history.latest());
    if !tree.replica.is_read_only() && tree.replica.cursors.has_merged(own, last, tree.lineage()) {
        merged.mark.history.add(tree.tick(), tree.lineage())?;
    }
    discard(tree, object, merged)?;
    Ok(Outcome::Merged)
}

/// Unlinks every name of the object and records its tombstone.
pub(crate) fn discard(tree: &mut Tree<'_>, mut object: Object, record: Record) -> Result {
    let dir_entries = entries::entries_apart_from(tree, &object, &[])?;
    // Whoever removes a directory of the orphanage, the one above it may now be empty.
    if object.mark.kind == Kind::Directory && object.mark.copy_of.is_some() {
        object
            .mark
            .names
            .iter()
            .try_for_each(|it| tree.replica.conflicts.add_vacated(it.place.parent))?;
    }
    let retained = pending_deletions::retain(tree, &object)?;
    tree.midway |= retained;
    let unlink = dir_entries
        .first()
        .map(|it| Unlink { names: dir_entries.len(), ..Unlink::removed(&it.dir, &it.name) });
    let staged = keeping::stage(tree, &object.inode, unlink);
    let removed =
        dir_entries.iter().try_for_each(|dir_entry| entries::remove_entry(tree, dir_entry));
    keeping::add_to_history(tree, staged);
    removed?;
    match retained {
        true => tree.let_go(&object.inode),
        false => tree.retire(&mut object),
    }
    tree.record_removal_unless(object.ignored, &record.into_tombstone())
}
