// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reconciles now, and waits until replicas hold the same, or at least all that was done before.

use super::barrier::{Barrier, Reading};
use super::group::Group;
use super::peer::{Comparison, Peer};
use crate::base::error::Result;
use crate::base::platform::{now_ms, random, EventOps, Vec};
use crate::base::text::{refusal, Refusal};
use crate::logical::Background;
use crate::model::ids::{HostKey, Label};
use crate::model::roster::{Access, Grant, Member};
use crate::physical;

const FIRST_PAUSE_MS: u64 = 20;
const LAST_PAUSE_MS: u64 = 500;

impl Group {
    /// With every other replica, or with the one on `host`.
    pub fn sync(&self, host: Option<Label>, milliseconds: u64) -> Result<(), Refusal> {
        let (volume, deadline) =
            (self.replica.identity.name, now_ms().saturating_add(milliseconds));
        let (mut pause, mut barrier) = (FIRST_PAUSE_MS, Barrier::default());
        let peers = self.others(host)?.into_iter().filter_map(|it| self.peer(&it.host.key));
        peers.for_each(|peer| peer.want_retry());
        loop {
            let published = physical::publish_all(&self.replica);
            let (members, mut readings) = (self.others(host)?, Vec::new());
            let laggard = match host.filter(|_| members.is_empty()) {
                Some(host) => self.look_for(host, deadline).map(|()| None)?,
                None => {
                    let laggard = self.find_laggard(&members, deadline, &mut readings)?;
                    let all_answered = laggard.is_some() && readings.len() == members.len();
                    if all_answered && self.advance(&mut barrier, &readings)? {
                        pause = FIRST_PAUSE_MS;
                    }
                    let is_done = laggard.is_none()
                        || (all_answered && barrier.is_passed() && self.is_settled(&readings)?);
                    // The comparison may have added a replica to the roster.
                    if is_done && self.others(host)? == members {
                        return Ok(published?);
                    }
                    laggard
                }
            };
            let resume = deadline.min(now_ms() + pause);
            self.wait_until(resume, || false)?;
            if resume == deadline {
                return Err(match (laggard, host) {
                    (Some(laggard), _) => self.explain(volume, &laggard),
                    (None, Some(host)) if self.others(Some(host))?.is_empty() => refusal!(ETIMEDOUT, "{host} has no other replica of the volume {volume} that this host has heard of"),
                    (None, _) => refusal!(ETIMEDOUT, "{volume} is not in sync with a replica that this host has only just heard of"),
                });
            }
            pause = (pause * 3 / 2).min(LAST_PAUSE_MS);
        }
    }

    #[inline(never)]
    fn advance(&self, barrier: &mut Barrier, readings: &[Reading]) -> Result<bool> {
        barrier.advance(readings, &self.sampled_progress(&self.replica.host.key)?)
    }

    /// Whether what does not travel in logs has arrived too: adoption, and among writers the
    /// roster.
    #[inline(never)]
    fn is_settled(&self, readings: &[Reading]) -> Result<bool> {
        let (roster, digest) = (self.replica.roster()?, self.replica.membership.digest());
        let lags = |it: &Reading| {
            it.theirs.roster_digest != digest
                && roster.writers().any(|member| member.replica == it.theirs.replica)
        };
        let rosters_differ = self.replica.is_first_class() && readings.iter().any(lags);
        Ok(!rosters_differ && physical::unadopted(&self.replica)? == 0)
    }

    /// Asks the other replicas whether they know of one on `host`. It fails if there can be none:
    /// all of them have answered, and the volume is not shared with that host.
    #[inline(never)]
    fn look_for(&self, host: Label, deadline: u64) -> Result<(), Refusal> {
        let all_heard =
            self.find_laggard(&self.others(None)?, deadline, &mut Vec::new())?.is_none();
        let own = &self.replica.host;
        let is_granted = |it: &Grant| {
            it.access != Access::None && it.host.name == host && it.host.key != own.key
        };
        let is_shared =
            self.replica.with_roster(|roster| roster.grants().iter().any(is_granted))?;
        if (all_heard || host == own.name) && !is_shared && self.others(Some(host))?.is_empty() {
            return Err(refusal!(
                ENOENT,
                "{host} has no other replica of the volume {}, which is not shared with it",
                self.replica.identity.name
            ));
        }
        Ok(())
    }

    /// Pulls from every connected peer now, for no longer than until the deadline.
    pub(in crate::logical) fn catch_up(&self, deadline: u64) -> Result {
        let members = self.others(None).unwrap_or_default();
        self.find_laggard(&members, deadline, &mut Vec::new()).map(drop)
    }

    #[inline(never)]
    fn others(&self, host: Option<Label>) -> Result<Vec<Member>, Refusal> {
        let (roster, own) = (self.replica.roster()?, self.replica.identity.replica);
        let volume = roster.name;
        if roster.is_forgotten(own) {
            return Err(refusal!(EIDRM, "the volume {volume} has forgotten this replica; to rejoin with its unsent work, detach it and add it again in the same directory"));
        }
        let mut members = Vec::new();
        for member in roster
            .active()
            .filter(|it| it.replica != own && host.is_none_or(|host| host == it.host.name))
        {
            // Replicas that are no writers have nothing to give each other.
            if host.is_some()
                || self.replica.is_first_class()
                || roster.access(&member.host.key) == Access::ReadWrite
            {
                members.push(*member)?;
            }
        }
        let is_unheard_of = host.is_some() && members.is_empty();
        if !is_unheard_of
            && physical::unadopted(&self.replica)? > 0
            && members.iter().all(|it| roster.access(&it.host.key) != Access::ReadWrite)
        {
            return Err(refusal!(
                EROFS,
                "{volume} has changes here that only a writable replica can adopt"
            ));
        }
        Ok(members)
    }

