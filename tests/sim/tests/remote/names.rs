// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A removal or rename acts only on the file that its caller saw under the name.

use crate::with_a_client;
use ficus_sim::api::layer::{Expected, Node};
use ficus_sim::base::error::Error;
use ficus_sim::base::posix::RenameMode::{Exchange, Replace};
use ficus_sim::sys::act_as;
use ficus_sim::test_host::TestHost;
use ficus_sim::user::User;

/// What a mount would expect of the path now.
fn seen(user: &User, path: &str) -> Expected {
    match user.node(path) {
        Ok(Node::Remote(node)) => Expected::Id(node.id),
        Ok(node) => Expected::Handle(user.0.handles().unwrap().handle(&node).unwrap()),
        Err(_) => Expected::Nothing,
    }
}

/// `user` looks, then a peer puts other files under two names, and then `user` acts.
fn act_after_a_peer(user: &User, peer: &TestHost) {
    let theirs = peer.user();
    for name in ["d/swapped", "d/edited", "d/spare"] {
        theirs.write(name, "old").unwrap();
    }
    peer.run("sync vol 60000");
    let [swapped, edited, spare, taken] =
        ["d/swapped", "d/edited", "d/spare", "d/taken"].map(|path| seen(user, path));
    theirs.write("d/draft", "theirs").and(theirs.rename("d/draft", "d/swapped")).unwrap();
    theirs.write("d/taken", "theirs").and(theirs.write("d/edited", "new")).unwrap();
    peer.run("sync vol 60000");

    let dir = user.node("d").unwrap();
    let rename = |from: &str, to: &str, mode, expected| {
        user.0.rename((&dir, from.as_bytes()), (&dir, to.as_bytes()), mode, &expected)
    };
    let outcomes = [
        user.0.remove(&dir, b"swapped", false, &swapped),
        rename("swapped", "free", Replace, [swapped, Expected::Nothing]),
        rename("spare", "swapped", Replace, [spare, swapped]),
        rename("spare", "swapped", Exchange, [spare, swapped]),
        rename("spare", "taken", Replace, [spare, taken]),
    ];
    assert_eq!(outcomes, [Err(Error::ESTALE); 5]);
    assert_eq!(["d/swapped", "d/taken"].map(|it| user.read(it).unwrap()), ["theirs"; 2]);

    // A new version is the same file.
    assert_eq!(rename("spare", "edited", Replace, [spare, edited]), Ok(()));
    assert_eq!(user.0.remove(&dir, b"swapped", false, &seen(user, "d/swapped")), Ok(()));
    assert_eq!(user.list(&dir).unwrap(), ["edited", "taken"]);
}

#[test]
fn a_file_that_a_peer_has_just_put_under_the_name_is_left_alone() {
    for (remote, strict) in [(false, false), (true, false), (false, true), (true, true)] {
        let ([a, b, _c], client) = with_a_client("rw root");
        let server = a.user();
        server.mkdir("d").unwrap();
        a.run("sync vol 60000");
        if strict {
            server
                .0
                .policies()
                .set_policy(&server.node("d").unwrap(), b"consistency=strict")
                .unwrap();
        }
        act_after_a_peer(if remote { &client } else { &server }, &b);
    }
}

#[test]
fn a_squashed_user_cannot_name_one_file_and_have_the_rights_of_another() {
    let ([a, _b, _c], user) = with_a_client("rw");
    a.user().mkdir("tmp").and(a.user().chmod("tmp", 0o1777)).unwrap();
    a.user().write("tmp/roots", "data").unwrap();
    act_as(1000);
    user.write("tmp/mine", "data").unwrap();
    let (dir, mine, roots) =
        (user.node("tmp").unwrap(), seen(&user, "tmp/mine"), seen(&user, "tmp/roots"));
    assert_eq!(user.0.remove(&dir, b"mine", false, &roots), Err(Error::ESTALE));
    assert_eq!(user.0.remove(&dir, b"roots", false, &mine), Err(Error::ESTALE));
    assert_eq!(user.0.remove(&dir, b"roots", false, &roots), Err(Error::EPERM));
    assert_eq!(user.0.remove(&dir, b"mine", false, &mine), Ok(()));
}
