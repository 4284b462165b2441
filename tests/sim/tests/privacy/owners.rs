// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Users and groups travel by name.

use crate::rest;
use ficus_sim::base::codec::checksum;
use ficus_sim::base::error::Error;
use ficus_sim::base::platform::{DiskFileOps, DiskOps};
use ficus_sim::base::posix::{AttributeChange, XattrMode, ACCESS_ACL, CAPABILITIES};
use ficus_sim::cluster::Cluster;
use ficus_sim::model::owners::PLACEHOLDERS;
use ficus_sim::physical;
use std::sync::atomic::Ordering::SeqCst;

fn hosts(accounts: &[&[(&str, u32)]]) -> Cluster {
    let cluster = Cluster::new(1, accounts.len());
    accounts.iter().enumerate().for_each(|(host, it)| cluster.machine(host).passwd.set(it));
    cluster
}

fn make(cluster: &Cluster, host: usize, path: &str, id: u32) {
    let (user, change) = (
        cluster.user(host),
        AttributeChange { uid: Some(id), gid: Some(id), ..Default::default() },
    );
    user.write(path, "data").unwrap();
    user.0.set_attributes(&user.node(path).unwrap(), &change).unwrap();
}

/// On each host. A placeholder is `None`.
fn owners(cluster: &Cluster, path: &str) -> Vec<Option<u32>> {
    rest(cluster);
    let owner = |host| {
        let user = cluster.user(host);
        let owner = user.0.attributes(&user.node(path).unwrap()).unwrap().owner;
        assert_eq!(owner.uid, owner.gid);
        Some(owner.uid).filter(|id| !PLACEHOLDERS.contains(id))
    };
    (0..cluster.size()).map(owner).collect()
}

fn change_accounts(cluster: &Cluster, host: usize, accounts: &[(&str, u32)]) {
    cluster.machine(host).passwd.set(accounts);
    physical::review_owners(&cluster.machine(host).replica).unwrap();
}

fn acl(users: [(u32, u8); 2]) -> Vec<u8> {
    let named = users.map(|(id, bits)| (2, bits, id));
    let entries = [(1, 6, !0), named[0], named[1], (4, 0, !0), (0x10, 6, !0), (0x20, 0, !0)];
    let entry = |(tag, bits, id): (u8, u8, u32)| [[tag, 0, bits, 0], id.to_le_bytes()].concat();
    [2, 0, 0, 0].into_iter().chain(entries.into_iter().flat_map(entry)).collect()
}

#[test]
fn every_id_of_a_file_is_mapped_by_name() {
    let cluster = hosts(&[&[("ann", 1500), ("bob", 1501)], &[("bob", 1500), ("ann", 1501)]]);
    let (a, b) = (cluster.user(0), cluster.user(1));
    let capabilities = |root: u32| [&[0, 0, 0, 3][..], &[7; 16], &root.to_le_bytes()].concat();
    make(&cluster, 0, "f", 1500);
    a.chmod("f", 0o660).unwrap();
    for (name, value) in
        [(ACCESS_ACL, acl([(1500, 6), (1501, 4)])), (CAPABILITIES, capabilities(1501))]
    {
        a.0.set_xattr(&a.node("f").unwrap(), name, &value, XattrMode::Any).unwrap();
    }
    make(&cluster, 1, "g", 1500);
    assert_eq!(owners(&cluster, "f"), [Some(1500), Some(1501)]);
    assert_eq!(owners(&cluster, "g"), [Some(1501), Some(1500)]);
    let xattr = |name| b.0.xattr(&b.node("f").unwrap(), name).unwrap().0;
    assert_eq!(
        (xattr(ACCESS_ACL), xattr(CAPABILITIES)),
        (acl([(1500, 4), (1501, 6)]), capabilities(1500))
    );
    cluster.settle_over(&[(0, 1)]);
}

