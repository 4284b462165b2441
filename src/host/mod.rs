// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One host, which in the kernel is one network namespace: its attached volumes, its connections,
//! and the commands, reports and mounts that reach them.

mod control;
mod mount;
mod reports;
mod route;
mod volumes;

pub use control::Caller;
pub use mount::{FileSystem, MountOptions, MountRequest};
pub use reports::{Report, REPORTS};

use crate::error::{Error, Result};
use crate::platform::{now_ms, share, Arc, Guard, Mutex, Rank, Socket, Vec};
use crate::replication::ids::{HostId, Label};
use crate::text::{refusal, Refusal};
use crate::transport::{Exports, Link, Session};
use route::Route;
use volumes::Volumes;

/// Connections that open within this time of each other come from both hosts dialing at once.
const CROSSING_MS: u64 = 5000;

pub struct Host {
    /// Whether the host is shut down.
    administration: Mutex<bool>,
    identity: Mutex<Option<HostId>>,
    volumes: Arc<Volumes>,
    routes: Mutex<Vec<Arc<Route>>>,
}

fn snapshot<T>(table: &Mutex<Vec<Arc<T>>>) -> Result<Vec<Arc<T>>> {
    let mut copy = Vec::new();
    table.lock().iter().try_for_each(|item| copy.push(item.clone()))?;
    Ok(copy)
}

impl Host {
    pub fn new() -> Result<Arc<Host>> {
        share(Host {
            administration: Mutex::new(false, Rank::Administration)?,
            identity: Mutex::new(None, Rank::Leaf)?,
            volumes: share(Volumes::new()?)?,
            routes: Mutex::new(Vec::new(), Rank::Leaf)?,
        })
    }

    /// Closes every connection and replica, for good.
    pub fn shut_down(&self) {
        // A command that holds the administration lock may be waiting for a peer.
        for index in 0.. {
            let Some(route) = self.routes.lock().get(index).cloned() else { break };
            route.connection().iter().for_each(|connection| connection.close());
        }
        let mut closed = self.administration.lock();
        *closed = true;
        let routes = core::mem::take(&mut *self.routes.lock());
        routes.iter().for_each(|route| route.replace(None));
        self.volumes.close_all();
    }

    fn administer(&self) -> Result<Guard<'_, bool>> {
        Some(self.administration.lock()).filter(|closed| !**closed).ok_or(Error::ENODEV)
    }

    fn identity(&self) -> Result<HostId, Refusal> {
        self.identity
            .lock()
            .ok_or_else(|| refusal!(EINVAL, "this host has no key yet; start ficus-graftd"))
    }

    /// The way to a host that is connected now.
    fn route(&self, host: Label) -> Result<Arc<Route>, Refusal> {
        let routes = snapshot(&self.routes)?;
        let route = routes
            .into_iter()
            .find(|route| route.connection().is_some_and(|it| it.peer.name == host));
        route.ok_or_else(|| refusal!(ENOTCONN, "there is no connection to {host}; check that it is a peer and that ficus-graftd runs on both hosts"))
    }

    fn connect(&self, peer: HostId, socket: Socket, dialed: bool) -> Result<(), Refusal> {
        let own = self.identity()?;
        if own.key == peer.key {
            return Err(refusal!(EINVAL, "{} has this host's own key", peer.name));
        }
        let _turn = self.administer()?;
        let known = self.routes.lock().iter().find(|route| route.key == peer.key).cloned();
        let route = known.map_or_else(
            || {
                Route::new(peer.key)
                    .and_then(|route| self.routes.lock().push(route.clone()).map(|()| route))
            },
            Ok,
        )?;
        // Both hosts keep the one that the lower key dialed.
        let crossed = route
            .connection()
            .is_some_and(|old| old.dialed != dialed && now_ms() < old.since + CROSSING_MS);
        if crossed && dialed != (own.key < peer.key) {
            return Ok(());
        }
        let exports: Arc<dyn Exports> = self.volumes.clone();
        route.replace(Some(Session::start(socket, peer, dialed, &exports)?));
        Ok(self.volumes.all()?.iter().try_for_each(|volume| volume.connected(&route))?)
    }

    fn disconnect(&self, host: Label) -> Result {
        let _turn = self.administer()?;
        for route in &snapshot(&self.routes)? {
            if !route.is_up() || route.connection().is_some_and(|it| it.peer.name == host) {
                route.replace(None);
            }
        }
        Ok(())
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.shut_down();
    }
}
