// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a removed file from coming back after its tombstone has been reclaimed.

use super::pending_deletions;
use super::tree::Tree;
use crate::base::codec::TryClone;
use crate::base::error::Result;
use crate::base::posix::Kind;
use crate::model::ids::{Dot, WriterId};
use crate::model::mark::Mark;
use crate::model::record::Record;

/// The position in the log up to which tombstones may be reclaimed.
pub(crate) fn horizon(tree: &Tree<'_>) -> u64 {
    let (own, writer) = (tree.replica.identity.replica, tree.replica.clock().writer());
    tree.replica.cursors.with_ledger(|ledger| ledger.horizon(own, writer, &tree.roster))
}

/// Drops a tombstone.
#[inline(never)]
pub(crate) fn forget_removal(tree: &mut Tree<'_>, tombstone: &Mark) -> Result {
    if tree.replica.is_first_class() && tree.roster.members().len() > 1 {
        tree.replica.reclaimed.add(tombstone, tree.lineage())?;
    }
    pending_deletions::forget(tree, tombstone.id)
}

/// Removes again a file that is unknown here, if it was removed under all the names that `theirs`
/// has. Returns whether it did. A version that the removers had not seen becomes an orphan.
#[inline(never)]
pub(crate) fn remove_again(tree: &mut Tree<'_>, theirs: &Record, source: WriterId) -> Result<bool> {
    let (id, reclaimed, roster) = (theirs.mark.id, &tree.replica.reclaimed, &tree.roster);
    if !tree.replica.is_first_class() || !reclaimed.has(id)? {
        return Ok(false);
    }
    if !theirs.mark.names.iter().all(|name| reclaimed.has_seen(name.dot, &roster.lineage)) {
        return reclaimed.clear(id).map(|()| false);
    }
    // A replica can be forgotten between the news of a version and its contents.
    let version = theirs.mark.version_dot();
    let source = Dot { counter: Dot::MAX_COUNTER, writer: source };
    let author = roster.lineage.writer(version.writer);
    let may_be_unsent = author.is_some_and(|it| roster.is_forgotten(it.replica))
        && roster.lineage.covers(source, version);

    let mut record = theirs.try_clone()?;
    if may_be_unsent || !reclaimed.has_seen(version, &roster.lineage) {
        record.mark.version = None;
    }
    record.mark.note_removal(tree.tick(), tree.lineage())?;
    let place = record.mark.names.pop().map(|name| name.place);
    record.mark.former = place.filter(|_| record.mark.kind == Kind::Directory);
    tree.record_removal(&record.into_tombstone()).map(|()| true)
}
