// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's identity, and its connections to other hosts.

use super::housekeeper::enforce_grants;
use super::route::{Route, Routes};
use super::volumes::{Volume, Volumes};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, EventOps, Mutex, Rank, Socket};
use crate::base::text::{refusal, Refusal};
use crate::logical::{Neighbours, DEFAULT_TIMEOUT_MS};
use crate::model::graft::Target;
use crate::model::ids::{HostId, Label};
use crate::model::roster::Access;
use crate::transport::{Client, Link, Servers, Session};

/// Connections that open within this time of each other come from both hosts dialing at once.
const CROSSING_MS: u64 = 5000;
/// How long `disconnect` waits for the peer's files to be closed. A stalled disk can take longer.
const CLOSE_WAIT_MS: u64 = 1000;

pub(super) struct Peers {
    identity: Mutex<Option<HostId>>,
    volumes: Arc<Volumes>,
    routes: Arc<Routes>,
    servers: Arc<Servers>,
}

impl Peers {
    pub(super) fn new(volumes: &Arc<Volumes>, routes: &Arc<Routes>) -> Result<Arc<Peers>> {
        share(Peers {
            identity: Mutex::new(None, Rank::Leaf)?,
            volumes: volumes.clone(),
            routes: routes.clone(),
            servers: Servers::new(volumes.clone())?,
        })
    }

    pub(super) fn close(&self) {
        self.routes.close_all();
        self.servers.stop();
    }

    pub(super) fn set_identity(&self, identity: HostId) {
        *self.identity.lock() = Some(identity);
    }

    /// `None` until the daemon has said who this host is.
    pub(super) fn own(&self) -> Option<HostId> {
        *self.identity.lock()
    }

    pub(super) fn identity(&self) -> Result<HostId, Refusal> {
        self.own().ok_or_else(|| refusal!(EINVAL, "this host has no key yet; start ficus-graftd"))
    }

    /// The route to a host that is connected now.
    pub(super) fn route(&self, host: Label) -> Result<Arc<Route>, Refusal> {
        let routes = self.routes.all()?;
        let route = routes
            .into_iter()
            .find(|route| route.connection().is_some_and(|it| it.peer.name == host));
        route.ok_or_else(|| refusal!(ENOTCONN, "there is no connection to {host}; check that it is a peer and that ficus-graftd runs on both hosts"))
    }

    #[inline(never)]
    pub(super) fn connect(
        &self,
        peer: HostId,
        socket: Socket,
        dialed: bool,
    ) -> Result<(), Refusal> {
        let own = self.identity()?;
        if own.key == peer.key {
            return Err(refusal!(EINVAL, "{} has this host's own key", peer.name));
        }
        let _turn = self.volumes.administer()?;
        let route = self.routes.to(peer.key)?;
        // Both hosts keep the one that the lower key dialed.
        let crossed = route
            .connection()
            .is_some_and(|old| old.dialed != dialed && now_ms() < old.since + CROSSING_MS);
        if crossed && dialed != (own.key < peer.key) {
            return Ok(());
        }
        route.replace(Some(Session::start(
            socket,
            peer,
            dialed,
            &self.servers,
            self.routes.wait_queue.clone(),
        )?));
        self.routes.wait_queue.signal();
        Ok(self.volumes.all()?.iter().try_for_each(|volume| volume.connected(&route))?)
    }

    /// Pings the host over the present connection, and waits for the answer.
    #[inline(never)]
    pub(super) fn ping(&self, host: Label, milliseconds: u64) -> Result<(), Refusal> {
        let (connection, began) =
            (self.route(host)?.connection().ok_or(Error::ENOTCONN)?, now_ms());
        connection.ping();
        loop {
            let seen = self.routes.wait_queue.count();
            match began.saturating_add(milliseconds).saturating_sub(now_ms()) {
                _ if connection.answered_since(began).is_some() => return Ok(()),
                _ if !connection.is_up() => {
                    return Err(refusal!(ENOTCONN, "the connection to {host} was lost"))
                }
                0 => return Err(refusal!(ETIMEDOUT, "{host} has not answered")),
                left => self.routes.wait_queue.wait(seen, left)?,
            }
        }
    }

    pub(super) fn disconnect(&self, host: Label) -> Result {
        let turn = self.volumes.administer()?;
        for route in &self.routes.all()? {
            if !route.is_up() || route.connection().is_some_and(|it| it.peer.name == host) {
                route.replace(None);
            }
        }
        drop(turn);
        self.servers.await_closed_files(None, CLOSE_WAIT_MS)
    }

    pub(super) fn neighbours(&self, target: Target, timeout_ms: u64) -> Result<Neighbours> {
        Neighbours::new(self.routes.clone(), target, timeout_ms)
    }

    #[inline(never)]
    pub(super) fn locate(&self, host: Label, name: Label) -> Result<Arc<Client>, Refusal> {
        Client::locate(self.route(host)?, name, Some(DEFAULT_TIMEOUT_MS)).map_err(|error| {
            match error {
                Error::ENODEV => refusal!(
                ENOENT,
                "unknown volume: {host} has no volume {name}, or it is not shared with this host"
            ),
                Error::ENOTCONN | Error::ETIMEDOUT => {
                    refusal!(ENOTCONN, "the connection to {host} was lost")
                }
                error => error.into(),
            }
        })
    }

    /// Closes the files that other hosts have open. They go on at another replica.
    pub(super) fn close_remote_files(&self, volume: &Volume) {
        let id = volume.target().volume;
        self.routes.each_connection(|connection| connection.restrict(id, Access::None));
        // If the caller is being killed, the servers finish this alone.
        let _ = self.servers.await_closed_files(Some(id), u64::MAX);
    }

    /// Returns once hosts that have lost their grants have nothing open or under way in the volume.
    pub(super) fn enforce_grants(&self, volume: &Volume) -> Result {
        enforce_grants(volume, &self.routes)?;
        self.servers.await_closed_files(Some(volume.target().volume), u64::MAX)
    }
}
