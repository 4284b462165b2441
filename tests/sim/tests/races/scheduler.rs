// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The scheduler itself.

use ficus_sim::base::platform::{EventOps, Rank};
use ficus_sim::sys::{now_ms, random, set_pace, simulate, thread};
use ficus_sim::sys::{Event, Lock, Mutex, Pace, RwLock};
use std::time::Duration;

fn sleep(milliseconds: u64) {
    thread::sleep(Duration::from_millis(milliseconds));
}

#[test]
fn a_lost_increment_is_found_by_some_seeds_and_repeats() {
    let count = |seed| {
        simulate(seed, || {
            set_pace(Pace { preempt_every: 2, stall_every: None });
            let counter = Lock::new(0);
            let increment = || {
                let old = *counter.lock();
                *counter.lock() = old + 1;
                random()
            };
            let drawn =
                thread::scope(|scope| [(); 2].map(|()| scope.spawn(increment)).map(|it| it.join()));
            let total = *counter.lock();
            (total, drawn)
        })
        .unwrap()
    };
    let outcomes: Vec<_> = (0..40).map(count).collect();
    assert!([1, 2].iter().all(|total| outcomes.iter().any(|it| it.0 == *total)));
    assert_eq!(outcomes, (0..40).map(count).collect::<Vec<_>>());
    assert!(outcomes[0].1[0] != outcomes[0].1[1] && outcomes[0].1 != outcomes[1].1);
}

#[test]
fn time_passes_only_when_every_thread_waits() {
    let (event, lock, start) = (Event::new().unwrap(), Lock::new(()), now_ms());
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..10_000).for_each(|_| drop(lock.lock()));
            assert_eq!(now_ms(), start);
            sleep(86_400_000);
            event.signal();
        });
        event.wait(0, 5).unwrap();
        assert_eq!(now_ms(), start + 5);
        event.wait(0, 100_000_000).unwrap();
        assert_eq!(now_ms(), start + 86_400_000);
    });
}

#[test]
fn a_deadlock_is_reported_with_who_waits_for_whom_even_while_timers_run() {
    for has_timer in [false, true] {
        let report = simulate(0, || {
            let locks = [Lock::new(()), Lock::new(())];
            let cross = |first: usize| {
                let _held = locks[first].lock();
                sleep(1);
                drop(locks[1 - first].lock());
            };
            thread::scope(|scope| {
                scope.spawn(|| cross(0));
                if has_timer {
                    scope.spawn(|| loop {
                        sleep(10_000)
                    });
                }
                cross(1);
            })
        })
        .unwrap_err();
        assert!(report.starts_with("deadlock:"), "{report}");
        assert!(report.contains("test #0 waits for a lock held by scoped #1"), "{report}");
        assert!(report.contains("scoped #1 waits for a lock held by test #0"), "{report}");
        assert!(report.contains(file!()), "{report}");
    }
}

#[test]
fn a_panic_in_any_thread_fails_the_simulation() {
    let outcome = simulate(0, || {
        thread::spawn(|| panic!("on purpose"));
        sleep(1);
    });
    assert_eq!(outcome.unwrap_err(), "spawned #1 panicked: on purpose");
}

#[test]
fn readers_share_a_lock_and_a_waiting_writer_goes_before_later_ones() {
    let (lock, start) = (RwLock::new(Rank::Namespace).unwrap(), now_ms());
    let entered = thread::scope(|scope| {
        let users = [(0, false), (1, false), (2, true), (3, false)].map(|(delay, writes)| {
            let lock = &lock;
            scope.spawn(move || {
                sleep(delay);
                let _held = if writes { lock.write() } else { lock.read() };
                let entered = now_ms() - start;
                sleep(10);
                entered
            })
        });
        users.map(|it| it.join())
    });
    assert_eq!(entered, [0, 1, 11, 21]);
}

#[test]
fn a_reader_writer_lock_has_its_place_in_the_lock_order() {
    let outcome = simulate(0, || {
        let (outer, inner) = (RwLock::new(Rank::Namespace), Mutex::new((), Rank::Leaf));
        let (outer, inner) = (outer.unwrap(), inner.unwrap());
        let _held = inner.lock();
        drop(outer.read());
    });
    assert_eq!(outcome.unwrap_err(), "Namespace taken under [Leaf]");
}
