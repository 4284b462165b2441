// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A remote mount's locks are its server's. They outlast a connection, or else fence their holder.

use crate::{another_client, with_a_client};
use ficus_sim::api::layer::Node;
use ficus_sim::base::error::{Error, Result};
use ficus_sim::model::locks::{Lock, LockAction};
use ficus_sim::test_host::{eventually, TestHost};
use ficus_sim::user::User;
use std::ops::RangeInclusive;

const ALL: RangeInclusive<u64> = 0..=u64::MAX;

fn exclusive(bytes: RangeInclusive<u64>) -> Lock {
    Lock { owner: 1, exclusive: true, first: *bytes.start(), last: *bytes.end(), ..Lock::default() }
}

fn shared(bytes: RangeInclusive<u64>) -> Lock {
    Lock { exclusive: false, ..exclusive(bytes) }
}

/// One user's hold on the file `f`.
struct Locker<'a>(&'a User, Node);

impl Locker<'_> {
    fn of(user: &User) -> Locker<'_> {
        Locker(user, user.node("f").unwrap())
    }

    /// Returns whether nobody was in the way.
    fn take(&self, lock: Lock) -> Result<bool> {
        self.0
             .0
            .policies()
            .lock_node(&self.1, &lock, LockAction::Take)
            .map(|rival| rival.is_none())
    }

    fn rival(&self, lock: Lock) -> Option<Lock> {
        self.0 .0.policies().lock_node(&self.1, &lock, LockAction::Test).unwrap()
    }

    fn release(&self, lock: Lock) {
        self.0 .0.policies().lock_node(&self.1, &lock, LockAction::Release).unwrap();
    }
}

/// Whether a user of the server's own mount may have a lock on `f`; with `take`, takes it.
fn is_free_at(server: &TestHost, lock: Lock, take: bool) -> bool {
    let (user, mut nothing) = (server.user(), || {});
    let file = user.0.handles().unwrap().handle(&user.node("f").unwrap()).unwrap();
    let take = take.then_some(&mut nothing as &mut dyn FnMut());
    user.0.sharing().unwrap().lock_locally(file, &lock, take).unwrap().is_none()
}

#[test]
fn a_lock_keeps_out_other_clients_other_owners_and_the_servers_users() {
    let ([a, _b, _c], user) = with_a_client("rw root");
    let (_d, other) = another_client(&a, 3);
    let (ours, theirs) = (Locker::of(&user), Locker::of(&other));
    assert_eq!(ours.take(exclusive(0..=9)), Ok(true));
    assert_eq!(theirs.rival(shared(ALL)), Some(exclusive(0..=9).anonymous()));
    assert_eq!(theirs.take(shared(9..=10)), Ok(false));
    assert_eq!(ours.take(Lock { owner: 2, ..shared(9..=10) }), Ok(false));
    assert!(!is_free_at(&a, shared(9..=10), true));
    assert!(is_free_at(&a, exclusive(10..=19), true));
    assert_eq!(theirs.take(Lock { flock: true, ..exclusive(ALL) }), Ok(true));

    ours.release(exclusive(5..=9));
    assert_eq!(ours.take(shared(0..=1)), Ok(true));
    let taken = [shared(0..=1), exclusive(1..=1), shared(4..=4), exclusive(5..=9)];
    assert_eq!(taken.map(|lock| theirs.take(lock)), [true, false, false, true].map(Ok));
}

#[test]
fn a_lock_stays_on_a_file_that_gets_a_new_version() {
    let ([a, b, _c], user) = with_a_client("rw root");
    assert_eq!(Locker::of(&user).take(exclusive(ALL)), Ok(true));
    b.user().write("f", "from b").unwrap();
    eventually(|| a.user().read("f").is_ok_and(|contents| contents == "from b"));
    assert!(!is_free_at(&a, shared(ALL), true));
}

#[test]
fn of_two_who_make_a_shared_flock_exclusive_one_gets_it() {
    let ([a, _b, _c], user) = with_a_client("rw root");
    let (_d, other) = another_client(&a, 3);
    let both = [Locker::of(&user), Locker::of(&other)];
    let take = |lock| both.each_ref().map(|it| it.take(Lock { flock: true, ..lock }).unwrap());
    assert_eq!(take(shared(ALL)), [true, true]);
    assert_eq!(take(exclusive(ALL)), [false, true]);
}

