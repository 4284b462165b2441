// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a pattern ignores stays on its host.

use crate::{files, fill, rest};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::InodeOps;
use ficus_sim::base::posix::Kind;
use ficus_sim::cluster::Cluster;
use ficus_sim::model::roster::Access;
use ficus_sim::physical::{self, Flaw};
use ficus_sim::user::User;

const NONE: [&str; 0] = [];

fn ignore(cluster: &Cluster, pattern: &str, active: bool) {
    physical::set_pattern(&cluster.machine(0).replica, pattern.as_bytes(), active).unwrap();
    rest(cluster);
}

/// Two hosts that shared `entries` before the pattern came.
fn ignoring(entries: &[&str], pattern: &str) -> (Cluster, User, User) {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, entries);
    ignore(&cluster, pattern, true);
    let (a, b) = (cluster.user(0), cluster.user(1));
    (cluster, a, b)
}

/// Saves as editors do, and lets peers pull after each step.
fn save_in_every_way(cluster: &Cluster, path: &str) {
    let (user, backup) = (cluster.user(0), format!("{path}~"));
    let leak = || {
        cluster.propagate(0, 1);
        assert!(!files(cluster, 1).concat().contains("secret"), "{:?}", files(cluster, 1));
    };
    user.write(path, "secret 1").map(|()| leak()).unwrap();
    user.write("draft", "secret 2").and(user.rename("draft", path)).map(|()| leak()).unwrap();
    user.rename(path, &backup).map(|()| leak()).unwrap();
    user.write(path, "secret 3").map(|()| leak()).unwrap();
    rest(cluster);
    user.remove(&backup).and(user.remove(path)).map(|()| leak()).unwrap();
    let (node, file) = user.make_unnamed().unwrap();
    file.write(0, b"secret 4").and(user.name(&node, path)).unwrap();
    drop(file);
    rest(cluster);
    leak();
}

#[test]
fn no_way_of_saving_sends_an_ignored_file() {
    let (cluster, ..) = ignoring(&[], ".env");
    save_in_every_way(&cluster, ".env");
    assert_eq!(files(&cluster, 1), NONE);
}

#[test]
fn other_hosts_keep_what_they_had_before_the_pattern() {
    let (cluster, a, _) = ignoring(&[".env", "d/", "d/.env"], ".env");
    save_in_every_way(&cluster, ".env");
    a.remove("d/.env").unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 0), [".env=secret 4"]);
    assert_eq!(files(&cluster, 1), [".env=old", "d/.env=old"]);
}

#[test]
fn a_peers_rename_above_an_ignored_file_does_not_send_it_even_after_a_crash() {
    let (cluster, a, b) = ignoring(&["p/"], "/p/key");
    // It has no mark yet when the rename comes.
    b.rename("p", "q").and(a.write("p/key", "secret")).unwrap();
    cluster.propagate(1, 0);
    a.0.sync(true).unwrap();
    cluster.start(0, cluster.cut_power(0));
    rest(&cluster);
    cluster.user(0).rename("q", "r").unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 0), ["r/key=secret"]);
    save_in_every_way(&cluster, "r/key");
    ignore(&cluster, "/p/key", false);
    assert_eq!(files(&cluster, 1), ["r/key=secret 4"]);
}

#[test]
fn an_ignored_file_stays_private_in_the_orphanage() {
    let (cluster, a, b) = ignoring(&["p/"], "/p/key");
    a.write("p/key", "secret").and(b.remove("p")).unwrap();
    rest(&cluster);
    assert_eq!(
        (files(&cluster, 0), files(&cluster, 1)),
        (vec!["orphans/p/key=secret".into()], vec![])
    );
}

#[test]
fn what_its_own_host_moves_out_of_reach_replicates_and_displaces_nothing() {
    let (cluster, a, b) = ignoring(&["f.o", "t.o/", "t.o/g"], "*.o");
    a.write("f.o", "a").and(b.write("f.o", "b")).and(b.write("t.o/g", "b")).unwrap();
    a.rename("f.o", "f").and(a.rename("t.o", "t")).unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 0), ["f=a", "t/g=old"]);
    assert_eq!(files(&cluster, 1), ["f=a", "f.o=b", "t.o/g=b", "t/g=old"]);
}

#[test]
fn a_file_saved_from_an_ignored_draft_leaves_no_gap() {
    let (cluster, a, _) = ignoring(&["doc"], "*.tmp");
    a.write("doc.tmp", "new").and(a.rename("doc.tmp", "doc")).unwrap();
    cluster.propagate(0, 1);
    assert_eq!(files(&cluster, 1), ["doc=new"]);
}

#[test]
fn what_is_moved_into_reach_is_gone_for_the_others() {
    let (cluster, a, b) = ignoring(&["f", "d/", "d/e/", "d/e/g"], "*.o");
    b.write("f.o", "b").and(a.rename("f", "f.o")).and(a.rename("d", "d.o")).unwrap();
    a.write("d.o/e/g", "secret").unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 0), ["d.o/e/g=secret", "f.o=old"]);
    assert_eq!(files(&cluster, 1), ["f.o=b"]);
    assert_eq!(b.list(&b.node("").unwrap()).unwrap(), ["f.o"]);
}

