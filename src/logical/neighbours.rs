// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds a host that can serve a volume, by asking those that answer a ping, nearest first.

use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, Arc, Event, EventOps, Mutex, Rank, Vec};
use crate::model::graft::Target;
use crate::model::ids::{HostId, HostKey};
use crate::model::roster::Member;
use crate::transport::{is_lost, Client, Link};

pub const DEFAULT_TIMEOUT_MS: u64 = 5000;
/// How long a silent host is waited for before a less likely one is asked.
pub(super) const GRACE_MS: u64 = 1000;
/// After a search has timed out, searches that begin within this time do not wait at all.
const BURST_MS: u64 = 250;
const MAX_LOSSES: usize = 8;

/// The hosts that this one trusts and is connected to. Nothing else is ever asked.
pub trait Network: Send + Sync {
    fn links(&self) -> Result<Vec<(HostId, Arc<dyn Link>)>>;
    /// Signalled when a connection comes or goes, or a ping or a request is answered.
    fn wait_queue(&self) -> &Event;
    /// Asks for the missing connections to be tried now. It does not wait.
    fn dial_missing(&self);
}

#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    /// The hosts that are thought to have a replica.
    pub(super) listed: &'a [HostKey],
    /// Whether to ask other hosts after those.
    pub(super) unlisted: bool,
    /// Whether to wait for a listed host that is not connected.
    pub(super) lingers: bool,
    /// A ping that was answered counts if it is no older than this.
    pub(super) ping_age_ms: u64,
    pub(super) deadline: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Done,
    /// Every listed host has answered, and none would do.
    Declined,
    Unreachable,
}

/// Returns whether the search is over. An error that [`is_lost`] only skips the host.
pub(super) type Attempt<'a> = &'a mut dyn FnMut(&HostId, &Arc<dyn Link>) -> Result<bool>;

pub struct Neighbours {
    network: Arc<dyn Network>,
    pub(super) target: Target,
    pub(super) timeout_ms: u64,
    /// When the last search that timed out began, and when the last of those that followed it
    /// closely ended.
    failure: Mutex<Option<(u64, u64)>>,
}

pub(super) fn hosts_of<'m>(members: impl Iterator<Item = &'m Member>) -> Result<Vec<HostKey>> {
    let mut hosts = Vec::new();
    members.into_iter().try_for_each(|member| hosts.push(member.host.key))?;
    Ok(hosts)
}

impl Neighbours {
    pub fn new(network: Arc<dyn Network>, target: Target, timeout_ms: u64) -> Result<Neighbours> {
        Ok(Neighbours { network, target, timeout_ms, failure: Mutex::new(None, Rank::Leaf)? })
    }

    pub(super) fn another(&self) -> Result<Neighbours> {
        Neighbours::new(self.network.clone(), self.target, self.timeout_ms)
    }

    /// How long a host may be silent. The rest of the timeout is for going to another.
    pub(super) fn patience(&self) -> Option<u64> {
        Some(self.timeout_ms * 3 / 5)
    }

    pub(super) fn margin(&self) -> u64 {
        self.timeout_ms * 2 / 5
    }

    pub(super) fn client(&self, link: &Arc<dyn Link>) -> Result<Arc<Client>> {
        Client::new(link.clone(), &self.target, self.patience())
    }

    pub(super) fn links(&self) -> Result<Vec<(HostId, Arc<dyn Link>)>> {
        self.network.links()
    }

    pub(super) fn link_to(&self, host: &HostKey) -> Result<Option<Arc<dyn Link>>> {
        Ok(self.links()?.into_iter().find(|it| it.0.key == *host).map(|it| it.1))
    }

    pub(super) fn wait_queue(&self) -> &Event {
        self.network.wait_queue()
    }

    pub(super) fn dial_missing(&self) {
        self.network.dial_missing();
    }

    /// Waits until `done`, which depends on answers to pings, or until the deadline.
    pub(super) fn wait_until(&self, deadline: u64, done: &dyn Fn() -> bool) -> Result<bool> {
        loop {
            let (seen, left) =
                (self.network.wait_queue().count(), deadline.saturating_sub(now_ms()));
            if done() || left == 0 {
                return Ok(done());
            }
            self.network.wait_queue().wait(seen, left)?;
        }
    }

