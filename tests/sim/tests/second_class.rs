// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a second-class replica's work comes to. h0 and h1 are writers; h2 and h3 are second-class.

use ficus_sim::base::error::Error;
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::host::FileSystem;
use ficus_sim::model::roster::Access;
use ficus_sim::physical;
use ficus_sim::sys::Fault;
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::user::{TreeState, User};

const GUEST: usize = 2;

/// All have "file" and "dir/inner".
fn volume() -> Cluster {
    let class = |host| if host < GUEST { Access::ReadWrite } else { Access::SecondClass };
    let cluster = Cluster::of_classes(1, 4, class);
    let user = cluster.user(0);
    user.mkdir("dir").and(user.write("dir/inner", "inner")).and(user.write("file", "old")).unwrap();
    settle(&cluster);
    cluster
}

fn settle(cluster: &Cluster) -> TreeState {
    assert_eq!(cluster.settle_over(&[(0, 1), (0, 2), (1, 2), (0, 3), (1, 3)]), 0);
    for host in 0..4 {
        let replica = &cluster.machine(host).replica;
        assert_eq!((replica.summary().unwrap().removed, physical::unadopted(replica)), (0, Ok(0)));
    }
    cluster.common_tree()
}

/// The contents of all files, in order.
fn contents(tree_state: &TreeState) -> Vec<&str> {
    let mut all: Vec<_> =
        tree_state.values().map(|it| &*it.contents).filter(|it| !it.is_empty()).collect();
    all.sort();
    all
}

fn expect_no_conflict(cluster: &Cluster, expected: &[&str]) -> TreeState {
    let tree_state = settle(cluster);
    assert_eq!(contents(&tree_state), expected);
    assert_eq!(cluster.machine(0).conflicts(), [""; 0]);
    tree_state
}

#[test]
fn work_done_apart_is_counted_until_it_is_adopted() {
    let cluster = volume();
    let (user, replica) = (cluster.user(GUEST), cluster.machine(GUEST).replica.clone());
    user.write("file", "new").and(user.chmod("dir", 0o700)).and(user.remove("dir/inner")).unwrap();
    physical::publish_all(&replica).unwrap();
    assert_eq!(physical::unadopted(&replica), Ok(3));
    cluster.propagate(0, GUEST);
    cluster.start(GUEST, cluster.stop(GUEST));
    let replica = cluster.machine(GUEST).replica.clone();
    assert_eq!(physical::unadopted(&replica), Ok(3));

    cluster.propagate(GUEST, 0);
    assert_eq!(cluster.user(0).read("file").unwrap(), "new");
    assert_eq!(physical::unadopted(&replica), Ok(3), "it has not been told");
    cluster.propagate(0, GUEST);
    assert_eq!(physical::unadopted(&replica), Ok(0));
    assert_eq!(expect_no_conflict(&cluster, &["new"])["dir"].permissions, 0o700);
    assert_eq!(cluster.check_no_guest_dots(1), 1);
}

#[test]
fn work_goes_on_while_its_receipts_are_on_their_way() {
    let cluster = volume();
    let user = cluster.user(GUEST);
    user.write("kept", "1").and(user.write("brief", "x")).unwrap();
    cluster.propagate(GUEST, 0);
    user.write("kept", "2").and(user.rename("kept", "moved")).and(user.remove("brief")).unwrap();
    cluster.start(GUEST, cluster.stop(GUEST));
    cluster.propagate(GUEST, 0);
    cluster.user(GUEST).write("moved", "3").unwrap();
    physical::publish_all(&cluster.machine(GUEST).replica).unwrap();
    // The receipts come by way of another writer.
    cluster.propagate(0, 1);
    cluster.propagate(1, GUEST);
    assert_eq!(expect_no_conflict(&cluster, &["3", "inner", "old"])["moved"].contents, "3");
}

