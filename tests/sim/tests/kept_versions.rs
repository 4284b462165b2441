// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `keep-versions`: what is kept, who may read it, and what it must never get in the way of.

use ficus_sim::api::layer::{Expected, Node, OpenRequest};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::{Event, EventOps};
use ficus_sim::base::posix::{AttributeChange, XattrMode, ACCESS_ACL, CAPABILITIES};
use ficus_sim::cluster::Cluster;
use ficus_sim::logical::{NamedCopies, Neighbours, Network};
use ficus_sim::model::ids::HostId;
use ficus_sim::physical;
use ficus_sim::sys::{self, act_as, Fault};
use ficus_sim::test_host::chain;
use ficus_sim::transport::Link;
use ficus_sim::user::User;
use std::sync::Arc;

const POLICY: &str = "user.ficus.policy";

struct Nowhere(Event);

impl Network for Nowhere {
    fn links(&self) -> Result<sys::Vec<(HostId, Arc<dyn Link>)>, Error> {
        Ok(sys::Vec::new())
    }

    fn wait_queue(&self) -> &Event {
        &self.0
    }

    fn dial_missing(&self) {}
}

/// A host's replica, with the names that stand for versions.
fn mount(cluster: &Cluster, host: usize) -> User {
    let network = Arc::new(Nowhere(Event::new().unwrap()));
    let neighbours = Neighbours::new(network, cluster.target(), 0).unwrap();
    User(Arc::new(NamedCopies::over(cluster.user(host).0, neighbours)))
}

fn keeping(hosts: usize, policy: &str) -> (Cluster, User) {
    let cluster = Cluster::new(7, hosts);
    cluster.user(0).set_xattr("", POLICY, policy).unwrap();
    cluster.settle();
    let user = mount(&cluster, 0);
    (cluster, user)
}

/// As `NUMBER:CONTENTS`, with spaces between them.
fn kept(user: &User, path: &str) -> String {
    let read = |number| Some(format!("{number}:{}", user.read(&format!("{path};{number}")).ok()?));
    (1..20).filter_map(read).collect::<Vec<_>>().join(" ")
}

fn write_each(user: &User, path: &str, contents: &[&str]) {
    contents.iter().for_each(|it| user.write(path, it).unwrap());
}

fn as_user<T>(uid: u32, body: impl FnOnce() -> T) -> T {
    act_as(uid);
    let value = body();
    act_as(0);
    value
}

fn flaws(cluster: &Cluster, host: usize) -> usize {
    let mut found = 0;
    let mut count = |_: ficus_sim::physical::Finding<'_>| {
        found += 1;
        Ok(())
    };
    physical::audit(&cluster.machine(host).replica, false, &mut count).unwrap();
    found
}

#[test]
fn the_newest_versions_are_kept_under_numbers_that_stay() {
    let (_cluster, user) = keeping(1, "keep-versions=2");
    write_each(&user, "f", &["a", "b", "c"]);
    assert_eq!(kept(&user, "f"), "1:a 2:b");
    user.write("f", "d").unwrap();
    assert_eq!(kept(&user, "f"), "2:b 3:c");
    user.remove("f").unwrap();
    assert_eq!(kept(&user, "f"), "3:c 4:d");
    assert_eq!(user.list(&user.node("").unwrap()).unwrap(), [""; 0]);
    assert_eq!(user.read("f;04"), Err(Error::ENOENT));

    let version = user.node("f;4").unwrap();
    assert_eq!(user.open(&version, true).err(), Some(Error::EROFS));
    assert_eq!(user.chmod("f;4", 0o777), Err(Error::EROFS));
}

#[test]
fn only_files_under_the_policy_are_kept_and_a_real_name_wins() {
    let cluster = Cluster::new(7, 1);
    let user = mount(&cluster, 0);
    write_each(&user, "outside", &["a", "b"]);
    assert!(cluster.user(0).0.replica().unwrap().history.totals() == (0, 0));
    user.mkdir("d").and(user.set_xattr("d", POLICY, "keep-versions=5")).unwrap();
    write_each(&user, "outside", &["c"]);
    write_each(&user, "d/f", &["a", "b"]);
    assert_eq!([kept(&user, "outside"), kept(&user, "d/f")], ["", "1:a"]);
    cluster.user(0).write("d/f;1", "real").unwrap();
    assert_eq!(kept(&user, "d/f"), "1:real");
    user.remove("d/f;1").unwrap();
    assert_eq!(kept(&user, "d/f"), "1:a");
}

