// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings this host's forgotten replica back as a new one, or leaves it as it was.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::edit::Editor;
use ficus_common::name::Name;
use ficus_common::report;
use ficus_common::runtime::Holds;
use ficus_common::text::show;
use ficus_common::voltab::{Voltab, Volume};

use crate::volume::is_attached;
use crate::{host, output};

/// A replica that can sync in this time is not forgotten; of any other, the module decides.
const PROBE: Duration = Duration::from_secs(2);

/// The store of this host's replica of `name`, if that is what `dir` is.
pub fn own_store(name: &Name, dir: &Path) -> Result<Option<PathBuf>> {
    let attached = report::volumes()?.into_iter().find(|row| row.name == *name);
    let listed = Voltab::load()?.get(name).map(|volume| volume.store.clone());
    let is_dir = |store: &Path| {
        fs::canonicalize(store).is_ok_and(|real| fs::canonicalize(dir).is_ok_and(|dir| dir == real))
    };
    if listed.as_ref().is_some_and(|store| !is_dir(store)) {
        return Ok(None);
    }
    // Without its mark, DIR may be only the place where the store's disk should be mounted.
    let store = attached.map(|row| row.store).or(listed);
    Ok(store.filter(|store| is_dir(store) && store.join(".ficus/volume").exists()))
}

pub fn run(name: &Name, store: &Path, from: &Name, skeletal: bool) -> Result<()> {
    let editor = Editor::lock()?;
    let mut voltab = Voltab::load()?;
    let limits = voltab.get(name).map(|it| it.limits).unwrap_or_default();
    let volume = Volume { name: name.clone(), store: store.to_owned(), auto: true, limits };
    let mut staged = None;
    if voltab.get(name).is_none() {
        voltab.set(volume.clone())?;
        staged = Some(editor.stage(&voltab)?);
    }
    // Nobody should unmount for a command that is sure to be refused.
    ensure!(control::sync(name, PROBE, Some(from)).is_err(), not_forgotten(&volume, from));
    host::identify()?;

    let holds = Holds::open()?;
    let (was_attached, was_held) = (is_attached(name)?, holds.contains(name));
    holds.add(name)?;
    let mut outcome = detach_and_join(&volume, from, skeletal);
    if was_attached {
        outcome = outcome.map_err(|error| match control::attach(&volume) {
            Ok(()) => error,
            Err(cause) => {
                anyhow!("{error:#}; it is now detached, and cannot be attached: {cause:#}")
            }
        });
    }
    if outcome.is_ok() || !was_held {
        outcome = outcome.and(holds.remove(name));
    }
    outcome?;
    staged.map_or(Ok(()), |staged| staged.commit().context("it has rejoined, but is not in voltab"))
}

fn not_forgotten(volume: &Volume, from: &Name) -> String {
    format!(
        "{} already holds this host's replica, which {from} does not list as forgotten; \
         see `ficus status` there",
        show(&volume.store)
    )
}

fn detach_and_join(volume: &Volume, from: &Name, skeletal: bool) -> Result<()> {
    let attempt = || {
        match control::detach(&volume.name) {
            Err(error) if control::errno(&error) == Some(Errno::EBUSY) => {
                return Err(output::advise(
                    error,
                    "`findmnt -t ficus,ficus_phys` lists the mounts",
                ));
            }
            Err(error) if control::errno(&error) != Some(Errno::ENOENT) => return Err(error),
            _ => {}
        }
        control::join(volume, from, skeletal)
    };
    let is_taken = |error: &anyhow::Error| control::errno(error) == Some(Errno::EEXIST);
    let outcome = match attempt() {
        // The daemon may have decided on one attach just before the hold was made.
        Err(error) if is_taken(&error) && is_attached(&volume.name)? => attempt(),
        outcome => outcome,
    };
    outcome.map_err(
        |error| if is_taken(&error) { anyhow!(not_forgotten(volume, from)) } else { error },
    )
}
