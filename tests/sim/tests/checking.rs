// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes made beneath the mount, damage, and what `check` makes of them.

use ficus_sim::base::platform::{DiskFileOps, DiskOps};
use ficus_sim::base::posix::{AttributeChange, Kind, NewFile, RenameMode, XattrMode};
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::logical::{Scrub, ScrubPeer};
use ficus_sim::model::record::MARK_XATTR;
use ficus_sim::physical::{self, ClaimedStore, Finding};
use ficus_sim::rng::Rng;
use ficus_sim::sys::{Device, Fault};
use std::collections::BTreeSet;

fn volume(replicas: usize) -> Cluster {
    let cluster = Cluster::new(1, replicas);
    let user = cluster.user(0);
    user.mkdir("d").unwrap();
    ["f", "g", "d/h", "gone"]
        .iter()
        .for_each(|path| user.write(path, &format!("{path} as it was")).unwrap());
    user.link("g", "d/g").unwrap();
    cluster.settle();
    cluster
}

/// Changes a host's store between a clean stop and a start.
fn meddle(cluster: &Cluster, host: usize, change: impl FnOnce(&Device)) {
    let device = cluster.stop(host);
    change(&device);
    device.lock().sync().unwrap();
    cluster.start(host, device);
}

fn overwrite(device: &Device, path: &str, text: &str) {
    device
        .beneath()
        .open(&device.inode_at(path), true, None)
        .unwrap()
        .write_at(0, text.as_bytes())
        .unwrap();
}

/// As a bad disk does, leaving the size and the time.
fn corrupt(device: &Device, path: &str) {
    device.beneath().open_quietly(&device.inode_at(path)).unwrap().write_at(0, b"?").unwrap();
}

fn check(cluster: &Cluster, host: usize, repair: bool) -> Vec<String> {
    let (replica, mut found) = (cluster.machine(host).replica.clone(), BTreeSet::new());
    let mut list = |Finding { flaw, path, host }: Finding<'_>| {
        let (path, host) =
            (String::from_utf8_lossy(path.unwrap_or_default()), host.map(|it| it.to_string()));
        found.insert(
            format!("{} {path} {}", flaw.word(), host.unwrap_or_default()).trim().to_owned(),
        );
        Ok(())
    };
    physical::audit(&replica, repair, &mut list).unwrap();
    let mut scrub_peers: Vec<_> = (0..cluster.size())
        .filter(|&other| other != host)
        .map(|other| ScrubPeer {
            host: host_id(other).name,
            layer: Some(cluster.client(host, other)),
        })
        .collect();
    Scrub::run(&replica, &mut scrub_peers).unwrap().conclude(repair, &mut list).unwrap();
    found.into_iter().collect()
}

/// Checking finds just these, twice; repairing leaves none anywhere. Returns every file's contents.
fn repaired(cluster: &Cluster, host: usize, expected: &[&str]) -> Vec<(String, String)> {
    assert_eq!(check(cluster, host, false), expected);
    assert_eq!(check(cluster, host, false), expected);
    check(cluster, host, true);
    assert_eq!(check(cluster, host, false), [""; 0]);
    let tree_state = cluster.settle();
    (0..cluster.size()).for_each(|host| assert_eq!(check(cluster, host, false), [""; 0]));
    tree_state
        .into_iter()
        .filter(|(_, it)| it.kind == Kind::Regular)
        .map(|(path, it)| (path, it.contents))
        .collect()
}

fn untouched() -> Vec<(String, String)> {
    repaired(&volume(2), 1, &[])
}

#[test]
fn an_edit_beneath_the_mount_is_found_and_becomes_a_version() {
    let cluster = volume(2);
    meddle(&cluster, 1, |device| overwrite(device, "f", "F"));
    repaired(&cluster, 1, &["edited /f"]);
    assert_eq!(cluster.user(0).read("f").unwrap(), "F as it was");
}

