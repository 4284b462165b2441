// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Recovery from the journal, overwrites that wait for no commit, and side marks.

use ficus_sim::base::error::Error;
use ficus_sim::base::platform::{DiskFileOps, DiskOps, InodeOps};
use ficus_sim::base::posix::{Kind, NewFile, XattrMode};
use ficus_sim::cluster::Cluster;
use ficus_sim::model::record::MARK_XATTR;
use ficus_sim::physical;
use ficus_sim::sys::{simulate, thread, Device, Fault};

fn path(file: usize, per_directory: usize) -> String {
    format!("d{}/{file}", file / per_directory)
}

/// Two replicas at rest, each just after a checkpoint.
fn with_files(seed: u64, files: usize, per_directory: usize) -> Cluster {
    let cluster = Cluster::new(seed, 2);
    let user = cluster.user(0);
    (0..files.div_ceil(per_directory)).for_each(|dir| user.mkdir(&format!("d{dir}")).unwrap());
    (0..files).for_each(|file| user.write(&path(file, per_directory), "first").unwrap());
    cluster.settle();
    (0..2).for_each(|host| physical::checkpoint_now(&cluster.machine(host).replica).unwrap());
    cluster
}

fn overwrite(cluster: &Cluster, host: usize, path: &str, text: &str) {
    let user = cluster.user(host);
    let file = user.open(&user.node(path).unwrap(), true).unwrap();
    file.write(0, text.as_bytes()).unwrap();
}

/// Cuts the power when all metadata is stable, and nothing else is.
fn crash_after_commit(cluster: &Cluster, host: usize) {
    cluster.machine(host).device.beneath().commit().unwrap();
    cluster.start(host, cluster.cut_power(host));
}

/// The reads of a recovery, and the records that the two replicas then exchange.
fn cost_of_a_crash(files: usize, per_directory: usize) -> (u64, u64) {
    let cluster = with_files(1, files, per_directory);
    let (user, at) = (cluster.user(0), |file| path(file, per_directory));
    user.write("d0/new", "new").unwrap();
    user.write(&at(1), "second").unwrap();
    user.rename(&at(2), "d0/moved").unwrap();
    user.chmod(&at(files - 1), 0o600).unwrap();
    cluster.machine(0).device.lock().sync().unwrap();
    user.remove(&at(3)).unwrap();

    let received = |host| cluster.machine(host).replica.stats.records_received.get();
    let (reads, records) = (cluster.machine(0).device.lock().reads, received(1));
    crash_after_commit(&cluster, 0);
    let reads = cluster.machine(0).device.lock().reads - reads;
    assert_eq!(cluster.machine(0).replica.stats.scans.get(), 0);

    let tree_state = cluster.settle();
    assert_eq!(tree_state["d0/new"].contents, "new");
    assert_eq!(tree_state[&at(1)].contents, "second");
    assert!(tree_state.contains_key("d0/moved") && !tree_state.contains_key(&at(2)));
    assert_eq!(tree_state[&at(3)].contents, "first", "a removal with no tombstone is undone");
    (reads, received(0) + received(1) - records)
}

#[test]
fn recovery_costs_the_same_for_ten_times_the_files() {
    for per_directory in [50, usize::MAX] {
        let (small, large) =
            (cost_of_a_crash(600, per_directory), cost_of_a_crash(6000, per_directory));
        assert!(
            large.0 <= small.0 * 3 / 2 && large.1 <= small.1 * 3 / 2,
            "{small:?}, then {large:?}"
        );
        assert!(large.0 < 300 && large.1 < 30, "{large:?}");
    }
}

#[test]
fn a_power_loss_at_any_step_of_a_checkpoint_needs_no_scan_and_loses_nothing() {
    for steps in 0.. {
        let cluster = with_files(steps as u64, 20, 5);
        let (machine, user) = (cluster.machine(0), cluster.user(0));
        cluster.user(1).write("d2/10", "from the peer").unwrap();
        cluster.propagate(1, 0);
        user.write("d0/new", "new").unwrap();
        user.rename("d1", "d0/inner").unwrap();
        user.remove("d3/15").unwrap();
        user.0.sync(true).unwrap();
        let before = user.tree_state().unwrap();

        machine.device.lock().fault = Some(Fault::PowerFailsAfter(steps));
        let outcome = physical::checkpoint_now(&machine.replica);
        cluster.start(0, cluster.cut_power(0));
        assert_eq!(cluster.machine(0).replica.stats.scans.get(), 0);
        assert_eq!(cluster.settle(), before, "after {steps} steps");
        if outcome.is_ok() {
            return assert!(steps > 10);
        }
    }
}