#[test]
fn a_concurrent_update_is_one_ordinary_conflict_whoever_meets_it_first() {
    for (rival, busier, guest_first) in [0, 1, 3].into_iter().flat_map(|rival| {
        [rival, GUEST].into_iter().flat_map(move |it| [(rival, it, false), (rival, it, true)])
    }) {
        let cluster = volume();
        (0..20).for_each(|_| cluster.user(busier).chmod("file", 0o600).unwrap());
        cluster.user(GUEST).write("file", "guest's").unwrap();
        cluster.user(rival).write("file", "rival's").unwrap();
        physical::publish_all(&cluster.machine(GUEST).replica).unwrap();
        if rival != 0 {
            cluster.propagate(rival, 0);
        }
        physical::publish_all(&cluster.machine(0).replica).unwrap();
        match guest_first {
            true => cluster.propagate(0, GUEST),
            false => cluster.propagate(GUEST, 0),
        };
        assert_eq!(contents(&settle(&cluster)), ["guest's", "inner", "rival's"]);
        let conflicts = cluster.machine(0).conflicts();
        assert!(matches!(&conflicts[..], [one] if one.starts_with("update ")), "{conflicts:?}");
        cluster.check_no_guest_dots(0);
    }
}

#[test]
fn an_update_outlives_a_concurrent_removal_on_either_side() {
    for (writer, remover) in [(GUEST, 0), (0, GUEST), (GUEST, 3)] {
        let cluster = volume();
        cluster.user(writer).write("file", "unseen").unwrap();
        cluster.user(remover).remove("file").unwrap();
        assert_eq!(settle(&cluster)[".ficus/orphans/file"].contents, "unseen");
    }
}

#[test]
fn one_writer_at_a_time_is_offered_the_work() {
    let cluster = volume();
    cluster.user(GUEST).write("new", "adopted twice").unwrap();
    cluster.propagate(GUEST, 0);
    cluster.start(GUEST, cluster.cut_power(GUEST));
    assert_eq!(cluster.pull(1, GUEST), Err(Error::EAGAIN));
    cluster.machine(GUEST).replica.last_offer.withdraw();
    assert_eq!(cluster.pull(1, GUEST), Ok(0));
    expect_no_conflict(&cluster, &["adopted twice", "inner", "old"]);
}

#[test]
fn power_may_fail_on_either_side_at_any_step_of_an_adoption() {
    for victim in [0, GUEST] {
        for steps in 0.. {
            let cluster = volume();
            let user = cluster.user(GUEST);
            user.write("file", "new")
                .and(user.mkdir("made"))
                .and(user.write("made/a", "a"))
                .unwrap();
            user.link("made/a", "made/b").and(user.rename("dir/inner", "outer")).unwrap();
            physical::publish_all(&cluster.machine(GUEST).replica).and(user.0.sync(true)).unwrap();

            let device = cluster.machine(victim).device.clone();
            device.lock().fault = Some(Fault::PowerFailsAfter(steps));
            let _ = cluster.pull(0, GUEST).and(cluster.pull(GUEST, 0));
            let reached_the_end = device.lock().fault != Some(Fault::PowerFailsAfter(0));
            cluster.start(victim, cluster.cut_power(victim));

            let tree_state = expect_no_conflict(&cluster, &["a", "a", "inner", "new"]);
            assert_eq!(
                (&*tree_state["file"].contents, &*tree_state["made/b"].first_link),
                ("new", "made/a")
            );
            cluster.check_no_guest_dots(0);
            if reached_the_end {
                assert!(steps > 5);
                break;
            }
        }
    }
}

#[test]
fn an_upgrade_in_the_middle_of_an_adoption_keeps_the_last_version() {
    for heard_first in [false, true] {
        let cluster = volume();
        (0..20).for_each(|_| cluster.user(0).chmod("dir", 0o700).unwrap());
        cluster.user(GUEST).write("file", "adopted").unwrap();
        cluster.propagate(GUEST, 0);
        cluster.user(GUEST).write("file", "last").unwrap();
        physical::publish_all(&cluster.machine(GUEST).replica).unwrap();
        if heard_first {
            cluster.propagate(0, GUEST);
        }
        physical::share_with(&cluster.machine(0).replica, host_id(GUEST), Access::ReadWrite)
            .unwrap();
        expect_no_conflict(&cluster, &["inner", "last"]);
    }
}

