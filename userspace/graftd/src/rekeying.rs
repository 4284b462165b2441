// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows a peer to its new key, which gets what the old one had and no more.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use ficus_common::edit::Editor;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::{Peer, Peers};
use ficus_common::{control, report};
use ficus_trust::revoked::Revoked;
use ficus_trust::succession::Succession;
use ficus_trust::successors::{Successor, Successors};

use crate::host::Host;
use crate::log;
use crate::wakeups::Cause;

/// A volume remembers every key that it was shared with, and a read-only host must not fill that.
const MOST_IN_A_DAY: usize = 4;
const DAY: Duration = Duration::from_secs(86_400);
/// Beyond this many, the oldest change of key is no longer remembered.
const MOST_KEPT: usize = 256;

/// `teller` is the key under which `succession` was told.
pub fn follow(host: &Host, teller: &Key, succession: &Succession) -> Result<()> {
    let (old, new) = succession.verify()?;
    ensure!(*teller == old || *teller == new, "it tells of another host's change of key");
    let successor = Successor::new(old, new);
    // A host tells of its last rotation at every meeting.
    if news(host, &successor)?.is_none() {
        return Ok(());
    }
    let editor = Editor::lock()?;
    // A revocation may have been made while this waited for the lock.
    host.read_tables(false);
    let Some(name) = news(host, &successor)? else { return Ok(()) };
    let Successor { old, new, .. } = &successor;
    let is_refused = {
        let trust_set = host.trust_set();
        trust_set.listed_peer(new).map_or(trust_set.is_barred(new), |peer| peer.host != name)
    };
    ensure!(!is_refused, "the new key of {name} is another peer's, or has been taken away here");

    // The line changes last, so that after a failure this is tried again.
    remember(&editor, &successor, &name)?;
    pass_on(&successor)?;
    let mut peers = Peers::load()?;
    let line = peers.entries().find(|peer| peer.key == *old).cloned();
    if let Some(line) = line {
        peers.set(Peer { key: new.clone(), ..line })?;
        editor.stage(&peers)?.commit()?;
    }
    let addresses = host.trust_set().addresses(old);
    host.trust_set().learn(new, addresses, Default::default());
    host.read_tables(false);
    host.wakeups.wake(Cause::Change);
    log::line(&format!("{name} has replaced its key with {new}"));
    Ok(())
}

/// The host's name, if its change of key is still to be followed here.
fn news(host: &Host, successor: &Successor) -> Result<Option<Name>> {
    let Successor { old, new, .. } = successor;
    let listed_name = |key| host.trust_set().listed_peer(key).map(|peer| peer.host.clone());
    if let Some(name) = listed_name(old) {
        return Ok(Some(name));
    } else if Successors::load()?.get(&old.to_name()).is_some() || is_revoked(successor)? {
        return Ok(None);
    }
    // The name in its grants counts, since an introduced host may connect under one made of its key.
    let granted = report::shares()?.into_iter().find(|it| it.key == *old).map(|it| it.host);
    let is_introduced = host.trust_set().peer(old).is_some();
    // A peers file that hosts share may have been given the new key first.
    Ok(granted.filter(|name| is_introduced || listed_name(new).as_ref() == Some(name)))
}

fn is_revoked(Successor { old, new, .. }: &Successor) -> Result<bool> {
    let revoked = Revoked::load()?;
    Ok([old, new].iter().any(|key| revoked.get(&key.to_name()).is_some()))
}

fn remember(editor: &Editor, successor: &Successor, host: &Name) -> Result<()> {
    let mut kept = Successors::load()?;
    if kept.entries().any(|it| it == successor) {
        return Ok(());
    }
    count(host)?;
    kept.set(successor.clone())?;
    let oldest = kept.entries().next().map(|it| it.old.to_name());
    if let Some(oldest) = oldest.filter(|_| kept.entries().count() > MOST_KEPT) {
        kept.remove(&oldest);
    }
    editor.stage(&kept)?.commit()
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

fn pass_on(successor: &Successor) -> Result<()> {
    successor.unfinished()?.iter().try_for_each(|volume| {
        control::succeed(volume, &successor.old, &successor.new)
            .with_context(|| format!("cannot share {volume} with the new key {}", successor.new))
    })
}

/// Finishes earlier changes of key, in volumes that have been attached since, or in which the new
/// key has come to have a replica. `in_use` has the keys with a grant or a replica.
pub fn catch_up(host: &Host, in_use: &HashSet<Key>) -> Result<()> {
    for successor in Successors::load()?.entries().filter(|it| in_use.contains(&it.old)) {
        if successor.unfinished()?.is_empty() {
            continue;
        }
        let Some(_editor) = Editor::lock_within(Duration::ZERO)? else { return Ok(()) };
        if !is_revoked(successor)? && host.trust_set().listed_peer(&successor.old).is_none() {
            pass_on(successor)?;
        }
    }
    Ok(())
}
