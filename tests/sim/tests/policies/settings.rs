// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Setting, inheriting and refusing policies.

use crate::{refusal, set_policy, with_policy};
use ficus_sim::base::error::Error;
use ficus_sim::model::policy::{Key, Policy, POLICY_XATTR};
use ficus_sim::policy_cluster::PolicyCluster;
use ficus_sim::user::User;

fn effective(user: &User, path: &str) -> String {
    let [mut own, above] = *user.0.policies().policy(&user.node(path).unwrap()).unwrap();
    own.inherit(&above);
    own.to_string()
}

#[test]
fn the_nearest_setting_of_each_key_applies_on_every_host() {
    let policy_cluster = with_policy(1, 3, "write-quorum=2,keep-space=3072M");
    let user = policy_cluster.user(1);
    user.mkdir("d/e").and(user.write("d/e/f", "")).and(user.write("outside", "")).unwrap();
    user.set_xattr("d/e", "user.ficus.policy", "write-quorum=3\nmigrate=off ").unwrap();
    policy_cluster.cluster.settle();
    let user = policy_cluster.user(2);
    assert_eq!(effective(&user, "d/e/f"), "write-quorum=3,migrate=off,keep-space=3G");
    assert_eq!(effective(&user, "outside"), "");
    set_policy(&policy_cluster, 2, "d/e", "write-quorum=inherit").unwrap();
    assert_eq!(effective(&user, "d/e/f"), "write-quorum=2,migrate=off,keep-space=3G");
    set_policy(&policy_cluster, 2, "d/e", "migrate=inherit").unwrap();
    assert_eq!(user.0.xattr(&user.node("d/e").unwrap(), POLICY_XATTR), Err(Error::ENODATA));
}

#[test]
fn a_bad_contradictory_or_impossible_policy_is_refused_with_the_reason() {
    let policy_cluster = with_policy(1, 3, "write-safety=3");
    for (text, reason) in [
        ("speed=9", "there is no policy \"speed\""),
        ("safe", "neither KEY=VALUE nor a preset"),
        ("write-quorum=0", "write-quorum takes a number from 1"),
        ("migrate=\x1b", "migrate takes on or off, not \"\\033\""),
        ("keep-space=99999999999T", "keep-space takes a size"),
        ("write-quorum=4", "write-quorum=4 cannot be met: the volume has 3 writable"),
        ("min-replicas=4", "min-replicas=4 cannot be met"),
        ("max-replicas=2", "write-safety=3 contradicts max-replicas=2"),
        ("write-safety=1,max-replicas=2", "3 replicas are full"),
        ("strict,migrate=off", "migrate=off contradicts consistency=strict"),
    ] {
        let (error, message) = refusal(set_policy(&policy_cluster, 1, "d", text));
        assert!(error == Error::EINVAL && message.contains(reason), "{text}: {message}");
        let whole = format!("write-safety=3,{text}");
        assert_eq!(policy_cluster.user(1).set_xattr("d", "user.ficus.policy", &whole), Err(error));
    }
    assert_eq!(effective(&policy_cluster.user(1), "d"), "write-safety=3");
}

#[test]
fn a_stored_setting_of_a_later_release_is_passed_over() {
    assert_eq!(Policy::read(b"colour=red,write-safety=2,migrate=7").to_string(), "write-safety=2");
}

#[test]
fn a_replica_knows_which_keys_are_in_use_however_it_starts() {
    let policy_cluster = PolicyCluster::new(1, 2);
    let uses = |key| policy_cluster.cluster.machine(1).replica.uses(key);
    policy_cluster.user(0).mkdir("d").unwrap();
    set_policy(&policy_cluster, 0, "d", "available").unwrap();
    policy_cluster.cluster.settle();
    assert!(!uses(Key::WriteSafety) && !uses(Key::Consistency));
    set_policy(&policy_cluster, 0, "d", "durable").unwrap();
    policy_cluster.cluster.settle();
    for clean in [true, false] {
        assert!(uses(Key::WriteSafety) && !uses(Key::Consistency));
        let cluster = &policy_cluster.cluster;
        policy_cluster.restart(1, if clean { cluster.stop(1) } else { cluster.cut_power(1) });
    }
    assert!(uses(Key::WriteSafety) && !uses(Key::Consistency));
}
