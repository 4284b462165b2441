// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A disk that has stopped answering. Holding the device's lock stalls reads as well as writes.

use crate::sleep_ms;
use ficus_sim::host::{FileSystem, REPORTS};
use ficus_sim::sys::{now_ms, thread, Device};
use ficus_sim::test_host::{chain, eventually, TestHost};

/// Two hosts with the volumes `vol` and `other`, each on a disk of its own.
fn two_volumes() -> Vec<TestHost> {
    let test_hosts = chain(2, "rw root");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    Device::new(10).mount("/other0");
    Device::new(11).mount("/other1");
    a.run("create other /other0");
    a.run(&format!("share other h1 {} rw", b.key));
    b.run("join other /other1 h0");
    a.user().write("file", "data").and(a.user().write("removed", "data")).unwrap();
    a.run("sync vol 60000");
    test_hosts
}

#[track_caller]
fn promptly(work: impl FnOnce()) {
    let began = now_ms();
    work();
    assert!(now_ms() < began + 3000, "it took {} ms", now_ms() - began);
}

#[track_caller]
fn other_replicates(a: &TestHost, b: &TestHost) {
    let name = format!("{}", now_ms());
    let [at_a, at_b] = [a, b].map(|test_host| test_host.mount(FileSystem::Logical, "other"));
    promptly(|| {
        at_a.write(&name, "a").and(at_b.write(&format!("b{name}"), "b")).unwrap();
        a.run("sync other 60000");
        assert_eq!(at_a.tree_state(), at_b.tree_state());
    });
}

#[test]
fn a_stalled_disk_holds_up_no_other_volume_connection_or_command() {
    let test_hosts = two_volumes();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let (remote, local) = (a.mount(FileSystem::Transport, "h1:vol"), b.user());
    Device::new(12).mount("/third");
    thread::scope(|scope| {
        let stalled = b.device.lock();
        scope.spawn(|| local.write("local", "data").unwrap());
        // These are more than the window, and than the threads for one volume.
        for number in 0..20 {
            let remote = &remote;
            scope.spawn(move || remote.write(&format!("{number}"), "data"));
        }
        a.user().write("new", "data").unwrap();
        sleep_ms(3000);
        other_replicates(a, b);

        promptly(|| a.connect(b));
        promptly(|| b.run("create third /third"));
        promptly(|| b.run(&format!("share third h0 {} ro", a.key)));
        promptly(|| b.run("detach third"));
        promptly(|| b.run("accounts other"));
        other_replicates(a, b);
        drop(stalled);
    });
    a.run("sync vol 60000");
    assert_eq!(a.user().tree_state(), b.user().tree_state());
}

#[test]
fn a_stalled_disk_holds_up_no_report() {
    let test_hosts = two_volumes();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let local = b.user();
    a.run("disconnect h1");
    local.remove("removed").unwrap();
    sleep_ms(1000);
    thread::scope(|scope| {
        let stalled = b.device.lock();
        scope.spawn(|| local.rename("file", "renamed").unwrap());
        a.connect(b);
        sleep_ms(1000);
        promptly(|| REPORTS.iter().for_each(|it| drop(it.read(&b.host, true).unwrap())));
        assert_eq!(b.column("volumes", 0), ["other", "vol"]);
        assert_eq!(b.column("replicas", 0).len(), 4);
        promptly(|| assert!(b.reply("confirm 1000").starts_with("ok")));
        drop(stalled);
    });
}

#[test]
fn a_pull_that_is_never_answered_does_not_end_the_connection() {
    let test_hosts = two_volumes();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let stalled = b.device.lock();
    a.user().write("new", "data").unwrap();
    assert!(a.reply("sync vol 1000").starts_with("error 110"));
    sleep_ms(300_000);
    other_replicates(a, b);
    drop(stalled);
    a.run("sync vol 120000");
}

#[test]
fn attaching_from_a_stalled_disk_holds_up_no_other_attach() {
    let test_hosts = two_volumes();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    b.run("detach vol");
    b.run("detach other");
    thread::scope(|scope| {
        let stalled = b.device.lock();
        let host = scope.spawn(|| {
            b.device.mount("/h1");
            b.run("attach vol /h1");
        });
        sleep_ms(100);
        promptly(|| b.run("attach other /other1"));
        promptly(|| a.connect(b));
        other_replicates(a, b);
        drop(stalled);
        host.join();
    });
    eventually(|| b.column("volumes", 0) == ["other", "vol"]);
}
