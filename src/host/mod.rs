// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One host, which in the kernel is one network namespace: its attached volumes, its connections,
//! and the commands, reports and mounts that reach them.

mod accounts;
mod check;
mod conflicts;
mod control;
mod daemon;
mod faults;
mod grafts;
mod housekeeper;
mod layers;
mod mount;
mod options;
mod paths;
mod reports;
mod reservations;
mod route;
mod surveyor;
mod versions;
mod volumes;

pub use control::Caller;
pub use grafts::Mounted;
pub use mount::{FileSystem, MountRequest, Stack};
pub use options::MountOptions;
pub use paths::Subject;
pub use reports::{reports, Report, REPORTS};

use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, EventOps, Mutex, Rank, Socket, Vec};
use crate::base::text::{refusal, Refusal};
use crate::base::worker::Worker;
use crate::model::ids::{HostId, Label};
use crate::transport::{Connection, Link, Servers, Session};
use daemon::Daemon;
use grafts::Grafts;
use layers::Layers;
use mount::Borrowed;
use route::{Route, Routes};
use surveyor::Surveyor;
use volumes::Volumes;

/// Connections that open within this time of each other come from both hosts dialing at once.
const CROSSING_MS: u64 = 5000;
/// How long `disconnect` waits for the peer's files to be closed. A stalled disk can take longer.
const DEPARTURE_MS: u64 = 1000;

pub struct Host {
    identity: Mutex<Option<HostId>>,
    volumes: Arc<Volumes>,
    /// The volumes that it uses and does not store.
    borrowed: Mutex<Vec<Arc<Borrowed>>>,
    layers: Layers,
    routes: Arc<Routes>,
    daemon: Arc<Daemon>,
    grafts: Arc<Grafts>,
    servers: Arc<Servers>,
    surveyor: Surveyor,
    /// The thread that prunes idle grafts, once there has been a graft.
    pruner: Mutex<Option<Worker>>,
}

fn snapshot<T>(table: &Mutex<Vec<Arc<T>>>) -> Result<Vec<Arc<T>>> {
    let mut copy = Vec::new();
    table.lock().iter().try_for_each(|item| copy.push(item.clone()))?;
    Ok(copy)
}

impl Host {
    pub fn new() -> Result<Arc<Host>> {
        let daemon = Daemon::new()?;
        let volumes = Volumes::new(daemon.clone())?;
        share(Host {
            identity: Mutex::new(None, Rank::Leaf)?,
            borrowed: Mutex::new(Vec::new(), Rank::Leaf)?,
            layers: Layers::new()?,
            routes: Routes::new(daemon.clone(), volumes.accounts.clone())?,
            servers: Servers::new(volumes.clone())?,
            volumes,
            daemon,
            grafts: Grafts::new()?,
            surveyor: Surveyor::new()?,
            pruner: Mutex::new(None, Rank::Housekeeper)?,
        })
    }

    /// Closes every connection and replica, for good.
    pub fn shut_down(&self) {
        self.volumes.refuse_more();
        self.daemon.close();
        // A command that is joining a volume may be waiting for a peer.
        self.routes.each_connection(Connection::close);
        let pruner = self.pruner.lock().take();
        pruner.iter().for_each(|worker| worker.stop(&self.grafts.added));
        self.volumes.reservations.close();
        self.routes.close_all();
        self.servers.stop();
        self.surveyor.stop();
        self.volumes.close_all();
    }

    fn identity(&self) -> Result<HostId, Refusal> {
        self.identity
            .lock()
            .ok_or_else(|| refusal!(EINVAL, "this host has no key yet; start ficus-graftd"))
    }

    /// The route to a host that is connected now.
    fn route(&self, host: Label) -> Result<Arc<Route>, Refusal> {
        let routes = self.routes.all()?;
        let route = routes
            .into_iter()
            .find(|route| route.connection().is_some_and(|it| it.peer.name == host));
        route.ok_or_else(|| refusal!(ENOTCONN, "there is no connection to {host}; check that it is a peer and that ficus-graftd runs on both hosts"))
    }

    #[inline(never)]
    fn connect(&self, peer: HostId, socket: Socket, dialed: bool) -> Result<(), Refusal> {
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
    fn ping(&self, host: Label, milliseconds: u64) -> Result<(), Refusal> {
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

    fn disconnect(&self, host: Label) -> Result {
        let turn = self.volumes.administer()?;
        for route in &self.routes.all()? {
            if !route.is_up() || route.connection().is_some_and(|it| it.peer.name == host) {
                route.replace(None);
            }
        }
        drop(turn);
        self.servers.await_departures(None, DEPARTURE_MS)
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.shut_down();
    }
}
