// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Of a large file only what has changed travels, and what arrives is always a whole version.

use ficus_sim::base::error::Error;
use ficus_sim::base::platform::{DiskFileOps, DiskOps, InodeOps};
use ficus_sim::base::posix::{AttributeChange, Kind, NewFile, XattrMode, PUNCH_HOLE};
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::model::record::MARK_XATTR;
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use ficus_sim::sys::{fail_allocation_after, Device, Disk, Fault, Inode};
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

const MIB: u64 = 1 << 20;

fn noise(seed: u64, length: u64) -> String {
    let mut rng = Rng(seed);
    let words = (0..length.div_ceil(8))
        .flat_map(|_| (rng.draw() & 0x1f1f_1f1f_1f1f_1f1f | 0x4040_4040_4040_4040).to_le_bytes());
    String::from_utf8(words.take(length as usize).collect()).unwrap()
}

/// Replicas that all have the file "f".
fn sharing(replicas: usize, size: u64) -> Cluster {
    let cluster = Cluster::new(1, replicas);
    cluster.user(0).write("f", &noise(0, size)).unwrap();
    for host in 1..replicas {
        propagate(&cluster, 0, host);
    }
    cluster
}

fn write(cluster: &Cluster, host: usize, offset: u64, text: &str) {
    let user = cluster.user(host);
    let file = user.open(&user.node("f").unwrap(), true).unwrap();
    file.write(offset, text.as_bytes()).unwrap();
}

fn resize(cluster: &Cluster, size: u64) {
    let (user, change) =
        (cluster.user(0), AttributeChange { size: Some(size), ..Default::default() });
    user.0.set_attributes(&user.node("f").unwrap(), &change).unwrap();
}

/// Brings the file over, and returns the bytes on the wire.
#[track_caller]
fn propagate(cluster: &Cluster, from: usize, into: usize) -> u64 {
    let before = cluster.traffic.bytes.load(Relaxed);
    assert!((0..8).any(|_| cluster.propagate(from, into) == 0), "it does not arrive");
    assert!(cluster.user(into).read("f") == cluster.user(from).read("f"), "the contents differ");
    cluster.traffic.bytes.load(Relaxed) - before
}

fn inode(cluster: &Cluster, host: usize) -> u32 {
    cluster.machine(host).device.inode_at("f").handle().number
}

fn compared(cluster: &Cluster, host: usize) -> u64 {
    cluster.machine(host).replica.stats.bytes_compared.get()
}

#[test]
fn a_small_write_is_neither_searched_for_nor_copied_around_even_through_a_relay() {
    let cluster = sharing(3, 8 * MIB);
    let inodes = [1, 2].map(|host| inode(&cluster, host));
    for offset in [5 * MIB + 100, 17, 8 * MIB] {
        write(&cluster, 0, offset, &noise(offset, 4096));
        assert!(propagate(&cluster, 0, 1) < 9 << 10);
    }
    assert!(propagate(&cluster, 1, 2) < 22 << 10);
    assert_eq!(
        [1, 2].map(|host| (inode(&cluster, host), compared(&cluster, host))),
        inodes.map(|it| (it, 0))
    );
    cluster.settle();
}

#[test]
fn sums_find_what_a_restarted_writer_has_forgotten() {
    let cluster = sharing(2, 40 * MIB);
    [3 * MIB, 39 * MIB + 5].into_iter().for_each(|offset| write(&cluster, 0, offset, "news"));
    cluster.start(0, cluster.stop(0));
    assert!(propagate(&cluster, 0, 1) < 42 << 10);
    assert_eq!(compared(&cluster, 1), 40 * MIB);
}

#[test]
fn a_file_saved_anew_under_the_same_name_takes_what_it_can_from_the_old() {
    let cluster = sharing(2, 4 * MIB);
    cluster.user(0).write("draft", &(noise(0, 4 * MIB) + "more")).unwrap();
    cluster.user(0).rename("draft", "f").unwrap();
    assert!(propagate(&cluster, 0, 1) < 2 << 10);
    cluster.settle();
}

