// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the administrator's changes of grants that could not be made when they were asked
//! for: in a volume that was not attached, or on a grant that has since come under a new key.

use std::time::Duration;

use anyhow::{Context, Result};
use ficus_common::control::{self, Access};
use ficus_common::edit::Editor;
use ficus_common::report::{self, Share};
use ficus_trust::regrants::{self, Regrant, Regrants};
use ficus_trust::revoked::{Revocation, Revoked};

use crate::host::Host;
use crate::log;

pub fn catch_up(host: &Host) -> Result<()> {
    // Taking the lock wakes every thread.
    if due_removals(&Revoked::load()?)?.is_empty() && due_changes(host)?.is_empty() {
        return Ok(());
    }
    let Some(editor) = Editor::lock_within(Duration::ZERO)? else { return Ok(()) };
    note_removals(host, &editor)?;
    for (Share { volume, host, key, .. }, Regrant { access, root, .. }) in due_changes(host)? {
        control::share(&volume, &host, &key, access, root)
            .with_context(|| format!("cannot change the access of {host} to {volume}"))?;
        log::line(&format!(
            "{volume}: the access of {host} with key {key} is now {}",
            access.word()
        ));
    }
    Ok(())
}

/// The lines that wait for a volume that is attached now, each as it will be afterwards.
fn due_removals(revoked: &Revoked) -> Result<Vec<Revocation>> {
    let waiting: Vec<_> = revoked.entries().filter(|it| !it.volumes.is_empty()).collect();
    let attached = if waiting.is_empty() { Vec::new() } else { report::volumes()? };
    let due = waiting.into_iter().filter_map(|line| {
        let mut after = line.clone();
        after.volumes.retain(|name| attached.iter().all(|row| row.name != *name));
        (after.volumes != line.volumes).then_some(after)
    });
    Ok(due.collect())
}

fn note_removals(host: &Host, editor: &Editor) -> Result<()> {
    let (mut revoked, mut regrants) = (Revoked::load()?, Regrants::load()?);
    let due = due_removals(&revoked)?;
    if due.is_empty() {
        return Ok(());
    }
    host.read_tables(false);
    for share in report::shares()? {
        // One that is a peer again keeps what it had.
        let is_peer = host.trust_set().listed_peer(&share.key).is_some();
        if !is_peer
            && share.key != host.keys.now().present.key
            && revoked.entries().any(|it| it.awaits(&share))
        {
            regrants::note(&mut regrants, &share, Access::None, false)?;
        }
    }
    editor.stage(&regrants)?.commit()?;
    due.into_iter().try_for_each(|line| revoked.set(line))?;
    editor.stage(&revoked)?.commit()
}

/// A change gives the grant another name, so each is made once.
fn due_changes(host: &Host) -> Result<Vec<(Share, Regrant)>> {
    let regrants = Regrants::load()?;
    if regrants.entries().next().is_none() {
        return Ok(Vec::new());
    }
    let (volumes, keys) = (report::volumes()?, host.keys.now());
    let due = report::shares()?.into_iter().filter_map(|share| {
        let regrant = regrants.get(&share.grant)?.clone();
        let is_writable = volumes.iter().any(|it| it.name == share.volume && it.access == "rw");
        (is_writable && share.key != keys.present.key).then_some((share, regrant))
    });
    Ok(due.collect())
}
