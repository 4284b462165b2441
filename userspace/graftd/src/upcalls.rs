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
use ficus_common::reply::Upcall;
use ficus_common::runtime::Holds;
use ficus_common::text::{one_line, show};
use ficus_common::voltab::Volume;

use crate::host::Host;
use crate::log::{self, Complaints};
use crate::wakeups::{Cause, Wakeups};
use crate::watch::Watched;

const WAIT: Duration = Duration::from_secs(60);

pub struct Upcalls {
    host: Arc<Host>,
    voltab: Arc<Mutex<Watched<Volume>>>,
    wakeups: Arc<Wakeups>,
    complaints: Complaints,
}

impl Upcalls {
    pub fn start(
        host: Arc<Host>,
        voltab: Arc<Mutex<Watched<Volume>>>,
        wakeups: Arc<Wakeups>,
    ) -> Result<()> {
        let upcalls = Arc::new(Self { host, voltab, wakeups, complaints: Complaints::default() });
        // The module asks nothing until it has seen the daemon listen, so this comes before any attach.
        upcalls.collect(Duration::ZERO);
        crate::spawn(move || loop {
            if upcalls.collect(WAIT) {
                continue;
            }
            // The module has gone. The others report that, and find it when it is back.
            thread::sleep(crate::RETRY);
            upcalls.collect(Duration::ZERO);
            upcalls.wakeups.wake(Cause::Change);
        })
        .map(drop)
    }

    /// Begins the next upcall, if one comes in time. Says whether the module is there.
    fn collect(self: &Arc<Self>, patience: Duration) -> bool {
        control::upcall(patience).map(|upcall| upcall.map(|upcall| self.begin(upcall))).is_ok()
    }

    /// Each has a thread, since attaching can mean scanning a store. The module bounds their number.
    fn begin(self: &Arc<Self>, upcall: Upcall) {
        let shared = self.clone();
        let started = crate::spawn(move || {
            // Whoever asked may have stopped waiting.
            let _ = control::answer(&upcall, &shared.run(&upcall));
        });
        self.complaints.note("cannot do as the module asks", started.map(drop));
    }

    fn run(&self, upcall: &Upcall) -> Result<Option<String>> {
        if let Some(answer) = naming::answer(upcall) {
            // The module tells nobody why a lookup has failed.
            if let Some(error) =
                answer.as_ref().err().filter(|it| control::errno(it) == Some(Errno::EIO))
            {
                self.complaints.note("a file waits for its owner", Err(anyhow!("{error:#}")));
            }
            return answer.map(Some);
        }
        match (upcall.verb.as_str(), &upcall.volume) {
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
