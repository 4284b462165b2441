// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Strict files, case by case.

use crate::{refusal, seeds, set_policy, with_policy, Seed};
use ficus_sim::base::error::Error;
use ficus_sim::base::posix::{AttributeChange, Kind, RenameMode, PUNCH_HOLE};
use ficus_sim::cluster::host_id;
use ficus_sim::model::roster::Access;
use ficus_sim::physical;
use ficus_sim::policy_cluster::PolicyCluster;
use ficus_sim::rng::Rng;
use ficus_sim::sys::Fault;
use ficus_sim::user::{TreeState, User};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

fn voters(policy_cluster: &PolicyCluster, host: usize) -> usize {
    physical::lock_acceptor(&policy_cluster.cluster.machine(host).replica).agreed().voters.len()
}

#[test]
fn a_strict_directory_behaves_as_an_ordinary_one_does_on_one_host() {
    for seed in seeds(30) {
        let (_seed, mut rng) = (Seed(seed), Rng(seed));
        let policy_cluster = with_policy(seed, 3, "strict");
        policy_cluster.user(0).mkdir("p").unwrap();
        for step in 0..120 {
            let mut path = || ["a", "b", "a/a", "a/b", "b/a", "c"][rng.below(6)];
            let (first, second, kind) = (path(), path(), rng.below(11));
            let act = |user: &User, top: &str| {
                let (path, other) = (format!("{top}/{first}"), format!("{top}/{second}"));
                match kind {
                    0 | 1 => user.mkdir(&path),
                    2 | 3 => user.write(&path, &format!("step {step}")),
                    4 => user.make(&path, Kind::Symlink, second).map(drop),
                    5 => user.remove(&path),
                    6 => user.rename(&path, &other),
                    7 => user.rename_with(&path, &other, RenameMode::NoReplace),
                    8 => user.link(&path, &other),
                    9 => user.set_xattr(&path, "user.key", second),
                    _ if user.0.attributes(&user.node(&path)?)?.kind == Kind::Symlink => Ok(()),
                    _ => user.chmod(&path, 0o700 + step % 8),
                }
            };
            let strict = policy_cluster.on(rng.below(3), |user| act(user, "d"));
            assert_eq!(
                strict.is_ok(),
                act(&policy_cluster.user(0), "p").is_ok(),
                "{step}: {strict:?}"
            );
        }
        // Nothing has been reconciled yet.
        let under = |tree_state: TreeState, top: &str| -> Vec<_> {
            let inside = tree_state.into_iter().filter(|(path, _)| path.starts_with(top));
            let plain = |path: &str| path[2..].to_owned();
            inside
                .map(|(path, it)| {
                    (plain(&path), it.contents, it.permissions, it.xattrs, plain(&it.first_link))
                })
                .collect()
        };
        let expected = under(policy_cluster.user(0).tree_state().unwrap(), "p/");
        for host in 0..3 {
            assert_eq!(
                under(policy_cluster.cluster.user(host).tree_state().unwrap(), "d/"),
                expected
            );
        }
        policy_cluster.cluster.settle();
    }
}

