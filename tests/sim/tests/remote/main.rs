// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A host with no replica: what its users may do, and what happens to their work if a server goes.

mod locks;
mod names;
mod privileges;
mod sharing;

use ficus_sim::base::error::Error;
use ficus_sim::base::posix::{AttributeChange, Kind, XattrMode, ACCESS_ACL};
use ficus_sim::host::FileSystem;
use ficus_sim::sys::act_as;
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::user::User;

/// Two replicas that hold `f`, and a client that uses the first.
fn with_a_client(terms: &str) -> ([TestHost; 3], User) {
    let mut test_hosts = chain(2, "rw");
    let client = TestHost::new(2);
    test_hosts[0].run(&format!("share vol h2 {} {terms}", client.key));
    test_hosts[0].user().write("f", "0123456789").unwrap();
    test_hosts[0].run("sync vol 60000");
    client.connect(&test_hosts[0]);
    let user = client.mount(FileSystem::Logical, "h0:vol");
    client.connect(&test_hosts[1]);
    test_hosts.push(client);
    (test_hosts.try_into().ok().unwrap(), user)
}

/// One more client, which is connected to `server` alone.
fn another_client(server: &TestHost, number: usize) -> (TestHost, User) {
    let client = TestHost::new(number);
    server.run(&format!("share vol {} {} rw root", client.name, client.key));
    client.connect(server);
    let user = client.mount(FileSystem::Logical, &format!("{}:vol", server.name));
    (client, user)
}

fn resize(size: u64) -> AttributeChange {
    AttributeChange { size: Some(size), ..AttributeChange::default() }
}

#[test]
fn writes_that_the_next_replica_lacks_are_made_again_there() {
    let ([a, b, c], user) = with_a_client("rw root");
    a.run("disconnect h1");
    let file = user.open(&user.node("f").unwrap(), true).unwrap();
    file.write(0, b"AB").unwrap();
    c.run("disconnect h0");
    file.write(4, b"CD").and(file.sync(true)).unwrap();
    assert_eq!(b.user().read("f").unwrap(), "AB23CD6789");
}

#[test]
fn old_writes_are_never_made_again_over_somebody_elses_later_version() {
    for empties in [false, true] {
        let ([a, b, c], user) = with_a_client("rw root");
        let node = user.node("f").unwrap();
        let file = user.open(&node, true).unwrap();
        if empties {
            user.0.set_attributes(&node, &resize(0)).unwrap();
        }
        file.write(0, b"AB").and(file.sync(true)).unwrap();
        a.user().write("f", "written later").unwrap();
        a.run("sync vol 60000");
        c.run("disconnect h0");
        assert_eq!(file.read(0, &mut [0; 4]), Err(Error::ESTALE));
        assert_eq!(b.user().read("f").unwrap(), "written later");
    }
}

#[test]
fn a_resize_does_not_hide_that_a_restarted_server_has_lost_writes() {
    let ([a, _b, _c], user) = with_a_client("rw root");
    let node = user.node("f").unwrap();
    let file = user.open(&node, true).unwrap();
    a.run("disconnect h1");
    file.write(0, b"AB").unwrap();
    a.run("detach vol");
    a.run("attach vol /h0");
    // What a crash would have left.
    a.user().write("f", "0123456789").unwrap();
    user.0.set_attributes(&node, &resize(4)).and(file.sync(true)).unwrap();
    assert_eq!(a.user().read("f").unwrap(), "AB23");
}

#[test]
fn a_sync_reports_once_that_a_lost_server_had_changes_of_names() {
    let ([a, _b, c], user) = with_a_client("rw root");
    a.run("disconnect h1");
    user.rename("f", "g").unwrap();
    c.run("disconnect h0");
    assert_eq!([user.0.sync(false), user.0.sync(false)], [Err(Error::EIO), Ok(())]);

    let ([_a, _b, c], user) = with_a_client("rw root");
    user.rename("f", "g").and(user.0.sync(false)).unwrap();
    c.run("disconnect h0");
    assert_eq!(user.0.sync(false), Ok(()));
}

