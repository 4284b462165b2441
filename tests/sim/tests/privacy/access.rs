// SPDX-License-Identifier: GPL-2.0 OR MIT

//! No merge leaves a file more open than one side made it, or changes it outside the store.

use crate::{fill, rest};
use ficus_sim::base::error::Result;
use ficus_sim::base::platform::{DiskOps, InodeOps};
use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use ficus_sim::user::User;

/// The mode that `f` ends with, whichever host does what, and whichever is later.
fn mode_after(start: &[&str], one: fn(&User) -> Result, other: fn(&User) -> Result) -> u16 {
    let modes = [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(first, later)| {
        let cluster = Cluster::new(1, 2);
        fill(&cluster, start);
        (0..30).for_each(|_| cluster.user(later).chmod("", 0o755).unwrap());
        one(&cluster.user(first)).and(other(&cluster.user(1 - first))).unwrap();
        cluster.settle()["f"].permissions
    });
    assert_eq!(modes, [modes[0]; 4]);
    modes[0]
}

#[test]
fn identical_files_and_directories_merge_under_the_narrower_mode() {
    let closed = |user: &User| user.write("f", "same").and(user.chmod("f", 0o600));
    assert_eq!(mode_after(&[], closed, |user| user.write("f", "same")), 0o600);
    let closed = |user: &User| user.mkdir("f").and(user.chmod("f", 0o700));
    assert_eq!(mode_after(&[], closed, |user| user.mkdir("f")), 0o700);
}

#[test]
fn concurrent_changes_of_mode_grant_what_both_do() {
    assert_eq!(mode_after(&["f"], |it| it.chmod("f", 0o660), |it| it.chmod("f", 0o646)), 0o640);
}

#[test]
fn a_save_does_not_undo_a_concurrent_chmod() {
    let save = |user: &User| user.write("draft", "new").and(user.rename("draft", "f"));
    assert_eq!(mode_after(&["f"], |user| user.chmod("f", 0o600), save), 0o600);
    let keep_backup = |user: &User| user.rename("f", "f~").and(user.write("f", "new"));
    assert_eq!(mode_after(&["f"], |user| user.chmod("f", 0o600), keep_backup), 0o600);
    let edit_too = |user: &User| user.write("f", "edited").and(user.chmod("f", 0o600));
    assert_eq!(mode_after(&["f"], edit_too, save), 0o600);
}

#[test]
fn a_later_chmod_can_open_a_file() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["f"]);
    cluster.user(0).chmod("f", 0o600).and(cluster.user(1).chmod("f", 0o640)).unwrap();
    cluster.settle();
    cluster.user(1).chmod("f", 0o666).unwrap();
    assert_eq!(cluster.settle()["f"].permissions, 0o666);
}

#[test]
fn neither_a_peer_nor_an_eviction_changes_a_link_outside_the_store() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["altered", "evicted"]);
    let device = cluster.machine(1).device.clone();
    let (disk, outside) = (device.beneath(), device.inode_at(".ficus/grafts"));
    let link = |name: &str| disk.link(&device.inode_at(name), &outside, name.as_bytes()).unwrap();
    let (altered, evicted) = (link("altered"), link("evicted"));
    cluster.user(0).chmod("altered", 0o600).unwrap();
    rest(&cluster);
    assert_eq!(cluster.logical(1, &[0]).evict("evicted").unwrap().files, 1);
    assert_eq!(cluster.user(1).tree_state().unwrap()["altered"].permissions, 0o600);
    assert_eq!(disk.attributes(&altered).unwrap().permissions, 0o644);
    assert_eq!(
        cluster.user(1).contents(&ficus_sim::api::layer::Node::Stored(evicted.clone())).unwrap(),
        "old"
    );
    assert_ne!(evicted.handle(), device.inode_at("evicted").handle());
}

#[test]
fn a_directorys_time_changes_whenever_a_peer_changes_its_entries() {
    let cluster = Cluster::new(1, 2);
    fill(&cluster, &["d/"]);
    let (a, b) = (cluster.user(0), cluster.user(1));
    a.write("d/a", "a").and(physical::publish_all(&cluster.machine(0).replica)).unwrap();
    (0..30).for_each(|_| b.chmod("", 0o755).unwrap());
    b.write("d/b", "b").unwrap();
    let before = b.modified("d");
    cluster.settle();
    assert_ne!(b.modified("d"), before);
}