#[test]
fn a_missing_name_is_nobodys_is_passed_on_and_works_once_it_has_an_account() {
    let cluster = hosts(&[&[("ann", 1500)], &[("bob", 1500)], &[("ann", 1700)]]);
    cluster.user(0).set_xattr("", "user.ficus.policy", "keep-versions=1").unwrap();
    make(&cluster, 0, "f", 1500);
    cluster.propagate(0, 1);
    cluster.user(1).write("f", "edited").and(cluster.user(1).0.sync(true)).unwrap();
    cluster.start(1, cluster.cut_power(1));
    cluster.propagate(1, 2);
    assert_eq!(owners(&cluster, "f"), [Some(1500), None, Some(1700)]);
    change_accounts(&cluster, 1, &[("bob", 1500), ("ann", 1600)]);
    assert_eq!(owners(&cluster, "f"), [Some(1500), Some(1600), Some(1700)]);
    let (replica, device) = (&cluster.machine(1).replica, &cluster.machine(1).device);
    let kept = physical::kept_versions(replica, &device.beneath().root(), b"f", None).unwrap();
    assert_eq!(kept[0].attributes(replica).unwrap().owner.uid, 1600);
    assert_eq!(physical::audit(replica, false, &mut |it| panic!("{:?}", it.flaw)), Ok(1));
}

#[test]
fn a_number_with_no_name_does_not_fall_to_a_stranger() {
    let cluster = hosts(&[&[], &[], &[("bob", 1000)]]);
    make(&cluster, 0, "f", 1000);
    assert_eq!(owners(&cluster, "f"), [Some(1000), Some(1000), None]);
    change_accounts(&cluster, 0, &[("bob", 1000)]);
    assert_eq!(owners(&cluster, "f"), [Some(1000), None, Some(1000)]);
}

#[test]
fn files_follow_their_owners_when_numbers_change_hands() {
    let cluster = hosts(&[&[("ann", 1), ("bob", 2)], &[("ann", 1), ("bob", 2)]]);
    make(&cluster, 0, "ann", 1);
    make(&cluster, 0, "bob", 2);
    rest(&cluster);
    change_accounts(&cluster, 1, &[("ann", 2), ("bob", 1)]);
    assert_eq!(
        [owners(&cluster, "ann"), owners(&cluster, "bob")],
        [[Some(1), Some(2)], [Some(2), Some(1)]]
    );
    change_accounts(&cluster, 1, &[("bob", 1)]);
    assert_eq!(owners(&cluster, "ann"), [Some(1), Some(2)]);
    change_accounts(&cluster, 1, &[("eve", 2), ("bob", 1)]);
    assert_eq!(owners(&cluster, "ann"), [Some(1), None]);
}

#[test]
fn a_map_makes_two_accounts_one_owner() {
    let cluster = hosts(&[&[("ann", 1500)], &[("anna", 1600)]]);
    make(&cluster, 0, "f", 1500);
    make(&cluster, 1, "g", 1600);
    assert_eq!(
        [owners(&cluster, "f"), owners(&cluster, "g")],
        [[Some(1500), None], [None, Some(1600)]]
    );
    change_accounts(&cluster, 1, &[("ann", 1600), ("anna", 1600)]);
    for path in ["f", "g"] {
        assert_eq!(owners(&cluster, path), [Some(1500), Some(1600)]);
    }
    cluster.settle_over(&[(0, 1)]);
}

#[test]
fn a_map_changes_nothing_on_other_hosts_and_can_be_undone() {
    let both: &[(&str, u32)] = &[("ann", 1), ("bob", 2)];
    let cluster = hosts(&[both, both]);
    let a = cluster.user(0);
    let make_shared = |path| {
        make(&cluster, 0, path, 2);
        a.chmod(path, 0o660).unwrap();
        let value = acl([(1, 6), (2, 4)]);
        a.0.set_xattr(&a.node(path).unwrap(), ACCESS_ACL, &value, XattrMode::Any).unwrap();
    };
    make_shared("before");
    rest(&cluster);
    change_accounts(&cluster, 1, &[("ann", 2), ("bob", 2)]);
    make_shared("after");
    rest(&cluster);
    cluster.start(1, cluster.cut_power(1));
    for accounts in [&[("ann", 2), ("bob", 2)], &[("ann", 1), ("bob", 3)]] {
        change_accounts(&cluster, 1, accounts);
        for path in ["before", "after"] {
            cluster.user(1).write(path, "edited").unwrap();
            assert_eq!(owners(&cluster, path), [Some(2), Some(accounts[1].1)]);
            let value = a.0.xattr(&a.node(path).unwrap(), ACCESS_ACL).unwrap().0;
            assert_eq!(value, acl([(1, 6), (2, 4)]));
        }
    }
}

