// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host as its peers meet it: who it is, whom it trusts, and how a meeting goes.

use std::net::TcpStream;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{ensure, Result};
use ficus_common::control::{self, Direction};
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::Connection;

use crate::handshake::{Credentials, Session, TIME_LIMIT};
use crate::{handover, log};

pub struct Host {
    pub name: Name,
    pub key: Key,
    credentials: Credentials,
    /// `None` until the peers file has been good once.
    peers: Mutex<Option<Arc<[Peer]>>>,
}

impl Host {
    pub fn load() -> Result<Self> {
        let pair = HostKey::load()?;
        let credentials = Credentials::new(&pair)?;
        Ok(Self { name: host_name()?, key: pair.key(), credentials, peers: Mutex::new(None) })
    }

    fn table(&self) -> MutexGuard<'_, Option<Arc<[Peer]>>> {
        self.peers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn peers(&self) -> Arc<[Peer]> {
        self.table().clone().unwrap_or_default()
    }

    pub fn trust(&self, peers: Option<&Peers>) {
        // Passing over its own line lets one file serve every host.
        let other = |peer: &&Peer| peer.key != self.key;
        *self.table() = peers.map(|peers| peers.entries().filter(other).cloned().collect());
    }

    fn trusts(&self, host: &Name, key: &Key) -> bool {
        self.peers().iter().any(|peer| peer.host == *host && peer.key == *key)
    }

    /// Closes the connections to hosts that were removed or re-keyed.
    pub fn drop_strangers(&self, connections: &[Connection]) -> Result<()> {
        // A restart with a bad file must not cut off the peers of the last run.
        if self.table().is_none() {
            return Ok(());
        }
        for Connection { host, key, .. } in connections {
            if !self.trusts(host, key) {
                control::disconnect(host)?;
                log::line(&format!("disconnected {host}, whose key is no longer trusted"));
            }
        }
        Ok(())
    }

    pub fn meet_dialed(&self, socket: TcpStream, peer: &Peer) -> Result<()> {
        self.hand_over(self.credentials.dial(socket, peer, TIME_LIMIT)?, Direction::Dialed)
    }

    pub fn meet_accepted(&self, socket: TcpStream) -> Result<()> {
        ensure!(control::module_is_loaded(), "the ficus module is not loaded");
        let session = self.credentials.accept(socket, self.peers(), TIME_LIMIT)?;
        self.hand_over(session, Direction::Accepted)
    }

    fn hand_over(&self, session: Session, direction: Direction) -> Result<()> {
        let Session { peer, socket, secrets } = session;
        ensure!(self.trusts(&peer.host, &peer.key), "{} is no longer a peer", peer.host);
        handover::prepare(&socket, secrets)?;
        let address = socket.peer_addr()?.ip().to_canonical();
        // The module may have been loaded since the last tick.
        control::identify(&self.name, &self.key)?;
        control::connect(&peer, socket.as_fd(), direction)?;
        log::line(&format!("connected to {} at {address}", peer.host));
        Ok(())
    }
}