#[test]
fn a_file_with_nothing_in_common_is_only_sampled() {
    let cluster = sharing(2, 64 * MIB);
    cluster.user(0).write("f", &noise(1, 64 * MIB)).unwrap();
    assert!(propagate(&cluster, 0, 1) < 65 * MIB);
    assert_eq!(compared(&cluster, 1), 32 * MIB);
}

#[test]
fn a_reader_keeps_its_version_and_still_only_the_change_travels() {
    let cluster = sharing(2, 2 * MIB);
    let user = cluster.user(1);
    let reader = user.open(&user.node("f").unwrap(), false).unwrap();
    write(&cluster, 0, 0, "news");
    assert!(propagate(&cluster, 0, 1) < 5 << 10);
    let mut start = [0; 4];
    reader.read(0, &mut start).unwrap();
    assert_eq!(start, noise(0, 4).as_bytes());
}

#[test]
fn concurrent_changes_are_both_kept() {
    let cluster = sharing(2, 2 * MIB);
    let sides = [0, 1].map(|host| {
        write(&cluster, host, host as u64 * MIB, "news");
        physical::publish_all(&cluster.machine(host).replica).unwrap();
        cluster.user(host).read("f").unwrap()
    });
    let paths = cluster.settle().into_keys().filter(|path| path.starts_with('f'));
    let kept: Vec<_> = paths.map(|path| cluster.user(0).read(&path).unwrap()).collect();
    assert!(kept.len() == 2 && sides.iter().all(|side| kept.contains(side)));
}

#[test]
fn any_run_of_writes_holes_and_truncations_arrives() {
    let (cluster, mut rng) = (sharing(3, 2 * MIB), Rng(7));
    for step in 0..300 {
        let (offset, length) = (rng.below(3 << 20) as u64, 1 + rng.below(40_000) as u64);
        match rng.below(10) {
            0 => resize(&cluster, MIB / 2 + offset),
            1 => {
                let user = cluster.user(0);
                let file = user.open(&user.node("f").unwrap(), true).unwrap();
                file.allocate(PUNCH_HOLE, offset, length).unwrap();
            }
            2 => physical::publish_all(&cluster.machine(0).replica).unwrap(),
            3 | 4 => _ = propagate(&cluster, 0, 1),
            5 => _ = propagate(&cluster, 0, 1) + propagate(&cluster, 1, 2),
            _ => write(&cluster, 0, offset, &noise(step, length)),
        }
    }
    assert!(cluster.machine(2).replica.stats.files_patched.get() > 5);
    cluster.settle();
}

/// A change in several places that also grows the file; the contents before and after.
fn change_everywhere(cluster: &Cluster) -> [String; 2] {
    let old = cluster.user(0).read("f").unwrap();
    (0..4).for_each(|part| write(cluster, 0, part * 400_000, "news"));
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    [old, cluster.user(0).read("f").unwrap()]
}

#[test]
fn a_power_loss_at_any_step_of_a_patch_leaves_a_whole_version() {
    let (mut redone, mut kept_old) = (0, 0);
    for (steps, seed) in (0..40).flat_map(|steps| (0..3).map(move |seed| (steps, seed))) {
        let cluster = sharing(2, MIB);
        cluster.start(1, cluster.stop(1));
        let versions = change_everywhere(&cluster);
        cluster.machine(1).device.lock().fault = Some(Fault::PowerFailsAfter(steps));
        let _ = cluster.pull(1, 0);
        (0..seed).for_each(|_| drop(cluster.image(1)));
        cluster.start(1, cluster.cut_power(1));
        let shown = cluster.user(1).read("f").unwrap();
        assert!(versions.contains(&shown), "a torn file after {steps} steps");
        redone += cluster.machine(1).replica.stats.files_patched.get();
        kept_old += u64::from(shown == versions[0]);
        propagate(&cluster, 0, 1);
        assert_eq!(cluster.machine(1).conflicts(), [""; 0]);
        assert!(cluster.user(1).read("f").unwrap() == versions[1]);
    }
    assert!(redone > 10 && kept_old > 10, "{redone} redone, {kept_old} not begun");
}

