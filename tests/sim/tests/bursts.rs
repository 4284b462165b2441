// SPDX-License-Identifier: GPL-2.0 OR MIT

//! When peers hear of a burst of removals. Each `run_publisher_round` is one tick.

use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use std::ops::Range;

/// Two replicas, both with the files 0 to `files`.
fn with_files(files: usize) -> Cluster {
    let cluster = Cluster::new(1, 2);
    (0..files).for_each(|file| cluster.user(0).write(&file.to_string(), "data").unwrap());
    cluster.settle();
    cluster
}

/// Removes the files, and returns whether the tick that follows tells peers anything.
fn is_announced(cluster: &Cluster, files: Range<usize>) -> bool {
    let replica = &cluster.machine(0).replica;
    let before = replica.news.announcements();
    files.for_each(|file| cluster.user(0).remove(&file.to_string()).unwrap());
    physical::run_publisher_round(replica).unwrap();
    replica.news.announcements() != before
}

#[test]
fn a_few_removals_are_announced_at_once() {
    assert!(is_announced(&with_files(15), 0..15));
}

#[test]
fn a_burst_is_announced_when_it_ends() {
    let cluster = with_files(32);
    assert!(!is_announced(&cluster, 0..16));
    assert!(!is_announced(&cluster, 16..32));
    assert!(is_announced(&cluster, 0..0));
}

#[test]
fn a_burst_that_goes_on_is_announced_every_fifteen_seconds() {
    let cluster = with_files(16 * 160);
    let ticks = (0..160).filter(|tick| is_announced(&cluster, 16 * tick..16 * (tick + 1)));
    assert_eq!(ticks.collect::<Vec<_>>(), [73, 148]);
}

#[test]
fn a_burst_holds_back_no_saved_file() {
    let cluster = with_files(48);
    assert!(!is_announced(&cluster, 0..16));
    cluster.user(0).write("saved", "data").unwrap();
    // It is published once it has been left alone for a tick.
    assert!(!is_announced(&cluster, 16..32));
    assert!(is_announced(&cluster, 32..48));
}

#[test]
fn a_burst_holds_back_no_sync() {
    let cluster = with_files(16);
    assert!(!is_announced(&cluster, 0..16));
    let replica = &cluster.machine(0).replica;
    let before = replica.news.announcements();
    physical::publish_all(replica).unwrap();
    assert_ne!(replica.news.announcements(), before);
}