#[test]
fn the_minority_gets_an_error_and_catches_up_afterwards() {
    for changes in [3, 200] {
        let policy_cluster = with_policy(1, 3, "strict");
        policy_cluster.on(0, |user| user.write("d/f", "old")).unwrap();
        let user = policy_cluster.user(0);
        let open = user.open(&user.node("d/f").unwrap(), true).unwrap();
        policy_cluster.isolate(0);
        assert_eq!(policy_cluster.on(0, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
        assert_eq!(policy_cluster.on(0, |user| user.mkdir("d/e")), Err(Error::EHOSTDOWN));
        user.write("plain", "optimistic").unwrap();
        for change in 0..changes {
            policy_cluster.on(1, |user| user.write("d/f", &format!("{change:03}"))).unwrap();
        }
        // It must catch up before there is a majority again.
        policy_cluster.heal();
        policy_cluster.isolate(2);
        policy_cluster.on(1, |user| user.write("d/g", "two of three")).unwrap();
        let mut data = [0; 3];
        policy_cluster.on(0, |_| open.read(0, &mut data)).unwrap();
        assert_eq!(data, format!("{:03}", changes - 1).as_bytes());
    }
}

#[test]
fn what_would_cross_the_edge_of_a_strict_tree_is_refused() {
    let policy_cluster = with_policy(1, 2, "strict");
    let user = policy_cluster.user(0);
    user.write("d/f", "in").and(user.write("plain", "out")).unwrap();
    for outcome in [
        user.rename("d/f", "out"),
        user.rename("plain", "d/in"),
        user.link("d/f", "out"),
        user.link("plain", "d/in"),
    ] {
        assert_eq!(outcome, Err(Error::EXDEV));
    }
    assert!(refusal(set_policy(&policy_cluster, 0, "d/f", "available"))
        .1
        .contains("directory above"));
    assert_eq!(
        policy_cluster.cluster.user(0).write("d/f", "beneath the token"),
        Err(Error::EREMOTE)
    );
    user.rename("d", "moved").unwrap();
    assert_eq!(user.remove("moved"), Err(Error::ENOTEMPTY));
    user.remove("moved/f").and_then(|()| user.remove("moved")).unwrap();
    assert_eq!(policy_cluster.cluster.settle().len(), 3);
}

#[test]
fn a_single_file_can_be_strict() {
    let policy_cluster = PolicyCluster::new(1, 3);
    policy_cluster.user(0).write("f", "first").unwrap();
    set_policy(&policy_cluster, 0, "f", "consistency=strict").unwrap();
    policy_cluster.on(1, |user| user.write("f", "second")).unwrap();
    assert_eq!(policy_cluster.on(2, |user| user.read("f")).unwrap(), "second");
    policy_cluster.on(2, |user| user.write("g", "")).unwrap();
    assert_eq!(policy_cluster.on(2, |user| user.rename("g", "f")), Err(Error::EXDEV));
}

#[test]
fn holes_growth_and_a_removed_open_file_work() {
    let policy_cluster = with_policy(1, 3, "strict");
    let user = policy_cluster.user(0);
    user.write("d/f", "abcdef").unwrap();
    let file = user.open(&user.node("d/f").unwrap(), true).unwrap();
    file.allocate(PUNCH_HOLE, 1, 2).and(file.allocate(0, 0, 8)).unwrap();
    assert_eq!(file.append(b"!"), Ok(9));
    assert_eq!(policy_cluster.on(1, |user| user.read("d/f")).unwrap(), "a\0\0def\0\0!");
    policy_cluster.on(1, |user| user.remove("d/f")).unwrap();
    file.write(0, b"gone").unwrap();
    let mut data = [0; 5];
    assert_eq!((file.read(0, &mut data), &data), (Ok(5), b"gonee"));
    assert!(!policy_cluster.cluster.settle().contains_key("d/f"));
}

#[test]
fn making_files_strict_takes_in_every_hosts_work_or_names_what_is_in_the_way() {
    let policy_cluster = with_policy(1, 3, "available");
    let (attempt, far) = (|| set_policy(&policy_cluster, 0, "d", "strict"), policy_cluster.user(2));
    let refused = |reason: &str| {
        let (_, message) = refusal(attempt());
        assert!(message.contains(reason), "{message}");
        policy_cluster.cluster.user(1).write("d/optimistic", "again").unwrap();
    };
    policy_cluster.isolate(2);
    refused("the one on h2 cannot be reached");
    policy_cluster.heal();
    far.write("d/f", "unpublished").unwrap();
    let writer = far.open(&far.node("d/f").unwrap(), true).unwrap();
    refused("on h2, a file in it is open for writing");
    drop(writer);
    far.link("d/f", "outside").unwrap();
    refused("hard link outside");
    far.remove("outside").and(far.write("d/g", "late")).unwrap();
    attempt().unwrap();
    policy_cluster.isolate(2);
    assert_eq!(policy_cluster.on(1, |user| user.read("d/g")).unwrap(), "late");
    assert_eq!(policy_cluster.on(2, |user| user.write("d/g", "")), Err(Error::EHOSTDOWN));
    assert_eq!(refusal(set_policy(&policy_cluster, 2, "d", "available")).0, Error::EHOSTDOWN);
    set_policy(&policy_cluster, 1, "d", "available").unwrap();
    policy_cluster.heal();
    policy_cluster.on(2, |user| user.write("d/g", "optimistic once more")).unwrap();
    assert_eq!(policy_cluster.cluster.settle()["d/g"].contents, "optimistic once more");
}

/// Whatever happens while the policy is being set: if any host has come to see the file as strict,
/// no host has a write that the others lack.
#[test]
fn every_history_of_making_files_strict_is_safe() {
    let mut outcomes = [0; 2];
    for seed in seeds(1000) {
        let (_seed, policy_cluster) = (Seed(seed), with_policy(seed, 3, "available"));
        let (rng, world) = (RefCell::new(Rng(seed)), Rc::downgrade(&policy_cluster));
        let (written, nested) = (Rc::new(RefCell::new(Vec::new())), Cell::new(false));
        let writes = written.clone();
        policy_cluster.request_hook.replace(Some(Rc::new(move |deliver| {
            let (policy_cluster, below) =
                (world.upgrade().unwrap(), |bound| rng.borrow_mut().below(bound));
            let (host, path) = (below(3), format!("d/f{}", below(1 << 30)));
            if !nested.replace(true) {
                match below(90) {
                    0 => policy_cluster.isolate(host),
                    1 => policy_cluster.crash(host),
                    2..=9 => policy_cluster.heal(),
                    10..=15 => {
                        let life = policy_cluster.life(host);
                        let write = |user: &User| user.write(&path, "x").and(user.0.sync(true));
                        if policy_cluster.exclusively(host, write) == Some(Ok(()))
                            && policy_cluster.is_alive(life)
                        {
                            writes.borrow_mut().push(path);
                        }
                    }
                    _ => {}
                }
                nested.set(false);
            }
            deliver()
        })));
        let set = set_policy(&policy_cluster, 0, "d", "strict").is_ok();
        policy_cluster.request_hook.take();
        policy_cluster.heal();
        policy_cluster.on(1, |user| user.write("d/last", "x")).unwrap();
        let strict =
            policy_cluster.on(1, |user| user.0.policies().is_strict(&user.node("d")?)).unwrap();
        assert!(strict || !set);
        outcomes[usize::from(strict)] += 1;
        for host in (0..3).filter(|_| strict) {
            for path in written.borrow().iter().map(String::as_str).chain(["d/last"]) {
                assert_eq!(
                    policy_cluster.on(host, |user| user.read(path)).as_deref(),
                    Ok("x"),
                    "h{host} {path}"
                );
            }
        }
        let tree_state = policy_cluster.cluster.settle();
        assert!(written.borrow().iter().all(|path| tree_state[path].contents == "x"));
    }
    assert!(seeds(1000).count() < 100 || outcomes.iter().all(|&count| count > 10), "{outcomes:?}");
}

#[test]
fn the_voters_follow_the_replicas() {
    let policy_cluster = with_policy(1, 1, "strict");
    policy_cluster.on(0, |user| user.write("d/f", "alone")).unwrap();
    for host in [1, 2] {
        policy_cluster.seat(policy_cluster.cluster.join(0).unwrap());
        policy_cluster.cluster.settle();
        policy_cluster.run_round(host).unwrap().unwrap();
        assert_eq!(voters(&policy_cluster, host), host + 1);
    }
    policy_cluster.isolate(0);
    assert_eq!(policy_cluster.on(2, |user| user.read("d/f")).unwrap(), "alone");
    policy_cluster.on(1, |user| user.write("d/f", "two of three")).unwrap();

    policy_cluster.isolate(1);
    assert_eq!(policy_cluster.on(2, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
    for lost in [0, 1] {
        let member = policy_cluster.cluster.machine(lost).replica.member();
        physical::forget_replica(&policy_cluster.cluster.machine(2).replica, member).unwrap();
    }
    policy_cluster.run_round(2).unwrap().unwrap();
    assert_eq!(voters(&policy_cluster, 2), 1);
    assert_eq!(policy_cluster.on(2, |user| user.read("d/f")).unwrap(), "two of three");
}

#[test]
fn skeletal_and_read_only_replicas_see_the_last_write_and_have_no_vote() {
    let policy_cluster = with_policy(1, 3, "available");
    let cluster = &policy_cluster.cluster;
    physical::make_skeletal(&cluster.machine(1).replica).unwrap();
    physical::share_with(&cluster.machine(0).replica, host_id(2), Access::ReadOnly).unwrap();
    policy_cluster.user(0).write("d/f", "absent at first").unwrap();
    for (from, into) in [(1, 0), (0, 1), (0, 2)] {
        cluster.propagate(from, into);
    }
    set_policy(&policy_cluster, 0, "d", "strict").unwrap();
    cluster.propagate(0, 2);
    assert_eq!(voters(&policy_cluster, 0), 1);
    for (writer, text) in [(0, "by the voter"), (1, "by the skeletal replica")] {
        policy_cluster.on(writer, |user| user.write("d/f", text)).unwrap();
        for host in 0..3 {
            assert_eq!(policy_cluster.on(host, |user| user.read("d/f")).unwrap(), text);
        }
    }
    assert_eq!(policy_cluster.on(2, |user| user.write("d/f", "")), Err(Error::EROFS));
}

#[test]
fn a_full_disk_holds_up_only_a_change_that_needs_it() {
    for seed in seeds(200) {
        let (_seed, policy_cluster) = (Seed(seed), with_policy(seed, 3, "strict"));
        let device = policy_cluster.cluster.machine(seed as usize % 3).device.clone();
        device.lock().fault = Some(Fault::Full);
        let outcomes = [0, 1, 2]
            .map(|host| policy_cluster.on(host, |user| user.write(&format!("d/{host}"), "x")));
        device.lock().fault = None;
        (0..3).for_each(|host| {
            _ = physical::run_publisher_round(&policy_cluster.cluster.machine(host).replica)
        });
        for (host, outcome) in outcomes.into_iter().enumerate() {
            assert!(outcome.is_ok() || host == seed as usize % 3, "h{host}: {outcome:?}");
            policy_cluster.on(host, |user| user.write(&format!("d/{host}"), "again")).unwrap();
        }
        policy_cluster.cluster.settle();
        assert_eq!(policy_cluster.cluster.machine(0).conflicts(), [""; 0]);
    }
}

#[test]
fn a_file_is_strict_while_any_of_its_names_is() {
    let policy_cluster = with_policy(1, 2, "strict");
    let user = policy_cluster.user(0);
    user.mkdir("other").and(user.mkdir("d/inner")).and(user.write("d/inner/f", "")).unwrap();
    for path in ["other", "d/inner"] {
        set_policy(&policy_cluster, 0, path, "strict").unwrap();
    }
    assert_eq!(user.link("d/inner/f", "other/f"), Err(Error::EXDEV));
    user.link("d/inner/f", "d/f").unwrap();
    set_policy(&policy_cluster, 0, "d", "available").unwrap();
    policy_cluster.isolate(0);
    assert_eq!(user.write("d/f", "apart"), Err(Error::EHOSTDOWN));
}

#[test]
fn forgetting_a_lost_minority_does_not_lose_what_it_voted_for() {
    let policy_cluster = with_policy(1, 5, "strict");
    policy_cluster.on(0, |user| user.write("d/f", "old")).unwrap();
    [3, 4].into_iter().for_each(|host| policy_cluster.isolate(host));
    policy_cluster.on(0, |user| user.write("d/f", "new")).unwrap();
    policy_cluster.heal();
    (0..3).for_each(|host| policy_cluster.isolate(host));
    for (host, lost) in [(3, 1), (3, 2), (4, 1), (4, 2)] {
        let member = policy_cluster.cluster.machine(lost).replica.member();
        physical::forget_replica(&policy_cluster.cluster.machine(host).replica, member).unwrap();
    }
    assert_eq!(policy_cluster.on(3, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
    policy_cluster.heal();
    [1, 2].into_iter().for_each(|host| policy_cluster.isolate(host));
    assert_eq!(policy_cluster.on(3, |user| user.read("d/f")).unwrap(), "new");
}

#[test]
fn a_change_is_refused_if_the_rights_that_allowed_it_were_out_of_date() {
    let policy_cluster = with_policy(1, 3, "strict");
    policy_cluster.on(0, |user| user.write("d/f", "")).unwrap();
    let node = policy_cluster.user(2).node("d/f").unwrap();
    policy_cluster.isolate(2);
    let chown = AttributeChange { uid: Some(7), ..Default::default() };
    policy_cluster.on(0, |user| user.0.set_attributes(&user.node("d/f")?, &chown)).unwrap();
    policy_cluster.heal();
    let chmod = AttributeChange { permissions: Some(0o4755), ..Default::default() };
    assert_eq!(
        policy_cluster.on(2, |user| user.0.set_attributes(&node, &chmod)),
        Err(Error::ESTALE)
    );
    assert_eq!(policy_cluster.cluster.settle()["d/f"].permissions, 0o644);
}

#[test]
fn a_voter_that_is_made_read_only_holds_nothing_up() {
    let policy_cluster = with_policy(1, 2, "strict");
    physical::share_with(&policy_cluster.cluster.machine(0).replica, host_id(1), Access::ReadOnly)
        .unwrap();
    policy_cluster.on(0, |user| user.write("d/f", "alone")).unwrap();
}
