// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Locks on strict files.

use crate::with_policy;
use ficus_sim::api::layer::File;
use ficus_sim::base::error::{Error, Result};
use ficus_sim::model::ids::FileId;
use ficus_sim::model::locks::{Lock, LockAction, Locks};
use ficus_sim::policy_cluster::PolicyCluster;
use ficus_sim::rng::Rng;
use std::rc::Rc;
use LockAction::{Release, Take, Test};

const ALL: Lock = range(0, u64::MAX, true);

const fn range(first: u64, last: u64, exclusive: bool) -> Lock {
    Lock { file: FileId::ROOT, owner: 1, flock: false, exclusive, first, last }
}

struct Opens(Rc<PolicyCluster>, Vec<File>);

impl Opens {
    fn new() -> Opens {
        let policy_cluster = with_policy(1, 3, "strict");
        policy_cluster.on(0, |user| user.write("d/f", "data")).unwrap();
        let open =
            |host| policy_cluster.on(host, |user| user.open(&user.node("d/f")?, true)).unwrap();
        let files = (0..3).map(open).collect();
        Opens(policy_cluster, files)
    }

    /// Returns whether nothing was in the way.
    fn lock(&self, host: usize, lock: Lock, action: LockAction) -> Result<bool> {
        self.0.on(host, |_| Ok(self.1[host].lock(&lock, action)?.is_none()))
    }
}

#[test]
fn locks_exclude_each_other_across_hosts_as_they_do_on_one() {
    let opens = Opens::new();
    let mut rng = Rng(1);
    // For each kind, byte and owner: whether its lock there is exclusive.
    let mut model = [[[None::<bool>; 6]; 6]; 2];
    let mut refused = 0;
    for _ in 0..1500 {
        let (who, flock, first) = (rng.below(6), rng.one_in(4), rng.below(6));
        let bytes = if flock { 0..6 } else { first..first + 1 + rng.below(6 - first) };
        let lock = range(bytes.start as u64, bytes.end as u64 - 1, rng.one_in(2));
        let lock = Lock { owner: who as u64 / 3, flock, ..lock };
        let (action, table) = ([Take, Release, Test][rng.below(3)], &mut model[usize::from(flock)]);
        let excludes = |(owner, held): (usize, &Option<bool>)| {
            owner != who && held.is_some_and(|exclusive| exclusive || lock.exclusive)
        };
        let free = action == Release
            || !bytes.clone().any(|byte| table[byte].iter().enumerate().any(excludes));
        assert_eq!(opens.lock(who % 3, lock, action), Ok(free), "{action:?} {lock:?}");
        refused += u32::from(!free);
        if action != Test && (free || flock) {
            let held = (action == Take && free).then_some(lock.exclusive);
            bytes.for_each(|byte| table[byte][who] = held);
        }
    }
    assert!(refused > 300);
}

#[test]
fn locks_that_touch_are_joined() {
    let join = |locks: Locks, first| locks.with(&range(first, first, true)).unwrap();
    assert_eq!(*[0, 2, 1, 3].into_iter().fold(Locks::default(), join).0, [range(0, 3, true)]);
}

#[test]
fn a_holder_that_is_cut_off_loses_its_lock_and_is_fenced_until_it_lets_go() {
    let opens = Opens::new();
    let Opens(policy_cluster, files) = &opens;
    policy_cluster.user(0).mkdir("other").unwrap();
    crate::set_policy(policy_cluster, 0, "other", "strict").unwrap();
    assert_eq!((opens.lock(0, ALL, Take), opens.lock(1, ALL, Take)), (Ok(true), Ok(false)));
    policy_cluster.isolate(0);
    assert_eq!(opens.lock(1, ALL, Take), Ok(true));
    let write = || policy_cluster.on(0, |_| files[0].write(0, b"late"));
    assert_eq!(write(), Err(Error::EHOSTDOWN));
    policy_cluster.heal();
    assert_eq!(write(), Err(Error::EIO));
    assert_eq!(policy_cluster.on(0, |user| user.read("d/f")), Err(Error::EIO));
    assert_eq!(policy_cluster.on(0, |user| user.mkdir("d/journal")), Err(Error::EIO));
    policy_cluster.on(0, |user| user.write("other/f", "another tree")).unwrap();
    assert_eq!(opens.lock(0, ALL, Release), Ok(true));
    assert_eq!(policy_cluster.on(0, |user| user.read("d/f")).unwrap(), "data");
    assert_eq!(opens.lock(0, ALL, Take), Ok(false));
}

#[test]
fn a_lock_goes_with_a_crash_of_its_host() {
    let opens = Opens::new();
    assert_eq!(opens.lock(0, ALL, Take), Ok(true));
    opens.0.crash(0);
    assert_eq!(opens.lock(2, ALL, Take), Ok(true));
}
