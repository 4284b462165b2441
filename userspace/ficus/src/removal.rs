// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus replica remove` and `ficus replica move`. After a crash at any step, running the command
//! again finishes it.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::edit::{failure, Editor};
use ficus_common::name::Name;
use ficus_common::report;
use ficus_common::runtime::Holds;
use ficus_common::text::show;
use ficus_common::voltab::Voltab;

use crate::progress::{self, Goal};
use crate::{deep, mounts, output, rejoin, replica, volume};

/// How long another replica is given to catch up with this one.
const HANDOVER: Duration = Duration::from_secs(120);
const VOLUME_FILE: &str = ".ficus/volume";
/// The volume file takes this name once the store is only to be deleted.
const CONDEMNED: &str = ".ficus/removed";

pub fn remove(name: &Name, drop_ignored: bool) -> Result<()> {
    let attempt = || {
        let attached =
            report::volumes()?.into_iter().find(|row| row.name == *name).map(|row| row.store);
        let store = attached.or(Voltab::load()?.get(name).map(|volume| volume.store.clone()));
        let store = store.context("this host has none; see `ficus volume list`")?;
        let store = fs::canonicalize(&store).map_err(|error| failure("find", &store, error))?;
        if let Some(point) = mounts::any_inside(&store)? {
            bail!("something is mounted inside its store, on {}; unmount that first", show(&point));
        }
        if store.join(VOLUME_FILE).exists() || !store.join(CONDEMNED).exists() {
            hand_over(name, &store, drop_ignored)?;
            fs::rename(store.join(VOLUME_FILE), store.join(CONDEMNED))
                .and_then(|()| File::open(store.join(".ficus"))?.sync_all())
                .map_err(|error| failure("change", &store, error))?;
        }
        erase(name, &store)
    };
    attempt().with_context(|| format!("cannot remove the replica of {name}"))
}

fn hand_over(name: &Name, store: &Path, drop_ignored: bool) -> Result<()> {
    volume::attach(name)?;
    let retire = || {
        // Files that were put beneath the mount are work too.
        control::prune(Some(name)).and_then(|()| control::scan(name))?;
        // The daemon must not attach it again between here and its deletion.
        let holds = Holds::open()?;
        holds.add(name)?;
        let retire = || control::retire(name, HANDOVER, drop_ignored);
        progress::during("handing over", name, Goal::InStep(None), retire)
            .or_else(|error| holds.remove(name).and(Err(error)))
    };
    let outcome = match retire() {
        // Only a member can hand over its work, so a forgotten replica joins once more.
        Err(error) if control::errno(&error) == Some(Errno::EIDRM) => {
            rejoin::run(name, store, &connected_member(name).context(error)?, true)
                .and_then(|()| retire())
        }
        outcome => outcome,
    };
    outcome.map_err(|error| match control::errno(&error) {
        Some(Errno::ENOTEMPTY) => output::advise(error, "move them away, or give --drop-ignored"),
        _ => error,
    })
}

fn connected_member(name: &Name) -> Result<Name> {
    let (replicas, connections) = (report::replicas()?, report::connections()?);
    let live = replicas.iter().filter(|row| row.volume == *name && row.state != "forgotten");
    let mut hosts = live.filter_map(|row| row.host.as_ref()?.parse().ok());
    hosts
        .find(|host| connections.iter().any(|row| row.host == *host))
        .context("no other replica can be reached")
}

/// `.ficus` goes last, since it shows that the directory is ours to empty.
fn erase(name: &Name, store: &Path) -> Result<()> {
    let empty = || -> io::Result<()> {
        for entry in fs::read_dir(store)? {
            let entry = entry?;
            match entry.file_type()?.is_dir() {
                _ if entry.file_name() == ".ficus" => {}
                true => deep::remove_dir_all(&entry.path())?,
                false => fs::remove_file(entry.path())?,
            }
        }
        File::open(store)?.sync_all()
    };
    empty().map_err(|error| failure("empty", store, error))?;
    let (editor, mut voltab) = (Editor::lock()?, Voltab::load()?);
    if voltab.remove(name).is_some() {
        editor.stage(&voltab)?.commit()?;
    }
    deep::remove_dir_all(&store.join(".ficus")).map_err(|error| failure("empty", store, error))?;
    // It may be a disk's mount point.
    let _ = fs::remove_dir(store);
    Holds::open()?.remove(name)
}

pub fn move_here(name: &Name, dir: &Path, from: &Name) -> Result<()> {
    match rejoin::own_store(name, dir)? {
        Some(_) => volume::attach(name)?,
        None => replica::add(name, dir, from, false, false)?,
    }
    recall(name, from).with_context(|| {
        format!("{name} has a replica here, but the one on {from} is not removed; run this again to finish")
    })
}

fn recall(name: &Name, from: &Name) -> Result<()> {
    let is_member = || -> Result<bool> {
        let there = |row: &report::Replica| {
            row.volume == *name && row.host.as_deref() == Some(from.as_str())
        };
        Ok(report::replicas()?.iter().any(|row| there(row) && row.state != "forgotten"))
    };
    replica::await_connection(from, Instant::now())?;
    if is_member()? {
        match replica::await_first_copy(name, from, None) {
            Err(error) if is_member()? => return Err(error),
            _ => {}
        }
    }
    loop {
        let Err(error) = control::recall(name, from) else { return Ok(()) };
        match control::errno(&error) {
            Some(Errno::EINPROGRESS) => {}
            // It has detached its replica, and is deleting it.
            Some(Errno::ENODEV) => {
                ensure!(!is_member()?, "{from} does not have it attached");
                return Ok(());
            }
            _ => return Err(error.context(format!("on {from}"))),
        }
    }
}