#[test]
fn a_patch_that_fails_is_finished_by_whoever_opens_the_file() {
    let mut finished_later = 0;
    for allocations in 0.. {
        let cluster = Cluster::new(1, 2);
        (0..2).for_each(|host| cluster.machine(host).replica.deltas.count_as_large(1));
        cluster.user(0).write("f", "a line\n").unwrap();
        propagate(&cluster, 0, 1);
        write(&cluster, 0, 7, "+");
        physical::publish_all(&cluster.machine(0).replica).unwrap();
        fail_allocation_after(Some(allocations));
        let outcome = cluster.pull(1, 0);
        fail_allocation_after(None);
        let patched = || cluster.machine(1).replica.stats.files_patched.get();
        let (before, shown) = (patched(), cluster.user(1).read("f").unwrap());
        assert!(["a line\n", "a line\n+"].contains(&&*shown), "{shown:?} after {outcome:?}");
        finished_later += patched() - before;
        if outcome.is_ok() && allocations > 400 {
            break;
        }
    }
    assert!(finished_later > 0);
}

fn beneath(device: &Device, path: &str) -> Vec<u8> {
    let (file, mut bytes) = (
        device.beneath().open(&device.inode_at(path), false, None).unwrap(),
        vec![0; 2 * MIB as usize],
    );
    let length = file.read_at(0, &mut bytes).unwrap();
    bytes[..length].to_vec()
}

/// Host 1's disk has failed in the middle of a patch, which leaves the size as it was.
fn half_patched(prepare: impl Fn(&Cluster)) -> Cluster {
    let found = (0..60).find_map(|steps| {
        let cluster = sharing(3, MIB);
        prepare(&cluster);
        let old = cluster.user(0).read("f").unwrap();
        (0..3).for_each(|part| write(&cluster, 0, part * 400_000, "news"));
        physical::publish_all(&cluster.machine(0).replica).unwrap();
        cluster.machine(1).device.lock().fault = Some(Fault::PowerFailsAfter(steps));
        let _ = cluster.pull(1, 0);
        let (shown, new) =
            (beneath(&cluster.machine(1).device, "f"), cluster.user(0).read("f").unwrap());
        (shown != old.as_bytes() && shown != new.as_bytes()).then_some(cluster)
    });
    found.expect("no step left it half patched")
}

#[test]
fn a_half_patched_file_is_not_sent_even_where_a_snapshot_stood_for_it() {
    let cluster = half_patched(|cluster| {
        let user = cluster.user(1);
        let file = user.open(&user.node("f").unwrap(), true).unwrap();
        let replica = &cluster.machine(1).replica;
        for line in 0.. {
            file.write(MIB + line, b"+").unwrap();
            cluster.pull(0, 1).unwrap();
            physical::run_publisher_round(replica).unwrap();
            if replica.stats.snapshots.get() > 0 {
                break;
            }
        }
        drop(file);
        propagate(cluster, 1, 0);
    });
    cluster.machine(1).device.lock().fault = None;
    let old = cluster.user(2).read("f");
    assert_eq!(cluster.pull(2, 1), Ok(1));
    assert!(cluster.user(2).read("f") == old);
    cluster.settle();
}

#[test]
fn a_half_patched_file_can_be_removed() {
    let cluster = half_patched(|_| ());
    cluster.machine(1).device.lock().fault = None;
    cluster.user(1).remove("f").unwrap();
    assert_eq!(cluster.machine(1).replica.stats.files_patched.get(), 0);
    // The version that host 1 never had is kept as an orphan.
    let new = cluster.user(0).read("f").unwrap();
    assert!(cluster.settle().values().any(|file_state| file_state.contents == new));
}