    /// Probes all at once, and returns one that is not known to hold the same as this replica.
    /// Each that answers adds to `readings`.
    #[inline(never)]
    fn find_laggard(
        &self,
        members: &[Member],
        deadline: u64,
        readings: &mut Vec<Reading>,
    ) -> Result<Option<Member>> {
        let mut probes = Vec::new();
        for member in members {
            probes.push((member, self.peer(&member.host.key).map(|peer| (peer.probe(), peer))))?;
        }
        self.replica.wait_queue.signal();
        self.wait_until(deadline, || {
            probes
                .iter()
                .filter_map(|(_, probe)| probe.as_ref())
                .all(|(number, peer)| peer.view().probes_done >= *number)
        })?;
        let mut laggard = None;
        for (member, probe) in probes {
            let answered = probe.filter(|(number, peer)| peer.view().probes_done >= *number);
            if !answered.map_or(Ok(false), |(_, peer)| self.read_probe(&peer, member, readings))? {
                laggard.get_or_insert(*member);
            }
        }
        Ok(laggard)
    }

    /// Returns whether the member holds the same as this replica.
    #[inline(never)]
    fn read_probe(
        &self,
        peer: &Peer,
        member: &Member,
        readings: &mut Vec<Reading>,
    ) -> Result<bool> {
        let comparison = peer.comparison().filter(|it| it.theirs.replica == member.replica);
        let Some(Comparison { theirs, agreed }) = comparison else { return Ok(false) };
        let (pulls, is_pulled) = self.flows(peer)?;
        readings.push(Reading {
            theirs,
            caught_up: pulls.then(|| peer.view().caught_up),
            is_pulled,
        })?;
        Ok(agreed == Some(self.replica.progress(&peer.host)?))
    }

    fn wait_until(&self, deadline: u64, done: impl Fn() -> bool) -> Result {
        loop {
            let seen = self.replica.wait_queue.count();
            self.check_open()?;
            let left = deadline.saturating_sub(now_ms());
            if done() || left == 0 {
                return Ok(());
            }
            self.replica.wait_queue.wait(seen, left)?;
        }
    }

    #[inline(never)]
    fn explain(&self, volume: Label, member: &Member) -> Refusal {
        let host = member.host.name;
        let Some(view) =
            self.peer(&member.host.key).filter(|peer| peer.is_answering()).map(|peer| peer.view())
        else {
            return match physical::unadopted(&self.replica) {
                Ok(files @ 1..) => refusal!(ETIMEDOUT, "{volume} is not in sync: the replica on {host} cannot be reached, and changes to {files} files here are not adopted yet"),
                _ => refusal!(ETIMEDOUT, "{volume} is not in sync: the replica on {host} cannot be reached"),
            };
        };
        let here = self.replica.summary().map_or(0, |summary| summary.unpublished);
        match (view.error, here, view.theirs.map_or(0, |theirs| theirs.unpublished), view.stalled) {
            (Some(error), ..) => refusal!(ETIMEDOUT, "{volume} is not in sync with {host}: {}", Refusal::from(error).message),
            (_, 1.., ..) if self.replica.is_read_only() => refusal!(ETIMEDOUT, "{volume} is not in sync with {host}: it has changes from before it was made read-only here; share it for writing again to send them"),
            (_, 1.., ..) => refusal!(ETIMEDOUT, "{volume} is not in sync with {host}: {here} files here are still being written"),
            (_, _, there @ 1.., _) => refusal!(ETIMEDOUT, "{volume} is not in sync with {host}: {there} files there are still being written, or cannot be sent"),
            (.., stalled @ 1..) => refusal!(ETIMEDOUT, "{volume} is not in sync with {host}: {stalled} of its files wait for files that are open here"),
            _ => refusal!(ETIMEDOUT, "{volume} is not in sync with {host} yet"),
        }
    }
}

impl Background for Group {
    fn pull(&self, host: &HostKey, deadline: u64) -> Result<bool> {
        let Some(peer) = self.peer(host).filter(|peer| peer.layer.peer().is_reachable()) else {
            return Ok(false);
        };
        let demand = peer.demand_pull();
        self.replica.wait_queue.signal();
        self.wait_until(deadline, || peer.view().demands_met >= demand)?;
        Ok(peer.view().demands_met_whole >= demand)
    }

    /// The pauses are random, so that hosts that spoil each other's attempts fall out of step.
    fn pause(&self, attempts: u32, deadline: u64) -> Result<bool> {
        let (now, longest) = (now_ms(), (4 << attempts.min(6)).min(LAST_PAUSE_MS));
        self.wait_until(deadline.min(now + longest / 2 + random() % (longest / 2)), || false)?;
        Ok(now < deadline)
    }
}
