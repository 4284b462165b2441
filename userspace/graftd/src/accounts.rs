// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the module when this host's users, groups or maps may have changed.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;
use ficus_common::control;
use ficus_common::owners::{Map, Maps};
use ficus_common::table::Entry;

use crate::log::{self, Complaints};
use crate::wakeups::{Cause, Wakeup};

pub const FILES: [&str; 3] = ["/etc/passwd", "/etc/group", Map::PATH];
/// Nothing says when a directory such as LDAP has changed.
const REFRESH: Duration = Duration::from_secs(600);

/// The module's asking again can take long and brings errands, so it has a thread of its own.
pub fn start(wakeup: Wakeup) -> Result<()> {
    crate::spawn(move || {
        let (complaints, mut seen) = (Complaints::default(), None);
        let mut due = Instant::now();
        loop {
            let cause = wakeup.wait(due.saturating_duration_since(Instant::now()));
            let contents = Some(FILES.map(|path| fs::read(path).ok()));
            if contents != seen || cause == Some(Cause::Reload) {
                log_bad_maps();
            } else if cause == Some(Cause::Change) && Instant::now() < due {
                // Some other file has changed.
                continue;
            }
            seen = contents;
            let outcome = control::accounts_changed();
            due = Instant::now() + if outcome.is_ok() { REFRESH } else { crate::ROUND };
            // The main loop reports a module that has gone.
            if control::module_is_loaded() {
                complaints.note("cannot bring files' owners up to date", outcome);
            }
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
