// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notices conflicts that a resolver may cover, and has the `ficus` program see to them.

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ficus_common::name::Name;
use ficus_common::report;
use ficus_common::resolvers::Rules;

use crate::log::Complaints;
use crate::wakeups::Wakeup;

/// Lets the rest of a pass arrive, which may hold a further version or a peer's resolution.
const FIRST_WAIT: Duration = Duration::from_secs(1);
/// No counter tells that a version has changed, so conflicts that remain are looked at again.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// A volume's `conflicts` and `conflicts_found`.
type Counts = (u64, u64);

struct Schedule {
    counts: Counts,
    wait: Duration,
    due: Instant,
}

impl Schedule {
    fn new(counts: Counts, now: Instant) -> Self {
        Self { counts, wait: FIRST_WAIT, due: now + FIRST_WAIT }
    }

    /// Whether to run now. If so, the next run is put off for twice as long.
    fn take_turn(&mut self, counts: Counts, now: Instant) -> bool {
        if counts != self.counts {
            *self = Self { due: self.due.min(now + FIRST_WAIT), ..Self::new(counts, now) };
        }
        if now < self.due {
            return false;
        }
        self.wait = LONGEST_WAIT.min(self.wait * 2);
        self.due = now + self.wait;
        true
    }
}

#[derive(Default)]
struct Lookout {
    rules: Rules,
    schedules: HashMap<Name, Schedule>,
    running: HashMap<Name, Child>,
    complaints: Complaints,
}

pub fn start(wakeup: Wakeup) -> Result<()> {
    let mut lookout = Lookout::default();
    crate::spawn(move || loop {
        lookout.look();
        let is_busy = !lookout.schedules.is_empty() || !lookout.running.is_empty();
        wakeup.wait(match (is_busy, lookout.rules.0.is_empty()) {
            (true, _) => crate::RETRY,
            (false, false) => FIRST_WAIT,
            (false, true) => LONGEST_WAIT,
        });
    })
    .map(drop)
}

/// The `ficus` beside this program is of the same release; failing that, PATH is searched.
pub fn program() -> PathBuf {
    let beside = env::current_exe().map(|own| own.with_file_name("ficus"));
    beside.ok().filter(|path| path.exists()).unwrap_or_else(|| "ficus".into())
}

impl Lookout {
    fn look(&mut self) {
        self.running.retain(|_, child| matches!(child.try_wait(), Ok(None)));
        let mut rules = Rules::default();
        self.complaints.note("no resolver will run", Rules::load().map(|good| rules = good));
        if rules != self.rules {
            self.rules = rules;
            self.schedules.clear();
        }
        // The main loop reports a module that has gone.
        let contested = self.contested().unwrap_or_default();
        self.schedules.retain(|name, _| contested.contains_key(name));
        let now = Instant::now();
        for (name, counts) in contested {
            let schedule = self.schedules.entry(name.clone()).or_insert(Schedule::new(counts, now));
            if !self.running.contains_key(&name) && schedule.take_turn(counts, now) {
                let outcome = self.run(name);
                self.complaints.note("cannot resolve conflicts", outcome);
            }
        }
    }

    fn contested(&self) -> Result<HashMap<Name, Counts>> {
        if self.rules.0.is_empty() {
            return Ok(HashMap::new());
        }
        let mut volumes = report::volumes()?;
        volumes
            .retain(|row| row.conflicts > 0 && row.access == "rw" && self.rules.cover(&row.name));
        let stats = if volumes.is_empty() { Vec::new() } else { report::stats()? };
        let counted = volumes.into_iter().map(|volume| {
            let found =
                stats.iter().find(|it| it.volume == volume.name && it.name == "conflicts_found");
            (volume.name, (volume.conflicts, found.map_or(0, |it| it.value)))
        });
        Ok(counted.collect())
    }

    /// The child shares the log, and tells of its own successes and failures.
    fn run(&mut self, name: Name) -> Result<()> {
        let mut command = Command::new(program());
        command.args(["run-resolvers", name.as_str()]).stdin(Stdio::null());
        self.running.insert(name, command.spawn().context("cannot run ficus")?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(seconds: u64, counts: impl Fn(u64) -> Counts) -> Vec<u64> {
        let start = Instant::now();
        let mut schedule = Schedule::new(counts(0), start);
        let at = |second| start + Duration::from_secs(second);
        (0..seconds).filter(|&second| schedule.take_turn(counts(second), at(second))).collect()
    }

    #[test]
    fn standing_conflicts_are_looked_at_less_often_until_there_is_a_new_one() {
        let counts = |second| (1, if second < 100 { 1 } else { 2 });
        assert_eq!(turns(105, counts), [1, 3, 7, 15, 31, 61, 91, 101, 103]);
    }

    #[test]
    fn a_stream_of_conflicts_does_not_put_off_the_run() {
        assert_eq!(turns(6, |second| (second, second)), [1, 3, 5]);
    }
}
