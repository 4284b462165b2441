// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the daemon knows of the connections that the module has: who is at the other end, and
//! which may be dead.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use ficus_common::control;
use ficus_common::key::Key;
use ficus_common::report::{self, Connection};

use crate::lock;

/// How long a connection has to show that it is alive, when a second host would take its place.
const TWIN_WAIT: Duration = Duration::from_secs(3);

/// One run of another host's daemon.
#[derive(Clone, Copy)]
pub struct Instance {
    pub id: u64,
    pub address: IpAddr,
}

#[derive(Default)]
pub struct Links {
    holders: Mutex<HashMap<Key, Instance>>,
    /// For each connection that may be dead, the bytes that it had received by then.
    doubted: Mutex<HashMap<Key, u64>>,
    /// The hosts to which a call is making a connection.
    claimed: Mutex<HashSet<Key>>,
}

pub struct Claim<'a>(&'a Links, Key);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        lock(&self.0.claimed).remove(&self.1);
    }
}

impl Links {
    /// Counts the connections as missing until something comes over them.
    pub fn doubt(&self, connections: &[Connection]) {
        *lock(&self.doubted) = connections.iter().map(|it| (it.key.clone(), it.received)).collect();
        for connection in connections {
            // The answer is not waited for.
            let _ = control::ping(&connection.host, Duration::ZERO);
        }
    }

    pub fn is_sound(&self, connection: &Connection) -> bool {
        lock(&self.doubted).get(&connection.key) != Some(&connection.received)
    }

    /// The right to give the module a connection that this host has dialed. There is none if that
    /// would end a sound one, or one that another call is making.
    pub fn claim(&self, key: &Key) -> Result<Option<Claim<'_>>> {
        if !lock(&self.claimed).insert(key.clone()) {
            return Ok(None);
        }
        let claim = Claim(self, key.clone());
        let is_connected =
            report::connections()?.iter().any(|it| it.key == *key && self.is_sound(it));
        Ok((!is_connected).then_some(claim))
    }

    pub fn give(&self, key: &Key, holder: Instance) {
        lock(&self.holders).insert(key.clone(), holder);
        lock(&self.doubted).remove(key);
    }

    /// Where another host than `caller` is, if one with the same key answers over a connection.
    pub fn twin(&self, key: &Key, caller: Instance) -> Result<Option<String>> {
        let holder = lock(&self.holders).get(key).copied();
        if holder.is_some_and(|holder| holder.id == caller.id) {
            return Ok(None);
        }
        let connection = report::connections()?.into_iter().find(|it| it.key == *key);
        let answers = connection.is_some_and(|it| control::ping(&it.host, TWIN_WAIT).is_ok());
        Ok(answers.then(|| holder.map_or("another address".into(), |it| it.address.to_string())))
    }
}
