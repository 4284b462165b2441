// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Setuid bits, capabilities and devices take effect only on the word of a host that may write.

use ficus_sim::base::error::{Error, Unless};
use ficus_sim::host::FileSystem;
use ficus_sim::test_host::{chain, TestHost};
use ficus_sim::user::User;

/// The first holds `f` and may write, the second has a replica with `access`, and the third none.
fn with_a_replica(access: &str) -> [TestHost; 3] {
    let mut test_hosts = chain(2, access);
    let client = TestHost::new(2);
    test_hosts[0].run(&format!("share vol h2 {} rw root", client.key));
    test_hosts[0].user().write("f", "program").unwrap();
    test_hosts[0].run("sync vol 60000");
    test_hosts.push(client);
    test_hosts.try_into().ok().unwrap()
}

fn mount(client: &TestHost, server: &TestHost) -> User {
    client.connect(server);
    client.mount(FileSystem::Logical, &format!("{}:vol", server.name))
}

fn is_trusted(user: &User, path: &str) -> bool {
    // A name that is being opened is always looked up.
    user.0.forget_cached(&user.0.root().unwrap(), Some(b"f"));
    user.0.trusted_attributes(&user.node(path).unwrap()).unless(Error::EACCES).unwrap().is_some()
}

#[test]
fn only_a_first_class_server_is_trusted_whether_it_is_named_or_failed_over_to() {
    for access in ["rw", "second-class", "ro"] {
        let [_a, b, c] = with_a_replica(access);
        assert_eq!(is_trusted(&mount(&c, &b), "f"), access == "rw", "{access}");

        let [a, b, c] = with_a_replica(access);
        let user = mount(&c, &a);
        c.connect(&b);
        assert!(is_trusted(&user, "f"));
        assert!(!is_trusted(&user, "f;replica=h1"));
        c.run("disconnect h0");
        assert_eq!(is_trusted(&user, "f"), access == "rw", "{access}");
    }
}

#[test]
fn a_server_is_not_trusted_on_its_own_word() {
    let [a, b, c] = with_a_replica("rw");
    a.run("disconnect h1");
    a.run(&format!("share vol h1 {} ro", b.key));
    let user = mount(&c, &a);
    c.connect(&b);
    c.run("disconnect h0");
    assert!(!is_trusted(&user, "f"));
}

#[test]
fn a_server_is_not_trusted_once_it_has_been_made_read_only() {
    let [a, b, c] = with_a_replica("rw");
    let user = mount(&c, &b);
    assert!(is_trusted(&user, "f"));
    a.run(&format!("share vol h1 {} ro", b.key));
    a.run("sync vol 60000");
    assert!(!is_trusted(&user, "f"));
}

#[test]
fn an_open_file_has_privileges_or_a_read_only_hosts_contents_but_never_both() {
    for privileged in [false, true] {
        let [a, b, c] = with_a_replica("ro");
        let user = mount(&c, &a);
        c.connect(&b);
        let node = user.node("f").unwrap();
        let file = user.open(&node, false).unwrap();
        assert!(!privileged || user.0.trusted_attributes(&node).is_ok());
        c.run("disconnect h0");
        let read = || file.read(0, &mut [0; 7]);
        assert_eq!(read(), if privileged { Err(Error::ESTALE) } else { Ok(7) });

        c.connect(&a);
        c.run("disconnect h1");
        assert_eq!(read(), Ok(7));
        assert_eq!(file.is_tainted(), !privileged);
        assert_eq!(user.0.trusted_attributes(&node).is_ok(), privileged);
    }
}
