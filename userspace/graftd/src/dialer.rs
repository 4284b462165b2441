// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Dials the peers that the module has no connection to.
//!
//! A peer's usual address and its last one are dialed often. A search, which is rarer, tries the
//! other places where it may be and asks other hosts where it is. Each call has a thread, so a dead
//! end delays nothing else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{anyhow, Context, Result};
use ficus_common::address::{is_remote, Address};
use ficus_common::key::Key;
use ficus_common::report::Connection;
use ficus_trust::handshake::CONNECT_TIMEOUT;

use crate::calls::Call;
use crate::host::Host;
use crate::log::Complaints;
use crate::trust_set::Target;
use crate::{RETRY, TICK};

/// Seconds from the start of each attempt to the start of the next; the last repeats.
const DIAL_DELAYS: &[u64] = &[1, 1, 1, 1, 2];
const SEARCH_DELAYS: &[u64] = &[1, 1, 2, 4, 8, 15, 30, 30, 60];
/// Most absences are brief, so a peer with a usual address is not searched for at once.
const SEARCH_AFTER: Duration = Duration::from_secs(3);
/// Only a connection this many seconds old ends a back-off, since a module may drop one at once.
const PROVEN_AGE: u64 = 5;
/// Bounds the threads, and so the memory, that many absent hosts can take.
const MOST_CALLS: usize = 128;
/// A call that hangs, as on a name server that is out of reach, must not put off the next.
const MOST_OVERLAPPING: usize = 3;

#[derive(Default)]
struct Backoff {
    attempts: usize,
    due: Option<Instant>,
}

impl Backoff {
    /// Whether to make an attempt now, which is then counted.
    fn attempt(&mut self, now: Instant, delays: &[u64]) -> bool {
        if self.due.is_some_and(|due| now < due) {
            return false;
        }
        let delay = delays.get(self.attempts).or(delays.last()).copied().unwrap_or_default();
        // Half a tick early, so that rounding to ticks does not lengthen the delay.
        self.due = Some(now + Duration::from_secs(delay) - TICK / 2);
        self.attempts += 1;
        true
    }
}

#[derive(Default)]
struct Lane {
    backoff: Backoff,
    /// Each with the time when it began.
    calls: Vec<(JoinHandle<()>, Instant)>,
}

impl Lane {
    fn busy(&self) -> usize {
        self.calls.iter().filter(|(call, _)| !call.is_finished()).count()
    }

    fn take_turn(&mut self, delays: &[u64], most: usize) -> bool {
        self.calls.retain(|(call, _)| !call.is_finished());
        self.calls.len() < most
            && self.calls.iter().all(|(_, began)| began.elapsed() >= CONNECT_TIMEOUT)
            && self.backoff.attempt(Instant::now(), delays)
    }

    fn add(&mut self, call: Option<JoinHandle<()>>) {
        self.calls.extend(call.map(|call| (call, Instant::now())));
    }
}

struct Line {
    target: Target,
    missed_since: Instant,
    usual: Lane,
    last: Lane,
    search: Lane,
    complaints: Arc<Complaints>,
}

pub struct Dialer {
    host: Arc<Host>,
    lines: HashMap<Key, Line>,
    /// Whether the module has asked for dialing at once, and when that was last done.
    hurry: (bool, Option<Instant>),
}

impl Dialer {
    pub fn new(host: Arc<Host>) -> Self {
        Self { host, lines: HashMap::new(), hurry: (false, None) }
    }

    pub fn start_afresh(&mut self) {
        for line in self.lines.values_mut() {
            (line.usual.backoff, line.last.backoff, line.search.backoff) = Default::default();
        }
    }

    /// The module may ask many times a second.
    fn heed_hurry(&mut self) {
        let (owed, last) = &mut self.hurry;
        *owed |= self.host.take_hurry();
        if *owed && last.is_none_or(|last| last.elapsed() >= RETRY) {
            self.hurry = (false, Some(Instant::now()));
            self.lines.values_mut().for_each(|line| line.usual.backoff = Backoff::default());
        }
    }

    pub fn dial_missing(&mut self, connections: &[Connection]) {
        self.heed_hurry();
        let age = |key: &Key| connections.iter().find(|row| row.key == *key).map(|row| row.age);
        let mut targets = self.host.trust_set().targets(|key| age(key).is_none());
        self.lines.retain(|key, _| match age(key) {
            Some(age) => age < PROVEN_AGE,
            None => targets.iter().any(|target| target.peer.key == *key),
        });
        let lanes = self.lines.values().flat_map(|line| [&line.usual, &line.last, &line.search]);
        let mut room = MOST_CALLS.saturating_sub(lanes.map(Lane::busy).sum());
        // Introduced hosts cannot starve the peers file, and take turns among themselves.
        let due = |key: &Key| self.lines.get(key).and_then(|line| line.usual.backoff.due);
        targets.sort_by_key(|target| (!target.is_listed, due(&target.peer.key)));
        for target in targets {
            if room == 0 && !target.is_listed {
                break;
            }
            let line =
                self.lines.entry(target.peer.key.clone()).or_insert_with(|| Line::new(&target));
            line.aim(target);
            room = room.saturating_sub(line.start_calls(&self.host, connections));
        }
    }
}

impl Line {
    fn new(target: &Target) -> Self {
        let (usual, last, search, complaints) = Default::default();
        Self {
            target: target.clone(),
            missed_since: Instant::now(),
            usual,
            last,
            search,
            complaints,
        }
    }

