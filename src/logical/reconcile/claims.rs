// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Shares out the contents to fetch among passes that pull from different peers at the same time.
//!
//! A pass claims a version before it fetches it, and other passes leave that version alone. So that
//! a slow peer cannot hold back what a fast one also has, a pass that has nothing else to do may
//! take over a claim that has not been started, or race one that has. After a short trial, only the
//! transfer that will end sooner goes on.

use crate::base::error::Result;
use crate::base::platform::{now_ms, share, Arc, EventOps, Map, Mutex, Rank};
use crate::model::exchange::NewVersion;
use crate::model::ids::{Dot, FileId};
use crate::physical::Replica;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long a new claim is left in peace, and how long a race lasts.
const TRIAL_MS: u64 = 1500;

/// One pass's transfer of a version.
#[derive(Clone, Copy)]
struct Runner {
    ticket: u64,
    /// When it was claimed or, once `started`, first asked for.
    since: u64,
    started: bool,
    fetched: u64,
    /// When `fetched` last grew.
    advanced: u64,
}

impl Runner {
    /// The milliseconds that it still needs, at its average speed. Silence counts against it.
    fn time_left(&self, size: u64, now: u64) -> u64 {
        let rate = self.fetched.checked_div(now.saturating_sub(self.since)).unwrap_or(self.fetched);
        let left = size.saturating_sub(self.fetched).checked_div(rate).unwrap_or(u64::MAX);
        left.max(now.saturating_sub(self.advanced))
    }
}

struct Entry {
    size: u64,
    holder: Runner,
    challenger: Option<Runner>,
    /// Each race wastes some bytes, so they come further and further apart.
    next_challenge: u64,
    /// Another pass has left the version to this claim.
    awaited: bool,
}

impl Entry {
    /// Returns whether the `newcomer` may fetch.
    fn contest(&mut self, newcomer: Runner) -> bool {
        let now = newcomer.since;
        if now < self.next_challenge || self.challenger.is_some() {
            return false;
        } else if !self.holder.started {
            (self.holder, self.next_challenge) = (newcomer, now + TRIAL_MS);
            return true;
        } else if self.holder.time_left(self.size, now) < TRIAL_MS {
            return false;
        }
        self.next_challenge = now + 3 * now.saturating_sub(self.holder.since);
        self.challenger = Some(newcomer);
        true
    }

    fn runner(&mut self, ticket: u64) -> Option<&mut Runner> {
        [&mut self.holder].into_iter().chain(&mut self.challenger).find(|it| it.ticket == ticket)
    }

    /// Ends a race whose time is up. The holder keeps the claim unless it is clearly slower.
    fn judge(&mut self, now: u64) {
        let is_over = |it: &mut Runner| it.started && now >= it.since + TRIAL_MS;
        if let Some(challenger) = self.challenger.take_if(is_over) {
            if challenger.time_left(self.size, now) < self.holder.time_left(self.size, now) / 2 {
                self.holder = challenger;
            }
        }
    }
}

pub(super) struct Claims {
    replica: Arc<Replica>,
    entries: Mutex<Map<(FileId, Dot), Entry>>,
    tickets: AtomicU64,
    deliveries: AtomicU64,
}

impl Claims {
    pub(super) fn new(replica: Arc<Replica>) -> Result<Arc<Claims>> {
        share(Claims {
            replica,
            entries: Mutex::new(Map::new(), Rank::Leaf)?,
            tickets: AtomicU64::new(0),
            deliveries: AtomicU64::new(0),
        })
    }

    /// How often a version has come that another pass was waiting for.
    pub(super) fn deliveries(&self) -> u64 {
        self.deliveries.load(SeqCst)
    }
}

/// The right to fetch one version. Dropping it gives that up.
pub(super) struct Claim {
    claims: Arc<Claims>,
    key: (FileId, Dot),
    ticket: u64,
}

impl Claim {
    /// `None` if another pass is fetching the version. An `idle` pass may contest that.
    #[inline(never)]
    pub(super) fn stake(
        claims: &Arc<Claims>,
        new: NewVersion,
        size: u64,
        idle: bool,
    ) -> Result<Option<Claim>> {
        let (key, ticket, now) =
            ((new.id, new.version), claims.tickets.fetch_add(1, SeqCst), now_ms());
        let runner = Runner { ticket, since: now, started: false, fetched: 0, advanced: now };
        let mut entries = claims.entries.lock();
        if let Some(entry) = entries.get_mut(&key) {
            entry.awaited = true;
            if !(idle && entry.contest(runner)) {
                return Ok(None);
            }
        } else {
            let next_challenge = now + TRIAL_MS;
            let entry =
                Entry { size, holder: runner, challenger: None, next_challenge, awaited: false };
            entries.insert(key, entry)?;
        }
        Ok(Some(Claim { claims: claims.clone(), key, ticket }))
    }

    /// Reports progress before more is asked for. Returns whether the claim still holds.
    #[inline(never)]
    pub(super) fn renew(&self, fetched: u64) -> bool {
        let (mut entries, now) = (self.claims.entries.lock(), now_ms());
        let Some(entry) = entries.get_mut(&self.key) else { return false };
        let Some(runner) = entry.runner(self.ticket) else { return false };
        if !runner.started {
            (runner.started, runner.since, runner.advanced) = (true, now, now);
        } else if fetched > runner.fetched {
            (runner.fetched, runner.advanced) = (fetched, now);
        }
        entry.judge(now);
        entry.runner(self.ticket).is_some()
    }

    /// The version is here. Any other claim to it ends, and passes that left it are run again.
    #[inline(never)]
    pub(super) fn deliver(self) {
        let entry = self.claims.entries.lock().remove(&self.key);
        if entry.is_some_and(|it| it.awaited) {
            self.claims.deliveries.fetch_add(1, SeqCst);
            self.claims.replica.wait_queue.signal();
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut entries = self.claims.entries.lock();
        let Some(entry) = entries.get_mut(&self.key) else { return };
        entry.challenger.take_if(|it| it.ticket == self.ticket);
        if entry.holder.ticket == self.ticket {
            match entry.challenger.take() {
                Some(challenger) => entry.holder = challenger,
                None => drop(entries.remove(&self.key)),
            }
        }
    }
}
