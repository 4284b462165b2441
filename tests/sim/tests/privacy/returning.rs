// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A removed file stays removed, and a file that was not changed is no new version.

use crate::{files, fill, rest};
use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use ficus_sim::sys::Device;

/// Two hosts, and an image of the first from before the second removed everything but `kept`.
fn emptied() -> (Cluster, Device) {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["kept", "f", "d/", "d/g"]);
    cluster.user(0).0.sync(true).unwrap();
    let image = cluster.image(0);
    ["f", "d/g", "d"].iter().for_each(|path| cluster.user(1).remove(path).unwrap());
    rest(&cluster);
    assert_eq!(cluster.machine(1).replica.summary().unwrap().removed, 0);
    (cluster, image)
}

#[test]
fn a_restored_image_brings_back_nothing_even_after_the_remover_has_crashed() {
    let (cluster, image) = emptied();
    cluster.user(1).0.sync(true).unwrap();
    cluster.start(1, cluster.cut_power(1));
    cluster.start(0, image);
    assert_eq!(cluster.settle().len(), 3);
    assert_eq!(files(&cluster, 0), ["kept=old"]);
}

#[test]
fn new_work_on_a_restored_image_is_kept() {
    let (cluster, image) = emptied();
    cluster.start(0, image);
    let a = cluster.user(0);
    a.write("f", "edited").and(a.write("d/h", "new")).and(a.rename("d/g", "g")).unwrap();
    cluster.settle();
    assert_eq!(files(&cluster, 1), ["orphans/d/h=new", "orphans/f=edited", "g=old", "kept=old"]);
}

#[test]
fn a_removal_outlasts_the_replica_that_made_it() {
    let cluster = Cluster::new(1, 3);
    cluster.user(2).write("f", "old").unwrap();
    rest(&cluster);
    cluster.user(0).0.sync(true).unwrap();
    let image = cluster.image(0);
    cluster.user(2).remove("f").unwrap();
    rest(&cluster);
    physical::forget_replica(&cluster.machine(1).replica, cluster.machine(2).replica.member())
        .unwrap();
    cluster.start(0, image);
    cluster.settle_over(&[(0, 1)]);
    assert!(files(&cluster, 0).is_empty() && files(&cluster, 1).is_empty());
}

#[test]
fn a_forgotten_replica_brings_back_nothing_that_the_last_one_removed() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["f"]);
    physical::forget_replica(&cluster.machine(0).replica, cluster.machine(1).replica.member())
        .unwrap();
    cluster.user(0).remove("f").unwrap();
    physical::run_publisher_round(&cluster.machine(0).replica)
        .and(cluster.user(0).0.sync(true))
        .unwrap();
    cluster.start(0, cluster.cut_power(0));
    // As after a change of its key, it comes back with no comparison.
    let new = cluster.add_clone(cluster.stop(1));
    cluster.settle_over(&[(0, new)]);
    assert!(files(&cluster, 0).is_empty() && files(&cluster, new).is_empty());
}

#[test]
fn a_store_is_scanned_once_its_inodes_may_have_been_renumbered() {
    let cluster = Cluster::new(1, 2);
    for (shrinks, scans) in [(false, 0), (true, 1), (false, 0)] {
        let device = cluster.stop(0);
        device.lock().inodes /= if shrinks { 2 } else { 1 };
        cluster.start(0, device);
        assert_eq!(cluster.machine(0).replica.stats.scans.get(), scans);
    }
}

#[test]
fn a_file_that_was_only_open_at_a_crash_displaces_no_later_edit() {
    for is_written in [false, true] {
        let cluster = Cluster::new(1, 2);
        fill(&cluster, &["f"]);
        let a = cluster.user(0);
        let file = a.open(&a.node("f").unwrap(), true).unwrap();
        if is_written {
            file.write(0, b"OLD").unwrap();
        }
        a.0.sync(true).and(cluster.user(1).write("f", "new")).unwrap();
        cluster.start(0, cluster.cut_power(0));
        cluster.settle();
        assert_eq!(files(&cluster, 0).len(), 1 + usize::from(is_written));
        assert!(files(&cluster, 0).concat().contains("=new"));
    }
}