    /// Asks for missing connections to be tried, and waits until the deadline.
    pub(super) fn pause_until(&self, deadline: u64) -> Result {
        self.network.dial_missing();
        self.wait_until(deadline, &|| false).map(drop)
    }

    /// A search among the `listed` hosts that are connected.
    pub(super) fn among<'a>(&self, listed: &'a [HostKey]) -> Search<'a> {
        let deadline = now_ms() + self.patience().unwrap_or(0);
        Search { listed, unlisted: false, lingers: false, ping_age_ms: GRACE_MS, deadline }
    }

    /// Whether a search has only just failed, so that another would not wait.
    pub(super) fn is_failing(&self) -> bool {
        self.failure.lock().is_some_and(|(_, ended)| now_ms() < ended + BURST_MS)
    }

    pub(super) fn ask(&self, mut search: Search<'_>, attempt: Attempt<'_>) -> Result<Ending> {
        let (start, failure) = (now_ms(), *self.failure.lock());
        let burst = failure.filter(|_| self.is_failing()).map(|(began, _)| began);
        if let Some(began) = burst {
            (search.ping_age_ms, search.deadline) =
                (search.ping_age_ms + start.saturating_sub(began), start);
        }
        let ending = self.run(search, attempt)?;
        if search.lingers || ending == Ending::Done {
            *self.failure.lock() =
                (ending == Ending::Unreachable).then(|| (burst.unwrap_or(start), now_ms()));
        }
        Ok(ending)
    }

    fn run(&self, mut search: Search<'_>, attempt: Attempt<'_>) -> Result<Ending> {
        let (mut tried, mut pinged, mut losses, mut dials_requested) =
            (Vec::new(), Vec::new(), 0, false);
        let (start, mut since) = (now_ms(), now_ms().saturating_sub(search.ping_age_ms));
        let is_listed = |host: &HostId| search.listed.contains(&host.key);
        loop {
            let (seen, mut links) = (self.network.wait_queue().count(), self.links()?);
            links.retain(|(host, _)| {
                (search.unlisted || is_listed(host)) && !tried.contains(&host.key)
            });
            for (host, link) in
                links.iter().filter(|(_, link)| link.answered_since(since).is_none())
            {
                if !pinged.contains(&host.key) {
                    pinged.push(host.key)?;
                    link.ping();
                }
            }
            let listed_first = links.iter().any(|(host, _)| is_listed(host))
                && now_ms() < search.deadline.min(start + GRACE_MS);
            let ready = links.iter().filter(|(host, _)| is_listed(host) || !listed_first);
            let ranked =
                ready.filter_map(|it| Some(((!is_listed(&it.0), it.1.answered_since(since)?), it)));
            if let Some((_, (host, link))) = ranked.min_by_key(|(rank, _)| *rank) {
                match attempt(host, link) {
                    Ok(true) => return Ok(Ending::Done),
                    Err(error) if !is_lost(error) => return Err(error),
                    // It may come back, or have a new connection already. The others may have gone
                    // too.
                    Err(error @ (Error::ENOTCONN | Error::ETIMEDOUT))
                        if (error == Error::ENOTCONN || !link.is_up()) && losses < MAX_LOSSES =>
                    {
                        (losses, since) = (losses + 1, now_ms());
                        search.deadline = search.deadline.max(since + self.margin());
                        pinged.clear();
                    }
                    _ => tried.push(host.key)?,
                }
                continue;
            }
            let complete = search.listed.iter().all(|host| tried.contains(host));
            if search.lingers && !complete && !core::mem::replace(&mut dials_requested, true) {
                self.network.dial_missing();
            }
            let left = search.deadline.saturating_sub(now_ms());
            if left == 0 || (links.is_empty() && (complete || !search.lingers)) {
                return Ok(if complete { Ending::Declined } else { Ending::Unreachable });
            }
            self.network.wait_queue().wait(seen, left.min(GRACE_MS / 4))?;
        }
    }
}