#[test]
fn an_open_that_never_writes_keeps_nothing_and_displaces_nothing() {
    let (cluster, user) = keeping(1, "keep-versions=1");
    write_each(&user, "f", &["a", "b"]);
    let file = user.open(&user.node("f").unwrap(), true).unwrap();
    assert_eq!(kept(&user, "f"), "1:a");
    drop(file);
    physical::run_publisher_round(&cluster.machine(0).replica).unwrap();
    assert_eq!(cluster.machine(0).replica.history.totals().0, 1);

    let file = user.open(&user.node("f").unwrap(), true).unwrap();
    file.write(1, b"1").and(file.write(2, b"2")).unwrap();
    assert_eq!(kept(&user, "f"), "2:b");
}

#[test]
fn truncation_and_both_ways_of_saving_carry_on_one_series() {
    let (_cluster, user) = keeping(1, "keep-versions=9");
    user.write("f", "abc").unwrap();
    let shorter = AttributeChange { size: Some(1), ..Default::default() };
    user.0.set_attributes(&user.node("f").unwrap(), &shorter).unwrap();
    user.write("draft", "over").and(user.rename("draft", "f")).unwrap();
    user.rename("f", "f~").and(user.write("f", "aside")).and(user.remove("f~")).unwrap();
    assert_eq!([kept(&user, "f"), kept(&user, "f~")], ["1:abc 2:a 3:over", ""]);
}

#[test]
fn a_removed_file_that_is_written_later_does_not_change_a_version() {
    let (_cluster, user) = keeping(1, "keep-versions=9");
    user.write("open", "a").and(user.write("closed", "a")).unwrap();
    let (file, closed) =
        (user.open(&user.node("open").unwrap(), true), user.node("closed").unwrap());
    user.remove("open").and(user.remove("closed")).unwrap();
    file.unwrap().write(0, b"later").unwrap();
    assert_eq!(kept(&user, "open"), "1:a");

    assert_eq!(user.open(&closed, true).err(), Some(Error::ESTALE));
    assert_eq!(user.name(&closed, "back"), Err(Error::ENOENT));
    let request = OpenRequest { writable: true, unlinked: true, ..OpenRequest::default() };
    user.0.open(&closed, &request).unwrap().write(0, b"later").unwrap();
    assert_eq!(kept(&user, "closed"), "");
}

#[test]
fn what_comes_from_a_peer_keeps_what_it_replaces() {
    let (cluster, user) = keeping(2, "keep-versions=9");
    let (peer, large) = (cluster.user(1), "x".repeat(1 << 16));
    cluster.machine(0).replica.deltas.count_as_large(4096);
    cluster.machine(1).replica.deltas.count_as_large(4096);
    let steps: [&dyn Fn() -> Result<(), Error>; 6] = [
        &|| peer.write("f", "a").and(peer.write("large", &large)).and(peer.link("f", "twin")),
        &|| peer.write("f", "b"),
        &|| peer.remove("twin"),
        &|| peer.write("draft", "c").and(peer.rename("draft", "f")),
        &|| peer.remove("f"),
        &|| peer.open(&peer.node("large")?, true)?.write(0, b"y"),
    ];
    for step in steps {
        step().unwrap();
        cluster.settle();
    }
    assert_eq!(kept(&user, "f"), "1:a 2:b 3:c");
    assert!(user.read("large;1").unwrap() == large);
    assert_eq!(flaws(&cluster, 0), 0);
}

#[test]
fn a_kept_file_can_still_come_back_from_limbo() {
    let (cluster, user) = keeping(2, "keep-versions=9");
    physical::make_skeletal(&cluster.machine(1).replica).unwrap();
    user.write("f", "data").and(user.write("g", "gone")).unwrap();
    cluster.settle_over(&[(0, 1)]);
    user.remove("f").and(user.remove("g")).and(cluster.user(1).rename("f", "moved")).unwrap();
    physical::rescan(&cluster.machine(0).replica).unwrap();
    assert_eq!(kept(&user, "f"), "1:data");
    cluster.settle_over(&[(0, 1)]);
    assert_eq!(user.read("moved").unwrap(), "data");
    assert_eq!(user.0.attributes(&user.node("moved").unwrap()).unwrap().links, 1);
    assert_eq!(cluster.machine(0).replica.summary().unwrap().retained, 0);
    assert_eq!([kept(&user, "f"), kept(&user, "g")], ["", "1:gone"]);
}

