// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus host rotate`. After a crash at any step, running the command again finishes it.
//!
//! A replica belongs to a key, so each store here becomes a new replica, with its files in place.
//! The daemon tells the peers, whenever it next meets each.

use anyhow::{bail, ensure, Result};
use ficus_common::control;
use ficus_common::edit::Editor;
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::report::{self, Attached};
use ficus_common::runtime;
use ficus_common::voltab::{Voltab, Volume};

use crate::{output, volume};

pub fn run() -> Result<()> {
    let editor = Editor::lock()?;
    let voltab = Voltab::load()?;
    let before = report::volumes()?;
    for Attached { name, .. } in &before {
        ensure!(voltab.get(name).is_some(), "{name} is not in /etc/voltab; add it or detach it");
    }
    // A store that is detached during the change would be left with no grant.
    voltab.entries().try_for_each(|it| volume::attach(&it.name)).map_err(|error| {
        output::advise(error, "every volume in /etc/voltab is needed for a change of key")
    })?;

    let (present, shares) = (HostKey::load()?.key(), report::shares()?);
    // Peers follow only one step, and a read-only replica lists the former key until one has.
    let is_unfinished =
        |former: &Key| *former != present && shares.iter().any(|it| it.key == *former);
    let (old, new) = match HostKey::former()?.map(|it| it.key()).filter(is_unfinished) {
        Some(former) => {
            output::warn("the key stays, since its last change is unfinished or no writable peer has heard of it; to replace it regardless, remove /etc/ficus/host.key.former");
            (former, present)
        }
        None => {
            let next = switch(&voltab, &present)?;
            (present, next)
        }
    };
    succeed(&voltab, &old, &new).map_err(|error| {
        output::advise(error, "the key is replaced; run `ficus host rotate` again to finish")
    })?;
    drop(editor);

    let slept = |volume: &&Volume| before.iter().all(|row| row.name != volume.name);
    voltab.entries().filter(slept).try_for_each(put_back)?;
    crate::host::show(false)
}

/// Detaches a volume that was attached only for the rotation.
fn put_back(volume: &Volume) -> Result<()> {
    if volume.auto {
        volume::detach(&volume.name)
    } else {
        control::detach(&volume.name)
    }
}

fn succeed(voltab: &Voltab, old: &Key, new: &Key) -> Result<()> {
    voltab.entries().try_for_each(|volume| control::succeed(&volume.name, old, new))
}

/// Gives the new key.
fn switch(voltab: &Voltab, present: &Key) -> Result<Key> {
    control::prune(None)?;
    if let Some(Attached { name, .. }) = report::volumes()?.iter().find(|row| row.mounts > 0) {
        bail!("{name} is mounted; unmount it while the key is replaced");
    }
    let next = HostKey::next()?.key();
    succeed(voltab, present, &next)?;

    let names = || voltab.entries().map(|volume| &volume.name);
    let outcome = names().try_for_each(volume::detach).and_then(|()| take_next_key(&next));
    output::each(names(), volume::attach).and(outcome).map(|()| next)
}

fn take_next_key(next: &Key) -> Result<()> {
    let _alone = runtime::lock_identity(true)?;
    // The daemon may have decided on an attach just before it was told to leave the volume alone.
    report::volumes()?.iter().try_for_each(|row| control::detach(&row.name))?;
    HostKey::advance()?;
    control::identify(&host_name()?, next)?;
    report::connections()?.iter().try_for_each(|row| control::disconnect(&row.host))
}
