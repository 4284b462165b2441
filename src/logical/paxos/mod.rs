// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a policy needs of the other replicas: a quorum, copies on stable storage, or their votes.

mod answering;
mod catch_up;
mod locking;
mod policy;
mod quorum_call;
mod safety;
mod token;

use super::neighbours::Neighbours;
use super::reconcile::group::Group;
use super::turns::Turns;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Map, Mutex, Rank, Vec};
use crate::model::ids::HostKey;
use crate::model::roster::Member;
use crate::physical::Replica;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use locking::Held;

/// An operation that keeps getting answers, and no further, ends after so many timeouts.
const LONGEST: u64 = 12;

/// What goes on besides an operation that waits for it. The simulator has its own.
pub trait Background: Send + Sync {
    /// Reads a peer's log to its end. Returns whether all of its strict files have come.
    fn pull(&self, host: &HostKey, deadline: u64) -> Result<bool>;
    /// Lets a little time pass after a failed attempt. Returns whether to make another.
    fn pause(&self, attempts: u32, deadline: u64) -> Result<bool>;
}

pub struct Proposer {
    group: Arc<Group>,
    neighbours: Neighbours,
    background: Arc<dyn Background>,
    /// When each host was last pinged, with true; or first found unconnected.
    pinged: Mutex<Map<HostKey, (u64, bool)>>,
    /// The last operation found no majority, so the next does not wait as long.
    failing: AtomicBool,
    /// How many replicas last answered, and when they were asked.
    reach: Mutex<(u64, u64)>,
    /// For whoever seeks or uses the token.
    turns: Turns,
    /// When that was last taken, and last used.
    token_taken: AtomicU64,
    token_used: AtomicU64,
    /// Until when changes here wait for another host to take the token.
    yielding: AtomicU64,
    /// When to open files that are closed, should their closer have gone; zero if none are.
    reopening: AtomicU64,
    held: Mutex<Held>,
    /// Another replica is known to be ahead, and one may be.
    behind: AtomicBool,
    reconnected: AtomicBool,
}

/// The time that one operation has left.
struct Effort {
    deadline: u64,
    /// Answers move the deadline, but not past this.
    limit: u64,
    attempts: u32,
    /// What to fail with.
    error: Error,
}

impl Proposer {
    #[inline(never)]
    pub(super) fn new(
        group: Arc<Group>,
        neighbours: Neighbours,
        background: Arc<dyn Background>,
    ) -> Result<Arc<Proposer>> {
        share(Proposer {
            group,
            neighbours,
            background,
            pinged: Mutex::new(Map::new(), Rank::Leaf)?,
            failing: AtomicBool::new(false),
            reach: Mutex::new((0, 0), Rank::Leaf)?,
            turns: Turns::new()?,
            token_taken: AtomicU64::new(0),
            token_used: AtomicU64::new(0),
            yielding: AtomicU64::new(0),
            reopening: AtomicU64::new(0),
            held: Mutex::new(Held::default(), Rank::Leaf)?,
            behind: AtomicBool::new(false),
            reconnected: AtomicBool::new(true),
        })
    }

    pub(super) fn replica(&self) -> &Replica {
        &self.group.replica
    }

    fn timeout(&self) -> u64 {
        self.neighbours.timeout_ms
    }

    /// The other writable replicas.
    #[inline(never)]
    fn colleagues(&self) -> Result<Vec<Member>> {
        let (own, mut members) = (self.replica().identity.replica, Vec::new());
        self.replica().with_roster(|roster| {
            roster.writers().filter(|it| it.replica != own).try_for_each(|it| members.push(*it))
        })??;
        Ok(members)
    }

    /// Whether others take this replica's changes.
    fn is_writer(&self) -> Result<bool> {
        let own = self.replica().identity.replica;
        self.replica().with_roster(|roster| roster.writers().any(|it| it.replica == own))
    }

    fn effort(&self) -> Effort {
        let (now, timeout) = (now_ms(), self.timeout());
        let deadline = now + if self.failing.load(SeqCst) { timeout / 5 } else { timeout };
        Effort { deadline, limit: now + LONGEST * timeout, attempts: 0, error: Error::EHOSTDOWN }
    }

    /// Says that enough replicas are answering.
    fn encourage(&self, effort: &mut Effort) {
        self.failing.store(false, SeqCst);
        effort.deadline = effort.limit.min(now_ms() + self.timeout());
    }

    /// Pauses before another attempt, or fails if the time is up.
    #[inline(never)]
    fn persevere(&self, effort: &mut Effort) -> Result {
        effort.attempts = effort.attempts.saturating_add(1);
        if self.background.pause(effort.attempts, effort.deadline)? {
            return Ok(());
        }
        self.failing.store(true, SeqCst);
        Err(effort.error)
    }
}
