// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whole hosts. Every lock taken here is checked against the stated order.

use ficus_sim::api::layer::Extent;
use ficus_sim::base::error::Error;
use ficus_sim::host::FileSystem;
use ficus_sim::sys::{thread, Lock, Socket, Stream};
use ficus_sim::test_host::{chain, eventually, TestHost};
use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Duration;

#[test]
fn changes_and_reclamation_cross_a_chain_unasked() {
    let test_hosts = chain(4, "rw");
    test_hosts[0].user().write("f", "data").unwrap();
    eventually(|| test_hosts[3].user().read("f").is_ok());
    test_hosts[3].user().remove("f").unwrap();
    eventually(|| test_hosts[0].user().read("f").is_err());
    eventually(|| test_hosts.iter().all(|test_host| test_host.column("volumes", 8) == ["0"]));
}

#[test]
fn sync_succeeds_only_once_replicas_hold_the_same() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    a.run("disconnect h1");
    a.user().write("f", "a").and(b.user().write("f", "b")).unwrap();
    assert_eq!(
        a.reply("sync vol 300"),
        "error 110 vol is not in sync: the replica on h1 cannot be reached\n"
    );
    assert_eq!(a.column("replicas", 3), ["local", "unreachable"]);

    a.connect(b);
    a.run("sync vol 60000");
    assert_eq!(a.user().tree_state(), b.user().tree_state());
    assert_eq!(b.column("conflicts", 1), ["name"]);
    eventually(|| test_hosts.iter().all(|it| it.column("replicas", 3) == ["in-sync", "local"]));
}

#[test]
fn a_read_only_host_follows_and_holds_up_no_reclamation() {
    let test_hosts = chain(2, "ro");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    a.user().write("f", "data").unwrap();
    b.run("sync vol 60000");
    assert_eq!(b.user().remove("f"), Err(Error::EROFS));
    a.user().remove("f").unwrap();
    a.run("sync vol 60000");
    eventually(|| test_hosts.iter().all(|test_host| test_host.column("volumes", 8) == ["0"]));
}

#[test]
fn many_callers_share_one_connection() {
    let test_hosts = chain(2, "rw root");
    let remote = test_hosts[1].mount(FileSystem::Transport, "h0:vol");
    thread::scope(|scope| {
        for caller in 0..40 {
            let remote = &remote;
            scope.spawn(move || {
                (0..10).for_each(|file| remote.write(&format!("{caller}-{file}"), "data").unwrap())
            });
        }
    });
    test_hosts[0].run("sync vol 60000");
    assert_eq!(test_hosts[1].user().tree_state().unwrap().len(), 402);
}

#[test]
fn shutting_down_ends_a_waiting_command() {
    let test_hosts = chain(2, "rw");
    test_hosts[0].run("disconnect h1");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| test_hosts[0].reply("sync vol 999999999"));
        thread::sleep(Duration::from_millis(100));
        test_hosts[0].host.shut_down();
        assert!(waiting.join().starts_with("error"));
    });
}

#[test]
fn an_ordinary_user_can_administer_nothing() {
    let test_hosts = chain(1, "rw");
    for command in [
        "detach vol",
        "scan vol",
        "forget vol h1",
        "disconnect h1",
        "create other /h0",
        "retire vol 1",
        "errand 1",
        "answer 1 0",
        "graft 0 g vol",
        "ignore vol x",
        "purge vol",
        "prune",
    ] {
        assert_eq!(
            test_hosts[0].reply_to(1000, command),
            "error 1 only root may give this command\n"
        );
    }
}

#[test]
fn a_peer_that_detaches_is_no_longer_called_in_sync() {
    let test_hosts = chain(2, "rw");
    eventually(|| test_hosts[1].column("replicas", 3) == ["in-sync", "local"]);
    test_hosts[0].run("detach vol");
    eventually(|| test_hosts[1].column("replicas", 3) == ["local", "unreachable"]);
    test_hosts[0].run("attach vol /h0");
    eventually(|| test_hosts[1].column("replicas", 3) == ["in-sync", "local"]);
}

#[test]
fn the_state_is_in_sync_again_after_every_reconnection() {
    let test_hosts = chain(2, "rw");
    for _ in 0..40 {
        test_hosts[1].connect(&test_hosts[0]);
        eventually(|| test_hosts.iter().all(|it| it.column("replicas", 3) == ["in-sync", "local"]));
    }
}

#[test]
fn a_peer_that_is_writing_a_file_is_not_called_in_sync() {
    let test_hosts = chain(2, "rw");
    let writer = test_hosts[0].user();
    writer.write("log", "").unwrap();
    test_hosts[0].run("sync vol 60000");
    let file = writer.open(&writer.node("log").unwrap(), true).unwrap();
    let _writing = file.path().backing().unwrap().writing(Extent::Append).unwrap();
    eventually(|| test_hosts[1].column("replicas", 3) == ["local", "syncing"]);
    assert!(test_hosts[1].reply("sync vol 300").contains("1 files there are still being written"));
}

