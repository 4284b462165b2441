// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What has been done to an open file since a known state, so that another replica can be brought
//! to where the first one was. Doing it all again over any state on the way gives the same end.

use crate::codec::copy_of;
use crate::error::Result;
use crate::layer::Description;
use crate::platform::{Arc, Vec};
use crate::posix::COLLAPSE_OR_INSERT;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const MAX_BYTES_OF_FILE: usize = 16 << 20;
const MAX_BYTES_OF_VOLUME: usize = 64 << 20;
const STEP_COST: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Action<'a> {
    Write { offset: u64, data: &'a [u8] },
    Resize(u64),
    Allocate { mode: u32, offset: u64, length: u64 },
}

pub(super) struct Journal {
    /// The file before the first step.
    base: Description,
    /// Each with its data apart. `None` once one could not be kept.
    steps: Option<Vec<(Action<'static>, Vec<u8>)>>,
    bytes: usize,
    /// What all of the volume's journals hold.
    total: Arc<AtomicUsize>,
}

/// Whether two replicas hold the same contents.
pub(super) fn is_same(found: &Description, known: &Description) -> bool {
    let outline = |it: &Description| (it.attributes.size, it.attributes.modified);
    found.settled
        && if known.settled {
            found.version == known.version
        } else {
            outline(found) == outline(known)
        }
}

impl Journal {
    pub(super) fn new(base: Description, total: Arc<AtomicUsize>) -> Journal {
        Journal { base, steps: Some(Vec::new()), bytes: 0, total }
    }

    fn reset(&mut self, steps: Option<Vec<(Action<'static>, Vec<u8>)>>) {
        self.total.fetch_sub(core::mem::take(&mut self.bytes), SeqCst);
        self.steps = steps;
    }

    /// Once the file is stable as `base`, a journal that had given up can start again from there.
    pub(super) fn synced(&mut self, base: Description) {
        if self.steps.is_none() {
            (self.base, self.steps) = (base, Some(Vec::new()));
        }
    }

    pub(super) fn record(&mut self, action: Action<'_>) {
        let (step, data) = match action {
            Action::Write { offset, data } => (Action::Write { offset, data: &[] }, data),
            Action::Resize(size) => (Action::Resize(size), &[][..]),
            Action::Allocate { mode, .. } if mode & COLLAPSE_OR_INSERT != 0 => {
                return self.reset(None)
            }
            Action::Allocate { mode, offset, length } => {
                (Action::Allocate { mode, offset, length }, &[][..])
            }
        };
        if matches!(step, Action::Resize(0)) {
            self.reset(Some(Vec::new()));
        }
        let cost = data.len() + STEP_COST;
        self.bytes += cost;
        let fits = self.total.fetch_add(cost, SeqCst) + cost <= MAX_BYTES_OF_VOLUME
            && self.bytes <= MAX_BYTES_OF_FILE;
        let steps = self.steps.as_mut().filter(|_| fits);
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

    pub(super) fn replay(&self, perform: &mut dyn FnMut(Action<'_>) -> Result) -> Result {
        self.steps.iter().flatten().try_for_each(|(step, data)| match *step {
            Action::Write { offset, .. } => perform(Action::Write { offset, data }),
            step => perform(step),
        })
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.reset(None);
    }
}