#[test]
fn an_edit_that_nobody_has_looked_for_outlives_a_peers_write_and_a_peers_removal() {
    let cluster = volume(2);
    meddle(&cluster, 1, |device| ["f", "d/h"].iter().for_each(|path| overwrite(device, path, "!")));
    cluster.user(0).write("f", "newer").unwrap();
    cluster.user(0).remove("d/h").unwrap();
    let contents: BTreeSet<_> = cluster.settle().into_values().map(|it| it.contents).collect();
    assert!(
        ["newer", "! as it was", "!/h as it was"].iter().all(|it| contents.contains(*it)),
        "{contents:?}"
    );
}

#[test]
fn changes_of_names_and_modes_beneath_the_mount_are_adopted_and_removals_are_refilled() {
    let cluster = volume(2);
    meddle(&cluster, 1, |device| {
        let (disk, dir) = (device.beneath(), device.inode_at("d"));
        disk.create(&dir, b"new", &NewFile::private(Kind::Regular)).unwrap();
        disk.rename((&dir, b"h"), (&disk.root(), b"h"), RenameMode::NoReplace).unwrap();
        disk.remove(&disk.root(), b"gone").unwrap();
        disk.remove(&dir, b"g").unwrap();
        disk.set_attributes(
            &device.inode_at("f"),
            &AttributeChange { permissions: Some(0o600), ..Default::default() },
        )
        .unwrap();
    });
    let files = repaired(
        &cluster,
        1,
        &["attributes /f", "missing", "moved /g", "moved /h", "unmarked /d/new"],
    );
    assert_eq!(files.iter().map(|it| &it.0).collect::<Vec<_>>(), ["d/new", "f", "g", "gone", "h"]);
    assert_eq!(cluster.common_tree()["f"].permissions, 0o600);
}

#[test]
fn damaged_marks_are_found_and_leave_no_conflict() {
    for path in ["f", "d"] {
        let cluster = volume(2);
        meddle(&cluster, 1, |device| {
            device
                .beneath()
                .set_xattr(&device.inode_at(path), MARK_XATTR, b"\x01junk", XattrMode::Any)
                .unwrap()
        });
        assert_eq!(repaired(&cluster, 1, &[&format!("mark /{path}")]), untouched());
    }
}

#[test]
fn a_file_copied_with_its_mark_becomes_a_file_of_its_own() {
    let cluster = volume(2);
    let id = cluster.user(1).id("f");
    meddle(&cluster, 1, |device| {
        let disk = device.beneath();
        let copy = disk.create(&disk.root(), b"a-copy", &NewFile::private(Kind::Regular)).unwrap();
        disk.set_xattr(
            &copy,
            MARK_XATTR,
            &disk.xattr(&device.inode_at("f"), MARK_XATTR).unwrap(),
            XattrMode::Any,
        )
        .unwrap();
    });
    assert_eq!(repaired(&cluster, 1, &["mark /a-copy"]).len(), untouched().len() + 1);
    assert_eq!(cluster.user(0).id("f"), id);
}

#[test]
fn a_scan_takes_no_edited_copy_for_an_old_version_that_a_crash_left_behind() {
    let cluster = volume(2);
    meddle(&cluster, 1, |device| {
        let disk = device.beneath();
        let copy = disk.create(&disk.root(), b"g.bak", &NewFile::private(Kind::Regular)).unwrap();
        let mark = disk.xattr(&device.inode_at("g"), MARK_XATTR).unwrap();
        disk.set_xattr(&copy, MARK_XATTR, &mark, XattrMode::Any).unwrap();
        overwrite(device, "g.bak", "edited");
    });
    cluster.user(0).write("g", "newer").unwrap();
    cluster.propagate(0, 1);
    physical::rescan(&cluster.machine(1).replica).unwrap();
    assert!(cluster.settle().values().any(|it| it.contents == "edited"));
}

