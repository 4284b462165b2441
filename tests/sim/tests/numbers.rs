// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The inode numbers and handles that users see.

use ficus_sim::api::layer::{Key, Node};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::{DiskOps, InodeOps};
use ficus_sim::cluster::Cluster;
use ficus_sim::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};

/// Those of the root's files, once it is checked that listing and finding agree with them.
fn handles(cluster: &Cluster) -> BTreeMap<String, Key> {
    let (user, mut listed) = (cluster.user(1), BTreeMap::new());
    user.0
        .read_dir(&user.node("").unwrap(), 2, &mut |entry| {
            listed.insert(entry.name.escape_ascii().to_string(), entry.number).is_none()
        })
        .unwrap();
    assert_eq!(listed.values().collect::<BTreeSet<_>>().len(), listed.len());
    let handle = |(name, number): (String, u64)| {
        let node = user.node(&name).unwrap();
        let handle = user.0.handles().unwrap().handle(&node).unwrap();
        assert_eq!(
            (handle.1, user.0.handles().unwrap().find_handle(handle).unwrap().key()),
            (number, node.key())
        );
        (name, handle)
    };
    listed.into_iter().map(handle).collect()
}

fn eight_files(seed: u64) -> Cluster {
    let cluster = Cluster::new(seed, 2);
    (0..8).for_each(|name| cluster.user(0).write(&name.to_string(), "first").unwrap());
    cluster.settle();
    cluster
}

#[test]
fn numbers_outlast_versions_conflicts_and_restarts() {
    let (cluster, mut rng) = (eight_files(1), Rng(1));
    let first = handles(&cluster);
    for round in 0..200 {
        let name = rng.below(8).to_string();
        cluster.user(0).write(&name, &format!("{round}")).unwrap();
        match rng.below(8) {
            0 => cluster.user(1).write(&name, &format!("rival {round}")).unwrap(),
            1 => cluster.start(1, cluster.stop(1)),
            _ => {}
        }
        cluster.settle();
        let now = handles(&cluster);
        assert!(first.iter().all(|(name, handle)| now[name] == *handle));
    }
}

#[test]
fn no_two_files_share_a_number_whatever_part_of_the_table_a_crash_keeps() {
    for seed in 0..200 {
        let (cluster, mut rng) = (eight_files(seed), Rng(seed));
        for round in 0..4 {
            (0..3).for_each(|_| {
                cluster.user(0).write(&rng.below(8).to_string(), &format!("{round}")).unwrap()
            });
            cluster.settle();
            let device = cluster.cut_power(1);
            if let Ok(table) =
                device.beneath().lookup(&device.inode_at(".ficus/numbers"), b"0000000000000000-0")
            {
                let file = device.beneath().open(&table, true, None).unwrap();
                ficus_sim::base::platform::DiskFileOps::write_at(
                    &file,
                    16 * rng.below(60) as u64,
                    &[0; 64],
                )
                .unwrap();
            }
            cluster.start(1, device);
            assert_eq!(handles(&cluster).len(), 8);
        }
    }
}

#[test]
fn a_handle_that_is_made_up_reaches_nothing_outside_the_tree() {
    let cluster = eight_files(1);
    let (user, device) = (cluster.user(1), cluster.machine(1).device.clone());
    for path in [".ficus", ".ficus/volume", ".ficus/index"] {
        let handle = device.inode_at(path).handle();
        assert_eq!(
            user.0
                .handles()
                .unwrap()
                .find_handle((handle.generation.into(), handle.number.into()))
                .err(),
            Some(Error::ESTALE)
        );
    }
    let (node, handle): (Node, _) = (user.node("0").unwrap(), handles(&cluster)["0"]);
    user.remove("0").unwrap();
    assert_eq!(
        (
            user.0.handles().unwrap().find_handle(handle).err(),
            user.0.handles().unwrap().handle(&node)
        ),
        (Some(Error::ESTALE), Ok(handle))
    );
}
