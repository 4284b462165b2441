// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The way to one host, which outlasts its connections.

use crate::error::{Error, Result};
use crate::platform::{share, Arc, Mutex, Rank, Vec};
use crate::replication::ids::HostKey;
use crate::transport::{Connection, Link, Session};

pub(super) struct Route {
    pub(super) key: HostKey,
    session: Mutex<Option<Session>>,
}

impl Route {
    pub(super) fn new(key: HostKey) -> Result<Arc<Route>> {
        share(Route { key, session: Mutex::new(None, Rank::Leaf)? })
    }

    pub(super) fn connection(&self) -> Option<Arc<Connection>> {
        let session = self.session.lock();
        session.as_ref().map(|session| &session.connection).filter(|it| it.is_up()).cloned()
    }

    pub(super) fn replace(&self, session: Option<Session>) {
        let old = core::mem::replace(&mut *self.session.lock(), session);
        // This waits for its threads, so the lock must be free.
        drop(old);
    }
}

impl Link for Route {
    fn call(&self, request: &[u8]) -> Result<Vec<u8>> {
        self.connection().ok_or(Error::ENOTCONN)?.call(request)
    }

    fn post(&self, request: &[u8]) -> Result {
        self.connection().ok_or(Error::ENOTCONN)?.post(request)
    }

    fn is_up(&self) -> bool {
        self.connection().is_some()
    }
}
