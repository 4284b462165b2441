// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds where an incoming version differs from one that is here.
//!
//! The source may remember what was written. Where it does not, both sum up their blocks: large
//! ones first, and then small ones within those that differ.

use crate::api::layer::Peer;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Box};
use crate::model::exchange::{NewVersion, Question, SumsRequest, MAX_SUMMED};
use crate::model::ranges::Ranges;
use crate::physical::{self, Base, Replica};
use core::ops::Range;

const LARGE_BLOCK: u64 = 1 << 20;
const SMALL_BLOCK: u64 = 16 << 10;

pub(super) struct Delta {
    pub(super) base: Base,
    new: NewVersion,
    /// All of it, once nothing is `unsure`.
    pub(super) changed: Ranges,
    unsure: Range<u64>,
    /// How much was passed over after the last stretch, which had little in common.
    skipped: u64,
}

impl Delta {
    #[inline(never)]
    pub(super) fn ask(
        replica: &Replica,
        source: &dyn Peer,
        base: Base,
        new: NewVersion,
        size: u64,
    ) -> Result<Box<Delta>> {
        let mut changed = match base.held.id == new.id {
            true => source.changed_since(new, base.held.version)?,
            false => Ranges::default(),
        };
        let common = base.size.min(size);
        let mut unsure = changed.take_tail().min(common)..common;
        if !replica.deltas.is_large(unsure.end - unsure.start) {
            changed.add_from(unsure.start);
            unsure.start = common;
        }
        changed.add_from(common);
        boxed(Delta { base, new, changed, unsure, skipped: 0 })
    }

    pub(super) fn is_known(&self) -> bool {
        self.unsure.is_empty()
    }

    /// Counts what is unsure before `offset` as changed.
    fn give_up_until(&mut self, offset: u64) -> Result {
        let end = offset.clamp(self.unsure.start, self.unsure.end);
        self.changed.add(self.unsure.start..end)?;
        self.unsure.start = end;
        Ok(())
    }

    /// Settles one more stretch.
    #[inline(never)]
    pub(super) fn compare(&mut self, replica: &Replica, source: &dyn Peer) -> Result {
        // Where the base has a hole there is nothing to gain.
        let data = physical::next_data(replica, &self.base, self.unsure.start)?;
        self.give_up_until(data.map_or(u64::MAX, |offset| offset - offset % SMALL_BLOCK))?;
        let stretch =
            self.unsure.start..self.unsure.end.min(self.unsure.start.saturating_add(MAX_SUMMED));
        let (mut suspect, length) = (Ranges::none(), stretch.end - stretch.start);
        suspect.add(stretch.clone())?;
        if length > 2 * LARGE_BLOCK && self.skipped == 0 {
            suspect = self.differing(replica, source, suspect, LARGE_BLOCK)?;
        }
        suspect = self.differing(replica, source, suspect, SMALL_BLOCK)?;
        suspect.within(stretch.end).try_for_each(|run| self.changed.add(run))?;
        self.unsure.start = stretch.end;
        replica.stats.bytes_compared.add(length);

        // A file that has been written anew is only sampled, ever more rarely.
        let is_new = suspect.weight(stretch.end) > length - length / 8;
        self.skipped = if is_new { self.skipped.saturating_mul(2).max(MAX_SUMMED) } else { 0 };
        self.give_up_until(stretch.end.saturating_add(self.skipped))
    }

    /// The blocks of `runs` that are not known to be the same.
    fn differing(
        &self,
        replica: &Replica,
        source: &dyn Peer,
        runs: Ranges,
        block: u64,
    ) -> Result<Ranges> {
        if runs.count() == 0 {
            return Ok(runs);
        }
        let mut request = SumsRequest { of: self.new, runs, block };
        let early = source.ask_early(Question::Sums(&request));
        request.of = self.base.held;
        let ours = physical::sums(replica, &request)?;
        request.of = self.new;
        let theirs = early.map_or_else(|| source.sums(&request), |it| it.sums())?;
        let (Some(ours), Some(theirs)) = (ours, theirs) else { return Ok(request.runs) };
        if ours.len() != theirs.len() {
            return Err(Error::EPROTO);
        }
        let mut differing = Ranges::none();
        for (block, _) in
            request.blocks().zip(ours.iter().zip(&theirs)).filter(|(_, it)| it.0 != it.1)
        {
            differing.add(block)?;
        }
        Ok(differing)
    }
}
