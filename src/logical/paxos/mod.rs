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
use super::Background;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Map, Mutex, Rank, Vec};
use crate::model::ids::HostKey;
use crate::model::roster::Member;
use crate::physical::Replica;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use locking::Held;

/// An operation that keeps getting answers but makes no progress fails after this many timeouts.
const LONGEST: u64 = 12;

pub struct Proposer {
    group: Arc<Group>,
    neighbours: Neighbours,
    background: Arc<dyn Background>,
    /// For each host: when it was last pinged (true), or when it was first found unconnected
    /// (false).
    pinged: Mutex<Map<HostKey, (u64, bool)>>,
    /// The last operation found no majority, so the next does not wait as long.
    failing: AtomicBool,
    /// How many replicas last answered, and when they were asked.
    reach: Mutex<(u64, u64)>,
    /// Held by the thread that is taking or using the token.
    turns: Turns,
    /// When the token was last taken, and last used.
    token_taken: AtomicU64,
    token_used: AtomicU64,
    /// Until when changes here wait for another host to take the token.
    yielding: AtomicU64,
    /// When to allow optimistic changes again to files that are being made strict, in case the host
    /// that began that has gone. It is zero if there are no such files.
    reopening: AtomicU64,
    held: Mutex<Held>,
    /// `behind`: another replica is known to be ahead. `reconnected`: a new connection may show
    /// one.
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
    fn other_writers(&self) -> Result<Vec<Member>> {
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
    fn extend_deadline(&self, effort: &mut Effort) {
        self.failing.store(false, SeqCst);
        effort.deadline = effort.limit.min(now_ms() + self.timeout());
    }

    /// Pauses before another attempt, or fails if the time is up.
    #[inline(never)]
    fn back_off(&self, effort: &mut Effort) -> Result {
        effort.attempts = effort.attempts.saturating_add(1);
        if self.background.pause(effort.attempts, effort.deadline)? {
            return Ok(());
        }
        self.failing.store(true, SeqCst);
        Err(effort.error)
    }
}