#[test]
fn a_link_in_an_ignored_directory_stays_here_while_its_file_replicates() {
    let (cluster, a, b) = ignoring(&["f"], "modules/");
    a.mkdir("modules").and(a.link("f", "modules/f")).unwrap();
    rest(&cluster);
    b.write("f", "new").unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 0), ["f=new", "modules/f=new"]);
    assert_eq!(b.list(&b.node("").unwrap()).unwrap(), ["f"]);
    b.remove("f").unwrap();
    rest(&cluster);
    assert_eq!((files(&cluster, 0), files(&cluster, 1)), (vec!["modules/f=new".into()], vec![]));
    ignore(&cluster, "modules/", false);
    assert_eq!(files(&cluster, 1), ["modules/f=new"]);
}

#[test]
fn withdrawing_a_pattern_sends_what_changed_meanwhile_with_no_conflict() {
    let (cluster, a, _) = ignoring(&["f.o", "g"], "*.o");
    a.write("f.o", "new").and(a.link("g", "g.o")).unwrap();
    rest(&cluster);
    ignore(&cluster, "*.o", false);
    cluster.common_tree();
    assert_eq!(files(&cluster, 1), ["f.o=new", "g=old", "g.o=old"]);
}

#[test]
fn a_host_that_has_not_heard_of_a_pattern_changes_nothing_that_it_matches() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["f.o", "g.o"]);
    physical::set_pattern(&cluster.machine(0).replica, b"*.o", true).unwrap();
    let b = cluster.user(1);
    b.write("f.o", "b").and(b.remove("g.o")).and(b.write("h.o", "b")).unwrap();
    cluster.propagate(1, 0);
    rest(&cluster);
    assert_eq!(files(&cluster, 0), ["f.o=old", "g.o=old"]);
}

#[test]
fn a_read_only_replica_keeps_ignored_files_until_they_are_in_the_way() {
    let cluster = Cluster::of_classes(1, 2, |_| Access::ReadOnly);
    fill(&cluster, &["f.o", "d/", "d/g.o"]);
    ignore(&cluster, "*.o", true);
    let a = cluster.user(0);
    a.remove("f.o").and(a.write("f.o", "new")).and(a.remove("d/g.o")).unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 1), ["d/g.o=old", "f.o=old"]);
    a.remove("d").unwrap();
    ignore(&cluster, "*.o", false);
    assert_eq!(files(&cluster, 1), ["f.o=new"]);
    assert_eq!(cluster.machine(1).replica.summary().unwrap().unpublished, 0);
}

#[test]
fn absent_contents_cannot_be_moved_into_reach() {
    let cluster = Cluster::new(1, 2);
    physical::make_skeletal(&cluster.machine(1).replica).unwrap();
    fill(&cluster, &["d/", "d/f"]);
    ignore(&cluster, "*.o", true);
    assert_eq!(cluster.user(1).rename("d", "d.o"), Err(Error::EXDEV));
}

#[test]
fn each_host_has_its_own_sockets() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["d/"]);
    let (a, b) = (cluster.user(0), cluster.user(1));
    let socket = a.make("d/s", Kind::Socket, "").unwrap();
    rest(&cluster);
    assert_eq!(files(&cluster, 1), NONE);
    b.make("d/s", Kind::Socket, "").unwrap();
    rest(&cluster);
    b.remove("d/s").unwrap();
    rest(&cluster);
    assert_eq!(a.node("d/s").unwrap().key(), socket.key());
    b.remove("d").unwrap();
    rest(&cluster);
    assert_eq!(cluster.common_tree().len(), 2);
}

#[test]
fn an_encrypted_directory_is_left_out_and_named() {
    let cluster = Cluster::new(1, 2);
    let (a, machine) = (cluster.user(0), cluster.machine(0));
    a.mkdir("vault").unwrap();
    let number = machine.device.inode_at("vault").handle().number;
    machine.device.lock().encrypted.insert(number as usize);
    a.write("vault/f", "secret").unwrap();
    rest(&cluster);
    physical::rescan(&machine.replica).unwrap();
    rest(&cluster);
    assert_eq!(cluster.user(1).node("vault").err(), Some(Error::ENOENT));
    assert!(machine.device.inode_at("vault/f").mark().is_none());
    let mut found = Vec::new();
    let audit = physical::audit(&machine.replica, false, &mut |it| {
        found.push((it.flaw, it.path.map(<[u8]>::to_vec)));
        Ok(())
    });
    assert_eq!((audit, found), (Ok(1), vec![(Flaw::Encrypted, Some(b"/vault".to_vec()))]));
}

#[test]
fn a_slow_save_under_a_temporary_name_shows_peers_nothing() {
    let cluster = Cluster::new(1, 2);
    let (user, replica) = (cluster.user(0), cluster.machine(0).replica.clone());
    let wait = |ticks| {
        (0..ticks).for_each(|_| {
            physical::run_publisher_round(&replica)
                .map(drop)
                .and(physical::publish_early(&replica))
                .unwrap()
        });
        cluster.pull(1, 0).unwrap();
        ["app/.env.tmp", "app/sed1234", "app/notes", "plain"]
            .map(|it| cluster.user(1).node(it).is_ok())
    };
    user.mkdir("app").and(physical::set_pattern(&replica, b".env", true)).unwrap();
    crate::rest(&cluster);
    for draft in ["app/.env.tmp", "app/sed1234"] {
        user.write(draft, "secret").unwrap();
        assert_eq!(wait(5), [false; 4]);
        user.rename(draft, "app/.env").unwrap();
    }
    user.write("app/notes", "notes").and(user.write("plain", "plain")).unwrap();
    assert_eq!(wait(2), [false, false, false, true]);
    assert_eq!(wait(10), [false, false, true, true]);
}