#[test]
fn a_host_that_may_no_longer_write_keeps_no_file_busy() {
    let ([a, b, c], user) = with_a_client("rw root");
    let _open = user.open(&user.node("f").unwrap(), true).unwrap();
    a.run(&format!("share vol h2 {} ro", c.key));
    b.user().write("f", "from b").unwrap();
    eventually(|| a.user().read("f").is_ok_and(|contents| contents == "from b"));
}

#[test]
fn only_a_host_with_a_replica_may_have_another_removed() {
    let ([a, b, c], _user) = with_a_client("rw root");
    assert!(b.reply("recall vol h0").contains("ficus-graftd is not running"));
    c.run("join vol /h2 h0 skeletal");
    a.run("forget vol h2");
    assert!(c.reply("recall vol h0").starts_with("error 13 "));
}

#[test]
fn a_replica_is_not_retired_while_it_alone_can_make_a_removed_file_good() {
    let ([a, _b, c], _user) = with_a_client("rw root");
    c.run("join vol /h2 h0 skeletal");
    c.run("sync vol 60000");
    c.run("disconnect h0");
    c.run("disconnect h1");
    a.user().remove("f").unwrap();
    assert!(a.reply("retire vol 60000").contains("ficus volume purge vol"));
    a.run("purge vol");
    a.run("retire vol 60000");
}

/// In the form that `getxattr` gives, from entries of a tag, rights and an id.
fn acl(entries: &[(u16, u16, u32)]) -> Vec<u8> {
    let entry = |&(tag, rights, id): &(u16, u16, u32)| {
        (u64::from(tag) | (u64::from(rights) << 16) | (u64::from(id) << 32)).to_le_bytes()
    };
    2u32.to_le_bytes().into_iter().chain(entries.iter().flat_map(entry)).collect()
}

#[test]
fn a_server_that_squashes_root_checks_modes_and_acls_itself() {
    let ([a, _b, _c], user) = with_a_client("rw");
    let (server, none) = (a.user(), u32::MAX);
    let entries = [
        (1, 6, none),
        (2, 6, 1000),
        (2, 0, 1001),
        (4, 0, none),
        (8, 4, 1002),
        (16, 6, none),
        (32, 0, none),
    ];
    let node = server.node("f").unwrap();
    server.0.set_xattr(&node, ACCESS_ACL, &acl(&entries), XattrMode::Any).unwrap();
    server.chmod("f", 0o660).unwrap();
    for (uid, reads, writes) in [
        (0, false, false),
        (1000, true, true),
        (1001, false, false),
        (1002, true, false),
        (1003, false, false),
    ] {
        act_as(uid);
        let can = |writable| user.open(&user.node("f").unwrap(), writable).is_ok();
        assert_eq!((can(false), can(true)), (reads, writes), "user {uid}");
        assert_eq!(user.chmod("f", 0o777), Err(Error::EPERM));
        assert_eq!(user.remove("f"), Err(Error::EACCES));
    }
}

#[test]
fn a_squashed_root_is_nobody_and_a_sticky_directory_guards_its_files() {
    let ([a, _b, _c], user) = with_a_client("rw");
    a.user().mkdir("tmp").and(a.user().chmod("tmp", 0o1777)).unwrap();
    user.write("tmp/roots", "data").unwrap();
    assert_eq!(a.user().tree_state().unwrap()["tmp/roots"].owner.uid, 65534);
    assert_eq!(user.make("tmp/disk", Kind::Block, "").err(), Some(Error::EPERM));
    assert_eq!(user.set_xattr("tmp/roots", "trusted.x", "y"), Err(Error::EPERM));
    act_as(1000);
    user.write("tmp/mine", "data").unwrap();
    assert_eq!(user.remove("tmp/roots"), Err(Error::EPERM));
    assert_eq!(user.rename("tmp/mine", "tmp/roots"), Err(Error::EPERM));
    assert_eq!(user.remove("tmp/mine"), Ok(()));
}