#[test]
fn a_second_class_host_syncs_by_itself_and_says_what_is_unadopted() {
    let hosts = chain(2, "second-class");
    let (writer, guest) = (&hosts[0], &hosts[1]);
    assert_eq!(guest.column("volumes", 4), ["second-class"]);
    assert!(guest.reply(&format!("share vol h9 {} rw", "9".repeat(64))).contains("second-class"));
    assert_eq!(writer.user().0.roster().unwrap().writers().count(), 1);

    guest.run("disconnect h0");
    guest.user().write("file", "apart").unwrap();
    assert!(guest.reply("sync vol 50").contains("2 files here are not adopted yet"));
    assert_eq!(guest.column("volumes", 14), ["2"]);

    guest.connect(writer);
    eventually(|| guest.column("volumes", 14) == ["0"]);
    assert_eq!(writer.user().read("file").unwrap(), "apart");
    writer.user().remove("file").unwrap();
    writer.run("sync vol 60000");
    guest.run("sync vol 60000");
    assert_eq!(guest.user().read("file"), Err(Error::ENOENT));
    eventually(|| hosts.iter().all(|host| host.column("volumes", 8) == ["0"]));
    eventually(|| hosts.iter().all(|host| host.column("replicas", 3) == ["in-sync", "local"]));

    let share = |access| writer.reply(&format!("share vol h1 {} {access}", guest.key));
    assert_eq!(["ro", "second-class", "rw"].map(share), ["ok\n"; 3]);
    eventually(|| guest.column("volumes", 4) == ["rw"]);
    assert!(share("second-class").contains("has been writable"));
}

/// Two writers and a second-class replica, all connected, with the directory "dir".
fn three_hosts() -> Vec<TestHost> {
    let mut hosts = chain(2, "rw");
    let guest = TestHost::new(GUEST);
    hosts[0].run(&format!("share vol h2 {} second-class", guest.key));
    hosts[0].user().mkdir("dir").and(hosts[0].user().write("dir/file", "old")).unwrap();
    hosts[0].run("sync vol 60000");
    hosts.iter().for_each(|host| guest.connect(host));
    guest.run("join vol /h2 h0");
    guest.run("sync vol 60000");
    hosts.push(guest);
    hosts
}

fn set_policy(user: &User, text: &str) -> Result<(), Error> {
    user.0
        .policies()
        .set_policy(&user.node("dir")?, text.as_bytes())
        .map_err(|refusal| refusal.error)
}

#[test]
fn write_safety_counts_only_the_writers_copies() {
    let hosts = three_hosts();
    let guest = hosts[GUEST].user();
    assert_eq!(set_policy(&guest, "write-safety=2"), Err(Error::EROFS));
    set_policy(&hosts[0].user(), "write-safety=2").unwrap();
    hosts[0].run("sync vol 60000");
    let secure = |path| guest.0.policies().secure(&guest.node(path)?);

    guest.write("dir/file", "safe").and(secure("dir/file")).unwrap();
    guest.mkdir("dir/sub").and(secure("dir")).unwrap();
    for writer in &hosts[..GUEST] {
        let user = writer.mount(FileSystem::Physical, "vol");
        assert_eq!(
            (&*user.read("dir/file").unwrap(), user.node("dir/sub").is_ok()),
            ("safe", true)
        );
    }
    hosts[1].run("detach vol");
    assert_eq!(guest.write("dir/file", "unsafe").and(secure("dir/file")), Err(Error::EHOSTDOWN));
}

#[test]
fn work_on_files_that_have_become_strict_waits_until_they_are_not() {
    let hosts = three_hosts();
    let (writer, guest) = (hosts[0].user(), hosts[GUEST].user());
    ["h0", "h1"].iter().for_each(|host| hosts[GUEST].run(&format!("disconnect {host}")));
    guest.write("dir/file", "unaware").and(guest.write("dir/new", "new")).unwrap();
    guest.write("outside", "adopted").unwrap();
    set_policy(&writer, "consistency=strict").unwrap();

    hosts[GUEST].connect(&hosts[0]);
    hosts[GUEST].connect(&hosts[1]);
    eventually(|| writer.read("outside").is_ok());
    eventually(|| guest.0.policies().is_strict(&guest.node("dir").unwrap()) == Ok(true));
    assert!(hosts[GUEST].reply("sync vol 300").starts_with("error"));
    assert_eq!(writer.read("dir/file").unwrap(), "old");
    assert_eq!(writer.read("dir/new"), Err(Error::ENOENT));
    assert_eq!(guest.read("dir/file"), Err(Error::EBUSY));
    assert_eq!(guest.mkdir("dir/sub"), Err(Error::EROFS));

    set_policy(&writer, "consistency=optimistic").unwrap();
    hosts[GUEST].run("sync vol 60000");
    assert_eq!(["dir/file", "dir/new"].map(|it| writer.read(it).unwrap()), ["unaware", "new"]);
}
