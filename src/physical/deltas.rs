// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the latest versions of large files have changed, so that peers need fetch no more.
//!
//! It is kept in memory alone. A peer that comes too late compares sums instead.

use super::replica::Replica;
use crate::base::error::Result;
use crate::base::platform::Vec;
use crate::model::exchange::NewVersion;
use crate::model::ids::Dot;
use crate::model::ranges::{Ranges, MAX_RUNS};

/// For a smaller file, finding what has changed costs more than it saves.
pub(super) const MIN_SIZE: u64 = 1 << 20;
/// What all may take together, counted in runs.
const ROOM: usize = 2 * MAX_RUNS;
const STEP_COST: usize = 16;

struct Step {
    base: Dot,
    new: NewVersion,
    changed: Ranges,
}

#[derive(Default)]
pub(super) struct Deltas {
    /// Oldest first.
    steps: Vec<Step>,
    cost: usize,
}

impl Deltas {
    #[inline(never)]
    pub(super) fn remember(&mut self, base: Dot, new: NewVersion, changed: Ranges) {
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

impl Replica {
    /// As [`crate::api::layer::Peer::changed_since`].
    pub(super) fn changed_since(&self, new: NewVersion, base: Dot) -> Result<Ranges> {
        self.lock()?.state.deltas.between(base, new)
    }

    /// Records that `new` has come here as `base` with these changes, for those who pull it in turn.
    pub fn relay_changes(&self, base: Dot, new: NewVersion, changed: Ranges) -> Result {
        self.lock().map(|mut tree| tree.state.deltas.remember(base, new, changed))
    }
}