#[test]
fn any_damage_to_what_is_derived_is_found_and_rebuilt() {
    let mut rng = Rng(3);
    for (dir, junk) in
        [("index", false), ("index", true), ("numbers", true), ("log", false), ("log", true)]
    {
        let cluster = volume(2);
        cluster.user(0).write("f", "f as it was").unwrap();
        cluster.settle();
        meddle(&cluster, 1, |device| {
            let (disk, top) = (device.beneath(), format!(".ficus/{dir}"));
            let mut paths = vec![top.clone()];
            if dir != "log" {
                paths.clear();
                disk.read_dir(&device.inode_at(&top), 2, &mut |it| {
                    paths.push(format!("{top}/{}", it.name.escape_ascii()));
                    true
                })
                .unwrap();
            }
            for inode in paths.iter().map(|path| device.inode_at(path)) {
                let bytes: Vec<u8> = (0..disk.attributes(&inode).unwrap().size)
                    .map(|_| if junk { rng.draw() as u8 } else { 0 })
                    .collect();
                disk.open(&inode, true, None).unwrap().write_at(0, &bytes).unwrap();
            }
        });
        let found = check(&cluster, 1, false);
        if dir == "log" {
            // It does not end as the checkpoint says, so the attach has rebuilt it.
            assert_eq!((cluster.machine(1).replica.stats.scans.get(), found.len()), (1, 0));
            assert_eq!(repaired(&cluster, 1, &[]), untouched());
            continue;
        }
        assert!(found.iter().any(|it| it.starts_with("index")), "{dir}: {found:?}");
        assert_eq!(
            repaired(&cluster, 1, &found.iter().map(String::as_str).collect::<Vec<_>>()),
            untouched()
        );
    }
}

#[test]
fn contents_that_differ_under_one_version_are_all_kept_and_the_majority_has_the_name() {
    for (host, expected) in [(0, &["differs /f h2"][..]), (2, &["differs /f h0", "differs /f h1"])]
    {
        let cluster = volume(3);
        meddle(&cluster, 2, |device| corrupt(device, "f"));
        let mut files = repaired(&cluster, host, expected);
        files.retain(|file| !untouched().contains(file));
        assert_eq!(files.iter().map(|it| &it.1).collect::<Vec<_>>(), ["? as it was"], "{files:?}");
        assert_eq!(
            (cluster.user(2).read("f").unwrap(), cluster.machine(1).conflicts().len()),
            ("f as it was".into(), 1)
        );
    }
}

#[test]
fn a_skeletal_store_that_has_lost_its_xattrs_passes_off_no_holes_as_contents() {
    // The power also fails at each step of the first scan.
    for steps in 0..30 {
        let cluster = volume(2);
        let user = cluster.logical(1, &[0]);
        user.evict("").unwrap();
        user.write("own", "only here").unwrap();
        let device = cluster.stop(1);
        let paths =
            ["f", "g", "gone", "d", "d/h", "own", ".ficus"].map(|path| device.inode_at(path));
        for inode in paths.iter().chain([&device.beneath().root()]) {
            device.beneath().remove_xattr(inode, MARK_XATTR).unwrap();
        }
        device.lock().sync().unwrap();
        device.lock().fault = Some(Fault::PowerFailsAfter(steps));
        device.mount("/first");
        drop(ClaimedStore::claim(b"/first").and_then(|site| site.open(None)));
        let after = device.lock().after_power_loss(&mut Rng(steps as u64));
        cluster.start(1, Device::holding(after));
        cluster.settle_over(&[(0, 1)]);
        let tree_state = cluster.user(0).tree_state().unwrap();
        assert_eq!(
            (&*tree_state["own"].contents, &*tree_state["f"].contents),
            ("only here", "f as it was")
        );
        assert_eq!(cluster.machine(0).conflicts(), [""; 0]);
    }
}

#[test]
fn a_power_loss_in_the_middle_of_a_chmod_or_of_its_merge_leaves_nothing_to_find() {
    for (host, changes) in [0, 1].into_iter().flat_map(|host| (0..12).map(move |it| (host, it))) {
        let cluster = volume(2);
        let device = cluster.machine(host).device.clone();
        device.lock().fault = Some(Fault::PowerFailsAfter(changes));
        let _ = cluster.user(0).chmod("f", 0o640).and_then(|()| cluster.pull(1, 0));
        // All that was done until then has reached the device.
        device.lock().fault = None;
        device.lock().sync().unwrap();
        cluster.start(host, cluster.cut_power(host));
        assert_eq!(check(&cluster, host, false), [""; 0], "h{host} after {changes} changes");
    }
}
