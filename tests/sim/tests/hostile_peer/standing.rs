// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Peers that carry on after losing their grants, or send more than they should.

use ficus_sim::api::layer::{Layer, Peer};
use ficus_sim::base::codec::TryClone;
use ficus_sim::base::error::{Error, Result};
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::logical::{Follower, Logical, State};
use ficus_sim::model::exchange::{Changes, ChangesRequest, Notification, Piece, PieceSink, Want};
use ficus_sim::model::ids::{Dot, ReplicaId};
use ficus_sim::model::roster::{Access, Member, MAX_MEMBERS_OF_HOST};
use ficus_sim::physical;
use ficus_sim::sys::{self, thread};
use ficus_sim::test_host::eventually;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::Arc;

/// Lists every record twice, and gives contents only for the first of each request.
struct Stutterer(Arc<dyn Layer>);

impl Peer for Stutterer {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        let mut reply = self.0.peer().changes(request)?;
        reply.changes.0.extend(reply.changes.try_clone()?);
        Ok(reply)
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        self.0.peer().fetch(&wants[..1], budget, sink)?;
        wants[1..].iter().try_for_each(|_| sink(Piece::Gone))
    }
}

/// Never comes to the end of its log, and counts how often it is asked.
struct Endless(Arc<dyn Layer>, Arc<AtomicU64>);

impl Layer for Endless {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }
}

impl Peer for Endless {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        thread::sleep(std::time::Duration::from_millis(1));
        let cursor = Dot { counter: self.1.fetch_add(1, SeqCst) + 1, ..Dot::ZERO };
        Ok(Changes { ledger: None, remaining: u64::MAX, cursor, ..self.0.peer().changes(request)? })
    }
}

/// h1's logical layer, in the middle of a pass over h0's endless log.
fn following_for_ever(cluster: &Cluster) -> Logical {
    let (logical, asked) =
        (Logical::over(&[cluster.user(1).0]).unwrap(), Arc::new(AtomicU64::new(0)));
    let source = Arc::new(Endless(cluster.user(0).0, asked.clone()));
    logical.connected(host_id(0).key, || Ok(source)).unwrap();
    eventually(|| asked.load(SeqCst) > 2);
    let progress = cluster.machine(0).replica.progress(&host_id(1).key).unwrap();
    let versions = sys::Vec::new();
    logical
        .notify(&Notification {
            host: host_id(0).key,
            progress,
            news: false,
            greeting: false,
            versions,
        })
        .unwrap();
    logical
}

#[test]
fn a_file_listed_twice_arrives_once() {
    let cluster = Cluster::new(1, 2);
    cluster
        .user(0)
        .write("f", "data")
        .and(physical::publish_all(&cluster.machine(0).replica))
        .unwrap();
    let (mut follower, source) = (Follower::new(host_id(0).key), Stutterer(cluster.user(0).0));
    follower.pass(&cluster.machine(1).replica, &source, &mut |_| Ok(())).unwrap();
    assert_eq!((cluster.user(1).read("f").unwrap().as_str(), follower.stalled()), ("data", 0));
}

#[test]
fn an_absurd_count_of_changes_is_only_shown() {
    let cluster = Cluster::new(1, 2);
    cluster
        .user(1)
        .write("f", "data")
        .and(physical::publish_all(&cluster.machine(1).replica))
        .unwrap();
    let logical = following_for_ever(&cluster);
    let standing = logical.group().unwrap().standing(&cluster.machine(0).replica.member()).unwrap();
    assert_eq!((standing.state, standing.incoming), (State::Syncing, Some(u64::MAX)));
}

#[test]
fn revoking_a_host_ends_the_pass_that_it_keeps_open() {
    let cluster = Cluster::new(1, 2);
    let (logical, peer) = (following_for_ever(&cluster), cluster.machine(0).replica.member());
    physical::share_with(&cluster.machine(1).replica, host_id(0), Access::None).unwrap();
    eventually(|| logical.group().unwrap().standing(&peer).unwrap().state == State::Unreachable);
    assert_eq!(cluster.machine(1).replica.roster().unwrap().access(&host_id(0).key), Access::None);
}

#[test]
fn one_host_cannot_fill_the_roster_or_pass_for_another() {
    let cluster = Cluster::new(1, 2);
    physical::share_with(&cluster.machine(0).replica, host_id(1), Access::ReadOnly).unwrap();
    let enrol = |number: u64| {
        let host = ficus_sim::model::ids::HostId { name: host_id(7).name, ..host_id(1) };
        let asker = Member::new(ReplicaId(number), host);
        let request = ChangesRequest {
            asker,
            cursor: Dot::ZERO,
            roster_digest: 0,
            also: sys::Vec::new(),
            merged: None,
        };
        cluster.client(1, 0).changes(&request).map(drop)
    };
    (1..MAX_MEMBERS_OF_HOST as u64).for_each(|number| enrol(number).unwrap());
    assert_eq!(enrol(9999), Err(Error::EOVERFLOW));
    let roster = cluster.machine(0).replica.roster().unwrap();
    assert!(roster.members().iter().all(|member| member.host.name != host_id(7).name));
}
