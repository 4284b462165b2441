// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus host rotate`. After a crash at any step, running the command again finishes it.
//!
//! A replica belongs to a key, so each store here becomes a new replica, with its files in place.
//! The daemon tells the peers, whenever it next meets each.

use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::edit::Editor;
use ficus_common::identity::{host_name, HostKey};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::peers::Peers;
use ficus_common::report::{self, Attached, Share};
use ficus_common::runtime;
use ficus_common::voltab::{Voltab, Volume};

use crate::output::{self, shell_word};
use crate::{replica, volume};

/// How long a writable host is given to show that it is in step with a read-only replica.
const PROBE: Duration = Duration::from_secs(20);

pub fn run() -> Result<()> {
    let editor = Editor::lock()?;
    let voltab = Voltab::load()?;
    let before = report::volumes()?;
    for Attached { name, .. } in &before {
        ensure!(voltab.get(name).is_some(), "{name} is not in /etc/voltab; add it or detach it");
    }
    // A store that slept through the change would come back with no grant.
    voltab.entries().try_for_each(|it| volume::attach(&it.name)).map_err(|error| {
        output::advise(error, "every volume in /etc/voltab is needed for a change of key")
    })?;

    let (present, former) = (HostKey::load()?.key(), HostKey::former()?.map(|it| it.key()));
    let former = former.filter(|former| *former != present);
    let unfinished = former.map(|former| grants_to(&former)).transpose()?.unwrap_or_default();
    let (old_grants, read_only) = if unfinished.is_empty() {
        let (grants, read_only) = (grants_to(&present)?, read_only_replicas()?);
        switch(&voltab, &grants, &read_only)?;
        (grants, read_only)
    } else {
        (unfinished, Vec::new())
    };
    old_grants.iter().try_for_each(retire).map_err(|error| {
        output::advise(error, "the key is replaced; run `ficus host rotate` again to finish")
    })?;
    drop(editor);

    output::each(read_only.iter(), |(Attached { name, store, skeletal, .. }, from)| {
        replica::add(name, store, from, false, *skeletal).map_err(|error| {
            let again = format!("ficus replica add {name} {} --from {from}", shell_word(store));
            output::advise(error, &format!("the key is replaced; finish with `{again}`"))
        })
    })?;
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

fn grants_to(key: &Key) -> Result<Vec<Share>> {
    Ok(report::own_shares()?.into_iter().filter(|share| share.key == *key).collect())
}

/// Each with a writable host that is in step with it, from which it will rejoin.
fn read_only_replicas() -> Result<Vec<(Attached, Name)>> {
    let (peers, shares, connections) = (Peers::load()?, report::shares()?, report::connections()?);
    let with_writer = |volume: Attached| {
        let name = &volume.name;
        let writers = shares.iter().filter(|it| it.volume == *name && it.access == "rw");
        // An introduced host is not trusted while the volume is detached.
        let writers = writers.filter(|it| peers.entries().any(|peer| peer.key == it.key));
        let mut writers = writers.filter_map(|it| connections.iter().find(|row| row.key == it.key));
        let writer = writers.find(|row| control::sync(name, PROBE, Some(&row.host)).is_ok());
        let writer = writer.with_context(|| {
            format!(
                "{name} is read-only or second-class here, and no paired host with a writable \
                 replica is in step with this one; see `ficus status`"
            )
        })?;
        Ok((volume, writer.host.clone()))
    };
    report::volumes()?.into_iter().filter(|row| row.access != "rw").map(with_writer).collect()
}

fn switch(voltab: &Voltab, grants: &[Share], read_only: &[(Attached, Name)]) -> Result<()> {
    control::prune(None)?;
    if let Some(Attached { name, .. }) = report::volumes()?.iter().find(|row| row.mounts > 0) {
        bail!("{name} is mounted; unmount it while the key is replaced");
    }
    let next = HostKey::next()?.key();
    grants.iter().try_for_each(|grant| control::share_alike(grant, &next))?;

    let names = || voltab.entries().map(|volume| &volume.name);
    if let Err(error) = names().try_for_each(volume::detach).and_then(|()| take_next_key(&next)) {
        return output::each(names(), volume::attach).and(Err(error));
    }
    let is_writable = |name: &&Name| read_only.iter().all(|(volume, _)| volume.name != **name);
    output::each(names().filter(is_writable), volume::attach)
}

fn take_next_key(next: &Key) -> Result<()> {
    let _alone = runtime::lock_identity(true)?;
    // The daemon may have decided on an attach just before it was told to leave the volume alone.
    report::volumes()?.iter().try_for_each(|row| control::detach(&row.name))?;
    HostKey::advance()?;
    control::identify(&host_name()?, next)?;
    report::connections()?.iter().try_for_each(|row| control::disconnect(&row.host))
}

/// The grant goes last, since it shows that there is something left to do.
fn retire(grant: &Share) -> Result<()> {
    match control::forget(&grant.volume, &grant.host) {
        Err(error) if control::errno(&error) != Some(Errno::ENOENT) => Err(error),
        _ => control::withdraw(grant),
    }
}
