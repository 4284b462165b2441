// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Does what the module asks when a path leads to a volume that is not at hand.
//!
//! The module names only a volume. Which directories are attached and which hosts are dialed is
//! decided by this host's own tables, never by what a graft point says.

use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::control;
use ficus_common::name::Name;
use ficus_common::reply::Errand;
use ficus_common::runtime::Holds;
use ficus_common::text::{one_line, show};
use ficus_common::voltab::Volume;

use crate::bells::{Bells, Cause};
use crate::host::Host;
use crate::log::{self, Complaints};
use crate::watch::Watched;

const WAIT: Duration = Duration::from_secs(60);

pub struct Errands {
    host: Arc<Host>,
    voltab: Arc<Mutex<Watched<Volume>>>,
    bells: Arc<Bells>,
    complaints: Complaints,
}

impl Errands {
    pub fn start(
        host: Arc<Host>,
        voltab: Arc<Mutex<Watched<Volume>>>,
        bells: Arc<Bells>,
    ) -> Result<()> {
        let errands = Arc::new(Self { host, voltab, bells, complaints: Complaints::default() });
        crate::spawn(move || loop {
            match control::errand(WAIT) {
                Ok(errand) => errand.into_iter().for_each(|errand| errands.begin(errand)),
                // The module has gone. The others report that, and find it when it is back.
                Err(_) => {
                    thread::sleep(crate::RETRY);
                    errands.bells.ring(Cause::Change);
                }
            }
        })
        .map(drop)
    }

    /// Each has a thread, since attaching can mean scanning a store. The module bounds their number.
    fn begin(self: &Arc<Self>, errand: Errand) {
        let shared = self.clone();
        let started = crate::spawn(move || {
            // Whoever asked may have stopped waiting.
            let _ = control::answer(&errand, &shared.run(&errand));
        });
        self.complaints.note("cannot do as the module asks", started.map(drop));
    }

    fn run(&self, errand: &Errand) -> Result<()> {
        match (errand.verb.as_str(), &errand.volume) {
            ("dial", _) => self.host.hurry(),
            ("attach", Some(name)) => self.attach(name)?,
            ("remove", Some(name)) => remove(name)?,
            (verb, _) => {
                bail!("this ficus-graftd cannot {verb}; install one that matches the module")
            }
        }
        Ok(())
    }

    fn attach(&self, name: &Name) -> Result<()> {
        let mut voltab = self.voltab.lock().unwrap_or_else(PoisonError::into_inner);
        let volume = voltab.refresh().and_then(|table| table.get(name)).cloned();
        drop(voltab);
        let volume = volume.with_context(|| format!("there is no {name} in /etc/voltab"))?;
        ensure!(!Holds::open()?.contains(name), "{name} was detached on purpose");
        match self.host.attach(&volume) {
            Ok(()) => {
                log::line(&format!("attached {name} from {}, on demand", show(&volume.store)))
            }
            Err(error) => {
                self.complaints.note(&format!("cannot attach {name}"), Err(error));
                bail!("cannot attach {name}");
            }
        }
        Ok(())
    }
}

/// For a peer that has moved the replica to itself.
fn remove(name: &Name) -> Result<()> {
    let mut command = Command::new(crate::resolving::program());
    let done = command.args(["replica", "remove", name.as_str()]).stdin(Stdio::null()).output();
    let done = done.context("cannot run ficus")?;
    let complaint = one_line(done.stderr.trim_ascii());
    ensure!(done.status.success(), "{}", complaint.trim_start_matches("ficus: "));
    log::line(&format!("removed the replica of {name}, which has moved to another host"));
    Ok(())
}
