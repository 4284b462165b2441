// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Peers that are slow or busy.

use crate::{fetched, sleep_ms};
use ficus_sim::sys::{now_ms, thread, Stream};
use ficus_sim::test_host::{chain, eventually, TestHost};
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const MIB: usize = 1 << 20;

/// Three hosts, of which the last two have `files` and the first is not connected yet.
fn two_sources(files: usize, size: usize) -> Vec<TestHost> {
    let test_hosts = chain(3, "rw");
    test_hosts[0].run("sync vol 60000 h1");
    test_hosts[0].run("disconnect h1");
    for number in 0..files {
        test_hosts[1].user().write(&format!("{number}"), &"x".repeat(size)).unwrap();
    }
    test_hosts[1].run("sync vol 60000 h2");
    test_hosts
}

#[test]
fn a_slow_transfer_does_not_delay_another_peers_file() {
    let test_hosts = two_sources(0, 0);
    let [a, b, c] = &test_hosts[..] else { unreachable!() };
    b.run("disconnect h2");
    b.run("limit vol 100000 -");
    b.user().write("bulk", &"x".repeat(4 * MIB)).unwrap();
    a.connect(b);
    a.connect(c);
    eventually(|| fetched(a) > 0);
    let began = now_ms();
    c.user().write("note", "x").unwrap();
    eventually(|| a.user().read("note").is_ok());
    assert!(now_ms() < began + 1000 && a.user().read("bulk").is_err());
}

#[test]
fn what_a_slow_peer_has_begun_to_send_comes_from_a_fast_one() {
    for (files, size) in [(1, 8 * MIB), (1, 33 * MIB), (200, 40_000)] {
        let test_hosts = two_sources(files, size);
        let [a, b, c] = &test_hosts[..] else { unreachable!() };
        b.run("limit vol 100000 -");
        a.connect(b);
        eventually(|| fetched(a) > 0);
        let began = now_ms();
        a.connect(c);
        eventually(|| a.user().list(&a.user().node("").unwrap()).unwrap().len() >= files);
        a.run("sync vol 60000 h2");
        assert!(now_ms() < began + 10_000, "{files} files took {} ms", now_ms() - began);
        assert!(fetched(a) < (files * size + 2 * MIB) as u64);
    }
}

#[test]
fn peers_that_are_equally_fast_do_not_both_send_everything() {
    for (files, size) in [(1, 8 * MIB), (600, 14_000)] {
        let test_hosts = two_sources(files, size);
        let [a, b, c] = &test_hosts[..] else { unreachable!() };
        for source in [b, c] {
            source.run("limit vol 300000 -");
            a.connect(source);
        }
        a.run("sync vol 120000");
        assert_eq!(a.user().tree_state(), b.user().tree_state());
        assert!(fetched(a) < (files * size) as u64 * 5 / 4, "{} for {files} files", fetched(a));
    }
}

fn connect_with_delay(one: &TestHost, other: &TestHost, milliseconds: u64) {
    let ((ours, near), (far, theirs)) = (Stream::pair(), Stream::pair());
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (mut from, mut to) = (from.clone(), to.clone());
        thread::spawn(move || {
            let mut bytes = vec![0; MIB];
            while let Ok(length @ 1..) = from.read(&mut bytes) {
                sleep_ms(milliseconds);
                let _ = to.write_all(&bytes[..length]);
            }
        });
    }
    one.connect_by(ours, other, theirs);
}

/// Runs `test` while a user on `test_host` makes a file every 40 ms.
fn while_busy(test_host: &TestHost, test: impl FnOnce()) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..1000).take_while(|_| !done.load(SeqCst)) {
                test_host.user().write(&format!("busy-{number}"), "x").unwrap();
                sleep_ms(40);
            }
        });
        sleep_ms(500);
        test();
        done.store(true, SeqCst);
    });
}

#[test]
fn sync_brings_all_earlier_work_everywhere_while_a_host_stays_busy() {
    for busy in 0..2 {
        let test_hosts = two_sources(0, 0);
        let [a, b, c] = &test_hosts[..] else { unreachable!() };
        b.run("disconnect h2");
        for test_host in &test_hosts {
            test_host.user().write(&test_host.name, &"x".repeat(MIB)).unwrap();
            test_host.user().write("contested", &test_host.name).unwrap();
        }
        while_busy(&test_hosts[busy], || {
            connect_with_delay(a, b, 50);
            connect_with_delay(a, c, 50);
            a.run("sync vol 15000");
            let earlier_work = |test_host: &TestHost| {
                let mut tree_state = test_host.user().tree_state().unwrap();
                tree_state.retain(|path, _| !path.starts_with("busy-"));
                tree_state
            };
            assert!(earlier_work(a) == earlier_work(b) && earlier_work(a) == earlier_work(c));
            assert_eq!(a.column("conflicts", 1), ["name", "name"]);
        });
    }
}

#[test]
fn sync_with_a_busy_peer_fails_while_earlier_work_is_stuck_on_either_side() {
    for stuck in 0..2 {
        let test_hosts = chain(2, "rw");
        connect_with_delay(&test_hosts[0], &test_hosts[1], 50);
        test_hosts[stuck].device.lock().largest_file = 1000;
        test_hosts[1 - stuck].user().write("large", &"x".repeat(2000)).unwrap();
        while_busy(&test_hosts[1], || {
            assert!(test_hosts[0].reply("sync vol 8000").starts_with("error 110"));
            test_hosts[stuck].device.lock().largest_file = usize::MAX;
            test_hosts[0].run("sync vol 15000");
            assert!(test_hosts[stuck].user().read("large").is_ok());
        });
    }
}
