// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an ordinary user learns of conflicts.

use ficus_sim::base::posix::AttributeChange;
use ficus_sim::host::{Caller, Subject};
use ficus_sim::sys::act_as;
use ficus_sim::test_host::{chain, TestHost};

const USER: u32 = 1000;

fn give(test_host: &TestHost, path: &str, uid: u32) {
    let (user, change) =
        (test_host.user(), AttributeChange { uid: Some(uid), ..Default::default() });
    user.0.set_attributes(&user.node(path).unwrap(), &change).unwrap();
}

/// Two hosts have the user's `up/down/file` and `up/down/dir`, and each does `work` while apart.
fn after_conflict(work: impl Fn(&TestHost)) -> Vec<TestHost> {
    let test_hosts = chain(2, "rw");
    let (first, user) = (&test_hosts[0], test_hosts[0].user());
    ["up", "up/down", "up/down/dir", "h0", "h1"].iter().for_each(|path| user.mkdir(path).unwrap());
    user.write("up/down/file", "old").unwrap();
    ["up/down/file", "up/down/dir"].iter().for_each(|path| give(first, path, USER));
    first.run("sync vol 60000");
    first.run("disconnect h1");
    test_hosts.iter().for_each(work);
    first.connect(&test_hosts[1]);
    first.run("sync vol 60000");
    test_hosts
}

fn ask(test_host: &TestHost, uid: u32, command: &str) -> String {
    let layer = test_host.user().0;
    let descriptors = |_| Ok(Subject { layer: layer.clone(), node: layer.root()?, writable: true });
    act_as(uid);
    let caller = Caller { privileged: false, uid, descriptors: &descriptors };
    let reply = test_host.host.control(command.as_bytes(), caller).to_string();
    act_as(0);
    reply
}

#[test]
fn a_conflict_is_shown_only_to_an_owner_who_could_find_it() {
    let test_hosts = after_conflict(|it| it.user().write("up/down/file", &it.name).unwrap());
    let (test_host, user) = (&test_hosts[0], test_hosts[0].user());
    let all = test_host.reply("conflicts vol");
    assert!(all.starts_with("ok\nupdate /up/down/file."), "{all}");
    for (up, down, owner, shown) in [
        (0o755, 0o755, 0, true),
        (0o700, 0o755, 0, false),
        (0o744, 0o755, USER, false),
        (0o711, 0o755, 0, false),
        (0o711, 0o700, USER, true),
        (0o755, 0o711, 0, false),
        (0o755, 0o744, 0, false),
        (0o755, 0o750, 0, false),
    ] {
        user.chmod("up", up).and(user.chmod("up/down", down)).unwrap();
        give(test_host, "up/down", owner);
        let expected = if shown { &all } else { "ok\n" };
        assert_eq!(ask(test_host, USER, "conflicts vol 0"), expected, "{up:o} {down:o} {owner}");
        assert_eq!(ask(test_host, USER + 1, "conflicts vol 0"), "ok\n");
        assert_eq!(ask(test_host, 0, "conflicts vol"), all);
    }
}

#[test]
fn a_user_must_reach_a_mount_of_that_very_volume() {
    let test_host = &chain(1, "rw")[0];
    ficus_sim::sys::Device::new(7).mount("/other");
    test_host.run("create other /other");
    for command in ["conflicts vol", "conflicts other 0"] {
        assert!(ask(test_host, USER, command).starts_with("error 13 "), "{command}");
    }
}

#[test]
fn the_place_that_a_move_was_meant_for_is_not_shown_once_it_is_closed() {
    let test_hosts =
        after_conflict(|it| it.user().rename("up/down/dir", &format!("{}/dir", it.name)).unwrap());
    let (test_host, user) = (&test_hosts[0], test_hosts[0].user());
    let (won, lost) = if user.node("h0/dir").is_ok() { ("h0", "h1") } else { ("h1", "h0") };
    assert_eq!(
        ask(test_host, USER, "conflicts vol 0"),
        format!("ok\nmove /{won}/dir /{lost}/dir\n")
    );
    user.chmod(lost, 0o700).unwrap();
    assert_eq!(ask(test_host, USER, "conflicts vol 0"), format!("ok\nmove /{won}/dir -\n"));
}
