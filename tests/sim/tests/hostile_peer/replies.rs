// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A replica pulls from a mock peer, which alters the replies of a real one.

use ficus_sim::api::layer::{Layer, Peer};
use ficus_sim::base::codec::{copy_of, decode, encode, TryClone};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::platform::{DiskOps, InodeOps};
use ficus_sim::base::posix::Kind;
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::logical::Follower;
use ficus_sim::model::exchange::{Change, Changes, ChangesRequest, Piece, PieceSink, Want};
use ficus_sim::model::ids::{Dot, FileId, WriterId};
use ficus_sim::model::mark::Place;
use ficus_sim::model::record::{Xattr, MARK_XATTR};
use ficus_sim::model::version::{Lineage, VersionVector, Writer};
use ficus_sim::transport::Client;
use ficus_sim::{physical, sys};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const PEER: usize = 0;
const VICTIM: usize = 1;
const BYSTANDER: usize = 2;
/// An honest pass over these volumes takes three or four.
const MAX_REQUESTS: u32 = 1000;

type AlterChanges<'a> = &'a (dyn Fn(&mut Changes) + Sync);
type AlterPiece<'a> = &'a (dyn Fn(FileId, Piece<'_>, PieceSink<'_>) -> Result + Sync);

struct Liar<'a> {
    real: sys::Arc<Client>,
    changes: AlterChanges<'a>,
    piece: AlterPiece<'a>,
    requests: AtomicU32,
}

impl Liar<'_> {
    fn count(&self) {
        assert!(self.requests.fetch_add(1, Relaxed) < MAX_REQUESTS, "the pass never ends");
    }
}

impl Peer for Liar<'_> {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.real.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        self.count();
        let mut reply = self.real.peer().changes(request)?;
        (self.changes)(&mut reply);
        // Only what can be encoded can arrive.
        decode(&encode(&reply)?)
    }

    fn fetch(&self, wants: &[Want], budget: usize, sink: PieceSink<'_>) -> Result {
        self.count();
        let mut ended = 0;
        self.real.peer().fetch(wants, budget, &mut |piece| {
            let id = wants[ended].id;
            ended += usize::from(!matches!(piece, Piece::Data { .. }));
            (self.piece)(id, piece, sink)
        })
    }
}

/// All replicas have `dir`, `link` and `plain`. The peer also has `after`, `bad` and `before`.
struct Scene {
    cluster: Cluster,
    bad: FileId,
}

impl Scene {
    fn new() -> Scene {
        let cluster = Cluster::new(1, 3);
        let user = cluster.user(PEER);
        user.mkdir("dir").unwrap();
        user.make("link", Kind::Symlink, "..").unwrap();
        user.write("plain", "plain").unwrap();
        cluster.settle();
        ["before", "bad", "after"].iter().for_each(|name| user.write(name, name).unwrap());
        physical::publish_all(&cluster.machine(PEER).replica).unwrap();
        Scene { bad: user.id("bad"), cluster }
    }

    fn id(&self, path: &str) -> FileId {
        let user = self.cluster.user(PEER);
        user.id(path)
    }

    fn liar<'a>(&self, changes: AlterChanges<'a>, piece: AlterPiece<'a>) -> Liar<'a> {
        Liar { real: self.cluster.client(VICTIM, PEER), changes, piece, requests: 0.into() }
    }

    /// Returns the number of files that the pass left stalled.
    fn pass(&self, changes: AlterChanges<'_>, piece: AlterPiece<'_>) -> Result<u64> {
        let replica = &self.cluster.machine(VICTIM).replica;
        let mut follower = Follower::new(host_id(PEER).key);
        let outcome = follower.pass(replica, &self.liar(changes, piece), &mut |_| Ok(()));
        physical::run_publisher_round(replica).unwrap();
        outcome.map(|_| follower.stalled())
    }

    fn pass_with_reply(&self, alter: impl Fn(&mut Changes) + Sync) -> Result<u64> {
        self.pass(&alter, &|_, piece, sink| sink(piece))
    }

