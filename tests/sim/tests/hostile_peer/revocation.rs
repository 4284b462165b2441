// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a host can still do once it is read-only or revoked.

use ficus_sim::api::layer::{Node, Peer};
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::InodeOps;
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::host::{FileSystem, MountOptions};
use ficus_sim::model::exchange::Handover;
use ficus_sim::model::ids::{Dot, ReplicaId, WriterId};
use ficus_sim::model::roster::{Access, Grant, Member, LAST_STAMP};
use ficus_sim::physical::{self, Replica};
use ficus_sim::sys::{self, thread};
use ficus_sim::test_host::{chain, eventually, TestHost};
use std::time::Duration;

fn share(owner: &TestHost, guest: &TestHost, access: &str) {
    owner.run(&format!("share vol {} {} {access}", guest.name, guest.key));
}

fn is_being_written(test_host: &TestHost, path: &str) -> bool {
    matches!(test_host.user().node(path).unwrap(), Node::Stored(inode) if inode.has_writers())
}

/// The replica gives its own host a grant that nothing could be later than.
fn promote(replica: &Replica) {
    let (mut roster, host) = (replica.roster().unwrap(), replica.host);
    let stamp = Dot { counter: LAST_STAMP, writer: WriterId(u64::MAX) };
    roster.grant(Grant { host, access: Access::ReadWrite, root: true, stamp }).unwrap();
    physical::merge_roster(replica, &roster).unwrap();
}

#[test]
fn revoking_closes_the_connection_and_its_files_before_it_returns() {
    let test_hosts = chain(2, "rw root");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let remote = b.mount(FileSystem::Transport, "h0:vol");
    remote.write("f", "data").unwrap();
    let file = remote.open(&remote.node("f").unwrap(), true).unwrap();
    assert!(is_being_written(a, "f"));
    share(a, b, "none");
    assert!(a.column("peers", 0).is_empty() && !is_being_written(a, "f"));

    // It is still a peer, and may have other volumes.
    b.connect(a);
    assert_eq!(file.write(0, b"late"), Err(Error::ENODEV));
    share(a, b, "none");
    assert_eq!(a.column("peers", 0), ["h1"]);
    assert_eq!(a.user().read("f").unwrap(), "data");
}

#[test]
fn a_host_that_hears_of_a_revocation_closes_its_connection_too() {
    let test_hosts = chain(3, "rw");
    assert_eq!(test_hosts[1].column("peers", 0), ["h0", "h2"]);
    share(&test_hosts[0], &test_hosts[2], "none");
    eventually(|| test_hosts[1].column("peers", 0) == ["h0"]);
}

#[test]
fn a_host_that_is_made_read_only_loses_the_files_that_it_was_writing() {
    let test_hosts = chain(2, "rw root");
    let [a, b] = &test_hosts[..] else { unreachable!() };
    let remote = b.mount(FileSystem::Transport, "h0:vol");
    remote.write("f", "data").unwrap();
    let [reader, writer] =
        [false, true].map(|it| remote.open(&remote.node("f").unwrap(), it).unwrap());
    share(a, b, "ro");
    assert!(!is_being_written(a, "f"));
    assert_eq!(writer.write(0, b"late"), Err(Error::EROFS));
    assert_eq!(reader.read(0, &mut [0; 8]), Ok(4));
}

#[test]
fn a_host_that_promotes_itself_is_not_pulled_from() {
    for access in ["ro", "none"] {
        let test_hosts = chain(2, "rw");
        let [a, b] = &test_hosts[..] else { unreachable!() };
        share(a, b, access);
        let before = (a.user().tree_state(), a.column("shares", 3));
        promote(b.user().0.replica().unwrap());
        b.user().write("forged", "data").unwrap();
        b.connect(a);
        // Each asks for a pass.
        assert!(b.reply("sync vol 300").starts_with("error"));
        a.reply("sync vol 300");
        assert_eq!((a.user().tree_state(), a.column("shares", 3)), before, "{access}");
    }
}

#[test]
fn no_stamp_makes_a_grant_irrevocable_or_cuts_off_whoever_revokes_it() {
    let cluster = Cluster::new(1, 3);
    promote(&cluster.machine(2).replica);
    assert_eq!(cluster.propagate(2, 0) + cluster.propagate(2, 1), 0);
    physical::share_with(&cluster.machine(0).replica, host_id(2), Access::None).unwrap();
    cluster.user(0).write("later", "data").unwrap();
    assert_eq!(cluster.propagate(0, 1), 0);
    assert_eq!(cluster.machine(1).replica.roster().unwrap().access(&host_id(2).key), Access::None);
    assert_eq!(cluster.user(1).read("later").unwrap(), "data");
}

#[test]
fn a_read_only_host_dismisses_no_other_and_holds_up_reclamation_only_until_forgotten() {
    let cluster = Cluster::new(1, 2);
    let (replica, guest) = (cluster.machine(0).replica.clone(), cluster.client(5, 0));
    physical::share_with(&replica, host_id(5), Access::ReadOnly).unwrap();
    let other = cluster.machine(1).replica.member();
    for asker in
        [other, replica.member()].into_iter().flat_map(|it| [it, Member { host: host_id(5), ..it }])
    {
        let skeletal = Member { skeletal: true, ..asker };
        assert!(guest.vouch(&Handover { asker: skeletal, versions: sys::Vec::new() }).is_err());
        assert_eq!(guest.forget_asker(asker), Err(Error::EACCES));
    }
    assert!(!replica.is_selective() && replica.roster().unwrap().active().count() == 2);

    let asker = Member::new(ReplicaId(7), host_id(5));
    guest.vouch(&Handover { asker, versions: sys::Vec::new() }).unwrap();
    cluster.user(0).write("f", "data").and(physical::publish_all(&replica)).unwrap();
    cluster.user(0).remove("f").unwrap();
    cluster.settle();
    assert!(physical::is_held_by(&replica, &asker).unwrap());
    physical::forget_replica(&replica, asker).unwrap();
    cluster.settle();
    assert_eq!(replica.summary().unwrap().removed, 0);
}

/// h0 has a graft point for h1's volume, which then gains a replica on h2. Gives h0 the chance to
/// hear of that both ways, and says whether it has changed the graft point.
fn is_believed_about_its_own_volume(access: &str) -> bool {
    let (a, [b, c]) = (&chain(1, "rw")[0], &[1, 2].map(TestHost::new));
    share(a, b, access);
    b.run("create far /h1");
    for guest in [a, c] {
        b.run(&format!("share far {} {} rw", guest.name, guest.key));
        guest.connect(b);
    }
    let user = a.user();
    assert_eq!(a.reply_about(&user, "", "graft 0 g h1:far"), "ok\n");
    c.run("join far /h2 h1");
    a.host.grafter.graft(&*user.0, &user.node("g").unwrap(), &[], MountOptions::default()).unwrap();
    thread::sleep(Duration::from_millis(300));
    a.reply_about(&user, "", "hints 0 g").contains(" h2 ")
}

#[test]
fn a_read_only_or_revoked_host_cannot_have_a_graft_point_changed() {
    assert_eq!(["rw", "ro", "none"].map(is_believed_about_its_own_volume), [true, false, false]);
}
