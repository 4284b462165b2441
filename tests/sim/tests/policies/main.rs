// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Per-file policies. The clock stands still in these tests, so that a seed always does the same.

mod locks;
mod models;
mod safety;
mod settings;
mod strict;
mod strict_histories;

use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::text::Refusal;
use ficus_sim::policy_cluster::PolicyCluster;
use std::ops::Range;
use std::rc::Rc;

fn set_policy(
    policy_cluster: &PolicyCluster,
    host: usize,
    path: &str,
    text: &str,
) -> Result<(), Refusal> {
    policy_cluster.on(host, |user| user.0.policies().set_policy(&user.node(path)?, text.as_bytes()))
}

#[track_caller]
fn refusal(outcome: Result<(), Refusal>) -> (Error, String) {
    let refusal = outcome.expect_err("it was not refused");
    (refusal.error, refusal.message.to_string())
}

/// Hosts that all have the directory `d`, with this policy.
fn with_policy(seed: u64, size: usize, text: &str) -> Rc<PolicyCluster> {
    let policy_cluster = PolicyCluster::new(seed, size);
    policy_cluster.user(0).mkdir("d").unwrap();
    policy_cluster.cluster.settle();
    set_policy(&policy_cluster, 0, "d", text).unwrap();
    policy_cluster.cluster.settle();
    policy_cluster
}

/// `FICUS_REPLAY` names one seed, and `FICUS_HISTORIES` asks for a fiftieth of its number.
fn seeds(usual: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    match (number("FICUS_REPLAY"), number("FICUS_HISTORIES")) {
        (Some(seed), _) => seed..seed + 1,
        (None, count) => 0..count.map_or(usual, |count| count / 50),
    }
}

/// Says which seed has failed.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("FICUS_REPLAY={}: a history with policies fails", self.0);
        }
    }
}
