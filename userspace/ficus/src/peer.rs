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
use ficus_common::voltab::Voltab;
use ficus_trust::introduction::introduced_now;
use ficus_trust::known::{Acquaintance, Known};
use ficus_trust::revoked::{Revocation, Revoked};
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
    let replaced = peers.get(&host).map(|old| old.key.clone()).filter(|old| *old != key);
    peers.set(Peer { host: host.clone(), key, address })?;
    bar(&editor, &host, replaced.as_slice())?;
    editor.stage(&peers)?.commit()?;
    if replaced.is_some() {
        disconnect(&host)?;
        output::warn(&format!("{host}'s key is replaced; run `ficus volume share` for it again"));
    }
    Ok(())
}

pub fn remove(host: &Name) -> Result<()> {
    let (editor, peers) = (Editor::lock()?, Peers::load()?);
    let key = trusted_key(host, &peers)?;
    let key = key.with_context(|| format!("{host} is not a peer; see `ficus peer list`"))?;
    let has_grant = control::module_is_loaded() && report::shares()?.iter().any(|it| it.key == key);
    distrust(&editor, peers, host, &[key])?;
    if has_grant {
        output::aside(&format!("{host} keeps its grants, and can return under a new key; `ficus peer revoke {host}` ends them."));
    }
    Ok(())
}

/// Every key that goes by the name is taken, since a thief may have rotated the one that is listed.
pub fn revoke(host: &Name) -> Result<()> {
    let (editor, peers, own) = (Editor::lock()?, Peers::load()?, HostKey::load()?.key());
    let shares = report::shares()?;
    let named = shares.iter().filter(|share| share.host == *host).map(|share| share.key.clone());
    let mut keys: Vec<_> = named.chain(trusted_key(host, &peers)?).collect();
    keys.retain(|key| *key != own);
    ensure!(!keys.is_empty(), "no other host is called {host} here; see `ficus peer list`");
    distrust(&editor, peers, host, &keys)?;

    let (volumes, replicas) = (report::volumes()?, report::replicas()?);
    for volume in Voltab::load()?.entries() {
        let name = &volume.name;
        if volumes.iter().all(|row| row.name != *name) {
            output::warn(&format!(
                "{name} is not attached; attach it and run `ficus volume unshare {name} {host}`"
            ));
        }
    }
    output::each(shares.iter().filter(|share| keys.contains(&share.key)), |grant| {
        let (name, host) = (&grant.volume, &grant.host);
        control::withdraw(grant).map_err(|error| {
            let advice =
                format!("run `ficus volume unshare {name} {host}` on a host that can write it");
            output::advise(error, &advice).context(format!("cannot withdraw {name} from {host}"))
        })?;
        let is_its = |row: &&report::Replica| {
            row.volume == *name && row.host.as_deref() == Some(host.as_str())
        };
        if replicas.iter().filter(is_its).any(|row| row.state != "forgotten") {
            output::aside(&format!(
                "If its replica is gone for good, run `ficus replica forget {name} {host}`."
            ));
        }
        Ok(())
    })
}

pub fn trusted_key(host: &Name, peers: &Peers) -> Result<Option<Key>> {
    if let Some(peer) = peers.get(host) {
        return Ok(Some(peer.key.clone()));
    }
    let mut introduced = introduced_now(&host_name()?, peers)?.into_iter();
    Ok(introduced.find(|peer| peer.host == *host).map(|peer| peer.key))
}

/// Keeps the volumes' grants from introducing `keys`.
fn bar(editor: &Editor, host: &Name, keys: &[Key]) -> Result<()> {
    if keys.is_empty() {
        return Ok(());
    }
    let mut revoked = Revoked::load()?;
    keys.iter().try_for_each(|key| revoked.set(Revocation::new(key, host)))?;
    editor.stage(&revoked)?.commit()
}

fn distrust(editor: &Editor, mut peers: Peers, host: &Name, keys: &[Key]) -> Result<()> {
    bar(editor, host, keys)?;
    let lines = peers.entries().filter(|peer| keys.contains(&peer.key));
    let listed: Vec<_> = lines.map(|peer| peer.host.clone()).collect();
    if !listed.is_empty() {
        listed.iter().for_each(|host| drop(peers.remove(host)));
        editor.stage(&peers)?.commit()?;
    }
    // It may be connected under a name that was made from its key.
    let connections = if control::module_is_loaded() { report::connections()? } else { Vec::new() };
    let mut others = connections.iter().filter(|row| keys.contains(&row.key)).map(|row| &row.host);
    others.try_for_each(disconnect)?;
    disconnect(host)
}

/// The daemon would do this too, but it may not be running.
fn disconnect(host: &Name) -> Result<()> {
    if !control::module_is_loaded() {
        return Ok(());
    }
    control::disconnect(host).with_context(|| format!("cannot close the connection to {host}"))
}

/// Looks up a host that a command needs to be in the peers file.
///
/// An introduced one will not do: any writable host could have put a key of its own under the name.
pub fn find<'a>(peers: &'a Peers, host: &Name) -> Result<&'a Peer> {
    peers.get(host).with_context(|| {
        format!(
            "{host} is not a peer; use `ficus invite`, or run `ficus peer add {host} KEY` with \
             its `ficus host key`"
        )
    })
}

pub struct Listed {
    pub peer: Peer,
    pub introduced: bool,
    pub connection: Option<Connection>,
}

/// Every host that this one trusts. An introduced one has the address where it last was.
pub fn all() -> Result<Vec<Listed>> {
    let (peers, known) = (Peers::load()?, Known::load()?);
    let connections = if control::module_is_loaded() { report::connections()? } else { Vec::new() };
    let listed = |peer: Peer, introduced| {
        let is_its = |row: &&Connection| row.host == peer.host && row.key == peer.key;
        Listed { connection: connections.iter().find(is_its).cloned(), peer, introduced }
    };
    let introduced = introduced_now(&host_name()?, &peers)?.into_iter().map(|peer| {
        let address = Acquaintance::of(&known, &peer.key).addresses.into_iter().next();
        listed(Peer { address, ..peer }, true)
    });
    Ok(peers.entries().map(|peer| listed(peer.clone(), false)).chain(introduced).collect())
}

pub fn list(json: bool) -> Result<()> {
    let all = all()?.into_iter();
    if json {
        let items = all.map(|Listed { peer, introduced, connection }| {
            json!({
                "host": peer.host,
                "key": peer.key,
                "address": peer.address,
                "introduced": introduced,
                "connected": connection.is_some(),
                "direction": connection.as_ref().map(|row| &row.direction),
                "age": connection.as_ref().map(|row| row.age),
            })
        });
        return output::json(&items.collect());
    }
    let rows = all.map(|Listed { peer, introduced, connection }| {
        let state = if connection.is_some() { "connected" } else { "offline" };
        let address = peer.address.map_or("-".to_owned(), |address| address.to_string());
        let trust = if introduced { "introduced" } else { "paired" };
        [peer.host.to_string(), state.to_owned(), address, peer.key.to_string(), trust.to_owned()]
    });
    output::table(["HOST", "STATE", "ADDRESS", "KEY", "TRUST"], rows.collect())
}
