// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What must not reach another host or another user, and what must not come back.

mod access;
mod ignoring;
mod owners;
mod returning;

use ficus_sim::base::error::Error;
use ficus_sim::base::posix::Kind;
use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use ficus_sim::user::ORPHANS;

/// Lets every host's timers run out, and reconciles every pair until nothing changes.
fn rest(cluster: &Cluster) {
    let mesh: Vec<_> = (0..cluster.size()).flat_map(|a| (0..a).map(move |b| (b, a))).collect();
    let replicas = || (0..cluster.size()).map(|host| cluster.machine(host).replica.clone());
    for _ in 0..12 {
        replicas().for_each(|replica| physical::run_publisher_round(&replica).map(drop).unwrap());
        for (into, from) in mesh.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            if !cluster.machine(from).replica.is_read_only() {
                physical::publish_all(&cluster.machine(from).replica).unwrap();
                // A new pattern ends the pass that brings it.
                assert!(matches!(cluster.pull(into, from), Ok(_) | Err(Error::EAGAIN)));
            }
        }
    }
    for (into, from) in mesh.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
        if !cluster.machine(from).replica.is_read_only() {
            assert_eq!(cluster.pull(into, from), Ok(0), "h{into} waits for files of h{from}");
        }
    }
}

/// A host's files as `path=contents`, with conflict names cut short.
fn files(cluster: &Cluster, host: usize) -> Vec<String> {
    let tree_state = cluster.user(host).tree_state().unwrap().into_iter();
    let line = |(path, contents): (String, String)| match path.split_once(".ficus-conflict-") {
        Some((stem, _)) => format!("{stem}~={contents}"),
        None => format!("{}={contents}", path.replace(ORPHANS, "orphans")),
    };
    tree_state
        .filter(|it| it.1.kind != Kind::Directory)
        .map(|it| line((it.0, it.1.contents)))
        .collect()
}

/// Makes directories, which end with a slash, and files that hold "old", on every host.
fn fill(cluster: &Cluster, entries: &[&str]) {
    let user = cluster.user(0);
    for entry in entries {
        let made = entry.strip_suffix('/').map(|dir| user.mkdir(dir));
        made.unwrap_or_else(|| user.write(entry, "old")).unwrap();
    }
    rest(cluster);
}
