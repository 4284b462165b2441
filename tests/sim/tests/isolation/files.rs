// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files that cannot be stored or merged.

use crate::{fetched, sleep_ms};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::InodeOps;
use ficus_sim::cluster::Cluster;
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::{physical, sys};

const MIB: usize = 1 << 20;

/// Each stuck file's action, error and path.
fn stuck(test_host: &TestHost) -> Vec<String> {
    [2, 3, 4].map(|column| test_host.column("faults", column)).concat()
}

#[test]
fn what_does_not_fit_is_named_is_not_fetched_again_and_comes_once_there_is_room() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    b.device.lock().limit_files_to(2 * MIB);
    a.user().write("film", &"x".repeat(6 * MIB)).unwrap();
    eventually(|| stuck(b) == ["store", "ENOSPC", "/film"]);
    assert!(b.reply("check vol").contains("stuck /film - cannot\\040be\\040stored"));

    let before = fetched(b);
    for number in 0..20 {
        a.user().write(&format!("{number}"), "x").unwrap();
        eventually(|| b.user().read(&format!("{number}")).is_ok());
        sleep_ms(10_000);
    }
    assert!(b.reply("sync vol 2000").contains("disk is full"));
    assert_eq!(fetched(b), before + 20);

    b.device.lock().limit_files_to(100 * MIB);
    sleep_ms(61_000);
    assert_eq!(b.user().read("film").unwrap().len(), 6 * MIB);
    assert_eq!(stuck(b), [""; 0]);
}

#[test]
fn a_sparse_file_comes_once_there_is_room_for_its_data() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    b.device.lock().limit_files_to(MIB);
    a.user().write("image", &("x".repeat(2 * MIB) + &"\0".repeat(6 * MIB))).unwrap();
    eventually(|| !stuck(b).is_empty());
    b.device.lock().limit_files_to(2 * MIB + MIB / 4);
    sleep_ms(121_000);
    assert_eq!(b.user().read("image").unwrap().len(), 8 * MIB);
}

#[test]
fn a_file_that_always_fails_is_fetched_less_and_less_often_until_it_is_removed() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    // As with a fault that no reservation foresees.
    b.device.lock().largest_file = 2 * MIB;
    a.user().write("film", &"x".repeat(3 * MIB)).unwrap();
    eventually(|| !stuck(b).is_empty());
    for number in 0..100 {
        a.user().write("note", &format!("{number}")).unwrap();
        sleep_ms(1000);
    }
    assert_eq!(b.user().read("note").unwrap(), "99");
    assert!(fetched(b) < 12 * 3 * MIB as u64, "{} bytes", fetched(b));

    a.user().remove("film").unwrap();
    a.run("sync vol 60000");
    assert_eq!(stuck(b), [""; 0]);
}

#[test]
fn a_corrupt_inode_holds_up_no_other_file_and_is_sent_once_it_can_be_read() {
    let cluster = Cluster::new(1, 2);
    let (source, names) = (cluster.machine(0), ["before", "bad", "after"]);
    names.iter().try_for_each(|name| cluster.user(0).write(name, name)).unwrap();
    physical::publish_all(&source.replica).unwrap();
    let number = source.device.inode_at("bad").handle().number as usize;
    source.device.lock().corrupt.insert(number);
    let arrived = || names.map(|name| cluster.user(1).read(name).is_ok());

    assert_eq!(cluster.pull(1, 0), Err(Error::EREMOTEIO));
    assert_eq!(arrived(), [true, false, true]);
    let faults = source.replica.faults.list().unwrap();
    assert_eq!(faults.iter().map(|it| it.error).collect::<Vec<_>>(), [Error::EUCLEAN]);

    source.device.lock().corrupt.clear();
    assert_eq!(cluster.propagate(0, 1), 0);
    assert_eq!((arrived(), source.replica.faults.len()), ([true; 3], 0));
}