#[test]
fn a_lock_that_nobody_has_wanted_is_reclaimed_over_a_new_connection() {
    let ([a, _b, c], user) = with_a_client("rw root");
    let ours = Locker::of(&user);
    let file = user.open(&ours.1, true).unwrap();
    assert_eq!(ours.take(exclusive(0..=9)), Ok(true));
    c.run("disconnect h0");
    eventually(|| is_free_at(&a, exclusive(ALL), false));
    assert!(is_free_at(&a, exclusive(10..=19), true));
    c.connect(&a);
    assert_eq!(file.write(0, b"AB"), Ok(()));
    assert!(!is_free_at(&a, shared(0..=0), true));
    assert_eq!(user.0.coherence().fence_changes(), 0);
}

#[test]
fn a_lock_is_reclaimed_whoever_comes_first_and_though_its_file_is_removed() {
    let ([a, _b, c], user) = with_a_client("rw root");
    assert_eq!(Locker::of(&user).take(exclusive(ALL)), Ok(true));
    c.run("disconnect h0");
    a.user().remove("f").unwrap();
    c.connect(&a);
    assert_eq!(user.mkdir("d"), Ok(()));
    assert_eq!(user.0.coherence().fence_changes(), 0);
}

#[test]
fn a_lock_that_another_has_had_meanwhile_fences_its_holder_until_it_lets_go() {
    let ([a, _b, c], user) = with_a_client("rw root");
    let (_d, other) = another_client(&a, 3);
    let (ours, theirs) = (Locker::of(&user), Locker::of(&other));
    let file = user.open(&ours.1, true).unwrap();
    assert_eq!(ours.take(exclusive(ALL)), Ok(true));
    c.run("disconnect h0");
    eventually(|| theirs.take(shared(3..=3)) == Ok(true));
    theirs.release(shared(ALL));
    c.connect(&a);

    assert_eq!(file.write(0, b"AB"), Err(Error::EIO));
    assert_eq!(file.append(b"AB"), Err(Error::EIO));
    assert_eq!(file.read(0, &mut [0; 4]), Err(Error::EIO));
    assert_eq!(user.0.coherence().check_fence(), Err(Error::EIO));
    assert_eq!(ours.take(exclusive(ALL)), Err(Error::EIO));
    for change in [user.mkdir("d"), user.rename("f", "g"), user.remove("f"), user.chmod("f", 0)] {
        assert_eq!(change, Err(Error::EIO));
    }
    assert_eq!(a.user().read("f").unwrap(), "0123456789");

    ours.release(exclusive(ALL));
    assert_eq!(file.write(0, b"AB"), Ok(()));
    assert_eq!(ours.take(exclusive(ALL)), Ok(true));
}

#[test]
fn a_lock_that_is_lost_in_a_failover_fences_its_holder() {
    let ([a, b, c], user) = with_a_client("rw root");
    let ours = Locker::of(&user);
    let file = user.open(&ours.1, true).unwrap();
    assert_eq!(ours.take(exclusive(ALL)), Ok(true));
    a.run("disconnect h1");
    file.write(0, b"AB").unwrap();
    c.run("disconnect h0");
    assert_eq!(file.write(2, b"CD"), Err(Error::EIO));
    assert_eq!(user.mkdir("d"), Err(Error::EIO));
    assert_eq!(b.user().read("f").unwrap(), "0123456789");

    ours.release(exclusive(ALL));
    drop(file);
    assert_eq!(Locker::of(&user).take(exclusive(ALL)), Ok(true));
    assert!(!is_free_at(&b, shared(ALL), true));
}

#[test]
fn a_lock_is_lost_when_its_server_restarts() {
    let ([a, _b, c], user) = with_a_client("rw root");
    c.run("disconnect h1");
    let ours = Locker::of(&user);
    assert_eq!(ours.take(exclusive(ALL)), Ok(true));
    a.run("detach vol");
    a.run("attach vol /h0");
    c.connect(&a);
    assert_eq!(user.mkdir("d"), Err(Error::EIO));
}

#[test]
fn a_lock_on_a_strict_file_holds_at_every_replica() {
    let ([a, b, _c], user) = with_a_client("rw root");
    let (server, peer) = (a.user(), b.user());
    server.0.policies().set_policy(&server.node("f").unwrap(), b"consistency=strict").unwrap();
    let (ours, theirs) = (Locker::of(&user), Locker::of(&peer));
    assert_eq!(ours.take(exclusive(ALL)), Ok(true));
    assert_eq!(theirs.take(shared(ALL)), Ok(false));
    ours.release(exclusive(ALL));
    assert_eq!(theirs.take(shared(ALL)), Ok(true));
    assert_eq!(ours.take(exclusive(ALL)), Ok(false));
}
