// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One version on its way here: what is still to be asked for, and the shadow that takes it.

use super::claims::Claim;
use super::delta::Delta;
use super::pass::Pass;
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, Box, Vec};
use crate::model::exchange::{NewVersion, Want};
use crate::physical::{self, Shadow};
use core::ops::Range;

/// Writeback of a shadow is started after each so many bytes.
const WRITEBACK: u64 = 8 << 20;

pub(super) struct Transfer {
    pub(super) new: NewVersion,
    pub(super) size: u64,
    /// It is known what must be asked for.
    is_planned: bool,
    delta: Option<Box<Delta>>,
    /// What has not been asked for, the first last.
    missing: Vec<Range<u64>>,
    /// How many wants are unanswered.
    asked: usize,
    /// How many budgets' worth of a sparse file one request spans.
    stride: u64,
    pub(super) fetched: u64,
    /// `Err` once it has failed; the rest of its data is then dropped.
    shadow: Result<Option<Shadow>>,
    /// Holds room on the disk until the first data comes.
    reservation: Option<Shadow>,
    pub(super) claim: Option<Claim>,
}

impl Transfer {
    pub(super) fn new(new: NewVersion, size: u64) -> Result<Box<Transfer>> {
        boxed(Transfer {
            new,
            size,
            is_planned: false,
            delta: None,
            missing: Vec::new(),
            asked: 0,
            stride: 1,
            fetched: 0,
            shadow: Ok(None),
            reservation: None,
            claim: None,
        })
    }

    pub(super) fn is_planned(&self) -> bool {
        self.is_planned
    }

    pub(super) fn has_begun(&self) -> bool {
        self.is_planned || self.delta.is_some()
    }

    /// Returns whether it should go on.
    pub(super) fn renew_claim(&self) -> bool {
        self.claim.as_ref().is_none_or(|claim| claim.renew(self.fetched))
    }

    /// Fails the transfer before it costs anything, if there is still no room for it.
    #[inline(never)]
    fn reserve(&mut self, pass: &Pass<'_>) {
        let needed = pass.setbacks.room_needed(self.new.id, self.size);
        if let Some((bytes, change)) = needed.zip(pass.backlog.changes.get(&self.new.id)) {
            match physical::reserve_space(pass.replica, &change.record, bytes) {
                Ok(reservation) => self.reservation = Some(reservation),
                Err(error) => self.fail(error),
            }
        }
    }

    /// Takes one step towards knowing what to ask for.
    #[inline(never)]
    pub(super) fn plan(&mut self, pass: &Pass<'_>) -> Result {
        let (replica, source) = (pass.replica, pass.source);
        if !self.has_begun() {
            self.reserve(pass);
            if self.has_ended() {
                return Ok(());
            }
        }
        match (&mut self.delta, pass.backlog.changes.get(&self.new.id)) {
            (Some(delta), _) => delta.compare(replica, source)?,
            (None, Some(change)) if replica.deltas.is_large(self.size) => {
                // A base that cannot be read only means that all is fetched.
                let base = physical::base_for(replica, &change.record.mark).unwrap_or(None);
                let delta = base.map(|base| Delta::ask(replica, source, base, self.new, self.size));
                self.delta = delta.transpose()?;
            }
            _ => {}
        }

        if self.delta.as_ref().is_none_or(|delta| delta.is_known()) {
            self.list_missing()?;
        }
        Ok(())
    }

    fn list_missing(&mut self) -> Result {
        self.missing.clear();
        match &self.delta {
            Some(delta) => {
                delta.changed.within(self.size).try_for_each(|it| self.missing.push(it))?
            }
            None => self.missing.push(0..self.size)?,
        }
        // Only an answer shows that the size is the version's.
        if self.missing.is_empty() {
            self.missing.push(0..0)?;
        }
        self.missing.reverse();
        self.is_planned = true;
        Ok(())
    }