fn commits_to_overwrite(cluster: &Cluster, paths: impl Iterator<Item = String>) -> u64 {
    let before = cluster.machine(0).device.lock().commits;
    paths.for_each(|path| overwrite(cluster, 0, &path, "F"));
    cluster.machine(0).device.lock().commits - before
}

#[test]
fn overwriting_many_files_waits_for_few_commits() {
    for (per_directory, most) in [(500, 2), (1, 15)] {
        let cluster = with_files(1, 500, per_directory);
        let commits = commits_to_overwrite(&cluster, (0..500).map(|it| path(it, per_directory)));
        assert!(commits <= most, "{commits} commits");
    }
}

#[test]
fn after_a_power_loss_just_the_overwritten_files_are_new_versions() {
    let mut without_a_trace = 0;
    for seed in 0..100 {
        let cluster = with_files(seed, 12, 12);
        let (user, times) = (cluster.user(0), cluster.user(0).modified("d0/5").unwrap());
        commits_to_overwrite(&cluster, (0..6).map(|it| path(it, 12)));
        let _only_open = user.open(&user.node("d0/6").unwrap(), true).unwrap();
        if seed % 2 == 0 {
            physical::checkpoint_now(&cluster.machine(0).replica).unwrap();
            overwrite(&cluster, 0, "d0/8", "F");
        }
        cluster.start(0, cluster.cut_power(0));
        let user = cluster.user(0);
        let survived = user.read("d0/5").unwrap() == "First";
        without_a_trace += usize::from(survived && user.modified("d0/5").unwrap() == times);

        ["d0/6", "d0/7"].iter().for_each(|it| cluster.user(1).write(it, "later").unwrap());
        let tree_state = cluster.settle();
        assert_eq!(tree_state["d0/5"].contents, if survived { "First" } else { "first" });
        assert_eq!(cluster.machine(0).conflicts(), [""; 0]);
    }
    assert!(without_a_trace > 0);
}

#[test]
fn a_removal_that_a_crash_left_unrecorded_is_undone_after_a_second_crash_too() {
    for steps in 0.. {
        let cluster = with_files(steps as u64, 4, 4);
        cluster.user(0).remove("d0/1").unwrap();
        crash_after_commit(&cluster, 0);
        let machine = cluster.machine(0);
        machine.device.lock().fault = Some(Fault::PowerFailsAfter(steps));
        let outcome = physical::checkpoint_now(&machine.replica);
        cluster.start(0, cluster.cut_power(0));
        assert_eq!(cluster.settle()["d0/1"].contents, "first", "after {steps} steps");
        if outcome.is_ok() {
            return assert!(steps > 3);
        }
    }
}

#[test]
fn opening_a_file_that_recovery_has_not_reached_hides_none_of_its_writes() {
    for seed in 0..20 {
        let cluster = with_files(seed, 4, 4);
        let user = cluster.user(0);
        let file = user.open(&user.node("d0/1").unwrap(), true).unwrap();
        file.write(0, b"F").unwrap();
        cluster.machine(0).device.lock().sync().unwrap();
        let device = cluster.cut_power(0);
        device.lock().fault = Some(Fault::Full);
        cluster.start(0, device);
        cluster.machine(0).device.lock().fault = None;
        let user = cluster.user(0);
        drop(user.open(&user.node("d0/1").unwrap(), true).unwrap());
        assert_eq!(cluster.settle()["d0/1"].contents, "First");
    }
}

/// Makes `name` in the root, with the mark of `original`, as `cp -a` beneath the mount does.
fn copy_mark(device: &Device, original: &str, name: &str) {
    let (disk, original) = (device.beneath(), device.inode_at(original));
    let copy = disk.create(&disk.root(), name.as_bytes(), &NewFile::private(original.kind()));
    let mark = disk.xattr(&original, MARK_XATTR).unwrap();
    disk.set_xattr(&copy.unwrap(), MARK_XATTR, &mark, XattrMode::Any).unwrap();
}

#[test]
fn a_replay_gives_a_copied_directory_an_id_of_its_own() {
    let cluster = with_files(1, 4, 4);
    let id = cluster.user(0).id("d0");
    copy_mark(&cluster.machine(0).device, "d0", "copy");
    cluster.user(0).write("new", "new").unwrap();
    crash_after_commit(&cluster, 0);
    let tree_state = cluster.settle();
    assert!(tree_state.contains_key("copy") && tree_state.contains_key("d0/3"));
    assert_eq!(cluster.user(1).id("d0"), id);
}