    fn pass_with_record(&self, id: FileId, alter: impl Fn(&mut Change) + Sync) -> Result<u64> {
        self.pass_with_reply(|reply| {
            reply.changes.iter_mut().filter(|it| it.record.mark.id == id).for_each(&alter)
        })
    }

    /// Every path on the victim's disk, apart from the store's own fixed files and its index.
    fn on_disk(&self) -> Vec<String> {
        let disk = self.cluster.machine(VICTIM).device.beneath();
        let (mut paths, mut open) = (Vec::new(), vec![(String::new(), disk.root())]);
        while let Some((path, dir)) = open.pop() {
            let mut names = Vec::new();
            let mut keep = |entry: ficus_sim::base::posix::Entry<'_>| {
                names.push(String::from_utf8_lossy(entry.name).into_owned());
                true
            };
            disk.read_dir(&dir, 0, &mut keep).unwrap();
            for name in names.iter().filter(|name| !matches!(name.as_str(), "." | "..")) {
                let inode = disk.lookup(&dir, name.as_bytes()).unwrap();
                paths.push(format!("{path}/{name}"));
                if inode.kind() == Kind::Directory && !["index", "journal"].contains(&name.as_str())
                {
                    open.push((format!("{path}/{name}"), inode));
                }
            }
        }
        paths.sort();
        paths
    }

    /// Checks that `pass` brings the two sound files and nothing else, and does no lasting harm.
    fn refuses_only_the_bad_file(self, what: &str, pass: impl FnOnce(&Scene) -> Result<u64>) {
        let mut expected = self.on_disk();
        expected.extend(["/after".into(), "/before".into()]);
        expected.sort();
        let outcome = pass(&self);
        assert!(outcome.is_ok_and(|stalled| stalled > 0), "{what}: {outcome:?}");
        assert_eq!(self.on_disk(), expected, "{what}");
        for name in ["before", "after", "plain"] {
            assert_eq!(self.cluster.user(VICTIM).read(name).unwrap(), name, "{what}");
        }
        self.recovers();
    }

    fn recovers(&self) {
        assert_eq!(self.cluster.settle()["bad"].contents, "bad");
    }

    /// Checks that the victim's own work still reaches a replica that never met the liar.
    fn victim_still_replicates(&self) {
        self.cluster.user(VICTIM).write("later", "later").unwrap();
        physical::publish_all(&self.cluster.machine(VICTIM).replica).unwrap();
        assert_eq!(self.cluster.pull(BYSTANDER, VICTIM), Ok(0));
        assert_eq!(self.cluster.user(BYSTANDER).read("later").unwrap(), "later");
    }
}

fn refuses_record(what: &str, alter: impl Fn(&mut Change) + Sync) {
    Scene::new().refuses_only_the_bad_file(what, |scene| scene.pass_with_record(scene.bad, alter));
}

/// A vector of so many writers that nobody knows.
fn wide_vector(entries: usize) -> VersionVector {
    let dots = (0..entries as u64).map(|index| Dot { counter: 1, writer: WriterId(index + 1) });
    let mut vector = VersionVector::default();
    dots.for_each(|dot| assert!(vector.add(dot, &Lineage::default()).unwrap()));
    vector
}

#[test]
fn a_mock_that_alters_nothing_delivers_every_file() {
    let scene = Scene::new();
    assert_eq!(scene.pass_with_reply(|_| {}), Ok(0));
    assert_eq!(scene.cluster.user(VICTIM).tree_state(), scene.cluster.user(PEER).tree_state());
}

#[test]
fn names_that_could_leave_the_tree_are_refused() {
    let long = "n".repeat(256);
    for name in ["..", ".", "", "../out", "/out", "dir/in", "link/out", "a\0b", ".ficus", &long] {
        refuses_record(name, |change| {
            change.record.mark.names[0].place.name = copy_of(name.as_bytes()).unwrap();
        });
    }
}

