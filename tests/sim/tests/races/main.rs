// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Users race with each other and their hosts' threads, through rescans, cuts and power losses.
//!
//! `FICUS_HISTORIES` asks for a hundredth as many seeds, and `FICUS_FIRST` sets the first.
//! `FICUS_REPLAY` runs one seed, and `FICUS_TRACE` tells its steps.

mod ledger;
mod model;
mod race;
mod scheduler;
mod worker;

use ficus_sim::sys::simulate;
use race::{Race, Report};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;

/// What some seed of any fifty must reach.
const EXPECTED: [&str; 7] = [
    "checks",
    "cuts",
    "name conflicts",
    "orphan conflicts",
    "power losses",
    "scans",
    "update conflicts",
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

fn run(seed: u64) -> Result<Report, String> {
    simulate(seed, || Race::run(seed)).map_err(|reason| format!("FICUS_REPLAY={seed}: {reason}"))
}

#[test]
fn every_history_of_races_keeps_the_promises() {
    let (first, count) = match setting("FICUS_REPLAY") {
        Some(seed) => (seed, 1),
        None => (
            setting("FICUS_FIRST").unwrap_or(0),
            setting("FICUS_HISTORIES").unwrap_or(10_000) / 100,
        ),
    };
    let (next, failures) = (AtomicU64::new(first), Mutex::new(Vec::new()));
    let tally = Mutex::new(BTreeMap::<String, u64>::new());
    let run_seeds = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in
            seeds.take_while(|&it| it < first + count && failures.lock().unwrap().is_empty())
        {
            match run(seed) {
                Ok(report) => report.tally.into_iter().for_each(|(event, times)| {
                    *tally.lock().unwrap().entry(event).or_default() += times
                }),
                Err(failure) => failures.lock().unwrap().push(failure),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(run_seeds);
        }
    });
    let (tally, failures) = (tally.into_inner().unwrap(), failures.into_inner().unwrap());
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    println!("{count} races: {tally:#?}");
    for event in EXPECTED.iter().filter(|_| count >= 50) {
        assert!(tally.contains_key(*event), "no race had {event}");
    }
}

#[test]
fn a_seed_gives_the_same_trace_twice() {
    for seed in 0..4 {
        assert_eq!(run(seed).unwrap(), run(seed).unwrap(), "seed {seed}");
    }
}

#[test]
fn the_same_plan_runs_differently_under_other_seeds() {
    let reports = [1, 2, 3].map(|seed| simulate(seed, || Race::run(0)).unwrap());
    assert_eq!(reports.iter().map(|it| it.schedule).collect::<BTreeSet<_>>().len(), 3);
    assert_eq!(reports.iter().map(|it| &it.trace).collect::<BTreeSet<_>>().len(), 3);
}
