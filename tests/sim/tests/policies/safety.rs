// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `write-safety` and `write-quorum`.

use crate::{refusal, seeds, set_policy, with_policy, Seed};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::posix::{AttributeChange, Kind};
use ficus_sim::physical::{self, ClaimedStore, Physical};
use ficus_sim::policy_cluster::PolicyCluster;
use ficus_sim::rng::Rng;
use ficus_sim::sys::Fault;
use ficus_sim::user::User;
use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

/// Writes a file and closes it, as a mount does.
fn save(user: &User, path: &str, text: &str) -> Result {
    let node = user.node(path).or_else(|_| user.make(path, Kind::Regular, ""))?;
    let file = user.open(&node, true)?;
    user.0.set_attributes(&node, &AttributeChange { size: Some(0), ..Default::default() })?;
    file.write(0, text.as_bytes())?;
    file.close(&node)
}

fn sync_directory(user: &User, path: &str) -> Result {
    user.0.sync(false).and_then(|()| user.0.policies().secure(&user.node(path)?))
}

/// How many hosts would have these contents at a path that `fits`, if all lost power now.
fn survivors(policy_cluster: &PolicyCluster, text: &str, fits: impl Fn(&str) -> bool) -> usize {
    let survives = |&host: &usize| {
        policy_cluster.cluster.image(host).mount("/image");
        let replica = ClaimedStore::claim(b"/image").and_then(|site| site.open(None)).unwrap();
        let tree_state = User(Arc::new(Physical::passive(replica))).tree_state().unwrap();
        tree_state.iter().any(|(path, file_state)| file_state.contents == text && fits(path))
    };
    (0..policy_cluster.cluster.size()).filter(survives).count()
}

/// Returns how many saves succeeded, and how many failed.
fn play(seed: u64) -> [u32; 2] {
    let (_seed, rng) = (Seed(seed), Rc::new(RefCell::new(Rng(seed))));
    let below = |bound| rng.borrow_mut().below(bound);
    let size = 2 + below(3);
    let (copies, mut tally) = (1 + below(size), [0; 2]);
    let policy_cluster = with_policy(seed, size, &format!("write-safety={copies}"));
    let (fate, world) = (rng.clone(), Rc::downgrade(&policy_cluster));
    policy_cluster.request_hook.replace(Some(Rc::new(move |deliver| {
        let [fate, host] = [40, size].map(|bound| fate.borrow_mut().below(bound));
        let reply = if fate == 0 { Err(Error::ENOTCONN) } else { deliver() };
        if fate == 1 {
            world.upgrade().unwrap().crash(host);
        }
        reply.and_then(|reply| (fate != 2).then_some(reply).ok_or(Error::ENOTCONN))
    })));
    for step in 0..25 {
        let (host, other, text) = (below(size), below(size), format!("text {step}"));
        let (life, path) = (policy_cluster.life(host), format!("d/f{}", below(3)));
        match below(12) {
            0 => policy_cluster.cut(host, other),
            1 | 2 => policy_cluster.heal(),
            3 => {
                policy_cluster.cluster.machine(host).device.lock().fault =
                    Some(Fault::PowerFailsAfter(below(40)))
            }
            4 if host != other => _ = policy_cluster.pull(host, other),
            5 => _ = physical::run_publisher_round(&policy_cluster.cluster.machine(host).replica),
            6 | 7 => {
                let (draft, path) = (format!("d/draft{step}"), format!("d/final{step}"));
                let outcome = policy_cluster.on(host, |user| {
                    save(user, &draft, &text)?;
                    user.rename(&draft, &path).and_then(|()| sync_directory(user, "d"))
                });
                if outcome.is_ok() && policy_cluster.is_alive(life) {
                    assert!(
                        survivors(&policy_cluster, &text, |it| it == path) >= copies,
                        "step {step}"
                    );
                }
            }
            _ => {
                let saved = policy_cluster.on(host, |user| save(user, &path, &text)).is_ok();
                tally[usize::from(!saved)] += 1;
                if saved && policy_cluster.is_alive(life) {
                    assert!(survivors(&policy_cluster, &text, |_| true) >= copies, "step {step}");
                }
            }
        }
        for host in 0..size {
            if policy_cluster.cluster.machine(host).device.lock().fault
                == Some(Fault::PowerFailsAfter(0))
            {
                policy_cluster.crash(host);
            }
        }
    }
    tally
}

