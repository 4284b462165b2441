// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the module when this host's users, groups or maps may have changed.

use std::collections::HashSet;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use ficus_common::name::Name;
use ficus_common::owners::{Map, Maps};
use ficus_common::table::Entry;
use ficus_common::{control, report};

use crate::jobs::Jobs;
use crate::log::{self, Complaints};
use crate::wakeups::{Cause, Wakeup};

pub const FILES: [&str; 3] = ["/etc/passwd", "/etc/group", Map::PATH];
/// Nothing says when a directory such as LDAP has changed.
const REFRESH: Duration = Duration::from_secs(600);

/// The module can take long to look every owner up again, so this has a thread of its own.
pub fn start(wakeup: Wakeup) -> Result<()> {
    crate::spawn(move || {
        let (complaints, mut seen) = (Complaints::default(), None);
        let (mut due, mut jobs, mut waiting) =
            (Instant::now(), Jobs::new(), HashSet::<Name>::new());
        loop {
            let cause = wakeup.wait(jobs.shorten(due.saturating_duration_since(Instant::now())));
            let contents = Some(FILES.map(|path| fs::read(path).ok()));
            let is_edited = contents != seen || cause == Some(Cause::Reload);
            if is_edited {
                log_bad_maps();
            }
            // A change with the same contents was to some other file.
            if is_edited || cause == Some(Cause::Nudge) || Instant::now() >= due {
                // The main loop reports a module that has gone.
                let volumes = report::volumes();
                due = Instant::now() + if volumes.is_ok() { REFRESH } else { crate::ROUND };
                waiting.extend(volumes.into_iter().flatten().map(|volume| volume.name));
            }
            seen = contents;
            for (name, outcome) in jobs.collect() {
                if outcome.is_err() {
                    due = due.min(Instant::now() + crate::ROUND);
                }
                complaints.note(&format!("cannot bring the owners in {name} up to date"), outcome);
            }
            waiting.retain(|name| {
                let copy = name.clone();
                !jobs.start(name, name.clone(), move || control::accounts_changed(&copy))
            });
        }
    })
    .map(drop)
}

fn log_bad_maps() {
    match Maps::load_good_lines() {
        Ok((_, faults)) => faults.iter().for_each(|it| log::line(&format!("passing over {it:#}"))),
        Err(error) => log::line(&format!("no new owner can be looked up: {error:#}")),
    }
}
