// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the latest versions of large files have changed, so that peers need fetch no more.
//!
//! It is kept in memory alone. A peer that comes too late compares sums instead.

use crate::base::error::Result;
use crate::base::platform::{Mutex, Rank, Vec};
use crate::model::exchange::NewVersion;
use crate::model::ids::Dot;
use crate::model::ranges::{Ranges, MAX_RUNS};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// For a smaller file, finding what has changed costs more than it saves.
pub(super) const MIN_SIZE: u64 = 1 << 20;
/// The most runs that are remembered, over all files.
const ROOM: usize = 2 * MAX_RUNS;
const STEP_COST: usize = 16;

struct Step {
    base: Dot,
    new: NewVersion,
    changed: Ranges,
}

#[derive(Default)]
struct Steps {
    /// Oldest first.
    steps: Vec<Step>,
    cost: usize,
}

impl Steps {
    #[inline(never)]
    fn remember(&mut self, base: Dot, new: NewVersion, changed: Ranges) {
        let cost = STEP_COST + changed.count();
        if base == Dot::ZERO || changed.tail() == 0 {
            return;
        }
        while let Some(oldest) = (self.cost + cost > ROOM).then(|| self.steps.remove(0)).flatten() {
            self.cost -= STEP_COST + oldest.changed.count();
        }
        if self.steps.push(Step { base, new, changed }).is_ok() {
            self.cost += cost;
        }
    }

    fn between(&self, base: Dot, NewVersion { id, mut version }: NewVersion) -> Result<Ranges> {
        let mut changed = Ranges::none();
        for step in self.steps.iter().rev().filter(|step| step.new.id == id) {
            if version != base && step.new.version == version {
                (changed, version) = (changed.joined(&step.changed)?, step.base);
            }
        }
        Ok(if version == base { changed } else { Ranges::default() })
    }
}

pub struct Deltas {
    steps: Mutex<Steps>,
    /// The size from which only the changed parts of a file are fetched.
    large: AtomicU64,
}

impl Deltas {
    pub(crate) fn new() -> Result<Deltas> {
        Ok(Deltas {
            steps: Mutex::new(Steps::default(), Rank::Leaf)?,
            large: AtomicU64::new(MIN_SIZE),
        })
    }

    pub fn is_large(&self, size: u64) -> bool {
        size >= self.large.load(SeqCst)
    }

    /// Sets the size from which files count as large, so that small volumes can exercise deltas.
    pub fn count_as_large(&self, size: u64) {
        self.large.store(size.max(1), SeqCst);
    }

    /// Records that `new` is `base` with these changes.
    pub fn remember(&self, base: Dot, new: NewVersion, changed: Ranges) {
        self.steps.lock().remember(base, new, changed);
    }

    /// Where `new` may differ from `base`, which is everywhere if that is not remembered.
    pub(crate) fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges> {
        self.steps.lock().between(base, new)
    }
}