#[test]
fn a_parent_that_is_no_directory_of_the_volume_is_refused() {
    let unknown = FileId(Dot { counter: 9, writer: WriterId(9) });
    let ids = Scene::new();
    for parent in [ids.id("link"), ids.id("plain"), ids.bad, FileId::SERVICE, unknown] {
        refuses_record(&parent.to_string(), |change| {
            change.record.mark.names[0].place = Place::new(parent, b"out").unwrap();
        });
    }
}

#[test]
fn a_file_cannot_change_its_kind() {
    for (path, kind) in [("dir", Kind::Symlink), ("plain", Kind::Directory), ("link", Kind::Fifo)] {
        let scene = Scene::new();
        let (peer, victim) = (scene.cluster.user(PEER), scene.cluster.user(VICTIM));
        let (id, before) = (scene.id(path), victim.tree_state().unwrap());
        peer.rename(path, "renamed").unwrap();
        let stalled = scene.pass_with_record(id, |change| {
            (change.record.mark.kind, change.record.mark.version) = (kind, None);
            let target = if kind == Kind::Symlink { "/" } else { "" };
            change.record.properties.target = copy_of(target.as_bytes()).unwrap();
        });
        let after = victim.tree_state().unwrap();
        assert_eq!((stalled, &after[path]), (Ok(1), &before[path]));
        assert!(after.contains_key("after") && !after.contains_key("renamed"));
        scene.recovers();
    }
}

#[test]
fn attributes_that_no_replica_would_send_are_refused() {
    refuses_record("mode", |change| change.record.properties.permissions = u16::MAX);
    refuses_record("owner", |change| change.record.properties.owner.uid = u32::MAX);
    refuses_record("target", |change| change.record.properties.target = copy_of(b"/").unwrap());
    for name in [MARK_XATTR, b"security.selinux", b"system.other"] {
        refuses_record("xattr", |change| {
            Xattr::add(&mut change.record.properties.xattrs, name, sys::Vec::new()).unwrap();
        });
    }
    for id in [FileId::ROOT, FileId::SERVICE] {
        let scene = Scene::new();
        scene.refuses_only_the_bad_file("fixed id", |scene| {
            scene.pass_with_record(scene.bad, |change| change.record.mark.id = id)
        });
    }
}

#[test]
fn absurd_counters_are_refused() {
    refuses_record("stamp", |change| change.record.mark.modified.counter = Dot::MAX_COUNTER);
    refuses_record("name", |change| change.record.mark.names[0].dot.counter = Dot::MAX_COUNTER);
    let scene = Scene::new();
    let overflow = |change: &mut Change| change.record.mark.modified.counter = u64::MAX;
    assert_eq!(scene.pass_with_record(scene.bad, overflow), Err(Error::EBADMSG));
    scene.recovers();
}

#[test]
fn a_vector_with_too_many_entries_is_refused() {
    let wide = wide_vector(VersionVector::MAX_RECEIVED + 1);
    refuses_record("wide", |change| change.record.mark.removed = wide.try_clone().unwrap());

    let mut dots = wide_vector(VersionVector::MAX_ENTRIES).dots().to_vec();
    dots.push(Dot { counter: 2, writer: WriterId(1) });
    let bytes = ficus_sim::base::codec::encode(&ficus_sim::sys::Vec(dots)).unwrap();
    assert_eq!(ficus_sim::base::codec::decode::<VersionVector>(&bytes), Err(Error::EBADMSG));
}

#[test]
fn a_counter_at_the_limit_does_not_cut_the_victim_off() {
    let scene = Scene::new();
    let raise = |change: &mut Change| change.record.mark.modified.counter = Dot::MAX_COUNTER / 2;
    scene.pass_with_record(scene.bad, raise).unwrap();
    scene.victim_still_replicates();
}

