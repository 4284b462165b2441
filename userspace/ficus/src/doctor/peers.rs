// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each peer. One that is not connected is dialed, to find out why.

use std::net::TcpStream;
use std::thread;

use anyhow::{anyhow, Result};
use ficus_common::address::{is_remote, Address};
use ficus_common::identity::HostKey;
use ficus_common::peers::Peer;
use ficus_trust::handshake::{Admit, Credentials, Distrust, Purpose, CONNECT_TIMEOUT, TIME_LIMIT};

use super::{fine, warning, Findings, Verdict};
use crate::output::{count, span};
use crate::peer::{self, Listed};

pub fn examine(findings: &mut Findings) {
    let mut peers = match peer::all() {
        Ok(peers) => peers,
        Err(error) => return findings.add("peers", Err(error)),
    };
    // A bad key has been reported already.
    let own = (!peers.is_empty()).then(|| Credentials::new(&HostKey::load().ok()?).ok()).flatten();
    peers.retain(|it| own.as_ref().is_none_or(|own| own.key != it.peer.key));
    findings.add("peers", fine(count(peers.len() as u64, "host")));
    thread::scope(|scope| {
        let own = own.as_ref();
        let start = |listed| scope.spawn(move || judge(listed, own));
        let checks: Vec<_> = peers.iter().map(start).collect();
        for (listed, check) in peers.iter().zip(checks) {
            let outcome = check.join().unwrap_or_else(|_| Err(anyhow!("its check broke down")));
            findings.add(format!("peer {}", listed.peer.host), outcome);
        }
    });
}

fn judge(listed: &Listed, own: Option<&Credentials>) -> Result<Verdict> {
    if let Some(connection) = &listed.connection {
        return fine(format!("connected for {}", span(connection.age)));
    }
    let (Some(address), Some(own)) = (&listed.peer.address, own) else {
        return warning("it has not dialed this host; run `ficus doctor` there");
    };
    match probe(listed, address, own) {
        Ok(()) => {
            warning(format!("it answers at {address}, but is not connected; see the daemon's log"))
        }
        Err(error) if Distrust::behind(&error).is_some() => Err(error.context(address.clone())),
        Err(error) => warning(format!(
            "{address} does not answer ({error:#}); check that it is up, that ficus-graftd runs \
             there and that its port is open"
        )),
    }
}

fn probe(listed: &Listed, address: &Address, own: &Credentials) -> Result<()> {
    let Listed { peer: Peer { key, .. }, introduced, .. } = listed;
    let mut outcome = Err(anyhow!("it has no IP address"));
    for socket in address.resolve()?.iter().filter(|it| !introduced || is_remote(it.ip())) {
        match TcpStream::connect_timeout(socket, CONNECT_TIMEOUT) {
            Ok(socket) => {
                let mut channel = own.dial(socket, Purpose::News, Admit::one(key), TIME_LIMIT)?;
                return channel.receive::<serde_json::Value>().map(drop);
            }
            Err(error) => outcome = Err(error.into()),
        }
    }
    outcome
}