#[test]
fn work_that_a_host_can_no_longer_send_is_not_called_in_sync() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    a.run("disconnect h1");
    a.run(&format!("share vol h1 {} ro", b.key));
    b.user().write("stranded", "data").unwrap();
    a.connect(b);
    eventually(|| b.reply("sync vol 100").contains("before it was made read-only"));
    assert!(a.reply("sync vol 300").starts_with("error 110"));

    a.run(&format!("share vol h1 {} rw", b.key));
    a.run("sync vol 60000");
    assert_eq!(a.user().read("stranded").unwrap(), "data");
}

#[test]
fn a_peer_is_refused_if_its_protocol_is_older_or_requires_an_unknown_feature() {
    let test_hosts = chain(1, "rw");
    let greet = |version: u32, required: u64| {
        let (ours, mut theirs) = Stream::pair();
        test_hosts[0].run(&format!(
            "connect h9 {} {} dialed",
            "99".repeat(32),
            Socket::descriptor(ours)
        ));
        // The preamble, then a request for an operation that does not exist.
        let hello =
            [b"FICUSNET", &version.to_le_bytes()[..], &required.to_le_bytes(), &[0xff; 8]].concat();
        let request = [1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 127];
        theirs.write_all(&[&hello[..], &request].concat()).unwrap();
        let (mut preamble, mut header, mut errno) = ([0; 28], [0; 16], [0]);
        theirs.read_exact(&mut preamble).ok()?;
        // Frames other than the reply have no body.
        while header[4] != 2 {
            theirs.read_exact(&mut header).ok()?;
        }
        theirs.read_exact(&mut errno).ok().map(|()| (preamble[..12].to_vec(), errno[0]))
    };
    assert_eq!(
        greet(3, 0),
        Some((b"FICUSNET\x02\0\0\0".to_vec(), Error::EOPNOTSUPP.errno() as u8))
    );
    assert_eq!(greet(3, 1), None);
    assert_eq!(greet(1, 0), None);
}

/// Connects two hosts by a link that carries nothing while the result is locked.
fn connect_through_a_gate(one: &TestHost, other: &TestHost) -> Arc<Lock<()>> {
    let ((ours, near), (far, theirs)) = (Stream::pair(), Stream::pair());
    let gate = Arc::new(Lock::new(()));
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (mut from, mut to, gate) = (from.clone(), to.clone(), gate.clone());
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(length @ 1..) = from.read(&mut bytes) {
                drop(gate.lock());
                let _ = to.write_all(&bytes[..length]);
            }
        });
    }
    one.connect_by(ours, other, theirs);
    gate
}

#[test]
fn only_a_peer_that_answers_now_is_confirmed_to_be_in_sync() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let gate = connect_through_a_gate(b, a);
    let state = |milliseconds: u32| {
        let reply = a.reply_to(1000, &format!("confirm {milliseconds} vol"));
        let row = reply.lines().find(|row| row.contains(" h1 ")).unwrap();
        row.split(' ').nth(3).unwrap().to_owned()
    };
    a.run("sync vol 60000");
    eventually(|| state(60000) == "in-sync");
    a.run("ping h1 60000");

    let cut = gate.lock();
    // Pings are told apart by their millisecond.
    thread::sleep(Duration::from_millis(2));
    assert_eq!(a.reply("ping h1 100"), "error 110 h1 has not answered\n");
    assert_eq!(state(100), "silent");
    drop(cut);
    eventually(|| state(60000) == "in-sync");
}

#[test]
fn sync_with_a_host_waits_for_word_of_its_replica() {
    let test_hosts = chain(2, "rw");
    let ([a, b], c) = (&test_hosts[..], TestHost::new(2)) else { unreachable!() };
    assert!(a.reply("sync vol 60000 h2").starts_with("error 2 h2 has no other replica"));

    a.run("disconnect h1");
    b.run(&format!("share vol h2 {} rw", c.key));
    c.connect(b);
    c.run("join vol /h2 h1");
    c.user().write("f", "data").unwrap();
    assert!(a.reply("sync vol 100 h2").starts_with("error 110 h2 has no other replica"));
    thread::scope(|scope| {
        scope.spawn(|| a.run("sync vol 60000 h2"));
        c.connect(a);
        b.connect(a);
    });
    assert_eq!(a.user().read("f").unwrap(), "data");
}

#[test]
fn hosts_that_settle_a_conflict_in_opposite_ways_do_not_lose_both_versions() {
    for is_update in [false, true] {
        let test_hosts = chain(2, "rw");
        let [a, b] = &test_hosts[..] else { unreachable!() };
        if is_update {
            a.user().write("f", "old").unwrap();
            a.run("sync vol 60000");
        }
        a.run("disconnect h1");
        a.user().write("f", "a").and(b.user().write("f", "b")).unwrap();
        a.connect(b);
        a.run("sync vol 60000");
        let copy = a.column("conflicts", 2).remove(0).split_off(1);
        let text = a.user().read(&copy).unwrap();

        a.run("disconnect h1");
        a.user().remove(&copy).and(b.user().rename(&copy, "f")).unwrap();
        a.connect(b);
        a.run("sync vol 60000");
        assert!(test_hosts.iter().all(|it| it.user().read("f").as_ref() == Ok(&text)));
    }
}
