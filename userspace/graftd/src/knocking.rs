// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells a peer that the connection that it dialed has ended here.
//!
//! If that happened in an outage, the peer would learn it only from its next keepalive, and this
//! host may be unable to dial it. A SYN between the same two ports passes where the connection did.
//! The peer answers that it has such a connection, and TCP resets it (RFC 9293, 3.5.1).

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use ficus_common::key::Key;
use ficus_common::report::{self, Connection};
use ficus_trust::handshake::CONNECT_TIMEOUT;

use crate::{listener, lock};

/// By then the peer sends keepalives of its own.
const PATIENCE: Duration = Duration::from_secs(30);

/// The local and the remote address of the connection that each peer last dialed.
#[derive(Default)]
pub struct Knocker(Mutex<HashMap<Key, (SocketAddr, SocketAddr, Instant)>>);

impl Knocker {
    pub fn remember(&self, key: &Key, socket: &TcpStream) {
        if let (Ok(local), Ok(remote)) = (socket.local_addr(), socket.peer_addr()) {
            lock(&self.0).insert(key.clone(), (local, remote, Instant::now()));
        }
    }

    /// `connections` are those that the module had after `listed_at`.
    pub fn knock_at_lost(&self, connections: &[Connection], listed_at: Instant) {
        lock(&self.0).retain(|key, &mut (local, remote, made)| {
            let key = key.clone();
            made >= listed_at
                || connections.iter().any(|it| it.key == key)
                || crate::spawn(move || keep_knocking(&key, local, remote)).is_err()
        });
    }
}

fn keep_knocking(key: &Key, local: SocketAddr, remote: SocketAddr) {
    let start = Instant::now();
    let is_missing = || report::connections().is_ok_and(|all| all.iter().all(|it| it.key != *key));
    while start.elapsed() < PATIENCE && is_missing() {
        let socket = listener::shared_socket(local);
        match socket
            .and_then(|it| it.connect_timeout(&remote.into(), CONNECT_TIMEOUT))
            .map_err(|it| it.kind())
        {
            Ok(()) | Err(io::ErrorKind::ConnectionRefused) => return,
            Err(io::ErrorKind::TimedOut) => {}
            Err(_) => thread::sleep(crate::TICK),
        }
    }
}
