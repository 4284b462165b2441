// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Volumes with five writers and very many other replicas. `--nocapture` shows the figures.

use ficus_sim::api::layer::Node;
use ficus_sim::base::error::Error;
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::model::roster::{Access, MAX_UNABRIDGED};
use ficus_sim::physical;
use ficus_sim::sys::thread;
use ficus_sim::test_host::{eventually, TestHost};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const WRITERS: usize = 5;

fn volume_of(size: usize, access: Access) -> Cluster {
    Cluster::of_classes(7, size, |host| if host < WRITERS { Access::ReadWrite } else { access })
}

fn propagate(cluster: &Cluster, from: usize, into: usize) {
    assert_eq!(cluster.propagate(from, into), 0);
    physical::run_publisher_round(&cluster.machine(into).replica).unwrap();
}

/// Twice round the ring of writers, and then each other replica meets its own writer.
fn round(cluster: &Cluster) {
    (0..2 * WRITERS).for_each(|from| propagate(cluster, from % WRITERS, (from + 1) % WRITERS));
    for host in WRITERS..cluster.size() {
        propagate(cluster, host % WRITERS, host);
        if cluster.machine(host).replica.is_second_class() {
            propagate(cluster, host, host % WRITERS);
        }
    }
}

fn traffic(cluster: &Cluster) -> [u64; 2] {
    [&cluster.traffic.requests, &cluster.traffic.bytes].map(|count| count.load(Relaxed))
}

/// The entries in the version vector of a file's mark, and the mark's bytes.
fn mark_size(cluster: &Cluster, host: usize, path: &str) -> (usize, usize) {
    let Ok(Node::Stored(inode)) = cluster.user(host).node(path) else { panic!("no {path}") };
    let (_, mark) = inode.mark().unwrap();
    let entries = mark.version.as_ref().unwrap().vector.dots().len();
    (entries, ficus_sim::base::codec::encode(&mark).unwrap().len())
}

struct Cost {
    mark: (usize, usize),
    /// Requests and bytes: to add all the replicas, and then for the work.
    joining: [u64; 2],
    working: [u64; 2],
}

/// Each writer writes one file in turn, and another file is removed and reclaimed everywhere.
fn cost_of_read_only(size: usize) -> Cost {
    let cluster = volume_of(size, Access::ReadOnly);
    let joining = traffic(&cluster);
    cluster.user(0).write("doomed", "for a while").unwrap();
    for writer in 0..WRITERS {
        cluster.user(writer).write("file", &format!("by h{writer}")).unwrap();
        propagate(&cluster, writer, (writer + 1) % WRITERS);
    }
    round(&cluster);
    let doomed = cluster.user(size - 1).id("doomed");
    cluster.user(0).remove("doomed").unwrap();
    (0..3).for_each(|_| round(&cluster));

    let mark = mark_size(&cluster, 0, "file");
    for host in 0..size {
        assert_eq!(cluster.user(host).read("file").unwrap(), "by h4");
        assert_eq!(physical::knows(&cluster.machine(host).replica, doomed), Ok(false), "h{host}");
        assert_eq!(mark_size(&cluster, host, "file"), mark);
    }
    let total = traffic(&cluster);
    Cost { mark, joining, working: [total[0] - joining[0], total[1] - joining[1]] }
}

#[test]
fn a_thousand_replicas_have_the_marks_of_five_and_messages_grow_linearly() {
    let sizes = [5, 125, 250, 1000];
    let costs = sizes.map(cost_of_read_only);
    for (size, Cost { mark, joining, working }) in sizes.iter().zip(&costs) {
        println!("{size} replicas: mark {mark:?}, joining {joining:?}, working {working:?}");
        // Each grant was an event, so counters can be a byte longer.
        assert!(mark.0 == WRITERS && mark.1 <= costs[0].mark.1 + WRITERS + 1);
    }
    // A replica adds as much to a volume of a thousand as to one of two hundred.
    let [_, small, medium, large] = costs.map(|it| [it.joining, it.working].concat());
    for index in 0..4 {
        let early = (medium[index] - small[index]) as f64 / 125.0;
        let late = (large[index] - medium[index]) as f64 / 750.0;
        assert!(late < early * 1.05, "figure {index}: {early} a replica, and then {late}");
    }
}