    /// The next thing to ask for. It is cut to fit a `budget`, and `None` if it would take more
    /// than the `room` that is left of one.
    pub(super) fn next_want(&mut self, budget: u64, room: u64) -> Option<Want> {
        let range = self.missing.last_mut()?;
        let end = range.end.min(range.start.saturating_add(budget.saturating_mul(self.stride)));
        if room < budget && end - range.start > room {
            return None;
        }
        let offset = core::mem::replace(&mut range.start, end);
        if range.is_empty() {
            self.missing.pop();
        }
        self.asked += 1;
        Some(Want { id: self.new.id, version: self.new.version, offset, end })
    }

    pub(super) fn has_unasked(&self) -> bool {
        !self.is_planned() || !self.missing.is_empty()
    }

    /// Queues again the part of a want that was not answered.
    pub(super) fn ask_again(&mut self, want: &Want) {
        (self.asked, self.stride) = (self.asked.saturating_sub(1), 1);
        if let Err(error) = self.missing.push(want.offset..want.end) {
            self.fail(error);
        }
    }

    /// A want has been answered, from a version of this size. A `light` reply was mostly holes.
    pub(super) fn answered(&mut self, size: u64, light: bool) {
        self.asked = self.asked.saturating_sub(1);
        self.stride = if light { self.stride.saturating_mul(4) } else { 1 };
        if size != self.size {
            self.fail(Error::EBADMSG);
        }
    }

    pub(super) fn fail(&mut self, error: Error) {
        self.shadow = Err(error);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.shadow.is_err() || (self.asked == 0 && !self.has_unasked())
    }

    pub(super) fn write(&mut self, pass: &Pass<'_>, offset: u64, bytes: &[u8]) {
        let before = self.fetched;
        self.fetched = before.saturating_add(bytes.len() as u64);
        let is_due = before / WRITEBACK != self.fetched / WRITEBACK;
        self.shadow = self.take_shadow(pass).and_then(|mut shadow| {
            physical::with_room(pass.replica, bytes.len() as u64, || shadow.write(offset, bytes))?;
            if is_due {
                physical::push_out(pass.replica, [&shadow]);
            }
            Ok(Some(shadow))
        });
    }

    pub(super) fn shadow(&self) -> Option<&Shadow> {
        self.shadow.as_ref().ok()?.as_ref()
    }

    fn take_shadow(&mut self, pass: &Pass<'_>) -> Result<Shadow> {
        self.reservation = None;
        match self.shadow.as_mut().map_err(|error| *error)?.take() {
            Some(shadow) => Ok(shadow),
            None => physical::new_shadow(
                pass.replica,
                &pass.backlog.changes.get(&self.new.id).ok_or(Error::ENOENT)?.record,
            ),
        }
    }

    /// Once it has ended, gives the whole version. `None` if that is in place already, or if its
    /// base has gone meanwhile; merging the file again tells which.
    #[inline(never)]
    pub(super) fn complete(&mut self, pass: &mut Pass<'_>) -> Result<Option<Shadow>> {
        let mut shadow = Some(self.take_shadow(pass)?);
        if let Some(delta) = self.delta.take() {
            let (replica, Delta { base, changed, .. }) = (pass.replica, &*delta);
            let change = pass.backlog.changes.get(&self.new.id).ok_or(Error::ENOENT)?;
            // Only a merge can adopt a version.
            if pass.backlog.second_class.is_none() {
                physical::patch_in_place(
                    replica,
                    change,
                    base,
                    (changed, self.fetched),
                    &mut shadow,
                )?;
            }
            let mut offset = 0;
            while let Some(copy) = shadow.as_mut().filter(|_| offset < self.size) {
                let Some(next) =
                    physical::copy_unchanged(replica, base, changed, offset..self.size, copy)?
                else {
                    return Ok(None);
                };
                offset = next;
                (pass.pulse)(pass.remaining)?;
            }
            if base.held.id == self.new.id {
                replica.deltas.remember(base.held.version, self.new, changed.try_clone()?);
            }
        }
        shadow.iter_mut().try_for_each(|shadow| shadow.finish(self.size))?;
        Ok(shadow)
    }
}
