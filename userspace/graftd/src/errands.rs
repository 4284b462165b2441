// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Does what the module asks when a path leads to a volume that is not at hand, or when it meets a
//! user or group that is new to it.
//!
//! The module names only a volume. Which directories are attached and which hosts are dialed is
//! decided by this host's own tables, never by what a graft point says.

use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::name::Name;
use ficus_common::naming;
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
        // The module asks nothing until it has seen the daemon listen, so this comes before any attach.
        errands.collect(Duration::ZERO);
        crate::spawn(move || loop {
            if errands.collect(WAIT) {
                continue;
            }
            // The module has gone. The others report that, and find it when it is back.
            thread::sleep(crate::RETRY);
            errands.collect(Duration::ZERO);
            errands.bells.ring(Cause::Change);
        })
        .map(drop)
    }

    /// Begins the next errand, if one comes in time. Says whether the module is there.
    fn collect(self: &Arc<Self>, patience: Duration) -> bool {
        control::errand(patience).map(|errand| errand.map(|errand| self.begin(errand))).is_ok()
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

    fn run(&self, errand: &Errand) -> Result<Option<String>> {
        if let Some(answer) = naming::answer(errand) {
            // The module tells nobody why a lookup has failed.
            if let Some(error) =
                answer.as_ref().err().filter(|it| control::errno(it) == Some(Errno::EIO))
            {
                self.complaints.note("a file waits for its owner", Err(anyhow!("{error:#}")));
            }
            return answer.map(Some);
        }
        match (errand.verb.as_str(), &errand.volume) {
            ("dial", _) => self.host.hurry(),
            ("attach", Some(name)) => self.attach(name)?,
            ("remove", Some(name)) => remove(name)?,
            (verb, _) => {
                bail!("this ficus-graftd cannot {verb}; install one that matches the module")
            }
        }
        Ok(None)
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
