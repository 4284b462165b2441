// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus peer`.

use anyhow::{ensure, Context, Result};
use ficus_common::address::Address;
use ficus_common::control;
use ficus_common::edit::Editor;
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::{self, Connection};
use serde_json::json;

use crate::output;

pub fn add(host: Name, key: Key, address: Option<Address>, no_dial: bool) -> Result<()> {
    let editor = Editor::lock()?;
    let mut peers = Peers::load()?;
    ensure!(
        key != HostKey::load()?.key() || host == host_name()?,
        "that is this host's own key; use the one that `ficus host key` prints on {host}"
    );
    let address = match address {
        None if !no_dial => Some(host.as_str().parse()?),
        given => given,
    };
    let rekeyed = peers.get(&host).is_some_and(|old| old.key != key);
    peers.set(Peer { host: host.clone(), key, address })?;
    editor.stage(&peers)?.commit()?;
    if rekeyed {
        disconnect(&host)?;
        output::warn(&format!("{host}'s key is replaced; run `ficus volume share` for it again"));
    }
    Ok(())
}

pub fn remove(host: &Name) -> Result<()> {
    let editor = Editor::lock()?;
    let mut peers = Peers::load()?;
    peers.remove(host).with_context(|| format!("{host} is not a peer; see `ficus peer list`"))?;
    editor.stage(&peers)?.commit()?;
    disconnect(host)
}

/// The daemon would do this too, but it may not be running.
fn disconnect(host: &Name) -> Result<()> {
    if !control::module_is_loaded() {
        return Ok(());
    }
    control::disconnect(host).with_context(|| format!("cannot close the connection to {host}"))
}

/// Looks up a host that a command needs to be a peer.
pub fn find<'a>(peers: &'a Peers, host: &Name) -> Result<&'a Peer> {
    peers.get(host).with_context(|| {
        format!("{host} is not a peer; run `ficus peer add {host} KEY` with its `ficus host key`")
    })
}

pub fn list(json: bool) -> Result<()> {
    let peers = Peers::load()?;
    let connections = if control::module_is_loaded() { report::connections()? } else { Vec::new() };
    let connection = |peer: &Peer| -> Option<&Connection> {
        connections.iter().find(|row| row.host == peer.host && row.key == peer.key)
    };
    let address = |peer: &Peer| peer.address.as_ref().map(Address::to_string);
    if json {
        let items = peers.entries().map(|peer| {
            json!({
                "host": peer.host.as_str(),
                "key": peer.key.as_str(),
                "address": address(peer),
                "connected": connection(peer).is_some(),
                "direction": connection(peer).map(|row| &row.direction),
                "age": connection(peer).map(|row| row.age),
            })
        });
        return output::json(&items.collect());
    }
    let rows = peers.entries().map(|peer| {
        let state = if connection(peer).is_some() { "connected" } else { "offline" };
        let address = address(peer).unwrap_or("-".to_owned());
        [peer.host.to_string(), state.to_owned(), address, peer.key.to_string()]
    });
    output::table(["HOST", "STATE", "ADDRESS", "KEY"], rows.collect())
}