#[test]
fn a_file_with_two_names_keeps_its_id_from_a_copy_with_a_lower_number() {
    let cluster = with_files(1, 4, 4);
    let (user, device) = (cluster.user(0), cluster.machine(0).device.clone());
    let disk = device.beneath();
    let copy = disk.create(&disk.root(), b"copy", &NewFile::private(Kind::Regular)).unwrap();
    user.write("d0/linked", "linked").unwrap();
    user.link("d0/linked", "d0/again").unwrap();
    cluster.propagate(0, 1);
    let (id, original) = (user.id("d0/linked"), device.inode_at("d0/linked"));
    assert!(copy.handle() < original.handle());
    let mark = disk.xattr(&original, MARK_XATTR).unwrap();
    disk.set_xattr(&copy, MARK_XATTR, &mark, XattrMode::Any).unwrap();
    physical::rescan(&cluster.machine(0).replica).unwrap();
    assert_eq!(cluster.settle()["d0/again"].contents, "linked");
    assert_eq!(cluster.user(1).id("d0/linked"), id);
}

#[test]
fn removing_a_copy_during_a_scan_leaves_the_original_alone() {
    for seed in 0..200 {
        let outcome = simulate(seed, || {
            let cluster = with_files(seed, 4, 4);
            let (machine, id) = (cluster.machine(0), cluster.user(0).id("d0/1"));
            copy_mark(&machine.device, "d0/1", "copy");
            let replica = machine.replica.clone();
            let scan = thread::spawn(move || physical::rescan(&replica));
            (0..seed % 20).for_each(|_| drop(cluster.user(0).read("d0/2")));
            cluster.user(0).remove("copy").unwrap();
            scan.join().unwrap();
            assert_eq!(cluster.settle()["d0/1"].contents, "first");
            assert_eq!(cluster.user(1).id("d0/1"), id);
        });
        assert_eq!(outcome, Ok(()), "seed {seed}");
    }
}

/// A disk with so many files in its root, which no replica has seen.
fn plain_disk(files: usize) -> Device {
    let device = Device::new(7);
    let disk = device.beneath();
    for file in 0..files {
        let new = NewFile { permissions: 0o644, ..NewFile::private(Kind::Regular) };
        let inode = disk.create(&disk.root(), file.to_string().as_bytes(), &new).unwrap();
        disk.open(&inode, true, None).unwrap().write_at(0, b"first").unwrap();
    }
    device
}

#[test]
fn adopted_files_get_their_checksums_in_the_background() {
    let cluster = Cluster::new(1, 1);
    let host = cluster.join_with(0, plain_disk(200)).unwrap();
    let machine = cluster.machine(host);
    while physical::run_publisher_round(&machine.replica).unwrap() {}
    let before = machine.device.lock().commits;
    (0..200).for_each(|file| overwrite(&cluster, host, &file.to_string(), "F"));
    assert_eq!(machine.device.lock().commits - before, 2);
}

fn refuse_marks(device: &Device, path: &str, error: Error) {
    let number = device.inode_at(path).handle().number as usize;
    device.lock().unmarkable.insert(number, error);
}

#[test]
fn a_file_that_takes_no_mark_replicates_like_any_other() {
    for error in [Error::EPERM, Error::EDQUOT] {
        let (cluster, device) = (Cluster::new(1, 1), plain_disk(2));
        refuse_marks(&device, "0", error);
        let host = cluster.join_with(0, device).unwrap();
        assert_eq!(cluster.settle()["0"].contents, "first");
        let id = cluster.user(host).id("0");

        cluster.user(host).rename("0", "moved").unwrap();
        crash_after_commit(&cluster, host);
        cluster.machine(host).device.lock().unmarkable.clear();
        cluster.user(host).write("moved", "second").unwrap();
        assert_eq!(cluster.settle()["moved"].contents, "second");
        assert_eq!(cluster.user(0).id("moved"), id);
        let marks = cluster.machine(host).device.inode_at(".ficus/marks");
        let mut left = ficus_sim::base::listing::Listing::of(&marks);
        assert_eq!(left.next(&cluster.machine(host).device.beneath()), Ok(None));
    }
}

#[test]
fn a_rename_whose_mark_finds_no_room_holds_up_no_removal() {
    for seed in 0..40 {
        let cluster = with_files(seed, 2, 2);
        let (machine, name) = (cluster.machine(1), "x".repeat(100));
        refuse_marks(&machine.device, "d0/0", Error::ENOSPC);
        machine.device.lock().fault = Some(Fault::Full);
        let renamed = machine.user.rename("d0/0", &name).is_ok();
        cluster.user(0).remove("d0/1").unwrap();
        cluster.pull(1, 0).unwrap();
        assert_eq!(machine.user.read("d0/1"), Err(Error::ENOENT));

        machine.device.lock().fault = None;
        assert_eq!(cluster.settle().contains_key(&name), renamed);
    }
}
