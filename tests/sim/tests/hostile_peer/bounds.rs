// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Peers that send more than any real one would.

use ficus_sim::api::layer::{Layer, Node, Peer};
use ficus_sim::base::codec::{decode, encode, TryClone};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::posix::{Kind, NewFile, XATTR_MAX};
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::logical::Follower;
use ficus_sim::model::exchange::{Changes, ChangesRequest};
use ficus_sim::model::ids::{Dot, FileId, ReplicaId, WriterId};
use ficus_sim::model::record::Xattr;
use ficus_sim::model::roster::MAX_WRITERS;
use ficus_sim::model::version::Writer;
use ficus_sim::user::User;
use ficus_sim::{physical, sys};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::Arc;

/// Each reply has 4 MiB of xattrs, on a new file in a directory that never comes.
struct Hoarder(Arc<dyn Layer>, AtomicU64);

impl Peer for Hoarder {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        let counter = self.1.fetch_add(1, SeqCst) + 1;
        assert!(counter <= 65, "more than 256 MiB are being kept");
        let dot = |writer| Dot { counter, writer: WriterId(writer) };
        let mut reply = self.0.peer().changes(request)?;
        reply.changes.retain(|it| it.record.mark.kind == Kind::Fifo);
        let record = &mut reply.changes[0].record;
        (record.mark.id, record.mark.names[0].place.parent) = (FileId(dot(7)), FileId(dot(8)));
        for index in 0..64 {
            let (name, value) = (format!("user.{index}"), sys::Vec(vec![0; XATTR_MAX]));
            Xattr::add(&mut record.properties.xattrs, name.as_bytes(), value)?;
        }
        Ok(Changes { ledger: None, cursor: dot(7), ..reply })
    }
}

#[test]
fn records_that_never_fit_cannot_fill_memory() {
    let cluster = Cluster::new(1, 2);
    cluster.user(0).make("pipe", Kind::Fifo, "").unwrap();
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    let (mut follower, source) =
        (Follower::new(host_id(0).key), Hoarder(cluster.user(0).0, 0.into()));
    let outcome = follower.pass(&cluster.machine(1).replica, &source, &mut |_| Ok(()));
    assert_eq!(outcome, Err(Error::EOVERFLOW));
}

#[test]
fn a_host_of_writers_leaves_a_store_that_can_be_attached() {
    let cluster = Cluster::new(1, 2);
    let replica = cluster.machine(1).replica.clone();
    let honest = replica.roster().unwrap();
    let tell_of = |ids: &mut dyn Iterator<Item = u64>| {
        let writer = |id| Writer { id: WriterId(id), replica: ReplicaId(1), parent: Dot::ZERO };
        let mut roster = honest.try_clone().unwrap();
        roster.lineage = decode(&encode(&sys::Vec(ids.map(writer).collect())).unwrap()).unwrap();
        physical::merge_roster(&replica, &roster)
    };
    assert_eq!(tell_of(&mut (1..200_000).rev()), Err(Error::EBADMSG), "sorting takes minutes");
    assert_eq!(tell_of(&mut (1..200_000)).and(tell_of(&mut (200_000..400_000))), Ok(()));
    assert_eq!(replica.roster().unwrap().lineage.writers().len(), MAX_WRITERS);
    cluster.start(1, cluster.stop(1));
    cluster.user(1).write("f", "data").unwrap();
    assert_eq!(cluster.settle()["f"].contents, "data");
}

/// More than twice as deep as a path can reach.
const DEPTH: usize = 5000;

fn bottom(user: &User) -> Node {
    user.node(&"d/".repeat(DEPTH)).unwrap()
}

#[test]
fn depth_takes_no_stack() {
    let story = || {
        let cluster = Cluster::new(1, 2);
        let (peer, own) = (cluster.user(0), cluster.user(1));
        let make =
            |user: &User, dir: &Node, kind| user.0.create(dir, b"d", &NewFile::private(kind));
        (0..DEPTH)
            .try_fold(peer.0.root().unwrap(), |dir, _| make(&peer, &dir, Kind::Directory))
            .unwrap();
        assert_eq!(cluster.propagate(0, 1), 0);
        // What is made in a directory that the peer removes goes to the orphanage, as deep down.
        make(&own, &bottom(&own), Kind::Fifo)
            .and(physical::publish_all(&cluster.machine(1).replica))
            .unwrap();
        peer.remove(&["d"; DEPTH].join("/")).unwrap();
        assert_eq!(cluster.propagate(0, 1) + cluster.propagate(1, 0), 0);
        // Its former path is too long to use, so only its name is kept.
        let orphan = format!("orphan /.ficus/orphans/{}d d", "d/".repeat(DEPTH));
        assert_eq!(cluster.machine(0).conflicts(), [orphan]);
    };
    // Less than 16 bytes for each level.
    std::thread::Builder::new().stack_size(64 << 10).spawn(story).unwrap().join().unwrap();
}