#[test]
fn a_record_with_a_vector_at_the_limit_does_not_cut_the_victim_off() {
    let (scene, wide) = (Scene::new(), wide_vector(VersionVector::MAX_ENTRIES));
    scene.cluster.user(PEER).chmod("plain", 0o600).unwrap();
    let widen = |change: &mut Change| {
        let mark = &mut change.record.mark;
        (mark.history, mark.names[0].dot) = (wide.try_clone().unwrap(), wide.latest());
    };
    scene.pass_with_record(scene.id("plain"), widen).unwrap();
    assert!(scene.cluster.user(VICTIM).0.find(scene.id("plain")).is_ok(), "its mark is lost");
    scene.victim_still_replicates();
}

#[test]
fn a_ledger_with_a_vector_at_the_limit_does_not_cut_the_victim_off() {
    let (scene, wide) = (Scene::new(), wide_vector(VersionVector::MAX_ENTRIES));
    let _ = scene.pass_with_reply(|reply| {
        let ledger = reply.ledger.insert(Default::default());
        ledger.credit(reply.replica, &wide, &Lineage::default()).unwrap();
    });
    scene.victim_still_replicates();
}

#[test]
fn writers_that_descend_from_each_other_make_no_endless_walk() {
    let scene = Scene::new();
    let roster = scene.cluster.machine(PEER).replica.roster().unwrap();
    let dot = |writer| Dot { counter: 5, writer: WriterId(writer) };
    let stalled = scene.pass_with_reply(|reply| {
        let roster = reply.roster.insert(roster.try_clone().unwrap());
        for (id, parent) in [(1, dot(2)), (2, dot(1))] {
            let writer = Writer { id: WriterId(id), replica: reply.replica, parent };
            roster.lineage.add(writer).unwrap();
        }
        for change in reply.changes.iter_mut() {
            change.record.mark.removed = VersionVector::of(dot(1)).unwrap();
        }
    });
    assert_eq!(stalled, Ok(0));
    scene.cluster.user(VICTIM).remove("before").unwrap();
    assert!(!scene.cluster.settle().contains_key("before"));
}

#[test]
fn contents_that_differ_from_the_declared_size_are_refused() {
    for size in [0, 2, 4, 1 << 61, u64::MAX] {
        refuses_record(&format!("size {size}"), |change| change.size = Some(size));
    }
    for offset in [3, 1 << 40, u64::MAX] {
        Scene::new().refuses_only_the_bad_file(&format!("data at {offset}"), |scene| {
            let bad = scene.bad;
            scene.pass(&|_| {}, &|id, piece, sink| {
                if id == bad && matches!(piece, Piece::End { .. }) {
                    sink(Piece::Data { offset, bytes: b"more" })?;
                }
                sink(piece)
            })
        });
    }
}

#[test]
fn contents_that_make_no_progress_end_the_pass() {
    let stalls: [AlterPiece<'_>; 4] = [
        &|_, _, _| Ok(()),
        &|_, _, sink| sink(Piece::Data { offset: 0, bytes: b"" }),
        &|_, _, sink| sink(Piece::Data { offset: 0, bytes: b"x" }),
        &|_, _, sink| (0..9).try_for_each(|_| sink(Piece::Gone)),
    ];
    for stall in stalls {
        let scene = Scene::new();
        let before = scene.on_disk();
        assert_eq!(scene.pass(&|_| {}, stall), Err(Error::EPROTO));
        assert_eq!(scene.on_disk(), before);
        scene.recovers();
    }
}

#[test]
fn a_log_that_makes_no_progress_ends_the_pass() {
    let scene = Scene::new();
    assert!(scene.pass_with_reply(|reply| reply.ledger = None).is_err());
    scene.recovers();
}

#[test]
fn a_log_that_makes_no_progress_ends_a_rejoin() {
    let scene = Scene::new();
    let liar = scene.liar(&|reply| reply.ledger = None, &|_, piece, sink| sink(piece));
    assert!(physical::drop_reclaimed(&scene.cluster.machine(VICTIM).replica, &liar).is_err());
    scene.recovers();
}
