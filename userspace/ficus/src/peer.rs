// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus peer`.

use anyhow::{ensure, Context, Result};
use ficus_common::address::Address;
use ficus_common::control::{self, Access, Errno};
use ficus_common::edit::Editor;
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::{self, Connection, Share};
use ficus_common::voltab::Voltab;
use ficus_trust::introduction::introduced_now;
use ficus_trust::known::{Acquaintance, Known};
use ficus_trust::regrants::{self, Regrants};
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
    bar(&editor, &host, replaced.as_slice(), &[])?;
    editor.stage(&peers)?.commit()?;
    let Some(old) = replaced else { return Ok(()) };
    disconnect(&host)?;
    output::warn(&format!("{host}'s key is replaced; run `ficus volume share` for it again"));
    let mut grants = if control::module_is_loaded() { report::shares()? } else { Vec::new() };
    grants.retain(|share| share.key == old);
    output::each(grants.iter(), |grant| withdraw(grant, false))
}

/// Cuts a host off here, and withdraws its grants so that other hosts do too. Where this host may
/// not change them, that is a failure only if it must be done `everywhere`.
///
/// Every key that goes by the name is taken, since the host may have rotated the one that is listed.
pub fn remove(host: &Name, everywhere: bool) -> Result<()> {
    let (editor, peers, own) = (Editor::lock()?, Peers::load()?, HostKey::load()?.key());
    let (mut grants, replicas, attached) = match control::module_is_loaded() {
        true => (report::shares()?, report::replicas()?, report::volumes()?),
        false => Default::default(),
    };
    let trusted = trusted_key(host, &peers)?;
    // A volume may know a peer by another name than this host does.
    let its_replicas =
        replicas.iter().filter(|it| peers.get(host).is_some_and(|peer| peer.key == it.key));
    let aliases: Vec<_> = its_replicas.map(|it| (&it.volume, it.host.as_deref())).collect();
    let is_named =
        |it: &&Share| it.host == *host || aliases.contains(&(&it.volume, Some(it.host.as_str())));
    let is_another = |key: &Key| peers.entries().any(|peer| peer.key == *key && peer.host != *host);
    let named = grants
        .iter()
        .filter(is_named)
        .map(|it| it.key.clone())
        .filter(|key| everywhere || !is_another(key));
    let mut keys: Vec<_> = named.chain(trusted).collect();
    keys.retain(|key| *key != own);
    if keys.is_empty() && peers.get(host).is_some() {
        // A file that hosts share has a line for this one too.
        return distrust(&editor, peers, host, &[own], &[]);
    }
    ensure!(!keys.is_empty(), "{host} is not a peer; see `ficus peer list`");

    // A bad voltab must not keep the host connected.
    let voltab = Voltab::load();
    let mut detached: Vec<_> =
        voltab.iter().flat_map(Voltab::entries).map(|it| it.name.clone()).collect();
    detached.retain(|name| attached.iter().all(|row| row.name != *name));
    distrust(&editor, peers, host, &keys, &detached)?;

    grants.retain(|grant| keys.contains(&grant.key));
    remember(&editor, &grants, Access::None, false)?;
    output::each(grants.iter(), |grant| {
        withdraw(grant, everywhere)?;
        let (name, host) = (&grant.volume, &grant.host);
        if replicas
            .iter()
            .any(|it| it.volume == *name && it.key == grant.key && it.state != "forgotten")
        {
            output::aside(&format!(
                "If its replica is gone for good, run `ficus replica forget {name} {host}`."
            ));
        }
        Ok(())
    })?;
    voltab.map(drop).context("the volumes that are not attached are still shared with it")
}

/// Without `insist`, a volume that this host cannot write is only told of.
fn withdraw(grant: &Share, insist: bool) -> Result<()> {
    let (name, host) = (&grant.volume, &grant.host);
    let Err(error) = control::withdraw(grant) else { return Ok(()) };
    let is_excused = !insist && control::errno(&error) == Some(Errno::EROFS);
    let advice = format!("run `ficus volume unshare {name} {host}` on a host that can write it");
    let error =
        output::advise(error, &advice).context(format!("cannot withdraw {name} from {host}"));
    ensure!(is_excused, error);
    output::warn(&format!("{error:#}"));
    Ok(())
}

/// Records this access for the grants, so that it applies even if they come back under new keys.
pub fn remember(editor: &Editor, grants: &[Share], access: Access, root: bool) -> Result<()> {
    if grants.is_empty() {
        return Ok(());
    }
    let mut regrants = Regrants::load()?;
    grants.iter().try_for_each(|grant| regrants::note(&mut regrants, grant, access, root))?;
    editor.stage(&regrants)?.commit()
}

pub fn trusted_key(host: &Name, peers: &Peers) -> Result<Option<Key>> {
    if let Some(peer) = peers.get(host) {
        return Ok(Some(peer.key.clone()));
    }
    let mut introduced = introduced_now(&host_name()?, peers)?.into_iter();
    Ok(introduced.find(|peer| peer.host == *host).map(|peer| peer.key))
}

/// Keeps the volumes' grants from introducing `keys`. The daemon withdraws the host's grants in
/// the `detached` volumes once it can.
fn bar(editor: &Editor, host: &Name, keys: &[Key], detached: &[Name]) -> Result<()> {
    if keys.is_empty() {
        return Ok(());
    }
    let mut revoked = Revoked::load()?;
    keys.iter().try_for_each(|key| revoked.set(Revocation::new(key, host, detached)))?;
    editor.stage(&revoked)?.commit()
}

fn distrust(
    editor: &Editor,
    mut peers: Peers,
    host: &Name,
    keys: &[Key],
    detached: &[Name],
) -> Result<()> {
    bar(editor, host, keys, detached)?;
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
/// A host known only from a grant is refused: any writable host could have put a key of its own under the name.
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
