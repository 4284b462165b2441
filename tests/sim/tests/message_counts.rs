// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts what reclamation costs on the real layers. `--nocapture` shows the figures, and
//! `FICUS_SOAK=1` takes the larger sizes.

use ficus_sim::base::posix::Kind;
use ficus_sim::cluster::Cluster;
use ficus_sim::model::ids::FileId;
use ficus_sim::physical;
use std::sync::atomic::Ordering::Relaxed;

/// Who pulls from whom, in order.
type Order = Vec<(usize, usize)>;

fn is_soak() -> bool {
    std::env::var("FICUS_SOAK").is_ok_and(|value| value == "1")
}

fn ring(n: usize) -> Order {
    (0..n).map(|from| ((from + 1) % n, from)).collect()
}

/// One phase of the paper's worst case: a replica asks all who know less before one who knows all.
fn worst(n: usize) -> Order {
    let sources = move |into: usize| (into + 1..n).chain((into > 0).then_some(0));
    (0..n).flat_map(|into| sources(into).map(move |from| (into, from))).collect()
}

fn pull(cluster: &Cluster, (into, from): (usize, usize)) {
    assert_eq!(cluster.pull(into, from), Ok(0));
    physical::run_publisher_round(&cluster.machine(into).replica).unwrap();
}

/// Publishes at the first replica, and goes round until all know that all have it.
fn spread(cluster: &Cluster) {
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    ring(cluster.size()).repeat(3).into_iter().for_each(|link| pull(cluster, link));
}

/// Makes a file everywhere and removes it at the first replica.
fn remove_one(cluster: &Cluster) -> FileId {
    let user = cluster.user(0);
    user.write("file", "contents").unwrap();
    spread(cluster);
    let id = user.id("file");
    assert!((0..cluster.size()).all(|at| cluster.user(at).0.find(id).is_ok()));
    user.remove("file").unwrap();
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    id
}

fn requests(cluster: &Cluster) -> u64 {
    cluster.traffic.requests.load(Relaxed)
}

/// Repeats `order` until no replica knows of the file.
fn pulls_to_reclaim(cluster: &Cluster, id: FileId, order: &Order) -> usize {
    let before = requests(cluster);
    let is_gone = || {
        (0..cluster.size()).all(|at| !physical::knows(&cluster.machine(at).replica, id).unwrap())
    };
    let last = order.repeat(4).into_iter().position(|link| {
        pull(cluster, link);
        is_gone()
    });
    let pulls = last.expect("the tombstone stays") + 1;
    assert_eq!(requests(cluster) - before, pulls as u64, "a pull is one request");
    pulls
}

#[test]
fn one_removal_takes_no_more_pulls_than_in_the_paper() {
    let mut table = String::from("| n | ring | 3n-1 | worst order | n²+n-2 |\n");
    for n in [2, 3, 4, 8, 16, 32].into_iter().chain(is_soak().then_some(64)) {
        let cluster = Cluster::new(n as u64, n);
        spread(&cluster);
        let in_ring = pulls_to_reclaim(&cluster, remove_one(&cluster), &ring(n));
        assert_eq!(in_ring, 2 * n - 1);

        // The paper's worst case starts with the name removed at every replica.
        let id = remove_one(&cluster);
        (1..n).for_each(|into| pull(&cluster, (into, 0)));
        let bound = n * n + n - 2;
        assert_eq!(2 * worst(n).len(), bound);
        let at_worst = pulls_to_reclaim(&cluster, id, &worst(n));
        assert!(at_worst <= bound, "{at_worst} pulls for {n} replicas");
        table += &format!("| {n} | {in_ring} | {} | {at_worst} | {bound} |\n", 3 * n - 1);
    }
    println!("{table}");
}

/// The requests and bytes until three replicas in a ring have reclaimed so many files.
fn cost_of_removing(files: u64) -> (u64, u64) {
    let cluster = Cluster::new(files, 3);
    let user = cluster.user(0);
    let path = |file: u64| format!("d{}/f{file}", file / 1000);
    (0..files.div_ceil(1000)).for_each(|dir| user.mkdir(&format!("d{dir}")).unwrap());
    let for_each_file = |change: &dyn Fn(&str)| {
        for file in 0..files {
            change(&path(file));
            if file % 20_000 == 19_999 {
                physical::publish_all(&cluster.machine(0).replica).unwrap();
            }
        }
    };
    for_each_file(&|path| drop(user.make(path, Kind::Regular, "").unwrap()));
    spread(&cluster);
    for_each_file(&|path| user.remove(path).unwrap());
    physical::publish_all(&cluster.machine(0).replica).unwrap();

    let before = (requests(&cluster), cluster.traffic.bytes.load(Relaxed));
    ring(3).into_iter().cycle().take(5).for_each(|link| pull(&cluster, link));
    for replica in (0..3).map(|at| cluster.machine(at).replica.clone()) {
        assert_eq!((replica.stats.reclaimed.get(), replica.summary().unwrap().removed), (files, 0));
    }
    (requests(&cluster) - before.0, cluster.traffic.bytes.load(Relaxed) - before.1)
}

#[test]
fn requests_grow_by_batches_and_not_by_files() {
    for files in [200, 20_000].into_iter().chain(is_soak().then_some(1_000_000)) {
        let (requests, bytes) = cost_of_removing(files);
        println!("{files} removals: {requests} requests, {bytes} bytes");
        // Each of three logs is read once, in stretches of over 4,000 entries.
        assert!(requests <= 5 + 3 * (files / 4000), "{requests} requests for {files} files");
        assert!(bytes <= 2000 + 3 * 48 * files, "{bytes} bytes for {files} files");
    }
}