#[test]
fn a_version_stays_closed_to_those_who_could_not_reach_it() {
    let (_cluster, user) = keeping(1, "keep-versions=9");
    // Others may not search it, but the user 1001 may.
    let entries = [
        (1u16, 7u16, u32::MAX),
        (2, 1, 1001),
        (4, 0, u32::MAX),
        (16, 1, u32::MAX),
        (32, 0, u32::MAX),
    ];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    let acl = [2u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat();
    user.mkdir("d").and(user.mkdir("d/e")).and(user.chmod("d", 0o710)).unwrap();
    user.0.set_xattr(&user.node("d").unwrap(), ACCESS_ACL, &acl, XattrMode::Any).unwrap();
    user.write("d/e/f", "secret").unwrap();
    ["d/e/f", "d/e", "d"].iter().for_each(|path| user.remove(path).unwrap());
    user.mkdir("d").and(user.mkdir("d/e")).unwrap();
    write_each(&user, "d/e/f", &["public", "present"]);

    assert_eq!(as_user(1000, || kept(&user, "d/e/f")), "2:public");
    assert_eq!(as_user(1001, || kept(&user, "d/e/f")), "1:secret 2:public");
    let by_handle = user.0.find_virtual(user.node("d/e/f;1").unwrap().key());
    assert_eq!(as_user(1000, || user.contents(&by_handle.unwrap())), Err(Error::EACCES));
    let dir = user.node("d/e").unwrap();
    assert_eq!(
        as_user(1001, || user.0.remove(&dir, b"f;1", false, &Expected::Nothing)),
        Err(Error::EPERM)
    );
    user.remove("d/e/f;1").unwrap();
    assert_eq!(kept(&user, "d/e/f"), "2:public");
}

#[test]
fn a_version_has_its_own_permissions_everywhere_and_no_privileges() {
    let (cluster, user) = keeping(2, "keep-versions=9");
    user.write("f", "secret").and(user.chmod("f", 0o4700)).unwrap();
    user.set_xattr("f", "security.capability", "all").unwrap();
    cluster.settle();
    user.write("f", "public").and(user.chmod("f", 0o644)).unwrap();
    cluster.settle();
    for user in [user, mount(&cluster, 1)] {
        let version = user.node("f;1").unwrap();
        assert_eq!(user.0.attributes(&version).unwrap().permissions, 0o700);
        assert_eq!(user.0.xattr(&version, CAPABILITIES).err(), Some(Error::ENODATA));
    }
}

#[test]
fn the_oldest_of_all_go_first_and_one_too_large_displaces_none() {
    let (cluster, user) = keeping(1, "keep-versions=9,keep-space=12K");
    write_each(&user, "f", &["a", "b"]);
    write_each(&user, "g", &["a", "b", "c", "d"]);
    assert_eq!([kept(&user, "f"), kept(&user, "g")], ["", "1:a 2:b 3:c"]);
    write_each(&user, "large", &[&"x".repeat(20_000), &"y".repeat(20_000)]);
    user.remove("large").unwrap();
    assert_eq!([kept(&user, "large"), kept(&user, "g")], ["", "1:a 2:b 3:c"]);
    user.set_xattr("", POLICY, "keep-space=4K").unwrap();
    physical::run_publisher_round(&cluster.machine(0).replica).unwrap();
    assert_eq!(kept(&user, "g"), "3:c");
}

#[test]
fn a_full_disk_stops_no_removal_and_costs_the_versions_first() {
    let (cluster, user) = keeping(1, "keep-versions=9");
    write_each(&user, "f", &["a", "b"]);
    write_each(&user, "g", &["a"]);
    cluster.settle();
    let device = cluster.machine(0).device.clone();
    device.lock().fault = Some(Fault::Full);
    user.remove("g").unwrap();
    assert_eq!(kept(&user, "f"), "1:a");

    device.lock().fault = None;
    device.lock().available_blocks = 0;
    let mut is_full = true;
    let write = || if std::mem::take(&mut is_full) { Err(Error::ENOSPC) } else { Ok(()) };
    assert_eq!(physical::with_room(&cluster.machine(0).replica, 1, write), Ok(()));
    assert_eq!(cluster.machine(0).replica.history.totals(), (0, 0));
    user.write("f", "c").and(user.remove("f")).unwrap();
    assert_eq!(kept(&user, "f"), "");
}

#[test]
fn keeping_on_request_skips_what_is_kept_already() {
    let (cluster, user) = keeping(1, "keep-versions=9");
    user.write("f", "a").unwrap();
    let Node::Stored(inode) = user.node("f").unwrap() else { unreachable!() };
    (0..3).for_each(|_| physical::keep_contents(&cluster.machine(0).replica, &inode).unwrap());
    assert_eq!(kept(&user, "f"), "1:a");
}

#[test]
fn a_strict_file_is_kept_once_for_each_open_that_writes() {
    let test_hosts = chain(2, "rw");
    let user = test_hosts[0].user();
    user.mkdir("d").and(user.set_xattr("d", POLICY, "strict,keep-versions=9")).unwrap();
    write_each(&user, "d/f", &["a", "b"]);
    drop(user.open(&user.node("d/f").unwrap(), true).unwrap());
    assert_eq!(kept(&user, "d/f"), "1:a");
    let file = user.open(&user.node("d/f").unwrap(), true).unwrap();
    file.write(1, b"1").and(file.write(2, b"2")).unwrap();
    user.remove("d/f").unwrap();
    assert_eq!(kept(&user, "d/f"), "1:a 2:b 3:b12");
}

#[test]
fn no_power_loss_loses_old_contents_or_leaves_a_version_tied_to_a_file() {
    for changes in 0..240 {
        let cluster = Cluster::new(changes as u64, 2);
        let user = cluster.user(0);
        user.set_xattr("", POLICY, "keep-versions=9").unwrap();
        let names = ["written", "removed", "replaced", "incoming"];
        names.iter().for_each(|name| user.write(name, name).unwrap());
        cluster.settle();
        cluster.user(1).write("incoming", "new").unwrap();
        physical::publish_all(&cluster.machine(1).replica).and(user.0.sync(true)).unwrap();

        cluster.machine(0).device.lock().fault = Some(Fault::PowerFailsAfter(changes / 3));
        let _ = (user.write("written", "new"), user.remove("removed"));
        let _ = (user.write("draft", "new"), user.rename("draft", "replaced"), cluster.pull(0, 1));
        cluster.start(0, cluster.cut_power(0));

        let user = mount(&cluster, 0);
        for name in names {
            let present = user.read(name).unwrap_or_default();
            assert!(
                present == name || kept(&user, name) == format!("1:{name}"),
                "{changes}: {name}"
            );
            if let Ok(node) = user.node(name) {
                assert_eq!(user.0.attributes(&node).unwrap().links, 1, "{changes}: {name}");
            }
        }
        cluster.settle();
        assert_eq!(flaws(&cluster, 0), 0);
    }
}

#[test]
fn the_command_lists_a_removed_file_after_a_restart() {
    let test_hosts = chain(1, "rw");
    let user = test_hosts[0].user();
    user.mkdir("d").and(user.set_xattr("d", POLICY, "keep-versions=2")).unwrap();
    write_each(&user, "d/f", &["a", "bb"]);
    user.remove("d/f").and(user.remove("d")).unwrap();
    drop(user);
    test_hosts[0].run("detach vol");
    test_hosts[0].run("attach vol /h0");
    let user = test_hosts[0].user();
    let reply = test_hosts[0].reply_about(&user, "", "versions 0 d/f");
    let rows = reply.lines().map(|row| row.split(' ').take(3).collect::<Vec<_>>().join(" "));
    assert_eq!(rows.collect::<Vec<_>>(), ["ok", "1 superseded 1", "2 removed 2"]);
    assert!(test_hosts[0].reply_about(&user, "", "versions 0 ../f").starts_with("error 22"));
}