#[test]
fn every_history_keeps_what_a_close_has_reported_safe() {
    let tallies: Vec<_> = seeds(1000).map(play).collect();
    let [saved, failed] = [0, 1].map(|index| tallies.iter().map(|it| it[index]).sum::<u32>());
    println!("{saved} saves succeeded, and {failed} failed");
    assert!(tallies.len() < 100 || (saved > failed && failed > 50));
}

#[test]
fn a_close_that_cannot_be_made_safe_fails_and_keeps_the_data() {
    let policy_cluster = with_policy(1, 3, "durable");
    policy_cluster.isolate(0);
    assert_eq!(policy_cluster.on(0, |user| save(user, "d/f", "kept")), Err(Error::EHOSTDOWN));
    assert_eq!(survivors(&policy_cluster, "kept", |path| path == "d/f"), 1);
    policy_cluster.on(0, |user| save(user, "plain", "no policy")).unwrap();
    let user = policy_cluster.user(0);
    let node = user.node("d/f").unwrap();
    assert_eq!(user.open(&node, true).unwrap().close(&node), Ok(()));
    policy_cluster.heal();
    assert_eq!(policy_cluster.cluster.settle()["d/f"].contents, "kept");
}

#[test]
fn a_skeletal_replica_fetches_what_it_is_needed_for() {
    let policy_cluster = with_policy(1, 2, "write-safety=2");
    physical::make_skeletal(&policy_cluster.cluster.machine(1).replica).unwrap();
    policy_cluster.cluster.settle();
    policy_cluster.on(0, |user| save(user, "d/f", "both").and(save(user, "plain", "one"))).unwrap();
    policy_cluster.cluster.propagate(0, 1);
    assert!(policy_cluster.user(1).holds("d/f") && !policy_cluster.user(1).holds("plain"));
}

#[test]
fn without_its_quorum_a_file_can_be_read_and_not_changed() {
    let policy_cluster = with_policy(1, 3, "write-quorum=2");
    let user = policy_cluster.user(0);
    user.write("d/f", "old").and(user.write("plain", "")).unwrap();
    let file = user.open(&user.node("d/f").unwrap(), true).unwrap();
    policy_cluster.isolate(0);
    for outcome in [
        file.write(0, b"new"),
        user.write("d/f", "new"),
        user.mkdir("d/e"),
        user.remove("d/f"),
        user.rename("d/f", "out"),
        user.rename("plain", "d/in"),
        user.link("d/f", "out"),
        user.chmod("d/f", 0o600),
        user.set_xattr("d/f", "user.key", ""),
    ] {
        assert_eq!(outcome, Err(Error::EHOSTDOWN));
    }
    let (error, reason) = refusal(set_policy(&policy_cluster, 0, "d", "write-quorum=1"));
    assert!(error == Error::EHOSTDOWN && reason.contains("write-quorum=2"), "{reason}");
    assert_eq!(user.read("d/f").unwrap(), "old");
    user.write("plain", "free").unwrap();
    policy_cluster.user(1).write("d/other", "the majority goes on").unwrap();
    policy_cluster.heal();
    file.write(0, b"new").unwrap();
}

#[test]
fn a_quorum_can_be_lowered_once_its_replicas_are_forgotten() {
    let policy_cluster = with_policy(1, 2, "write-quorum=2");
    policy_cluster.isolate(1);
    let cluster = &policy_cluster.cluster;
    physical::forget_replica(&cluster.machine(0).replica, cluster.machine(1).replica.member())
        .unwrap();
    assert_eq!(policy_cluster.user(0).mkdir("d/e"), Err(Error::EHOSTDOWN));
    set_policy(&policy_cluster, 0, "d", "available").unwrap();
    policy_cluster.user(0).mkdir("d/e").unwrap();
}

#[test]
fn attributes_are_safe_even_where_a_peer_has_later_ones() {
    let policy_cluster = with_policy(1, 2, "durable");
    policy_cluster.on(0, |user| save(user, "d/f", "text")).unwrap();
    let (near, far) = (policy_cluster.user(0), policy_cluster.user(1));
    (0..20).for_each(|_| far.set_xattr("d/f", "user.key", "later").unwrap());
    near.chmod("d/f", 0o600).and_then(|()| near.0.policies().secure(&near.node("d/f")?)).unwrap();
    assert_eq!(far.tree_state().unwrap()["d/f"].permissions, 0o600);
}