#[test]
fn a_file_that_a_hundred_second_class_replicas_have_written_has_five_entries() {
    let cluster = volume_of(WRITERS + 100, Access::SecondClass);
    cluster.user(0).write("file", "first").unwrap();
    round(&cluster);
    let mut largest = 0;
    for host in WRITERS..cluster.size() {
        let writer = host % WRITERS;
        propagate(&cluster, writer, host);
        cluster.user(host).write("file", &format!("by h{host}")).unwrap();
        propagate(&cluster, host, writer);
        propagate(&cluster, writer, host);
        propagate(&cluster, writer, (writer + 1) % WRITERS);
        largest = largest.max(mark_size(&cluster, writer, "file").1);
    }
    (0..2).for_each(|_| round(&cluster));
    assert_eq!(cluster.common_tree()["file"].contents, "by h104");
    assert_eq!(cluster.machine(0).conflicts(), [""; 0]);
    assert_eq!(mark_size(&cluster, 0, "file").0, WRITERS);
    println!("the largest mark took {largest} bytes");
    assert!(largest < 256);
    assert_eq!(cluster.user(0).0.roster().unwrap().lineage.writers().len(), WRITERS);
    assert_eq!(cluster.check_no_guest_dots(0), 1);
}

#[test]
fn an_upgraded_replica_writes_and_waits_for_replicas_that_it_had_not_heard_of() {
    let size = MAX_UNABRIDGED + 8;
    let (cluster, upgraded, away) = (volume_of(size, Access::ReadOnly), 9, size - 1);
    cluster.user(0).write("file", "old").unwrap();
    round(&cluster);
    let members = || cluster.user(upgraded).0.roster().unwrap().members().len();
    assert_eq!((cluster.user(upgraded).remove("file"), members()), (Err(Error::EROFS), 6));

    physical::share_with(&cluster.machine(0).replica, host_id(upgraded), Access::ReadWrite)
        .unwrap();
    propagate(&cluster, 0, upgraded);
    assert_eq!(members(), size);
    let id = cluster.user(upgraded).id("file");
    cluster.user(upgraded).remove("file").unwrap();
    let gossip = |present: usize| {
        for host in (1..present).cycle().take(5 * present) {
            propagate(&cluster, 0, host);
            if cluster.machine(host).replica.is_first_class() {
                propagate(&cluster, host, 0);
            }
        }
        physical::knows(&cluster.machine(upgraded).replica, id).unwrap()
    };
    assert!(gossip(away), "it has reclaimed what h{away} has not seen");
    assert!(!gossip(size));
    assert!(!cluster.common_tree().contains_key("file"));
}

#[test]
fn an_abridged_roster_tells_of_every_grant_that_has_been_narrowed() {
    let cluster = volume_of(MAX_UNABRIDGED + 8, Access::ReadOnly);
    let first = cluster.machine(0).replica.clone();
    let known = |host| cluster.user(9).0.roster().unwrap().access(&host_id(host).key);
    for access in [Access::ReadWrite, Access::ReadOnly, Access::None] {
        physical::share_with(&first, host_id(10), access).unwrap();
        // Through another writer, which must have kept track too.
        propagate(&cluster, 0, 1);
        propagate(&cluster, 1, 9);
        assert_eq!((known(10), known(11)), (access, Access::None));
    }
}

#[test]
fn a_read_only_replica_is_not_notified_of_another_ones_progress() {
    let hosts: Vec<_> = (0..3).map(TestHost::new).collect();
    hosts[0].run("create vol /h0");
    for host in &hosts[1..] {
        hosts[0].run(&format!("share vol {} {} ro", host.name, host.key));
        host.connect(&hosts[0]);
        host.run(&format!("join vol /{} h0", host.name));
    }
    hosts[0].run("sync vol 60000");
    hosts[0].run("disconnect h2");
    hosts[0].user().write("file", "contents").unwrap();
    hosts[0].run("sync vol 60000 h1");
    let passes = || hosts[1].user().0.replica().unwrap().stats.passes.get();
    // News that is off the ring waits 0.7 seconds.
    let lull = || thread::sleep(Duration::from_millis(1500));
    let is_still = || {
        let before = passes();
        lull();
        passes() == before
    };
    eventually(is_still);
    let before = passes();
    hosts[2].connect(&hosts[0]);
    hosts[0].run("sync vol 60000 h2");
    lull();
    assert_eq!(passes(), before);
}
