// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a removed file from coming back after its tombstone has been reclaimed.

use super::tree::Tree;
use crate::base::codec::TryClone;
use crate::base::error::Result;
use crate::base::posix::Kind;
use crate::model::ids::{Dot, WriterId};
use crate::model::mark::Mark;
use crate::model::record::Record;

impl Tree<'_> {
    /// The position in the log up to which tombstones may be reclaimed.
    pub(crate) fn horizon(&self) -> u64 {
        let (own, writer) = (self.replica.identity.replica, self.replica.clock().writer());
        self.replica.cursors.with_ledger(|ledger| ledger.horizon(own, writer, &self.roster))
    }

    /// Drops a tombstone.
    #[inline(never)]
    pub(crate) fn forget_removal(&mut self, tombstone: &Mark) -> Result {
        if self.replica.is_first_class() && self.roster.members().len() > 1 {
            self.replica.reclaimed.add(tombstone, self.lineage())?;
        }
        self.forget(tombstone.id)
    }

    /// Removes again a file that is unknown here, if it was removed under all the names that `theirs`
    /// has. Returns whether it did. A version that the removers had not seen becomes an orphan.
    #[inline(never)]
    pub(crate) fn remove_again(&mut self, theirs: &Record, source: WriterId) -> Result<bool> {
        let (id, reclaimed, roster) = (theirs.mark.id, &self.replica.reclaimed, &self.roster);
        if !self.replica.is_first_class() || !reclaimed.has(id)? {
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
        record.mark.note_removal(self.tick(), self.lineage())?;
        let place = record.mark.names.pop().map(|name| name.place);
        record.mark.former = place.filter(|_| record.mark.kind == Kind::Directory);
        self.bury(&record.into_tombstone()).map(|()| true)
    }
}
