// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the volumes of `/etc/voltab` attached, under their limits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use ficus_common::name::Name;
use ficus_common::runtime::Holds;
use ficus_common::text::show;
use ficus_common::voltab::Volume;
use ficus_common::{control, report};

use crate::host::Host;
use crate::jobs::Jobs;
use crate::log::{self, Complaints};
use crate::wakeups::{Cause, Wakeup};
use crate::watch::Watched;

const RETRY: Duration = Duration::from_secs(2);

/// Attaching can mean scanning a store, so it has a thread of its own and delays no connection.
pub fn start(host: Arc<Host>, voltab: Arc<Mutex<Watched<Volume>>>, wakeup: Wakeup) -> Result<()> {
    let holds = Holds::open()?;
    holds.clear()?;
    let mut keeper = Keeper {
        host,
        voltab,
        holds,
        jobs: Jobs::new(),
        failed: HashMap::new(),
        complaints: Complaints::default(),
    };
    crate::spawn(move || loop {
        keeper.collect_attaches();
        keeper.attach_missing();
        let pause = if keeper.failed.is_empty() { crate::ROUND } else { RETRY };
        if wakeup.wait(keeper.jobs.shorten(pause)) == Some(Cause::Reload) {
            keeper = keeper.anew();
        }
    })
    .map(drop)
}

struct Keeper {
    host: Arc<Host>,
    voltab: Arc<Mutex<Watched<Volume>>>,
    holds: Holds,
    jobs: Jobs<Volume>,
    failed: HashMap<Name, (Volume, Instant)>,
    complaints: Complaints,
}

impl Keeper {
    fn anew(self) -> Self {
        let complaints = Complaints::default();
        complaints.note("detached volumes stay detached", self.holds.clear());
        self.voltab().anew();
        Self { failed: HashMap::new(), complaints, ..self }
    }

    fn voltab(&self) -> MutexGuard<'_, Watched<Volume>> {
        self.voltab.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn attach_missing(&mut self) {
        // The main loop reports a module that has gone.
        let listed =
            self.voltab().refresh().map(|table| table.entries().cloned().collect::<Vec<_>>());
        let (Some(listed), Ok(attached)) = (listed, report::volumes()) else { return };
        self.failed.retain(|_, (tried, when)| listed.contains(tried) && when.elapsed() < RETRY);
        for volume in &listed {
            if attached.iter().any(|row| row.name == volume.name && row.limits != volume.limits) {
                self.complaints
                    .note(&format!("cannot limit {}", volume.name), control::limit(volume));
            }
        }
        for volume in listed.iter().filter(|volume| volume.auto) {
            let name = &volume.name;
            // `ficus volume detach` makes its hold first, so a check after the report cannot miss it.
            if attached.iter().any(|row| row.name == *name)
                || self.failed.contains_key(name)
                || self.holds.contains(name)
            {
                continue;
            }
            let (host, copy) = (self.host.clone(), volume.clone());
            self.jobs.start(name, volume.clone(), move || {
                host.attach(&copy)?;
                log::line(&format!("attached {} from {}", copy.name, show(&copy.store)));
                host.wakeups.grants.wake(Cause::Nudge);
                Ok(())
            });
        }
    }

    fn collect_attaches(&mut self) {
        for (volume, outcome) in self.jobs.collect() {
            let name = volume.name.clone();
            if outcome.is_err() {
                self.failed.insert(name.clone(), (volume, Instant::now()));
            }
            self.complaints.note(&format!("cannot attach {name}, and will keep trying"), outcome);
        }
    }
}
