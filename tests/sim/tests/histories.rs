// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs random histories. `FICUS_HISTORIES` sets how many and `FICUS_FIRST` the first seed;
//! `FICUS_REPLAY` runs the one that a failure names, in the test that it is given, and
//! `FICUS_TRACE` tells its steps.

use ficus_sim::history::{History, Tally};
use ficus_sim::sys::Lie;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;

const UNCOMMON: [&str; 31] = [
    "absent files fetched",
    "absent files out of reach",
    "evictions",
    "evictions at once",
    "evictions refused",
    "graft entries",
    "orphaned graft points",
    "clean restarts",
    "cloned disks",
    "crashes",
    "files stalled",
    "forgotten replicas told so",
    "late replies",
    "move conflicts",
    "name conflicts",
    "orphans",
    "passes cut short",
    "passes in short replies",
    "passes out of memory",
    "passes out of space",
    "recoveries by a scan",
    "recoveries by the journal",
    "replicas forgotten",
    "replicas joined",
    "replicas rejoined",
    "replicas that kept versions",
    "replicas that patched in place",
    "replicas that reclaimed",
    "replicas that took snapshots",
    "restored disks",
    "update conflicts",
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// A history's failure is reported by its result, so the threads that run them print no panic.
fn in_quiet_threads(count: usize, work: impl Fn() + Sync) {
    static QUIET: std::sync::Once = std::sync::Once::new();
    QUIET.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if std::thread::current().name() != Some("history") {
                usual(panic);
            }
        }));
    });
    std::thread::scope(|scope| {
        for _ in 0..count {
            std::thread::Builder::new().name("history".into()).spawn_scoped(scope, &work).unwrap();
        }
    });
}

#[test]
fn every_history_keeps_the_promises() {
    run_histories(setting("FICUS_HISTORIES", 10_000), |history| history, &[]);
}

#[test]
fn second_class_replicas_keep_the_promises_and_take_no_slot() {
    let theirs = ["adoptions", "upgrades", "work withheld from a second adopter"];
    run_histories(setting("FICUS_HISTORIES", 10_000) / 4, History::with_guests, &theirs);
}

/// Each history is varied in the same way, and some must have each of the `further` events.
fn run_histories(count: u64, vary: fn(History) -> History, further: &[&str]) {
    if let Ok(key) = std::env::var("FICUS_REPLAY") {
        vary(History::from_replay_key(&key).expect("FICUS_REPLAY")).run().unwrap();
        return;
    }
    let first = setting("FICUS_FIRST", 0);
    let (next, tally, failures) =
        (AtomicU64::new(0), Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    in_quiet_threads(std::thread::available_parallelism().unwrap().get(), || {
        while let Some(index) = Some(next.fetch_add(1, Relaxed))
            .filter(|&it| it < count && failures.lock().unwrap().len() < 20)
        {
            let history = vary(History::new(first + index));
            match history.run() {
                Ok(events) => events
                    .into_iter()
                    .for_each(|(event, n)| *tally.lock().unwrap().entry(event).or_default() += n),
                Err(_) => {
                    let shrunk = history.shrink();
                    let line = format!(
                        "FICUS_REPLAY={}: {}",
                        shrunk.replay_key(),
                        shrunk.run().unwrap_err()
                    );
                    // A long run shows it at once, with --nocapture.
                    println!("{line}");
                    failures.lock().unwrap().push(line);
                }
            }
        }
    });
    let (tally, failures) = (tally.into_inner().unwrap(), failures.into_inner().unwrap());
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    println!("{count} histories: {tally:#?}");
    for event in UNCOMMON.iter().chain(further) {
        assert!(tally.contains_key(event), "no history had {event}");
    }
}

#[test]
fn histories_that_once_found_rare_bugs_keep_the_promises() {
    for seed in
        [6038, 9108, 12410, 12523, 28470, 222_970, 250_307, 274_356, 541_860, 601_439, 948_361]
    {
        assert_eq!(
            History::new(seed).plain().with_whole_replies().run().err(),
            None,
            "seed {seed}"
        );
    }
    for seed in [
        24509, 27137, 35847, 62119, 63945, 98988, 106_290, 159_789, 262_045, 361_738, 389_067,
        392_534, 433_917, 459_770, 833_503, 922_116,
    ] {
        assert_eq!(History::new(seed).with_whole_replies().run().err(), None, "seed {seed}");
    }
    for seed in [
        16350, 30181, 35054, 81089, 104_860, 111_732, 138_976, 151_639, 179_573, 410_596, 449_287,
        521_791,
    ] {
        assert_eq!(History::new(seed).run().err(), None, "seed {seed}");
    }
    assert_eq!(History::new(1106).with_guests().run().err(), None);
    for seed in [377_875, 564_019] {
        assert_eq!(History::new(seed).without_long_writes().run().err(), None, "seed {seed}");
    }
}

#[test]
fn a_seed_replays_the_same_history() {
    for seed in 0..50 {
        assert_eq!(History::new(seed).run(), History::new(seed).run());
    }
}

#[test]
fn a_platform_that_breaks_its_word_is_caught_and_the_history_shrinks() {
    for lie in [Lie::CommitDoesNothing, Lie::WritebackDoesNothing, Lie::NobodyIsWriting] {
        in_quiet_threads(1, || {
            let lying = (0..10_000).map(|seed| {
                let mut history = History::new(seed);
                history.lie = Some(lie);
                history
            });
            let caught = lying.into_iter().find(|history| history.run().is_err());
            let shrunk = caught.unwrap_or_else(|| panic!("{lie:?} went unnoticed")).shrink();
            assert!(shrunk.run().is_err() && shrunk.replay_key().split(',').count() < 30);
        });
    }
}
