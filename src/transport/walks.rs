// SPDX-License-Identifier: GPL-2.0 OR MIT

//! When to list a directory again. A listing describes every entry, but the cache may lose that
//! while a program is still going through them, and each would then cost a round trip.

use super::cache::{Era, CACHE_MS, CAPACITY};
use crate::base::error::Result;
use crate::base::platform::{Mutex, Rank, Vec};
use crate::model::ids::FileId;

const KEPT: usize = 256;
/// A single lookup does not suggest that a program is going through the directory.
const MIN_LOOKUPS: u64 = 2;

struct Walk {
    dir: FileId,
    listing_ms: u64,
    /// The fields below count from the start of this.
    era: Era,
    listed: bool,
    lookups: u64,
    lookups_ms: u64,
    /// The next lookup is one that no listing could have saved.
    excused: bool,
}

/// The directories that were last listed, oldest first.
pub(super) struct Walks(Mutex<Vec<Walk>>);

impl Walks {
    pub(super) fn new() -> Result<Walks> {
        Mutex::new(Vec::new(), Rank::Leaf).map(Walks)
    }

    /// `era` is that in which the listing began.
    pub(super) fn note_listing(&self, dir: FileId, entries: usize, era: Era, listing_ms: u64) {
        let mut walks = self.0.lock();
        walks.retain(|it| it.dir != dir);
        let stays_cached = entries <= CAPACITY / 2 && listing_ms <= CACHE_MS / 2;
        if !stays_cached || entries as u64 <= MIN_LOOKUPS {
            return;
        }
        if walks.len() >= KEPT {
            walks.remove(0);
        }
        let (lookups, lookups_ms) = (0, 0);
        let _ = walks.push(Walk {
            dir,
            listing_ms,
            era,
            listed: true,
            lookups,
            lookups_ms,
            excused: false,
        });
    }

    pub(super) fn excuse_lookup(&self, dir: FileId) {
        if let Some(walk) = self.0.lock().iter_mut().rfind(|it| it.dir == dir) {
            walk.excused = true;
        }
    }

    /// Whether to list `dir` again now. That waits until lookups have taken as long as a listing,
    /// so a wrong guess no more than doubles their cost.
    pub(super) fn note_lookup(&self, dir: FileId, era: Era, lookup_ms: u64) -> bool {
        let mut walks = self.0.lock();
        let Some(walk) = walks.iter_mut().rfind(|it| it.dir == dir) else { return false };
        if walk.era != era {
            *walk = Walk { era, listed: false, lookups: 0, lookups_ms: 0, ..*walk };
        }
        if core::mem::take(&mut walk.excused) || walk.listed {
            return false;
        }
        walk.lookups += 1;
        walk.lookups_ms += lookup_ms;
        walk.listed = walk.lookups >= MIN_LOOKUPS && walk.lookups_ms >= walk.listing_ms;
        walk.listed
    }
}