    /// A new address is tried at once.
    fn aim(&mut self, target: Target) {
        if target.peer != self.target.peer {
            self.usual.backoff = Backoff::default();
        }
        if target.leads.iter().any(|lead| !self.target.leads.contains(lead)) {
            let soon = Instant::now() + TICK / 2;
            self.search.backoff.due = self.search.backoff.due.min(Some(soon));
        }
        self.target = target;
    }

    /// Gives the number of threads started.
    fn start_calls(&mut self, host: &Arc<Host>, connections: &[Connection]) -> usize {
        let (mut started, has_usual) = (0, self.target.peer.address.is_some());
        if has_usual && self.usual.take_turn(DIAL_DELAYS, MOST_OVERLAPPING) {
            self.usual.add(self.spawn(host, true, dial_usual));
            started += 1;
        }
        let is_overdue = !has_usual || self.missed_since.elapsed() >= SEARCH_AFTER;
        if is_overdue
            && self.target.last.is_some()
            && self.last.take_turn(DIAL_DELAYS, MOST_OVERLAPPING)
        {
            self.last.add(self.spawn(host, false, dial_last));
            started += 1;
        }
        if is_overdue && self.search.take_turn(SEARCH_DELAYS, 1) {
            let teller = self.teller(host, connections);
            let work = move |host: &Host, target: &Target| search(host, target, teller);
            self.search.add(self.spawn(host, !has_usual, work));
            started += 1;
        }
        started
    }

    /// The connected hosts that share a volume with the target take turns in being asked.
    fn teller(&self, host: &Host, connections: &[Connection]) -> Option<(Key, Vec<Address>)> {
        let trust_set = host.trust_set();
        let fellows = trust_set.fellows(&self.target.peer.key);
        let keys = connections.iter().map(|row| &row.key).filter(|key| fellows.contains(key));
        let mut tellers: Vec<_> = keys.map(|key| (key.clone(), trust_set.addresses(key))).collect();
        tellers.retain(|(_, addresses)| !addresses.is_empty());
        let turn = self.search.backoff.attempts.checked_rem(tellers.len())?;
        Some(tellers.swap_remove(turn))
    }

    fn spawn(
        &self,
        host: &Arc<Host>,
        is_logged: bool,
        work: impl FnOnce(&Host, &Target) -> Result<()> + Send + 'static,
    ) -> Option<JoinHandle<()>> {
        let subject = format!("cannot connect to {}", self.target.peer.host);
        let (host, target) = (host.clone(), self.target.clone());
        let (complaints, about) = (self.complaints.clone(), subject.clone());
        let call = crate::spawn(move || {
            let outcome = work(&host, &target);
            if is_logged {
                complaints.note(&about, outcome);
            }
        });
        call.map_err(|error| self.complaints.note(&subject, Err(error))).ok()
    }
}

/// Tries each socket that `is_wanted` of each address, until `act` succeeds at one.
fn try_each(
    host: &Host,
    key: &Key,
    addresses: &[Address],
    mut is_wanted: impl FnMut(SocketAddr) -> bool,
    act: impl Fn(&Call<'_>) -> Result<()>,
) -> Result<()> {
    let mut failure = anyhow!("no address is known for it; give one with `ficus peer add`");
    for address in addresses {
        let sockets = address.resolve().unwrap_or_else(|error| {
            failure = error;
            Vec::new()
        });
        for socket in sockets.into_iter().filter(|socket| is_wanted(*socket)) {
            match act(&Call { host, key, address, socket }).context(socket) {
                Ok(()) => return Ok(()),
                Err(error) => failure = error,
            }
        }
    }
    Err(failure)
}

fn dial_usual(host: &Host, Target { peer, is_listed, .. }: &Target) -> Result<()> {
    let is_wanted = |socket: SocketAddr| *is_listed || is_remote(socket.ip());
    try_each(host, &peer.key, peer.address.as_slice(), is_wanted, |call| call.link())
}

fn dial_last(host: &Host, Target { peer, last, .. }: &Target) -> Result<()> {
    try_each(host, &peer.key, last.as_slice(), |it| is_remote(it.ip()), |call| call.link())
}

fn search(host: &Host, target: &Target, teller: Option<(Key, Vec<Address>)>) -> Result<()> {
    let Target { peer, leads, .. } = target;
    let mut tried: Vec<_> = peer.address.iter().flat_map(Address::resolve).flatten().collect();
    let is_new = |socket: SocketAddr| {
        let is_new = is_remote(socket.ip()) && !tried.contains(&socket);
        tried.push(socket);
        is_new
    };
    let outcome = try_each(host, &peer.key, leads, is_new, |call| call.link());
    if let (Err(_), Some((key, addresses))) = (&outcome, teller) {
        // The addresses that it gives are tried in the next search.
        let _ = try_each(host, &key, &addresses, |it| is_remote(it.ip()), |call| call.for_news());
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_start_a_second_apart_and_settle_at_two() {
        let (mut backoff, start) = (Backoff::default(), Instant::now());
        let times = (0..13).map(|tick| TICK * tick);
        let times = times.filter(|&time| backoff.attempt(start + time, DIAL_DELAYS));
        assert!(times.eq([0, 1, 2, 3, 4, 6, 8, 10, 12].map(Duration::from_secs)));
    }
}
