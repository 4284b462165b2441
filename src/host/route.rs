// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One route for each other host. It stays while connections to that host come and go.

use super::accounts::HostAccounts;
use super::daemon::Daemon;
use super::snapshot;
use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, Event, EventOps, Mutex, Rank, Vec};
use crate::logical::Network;
use crate::model::ids::{HostId, HostKey, VolumeId};
use crate::model::owners::Accounts;
use crate::model::roster::Access;
use crate::transport::{Awaited, Connection, Link, Session};

pub(super) struct Route {
    pub(super) key: HostKey,
    session: Mutex<Option<Session>>,
    accounts: Arc<HostAccounts>,
}

impl Route {
    pub(super) fn connection(&self) -> Option<Arc<Connection>> {
        let session = self.session.lock();
        session.as_ref().map(|session| &session.connection).filter(|it| it.is_up()).cloned()
    }

    pub(super) fn replace(&self, session: Option<Session>) {
        let old = core::mem::replace(&mut *self.session.lock(), session);
        // This waits for its threads, so the lock must be free.
        drop(old);
    }

    /// Ends what the host is doing here that `access` to a volume no longer allows. Only closing
    /// the connection stops requests that are under way.
    pub(super) fn enforce(&self, volume: VolumeId, access: Access) {
        match self.connection() {
            Some(it) if access == Access::None && it.client_session.has_entered(volume) => {
                it.close()
            }
            Some(it) => it.restrict(volume, access),
            None => {}
        }
    }
}

impl Link for Route {
    fn call(&self, request: &[u8], patience: Option<u64>) -> Result<Vec<u8>> {
        self.connection().ok_or(Error::ENOTCONN)?.call(request, patience)
    }

    fn begin(&self, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        Connection::begin(self.connection()?, request)
    }

    fn post(&self, request: &[u8]) -> Result {
        self.connection().ok_or(Error::ENOTCONN)?.post(request)
    }

    fn is_up(&self) -> bool {
        self.connection().is_some()
    }

    fn accounts(&self) -> Option<&dyn Accounts> {
        Some(&*self.accounts)
    }

    fn connection_id(&self) -> Option<u64> {
        self.connection()?.connection_id()
    }

    fn hang_up(&self) {
        self.connection().iter().for_each(|connection| connection.hang_up());
    }

    fn await_abandoned(&self, volume: VolumeId, patience: Option<u64>) -> Result {
        self.connection().ok_or(Error::ENOTCONN)?.await_abandoned(volume, patience)
    }

    fn release(&self, handle: u64) {
        self.connection().iter().for_each(|connection| connection.release(handle));
    }

    fn ping(&self) {
        self.connection().iter().for_each(|connection| connection.ping());
    }

    fn answered_since(&self, since: u64) -> Option<u64> {
        self.connection()?.answered_since(since)
    }
}

pub(super) struct Routes {
    table: Mutex<Vec<Arc<Route>>>,
    pub(super) wait_queue: Arc<Event>,
    daemon: Arc<Daemon>,
    accounts: Arc<HostAccounts>,
}

impl Routes {
    pub(super) fn new(daemon: Arc<Daemon>, accounts: Arc<HostAccounts>) -> Result<Arc<Routes>> {
        share(Routes {
            table: Mutex::new(Vec::new(), Rank::Leaf)?,
            wait_queue: share(Event::new()?)?,
            daemon,
            accounts,
        })
    }

    pub(super) fn all(&self) -> Result<Vec<Arc<Route>>> {
        snapshot(&self.table)
    }

    /// Calls `visit` for each live connection. It allocates nothing, and so cannot fail.
    pub(super) fn each_connection(&self, visit: impl Fn(&Connection)) {
        for index in 0.. {
            let Some(route) = self.table.lock().get(index).cloned() else { break };
            route.connection().iter().for_each(|connection| visit(connection));
        }
    }

    /// Ends every session, and waits for its threads.
    pub(super) fn close_all(&self) {
        let routes = core::mem::take(&mut *self.table.lock());
        routes.iter().for_each(|route| route.replace(None));
    }

    /// The route to a host, made if there is none.
    pub(super) fn to(&self, key: HostKey) -> Result<Arc<Route>> {
        let fresh = share(Route {
            key,
            session: Mutex::new(None, Rank::Leaf)?,
            accounts: self.accounts.clone(),
        })?;
        let mut table = self.table.lock();
        match table.iter().find(|route| route.key == key) {
            Some(known) => Ok(known.clone()),
            None => table.push(fresh.clone()).map(|()| fresh),
        }
    }
}

impl Network for Routes {
    fn links(&self) -> Result<Vec<(HostId, Arc<dyn Link>)>> {
        let mut links = Vec::new();
        for route in self.all()? {
            if let Some(connection) = route.connection() {
                let link: Arc<dyn Link> = route;
                links.push((connection.peer, link))?;
            }
        }
        Ok(links)
    }

    fn wait_queue(&self) -> &Event {
        &self.wait_queue
    }

    fn dial_missing(&self) {
        let _ = self.daemon.ask(format_args!("dial"), 0);
    }
}