/// Copies names, contents, attributes and xattrs, as a backup program does.
fn copy_files(from: &Disk, to: &Disk, [old, new]: [&Inode; 2]) {
    let mut names = Vec::new();
    if old.kind() == Kind::Directory {
        from.read_dir(old, 0, &mut |entry| {
            names.push(entry.name.to_vec());
            true
        })
        .unwrap();
    } else {
        let mut bytes = vec![0; from.attributes(old).unwrap().size as usize];
        from.open(old, false, None).unwrap().read_at(0, &mut bytes).unwrap();
        to.open(new, true, None).unwrap().write_at(0, &bytes).unwrap();
    }
    for name in names.iter().filter(|name| !matches!(&name[..], b"." | b"..")) {
        let child = from.lookup(old, name).unwrap();
        let copy = to.create(new, name, &NewFile::private(child.kind())).unwrap();
        copy_files(from, to, [&child, &copy]);
    }
    if let Ok(mark) = from.xattr(old, MARK_XATTR) {
        to.set_xattr(new, MARK_XATTR, &mark, XattrMode::Any).unwrap();
    }
    let found = from.attributes(old).unwrap();
    let change = AttributeChange {
        permissions: Some(found.permissions),
        modified: Some(found.modified),
        ..Default::default()
    };
    to.set_attributes(new, &change).unwrap();
}

#[test]
fn a_patch_is_finished_in_a_store_that_was_copied_file_by_file() {
    let (cluster, copy) = (half_patched(|_| ()), Device::new(9));
    let (from, to) = (cluster.machine(1).device.beneath(), copy.beneath());
    // So that no inode has the number that it had.
    (0..50).for_each(|_| drop(to.create_unnamed(&to.root(), &NewFile::private(Kind::Regular))));
    copy_files(&from, &to, [&from.root(), &to.root()]);
    cluster.start(1, copy);
    assert!(cluster.user(1).read("f") == cluster.user(0).read("f"));
}

#[test]
fn an_edit_beneath_a_half_patched_file_is_kept() {
    let cluster = half_patched(|_| ());
    let device = cluster.cut_power(1);
    let file = device.beneath().open(&device.inode_at("f"), true, None).unwrap();
    file.write_at(0, &vec![b'e'; 2 * MIB as usize]).unwrap();
    drop(file);
    cluster.start(1, device);
    assert!(cluster.user(1).read("f").unwrap() == "e".repeat(2 * MIB as usize));
    assert_eq!(cluster.settle().keys().filter(|path| path.starts_with('f')).count(), 2);
}

#[test]
fn a_transfer_that_is_cut_again_and_again_goes_on_where_it_was() {
    let cluster = Cluster::new(1, 2);
    cluster.user(0).write("f", &noise(0, 48 * MIB)).unwrap();
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    let requests = Rc::new(Cell::new(0));
    set_request_hook(Some(Rc::new(move |deliver| {
        match requests.replace(requests.get() + 1) % 20 {
            19 => Err(Error::ENOTCONN),
            _ => deliver(),
        }
    })));
    let cuts = (0..20).take_while(|_| cluster.pull(1, 0) != Ok(0)).count();
    set_request_hook(None);
    assert!((2..20).contains(&cuts));
    assert!(cluster.user(1).read("f") == cluster.user(0).read("f"));
    assert_eq!(cluster.machine(1).replica.stats.bytes_fetched.get(), 48 * MIB);
}

#[test]
fn a_sparse_file_takes_few_requests() {
    let cluster = Cluster::new(1, 2);
    cluster.user(0).write("f", "start").unwrap();
    write(&cluster, 0, 200 * MIB, "end");
    let before = cluster.traffic.requests.load(Relaxed);
    assert!(propagate(&cluster, 0, 1) < 16 << 10);
    assert!(cluster.traffic.requests.load(Relaxed) - before < 20);
}

#[test]
fn a_first_copy_asks_ahead_and_for_many_files_at_once() {
    let cluster = Cluster::new(1, 2);
    (0..1000).for_each(|file| {
        cluster.user(0).write(&format!("f{file}"), &noise(file, 16 << 10)).unwrap()
    });
    let traffic = &cluster.traffic;
    let counts = || [&traffic.requests, &traffic.early].map(|it| it.load(Relaxed));
    let before = counts();
    assert_eq!(cluster.propagate(0, 1), 0);
    let (requests, early) = (counts()[0] - before[0], counts()[1] - before[1]);
    assert!(requests <= 25 && requests - early == 1, "{early} of {requests} requests were early");
}