#[test]
fn a_new_account_gets_its_own_files_and_no_others() {
    let cluster = hosts(&[&[("ann", 1000)], &[("ann", 1000)]]);
    make(&cluster, 0, "nameless", 1001);
    make(&cluster, 1, "anns", 1000);
    rest(&cluster);
    change_accounts(&cluster, 1, &[]);
    // useradd fills the home before the daemon has told of the account.
    make(&cluster, 1, "bobs", 1000);
    rest(&cluster);
    change_accounts(&cluster, 1, &[("bob", 1000), ("carol", 1001)]);
    assert_eq!(owners(&cluster, "nameless"), [Some(1001), None]);
    assert_eq!(owners(&cluster, "anns"), [Some(1000), None]);
    assert_eq!(owners(&cluster, "bobs"), [None, Some(1000)]);
}

#[test]
fn while_accounts_cannot_be_read_files_travel_and_no_id_is_guessed() {
    for down in 0..2 {
        let cluster = hosts(&[&[("ann", 1500)], &[("bob", 1500), ("ann", 1600)]]);
        cluster.machine(down).passwd.is_down.store(true, SeqCst);
        make(&cluster, 0, "f", 1500);
        assert_eq!(owners(&cluster, "f"), [Some(1500), None]);
        assert_eq!(physical::review_owners(&cluster.machine(down).replica), Err(Error::EAGAIN));
        cluster.machine(down).passwd.is_down.store(false, SeqCst);
        physical::review_owners(&cluster.machine(down).replica).unwrap();
        assert_eq!(owners(&cluster, "f"), [Some(1500), Some(1600)]);
        assert!(physical::list_owners(&cluster.machine(1).replica)
            .unwrap()
            .iter()
            .all(|it| !it.missing));
    }
}

/// Stops a host, and makes its volume file one of format 1, which has neither names nor bindings.
fn downgrade(cluster: &Cluster, host: usize) {
    let length =
        8 + ficus_sim::base::codec::encode(&cluster.user(host).0.roster().unwrap()).unwrap().len();
    let device = cluster.stop(host);
    let (disk, volume) = (device.beneath(), device.inode_at(".ficus/volume"));
    let (file, mut body) = (disk.open(&volume, true, None).unwrap(), vec![0; length - 1]);
    file.read_at(40, &mut body).unwrap();
    let seal = [&(body.len() as u32).to_le_bytes()[..], &checksum(&body).to_le_bytes()].concat();
    file.write_at(8, &[1]).and(file.write_at(28, &seal)).unwrap();
    drop((file, disk));
    cluster.start(host, device);
}

#[test]
fn released_stores_go_on_by_number_and_new_hosts_go_by_name() {
    let cluster = hosts(&[&[], &[]]);
    make(&cluster, 0, "f", 1000);
    rest(&cluster);
    (0..2).for_each(|host| downgrade(&cluster, host));
    // The second is a server with no accounts.
    change_accounts(&cluster, 0, &[("ann", 1000)]);
    make(&cluster, 0, "g", 1000);
    rest(&cluster);
    change_accounts(&cluster, 1, &[]);
    let new = cluster.join(1).unwrap();
    cluster.machine(new).passwd.set(&[("bob", 1000), ("ann", 1001)]);
    make(&cluster, new, "h", 1001);
    for path in ["f", "g", "h"] {
        assert_eq!(owners(&cluster, path), [Some(1000), Some(1000), Some(1001)]);
    }
}
