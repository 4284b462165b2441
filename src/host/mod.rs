// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One host, which in the kernel is one network namespace: its attached volumes, its connections,
//! and the commands, reports and mounts that reach them.

mod accounts;
mod control;
mod daemon;
mod faults;
mod grafts;
mod housekeeper;
mod layers;
mod lifecycle;
mod mount;
mod options;
mod peers;
mod reports;
mod reservations;
mod route;
mod surveyor;
mod volumes;

pub use control::{Caller, Subject};
pub use grafts::Mounted;
pub use mount::{FileSystem, MountRequest, Stack};
pub use options::MountOptions;
pub use reports::{reports, Report, REPORTS};

use crate::base::error::Result;
use crate::base::platform::{share, Arc, Mutex, Vec};
use crate::base::text::{Refusal, Text};
use crate::transport::Connection;
use daemon::Daemon;
use grafts::Grafter;
use lifecycle::Lifecycle;
use mount::Stacks;
use peers::Peers;
use route::Routes;
use surveyor::Surveyor;
use volumes::Volumes;

/// It only joins its parts, each of which has its own state and locks.
pub struct Host {
    daemon: Arc<Daemon>,
    volumes: Arc<Volumes>,
    routes: Arc<Routes>,
    peers: Arc<Peers>,
    lifecycle: Lifecycle,
    pub stacks: Arc<Stacks>,
    pub grafter: Grafter,
    surveyor: Surveyor,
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
        let routes = Routes::new(daemon.clone(), volumes.accounts.clone())?;
        let peers = Peers::new(&volumes, &routes)?;
        let stacks = Stacks::new(&volumes, &peers)?;
        let grafter = Grafter::new(&volumes, &peers, &stacks, &daemon)?;
        let (lifecycle, surveyor) = (Lifecycle::new(&volumes, &routes, &peers), Surveyor::new()?);
        share(Host { daemon, volumes, routes, peers, lifecycle, stacks, grafter, surveyor })
    }

    /// Runs one command of /proc/ficus/control, and returns the reply.
    pub fn control(&self, command: &[u8], caller: Caller<'_>) -> Text {
        let mut reply = Text::of(format_args!("ok\n"));
        match control::run(self, command, &caller, &mut reply) {
            Ok(()) => reply,
            Err(Refusal { error, message }) => {
                Text::of(format_args!("error {} {message}\n", error.errno()))
            }
        }
    }

    /// Closes every connection and replica, for good.
    pub fn shut_down(&self) {
        self.volumes.refuse_more();
        self.daemon.close();
        // A command that is joining a volume may be waiting for a peer.
        self.routes.each_connection(Connection::close);
        self.grafter.stop();
        self.volumes.reservations.close();
        self.peers.close();
        self.surveyor.stop();
        self.volumes.close_all();
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.shut_down();
    }
}
