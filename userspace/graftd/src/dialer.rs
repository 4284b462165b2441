// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Dials the peers that the module has no connection to.

use std::collections::HashMap;
use std::net::TcpStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{anyhow, Context, Result};
use ficus_common::address::Address;
use ficus_common::peers::Peer;
use ficus_common::report::Connection;

use crate::host::Host;
use crate::log::Complaints;
use crate::TICK;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Seconds from the start of each attempt to the start of the next; the last repeats.
const DELAYS: [u64; 7] = [1, 1, 1, 1, 2, 3, 5];
/// Only a connection this many seconds old ends a back-off, since a module may drop one at once.
const PROVEN_AGE: u64 = 5;

#[derive(Default)]
struct Backoff {
    attempts: usize,
    due: Option<Instant>,
}

impl Backoff {
    /// Whether to make an attempt now, which is then counted.
    fn attempt(&mut self, now: Instant) -> bool {
        if self.due.is_some_and(|due| now < due) {
            return false;
        }
        let delay = Duration::from_secs(DELAYS[self.attempts]);
        // Half a tick early, so that rounding to ticks does not lengthen the delay.
        self.due = Some(now + delay - TICK / 2);
        self.attempts = (self.attempts + 1).min(DELAYS.len() - 1);
        true
    }
}

#[derive(Default)]
struct Line {
    backoff: Backoff,
    call: Option<JoinHandle<()>>,
    complaints: Arc<Complaints>,
}

pub struct Dialer {
    host: Arc<Host>,
    /// Keyed by the whole entry, so that a new key or address is tried at once.
    lines: HashMap<Peer, Line>,
}

impl Dialer {
    pub fn new(host: Arc<Host>) -> Self {
        Self { host, lines: HashMap::new() }
    }

    pub fn hurry(&mut self) {
        self.lines.values_mut().for_each(|line| line.backoff = Backoff::default());
    }

    /// Each call has a thread of its own, so a dead peer delays no other.
    pub fn dial_missing(&mut self, connections: &[Connection]) {
        let peers = self.host.peers();
        self.lines.retain(|peer, _| peers.contains(peer));
        for peer in peers.iter() {
            let Some(address) = &peer.address else { continue };
            let line = self.lines.entry(peer.clone()).or_default();
            if let Some(connection) = connections.iter().find(|row| row.key == peer.key) {
                if connection.age >= PROVEN_AGE {
                    line.backoff = Backoff::default();
                    line.complaints = Arc::default();
                }
            } else if line.call.as_ref().is_none_or(JoinHandle::is_finished)
                && line.backoff.attempt(Instant::now())
            {
                line.start(self.host.clone(), peer.clone(), address.clone());
            }
        }
    }
}

impl Line {
    fn start(&mut self, host: Arc<Host>, peer: Peer, address: Address) {
        let subject = format!("cannot connect to {}", peer.host);
        let (complaints, about) = (self.complaints.clone(), subject.clone());
        match crate::spawn(move || complaints.note(&about, call(&host, &peer, &address))) {
            Ok(call) => self.call = Some(call),
            Err(error) => self.complaints.note(&subject, Err(error)),
        }
    }
}

fn call(host: &Host, peer: &Peer, address: &Address) -> Result<()> {
    let mut outcome = Err(anyhow!("{address} has no IP address"));
    for target in address.resolve()? {
        outcome = TcpStream::connect_timeout(&target, CONNECT_TIMEOUT)
            .map_err(anyhow::Error::from)
            .and_then(|socket| host.meet_dialed(socket, peer))
            .context(target);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_start_a_second_apart_and_settle_at_five() {
        let (mut backoff, start) = (Backoff::default(), Instant::now());
        let times = (0..50).map(|tick| TICK * tick).filter(|&time| backoff.attempt(start + time));
        assert!(times.eq([0, 1, 2, 3, 4, 6, 9, 14, 19, 24].map(Duration::from_secs)));
    }
}
