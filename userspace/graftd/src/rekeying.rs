// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows a peer to its new key, which gets what the old one had and no more.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::edit::Editor;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::report::{self, Share};
use ficus_trust::succession::Succession;

use crate::bells::Cause;
use crate::host::Host;
use crate::log;

/// A volume remembers every key that it was shared with, and a read-only host must not fill that.
const MOST_IN_A_DAY: usize = 4;
const DAY: Duration = Duration::from_secs(86_400);

/// `teller` is the key under which `succession` was told.
pub fn follow(host: &Host, teller: &Key, succession: &Succession) -> Result<()> {
    let (old, new) = succession.verify()?;
    ensure!(*teller == old || *teller == new, "it tells of another host's change of key");
    // A host tells of its last rotation at every meeting.
    if host.circle().peer(&old).is_none() {
        return Ok(());
    }
    let editor = Editor::lock()?;
    // A revocation may have been made while this waited for the lock.
    host.read_tables(false);
    let Some(name) = host.circle().peer(&old).map(|peer| peer.host.clone()) else { return Ok(()) };
    let is_refused = {
        let circle = host.circle();
        circle.is_barred(&new) || circle.listed_peer(&new).is_some()
    };
    ensure!(!is_refused, "the new key of {name} is another peer's, or has been taken away here");

    // The line changes last, so that after a failure this is tried again.
    let shares = report::own_shares()?;
    let held: Vec<_> = shares.iter().filter(|share| share.key == old).collect();
    if held.is_empty() && host.circle().listed_peer(&old).is_none() {
        // Only a host that may write can move its grant.
        return Ok(());
    }
    count(held.first().map_or(&name, |grant| &grant.host))?;
    for grant in &held {
        pass_on(grant, &new, &shares)
            .with_context(|| format!("cannot share {} with the new key of {name}", grant.volume))?;
    }
    let mut peers = Peers::load()?;
    let line = peers.entries().find(|peer| peer.key == old).cloned();
    if let Some(line) = line {
        peers.set(Peer { key: new.clone(), ..line })?;
        editor.stage(&peers)?.commit()?;
    }
    let addresses = host.circle().addresses(&old);
    host.circle().learn(&new, addresses, Default::default());
    host.read_tables(false);
    host.bells.ring(Cause::Change);
    log::line(&format!("{name} has replaced its key with {new}"));
    Ok(())
}

fn count(host: &Name) -> Result<()> {
    static RECENT: Mutex<Vec<(Name, Instant)>> = Mutex::new(Vec::new());
    let mut recent = crate::lock(&RECENT);
    recent.retain(|(_, when)| when.elapsed() < DAY);
    ensure!(
        recent.iter().filter(|(other, _)| other == host).count() < MOST_IN_A_DAY,
        "{host} has changed its key too often today; restart ficus-graftd to allow it again"
    );
    recent.push((host.clone(), Instant::now()));
    Ok(())
}

fn pass_on(grant: &Share, new: &Key, shares: &[Share]) -> Result<()> {
    let alongside = || shares.iter().filter(|other| other.volume == grant.volume);
    if alongside().all(|other| other.key != *new) {
        // A writable host forgets its old replica itself. Any other cannot, and rejoins.
        let namesakes = alongside().filter(|other| other.host == grant.host).count();
        if grant.access != "rw" && namesakes == 1 {
            match control::forget(&grant.volume, &grant.host) {
                Err(error) if control::errno(&error) != Some(Errno::ENOENT) => return Err(error),
                _ => {}
            }
        }
        control::share_alike(grant, new)?;
    }
    control::withdraw(grant)
}