#[test]
fn a_peer_keeps_its_copy_of_a_file_whose_replacement_cannot_be_read() {
    let cluster = Cluster::new(1, 2);
    let (source, user) = (cluster.machine(0), cluster.user(0));
    user.write("file", "old").unwrap();
    cluster.propagate(0, 1);
    user.write("draft", "new").and(user.rename("draft", "file")).unwrap();
    physical::publish_all(&source.replica).unwrap();
    let number = source.device.inode_at("file").handle().number as usize;
    source.device.lock().corrupt.insert(number);

    assert_eq!(cluster.pull(1, 0), Err(Error::EREMOTEIO));
    assert_eq!(cluster.user(1).read("file").unwrap(), "old");
    source.device.lock().corrupt.clear();
    assert_eq!(cluster.propagate(0, 1), 0);
    assert_eq!(cluster.user(1).tree_state(), user.tree_state());
}

#[test]
fn a_corrupt_inode_does_not_stop_recovery_from_a_crash() {
    let cluster = Cluster::new(1, 2);
    ["bad", "good"].iter().try_for_each(|name| cluster.user(0).write(name, name)).unwrap();
    cluster.propagate(0, 1);
    cluster.user(0).write("later", "later").unwrap();
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    cluster.user(0).0.sync(true).unwrap();
    let device = cluster.cut_power(0);
    let number = device.inode_at("bad").handle().number as usize;
    device.lock().corrupt.insert(number);
    cluster.start(0, device);

    cluster.propagate(0, 1);
    assert_eq!(["bad", "later"].map(|name| cluster.user(1).read(name).unwrap()), ["bad", "later"]);
}

/// Two hosts, of which the second ignores case in the directory `d`.
fn with_a_folding_directory() -> Vec<TestHost> {
    let test_hosts = chain(2, "rw");
    test_hosts[0].user().mkdir("d").unwrap();
    test_hosts[0].run("sync vol 60000");
    let number = test_hosts[1].device.inode_at("d").handle().number;
    test_hosts[1].device.lock().folding.insert(number as usize);
    test_hosts[0].user().write("d/Makefile", "1").unwrap();
    test_hosts[0].run("sync vol 60000");
    test_hosts
}

#[test]
fn names_that_collide_on_this_disk_hold_up_no_other() {
    let test_hosts = with_a_folding_directory();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let scans = crate::replica(b).stats.scans.get();
    a.user().write("d/makefile", "2").and(a.user().write("d/readme", "3")).unwrap();
    eventually(|| b.user().read("d/readme").is_ok());
    eventually(|| stuck(b) == ["merge", "EEXIST", "/d/makefile"]);

    a.user().rename("d/makefile", "d/other").unwrap();
    a.run("sync vol 60000");
    assert_eq!(a.user().tree_state(), b.user().tree_state());
    assert_eq!((stuck(b).len(), crate::replica(b).stats.scans.get()), (0, scans));
}

#[test]
fn a_rename_that_changes_only_case_does_not_remove_the_file() {
    let test_hosts = with_a_folding_directory();
    let [a, b] = &test_hosts[..] else { unreachable!() };
    a.user().rename("d/Makefile", "d/makefile").unwrap();
    eventually(|| stuck(b) == ["merge", "EEXIST", "/d/Makefile"]);
    assert_eq!(b.user().read("d/Makefile").unwrap(), "1");
}

#[test]
fn a_user_is_told_only_the_paths_that_they_could_find() {
    let test_hosts = chain(2, "rw");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    b.device.lock().largest_file = 1;
    for (dir, mode) in [("open", 0o755), ("closed", 0o700)] {
        a.user().mkdir(dir).and(a.user().chmod(dir, mode)).unwrap();
        a.user().write(&format!("{dir}/file"), "xxxx").unwrap();
    }
    eventually(|| b.column("faults", 4) == ["/closed/file", "/open/file"]);

    let report = ficus_sim::host::REPORTS.iter().find(|it| it.name == "faults").unwrap();
    assert!(!report.read(&b.host, false).unwrap().to_string().contains("/file"));
    let user = b.user();
    let descriptors = |_| {
        Ok(ficus_sim::host::Subject { layer: user.0.clone(), node: user.node("")?, writable: true })
    };
    sys::act_as(1000);
    let caller =
        ficus_sim::host::Caller { privileged: false, uid: 1000, descriptors: &descriptors };
    let reply = b.host.control(b"faults vol 0", caller).to_string();
    assert!(reply.contains(" /open/file ") && !reply.contains("closed"), "{reply}");
    assert_eq!(reply.lines().count(), 3);
}
