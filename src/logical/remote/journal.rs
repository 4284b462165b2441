// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What has been done to an open file since a known state, so that another replica can be brought
//! to where the first one was. Doing it all again over any state on the way gives the same end.

use crate::api::layer::Description;
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{Arc, Vec};
use crate::base::posix::{Time, COLLAPSE_OR_INSERT};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const MAX_BYTES_OF_FILE: usize = 16 << 20;
const MAX_BYTES_OF_VOLUME: usize = 64 << 20;
const STEP_COST: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Action<'a> {
    Write {
        offset: u64,
        data: &'a [u8],
    },
    /// The offset is where the data came to be.
    Append {
        offset: u64,
        data: &'a [u8],
    },
    Resize(u64),
    /// Sets the modification time.
    Date(Time),
    Allocate {
        mode: u32,
        offset: u64,
        length: u64,
    },
}

pub(super) struct Journal {
    /// The file before the first step.
    base: Description,
    /// Each step, with its data stored beside it. `None` once a step could not be recorded.
    steps: Option<Vec<(Action<'static>, Vec<u8>)>>,
    /// Some step relies on offsets, and so all must keep theirs.
    positional: bool,
    /// Someone else has appended in between, so offsets need not hold at another replica.
    interleaved: bool,
    bytes: usize,
    /// What all of the volume's journals hold.
    total: Arc<AtomicUsize>,
}

/// Whether two replicas hold the same contents.
pub(super) fn is_same(found: &Description, known: &Description) -> bool {
    let fingerprint = |it: &Description| (it.attributes.size, it.attributes.modified);
    found.settled
        && if known.settled {
            found.version == known.version
        } else {
            fingerprint(found) == fingerprint(known)
        }
}

impl Journal {
    pub(super) fn new(base: Description, total: Arc<AtomicUsize>) -> Journal {
        Journal {
            base,
            steps: Some(Vec::new()),
            positional: false,
            interleaved: false,
            bytes: 0,
            total,
        }
    }

    fn reset(&mut self, steps: Option<Vec<(Action<'static>, Vec<u8>)>>) {
        self.total.fetch_sub(core::mem::take(&mut self.bytes), SeqCst);
        (self.steps, self.positional, self.interleaved) = (steps, false, false);
    }

    pub(super) fn note_other_writer(&mut self) {
        self.interleaved = true;
    }

    /// Once the file is stable as `base`, a journal that had given up can start again from there.
    pub(super) fn synced(&mut self, base: Description) {
        if self.steps.is_none() {
            self.base = base;
            self.reset(Some(Vec::new()));
        }
    }

    pub(super) fn record(&mut self, action: Action<'_>) {
        let (step, data) = match action {
            Action::Write { offset, data } => (Action::Write { offset, data: &[] }, data),
            Action::Append { offset, data } => (Action::Append { offset, data: &[] }, data),
            Action::Resize(size) => (Action::Resize(size), &[][..]),
            // A time needs replaying only after a write, which would change it.
            Action::Date(_) if self.steps.as_ref().is_none_or(|it| it.is_empty()) => return,
            Action::Date(time) => (Action::Date(time), &[][..]),
            Action::Allocate { mode, .. } if mode & COLLAPSE_OR_INSERT != 0 => {
                return self.reset(None)
            }
            Action::Allocate { mode, offset, length } => {
                (Action::Allocate { mode, offset, length }, &[][..])
            }
        };
        match step {
            Action::Resize(0) => self.reset(Some(Vec::new())),
            Action::Append { .. } | Action::Date(_) => {}
            _ => self.positional = true,
        }
        let cost = data.len() + STEP_COST;
        self.bytes += cost;
        let fits = self.total.fetch_add(cost, SeqCst) + cost <= MAX_BYTES_OF_VOLUME
            && self.bytes <= MAX_BYTES_OF_FILE;
        let steps = self.steps.as_mut().filter(|_| fits && !(self.positional && self.interleaved));
        if steps
            .is_none_or(|steps| copy_of(data).and_then(|data| steps.push((step, data))).is_err())
        {
            self.reset(None);
        }
    }

    /// Whether replaying it over `found` ends in the state that its writer made. `latest` is the
    /// file where it was last written.
    pub(super) fn applies_to(&self, found: &Description, latest: &Description) -> bool {
        // A version that the writer's server made later than the last write is somebody else's.
        let on_the_way = found.settled
            && found.version > self.base.version
            && [self.base.epoch, latest.epoch].contains(&found.version.writer)
            && found.attributes.modified <= latest.attributes.modified;
        self.steps.as_ref().is_some_and(|steps| !steps.is_empty())
            && (found.node == latest.node || is_same(found, &self.base) || on_the_way)
    }

    /// `perform` tells where an append has come to be.
    pub(super) fn replay(&mut self, perform: &mut dyn FnMut(&mut Action<'_>) -> Result) -> Result {
        for (step, data) in self.steps.iter_mut().flat_map(|steps| steps.iter_mut()) {
            match step {
                Action::Append { offset, .. } if !self.positional => {
                    let mut action = Action::Append { offset: *offset, data };
                    perform(&mut action)?;
                    if let Action::Append { offset: moved, .. } = action {
                        self.interleaved |= core::mem::replace(offset, moved) != moved;
                    }
                }
                Action::Write { offset, .. } | Action::Append { offset, .. } => {
                    perform(&mut Action::Write { offset: *offset, data })?
                }
                step => perform(step)?,
            }
        }
        Ok(())
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.reset(None);
    }
}
