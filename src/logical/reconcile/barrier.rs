// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells when the work that was done before a `sync` has reached every replica, while more goes on.
//!
//! Replicas that keep changing never hold the same. So a sync also ends after some *exchanges*. In
//! one, this replica takes in each peer's log up to a point after the sync began, and then every
//! peer takes in this replica's log up to its end at that time. The first exchange carries the
//! earlier work, and the next the repairs of any conflicts in it.

use crate::base::error::Result;
use crate::base::platform::Vec;
use crate::model::exchange::Progress;
use crate::model::ids::Dot;

/// The exchanges after which a sync ends if users are at work on one of its replicas.
const EXCHANGES_IF_BUSY: u32 = 2;
/// The same if they are not. Agreement normally comes first, unless changes come from elsewhere.
const EXCHANGES_IF_IDLE: u32 = 5;

/// What a fresh probe has found of one peer.
pub(super) struct Reading {
    pub(super) theirs: Progress,
    /// How far this replica has caught up with it; `None` if it does not pull from it.
    pub(super) caught_up: Option<Dot>,
    pub(super) is_pulled: bool,
}

/// One replica, as the sync first found it.
struct Participant {
    first: Progress,
    /// The point in its log that the present exchange must carry.
    target: Option<Dot>,
}

impl Participant {
    fn new(first: Progress) -> Participant {
        Participant { first, target: None }
    }

    /// Sets the target, unless earlier work is still missing from the log.
    fn aim(&mut self, now: &Progress) -> Option<Dot> {
        if now.watermarks.published >= self.first.watermarks.sample.max(1) {
            self.target.get_or_insert(now.head);
        }
        self.target
    }
}

fn reaches(cursor: Dot, target: Dot) -> bool {
    cursor.writer == target.writer && cursor.counter >= target.counter
}

/// The state of one sync.
#[derive(Default)]
pub(super) struct Barrier {
    /// The peers, and last this replica.
    parties: Vec<Participant>,
    exchanges: u32,
    is_busy: bool,
}

impl Barrier {
    pub(super) fn is_passed(&self) -> bool {
        self.exchanges >= if self.is_busy { EXCHANGES_IF_BUSY } else { EXCHANGES_IF_IDLE }
    }

    /// Takes in a reading of every peer, and this replica's progress after those. Returns whether
    /// that has completed a step.
    pub(super) fn advance(&mut self, readings: &[Reading], ours: &Progress) -> Result<bool> {
        let all = || readings.iter().map(|it| &it.theirs).chain([ours]);
        let writers = self.parties.iter().map(|it| it.first.head.writer);
        if !writers.eq(all().map(|it| it.head.writer)) {
            // A replica has come, gone or restarted.
            *self = Barrier::default();
            all().try_for_each(|first| self.parties.push(Participant::new(*first)))?;
        }
        let mut both = self.parties.iter().zip(all());
        self.is_busy |= both.any(|(it, now)| it.first.watermarks.edits != now.watermarks.edits);

        let Some((own, peers)) = self.parties.split_last_mut() else { return Ok(false) };
        let Some(sent) = own.target else {
            let mut has_all = true;
            for (peer, Reading { theirs, caught_up, .. }) in peers.iter_mut().zip(readings) {
                let target = peer.aim(theirs);
                has_all &= target.is_some_and(|end| caught_up.is_none_or(|it| reaches(it, end)));
            }
            return Ok(has_all && own.aim(ours).is_some());
        };
        let has_it = |it: &Reading| !it.is_pulled || reaches(it.theirs.watermarks.caught_up, sent);
        if !readings.iter().all(has_it) {
            return Ok(false);
        }
        own.target = None;
        peers.iter_mut().zip(readings).for_each(|(peer, it)| peer.target = Some(it.theirs.head));
        self.exchanges += 1;
        Ok(true)
    }
}
