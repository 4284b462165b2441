// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A peer's replies: to a reconciliation pass, or to the operations of a remote mount.

use super::{choose, join, messages};
use crate::api::layer::{Layer, Peer};
use crate::base::error::{Error, Result};
use crate::base::posix::{is_file_name, Entry, Kind};
use crate::cluster::{host_id, Cluster, Only};
use crate::logical::Follower;
use crate::model::exchange::{Changes, ChangesRequest};
use crate::transport::{answer, Client, ClientSession, Link};
use crate::user::User;
use crate::{physical, sys};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

type Use = fn(&Cluster, Arc<dyn Link>) -> bool;
const USES: [Use; 2] = [reconcile, browse];

/// Answers each request with what its function gives.
struct Script<F>(Mutex<F>);

impl<F: FnMut(&[u8]) -> Result<Vec<u8>> + Send> Link for Script<F> {
    fn call(&self, request: &[u8], _: Option<u64>) -> Result<sys::Vec<u8>> {
        self.0.lock().unwrap()(request).map(sys::Vec)
    }

    fn post(&self, _: &[u8]) -> Result {
        Ok(())
    }

    fn is_up(&self) -> bool {
        true
    }
}

/// The in-memory disk has no holes, so this keeps large files from it.
struct SmallFiles(Arc<Client>);

impl Peer for SmallFiles {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    fn changes(&self, request: &ChangesRequest) -> Result<Changes> {
        let is_small = |reply: &Changes| reply.changes.iter().all(|it| it.size < Some(1 << 16));
        Some(self.0.peer().changes(request)?).filter(is_small).ok_or(Error::EFBIG)
    }
}

/// h0 has changes of every kind for h1, and some of them conflict with h1's own.
fn apart() -> Cluster {
    let cluster = Cluster::new(1, 2);
    let (peer, own) = (cluster.user(0), cluster.user(1));
    ["dir", "moved", "gone"].iter().for_each(|path| peer.mkdir(path).unwrap());
    peer.write("both", "old").unwrap();
    cluster.settle();
    let outcomes = [
        peer.write("both", "theirs").and(own.write("both", "ours")),
        peer.remove("gone").and(own.write("gone/orphan", "ours")),
        peer.rename("moved", "dir/moved").and(own.rename("dir", "moved/dir")),
        peer.write("new", "new").and(peer.link("new", "dir/new")),
        peer.set_xattr("new", "user.key", "value"),
        peer.make("link", Kind::Symlink, "..").map(drop),
        physical::set_pattern(&cluster.machine(0).replica, b"*.o", true),
    ];
    assert_eq!(outcomes, outcomes.map(|_| Ok(())));
    cluster
}

/// Every path with its inode and size. An `TreeState` would need the names to be text.
fn paths(layer: &dyn Layer) -> BTreeMap<Vec<u8>, (u64, u64)> {
    let root = layer.root().unwrap();
    let service = layer.lookup(&root, b".ficus").unwrap();
    let (mut found, mut open) =
        (BTreeMap::new(), vec![(vec![], root), (b"/.ficus".to_vec(), service)]);
    while let Some((path, node)) = open.pop() {
        let (attributes, mut names) = (layer.attributes(&node).unwrap(), Vec::new());
        if attributes.kind == Kind::Directory {
            let mut keep = |entry: Entry<'_>| {
                names.push(entry.name.to_vec());
                true
            };
            layer.read_dir(&node, 0, &mut keep).unwrap();
        }
        for name in names.iter().filter(|name| !matches!(&name[..], b"." | b"..")) {
            open.push(([&path, &b"/"[..], name].concat(), layer.lookup(&node, name).unwrap()));
        }
        found.insert(path, (attributes.number, attributes.size));
    }
    found
}

/// Whatever it is told, the replica can be listed, and is the same after a restart.
fn reconcile(cluster: &Cluster, link: Arc<dyn Link>) -> bool {
    let source = SmallFiles(Client::new(link, &cluster.target(), None).unwrap());
    let replica = cluster.machine(1).replica.clone();
    let mut follower = Follower::new(host_id(0).key);
    let mut pass = || follower.pass(&replica, &source, &mut |_| Ok(()));
    // A new pattern ends a pass, since the store must be scanned first.
    let outcome = pass().or_else(|_| physical::run_publisher_round(&replica).and_then(|_| pass()));
    physical::run_publisher_round(&replica).and(physical::publish_all(&replica)).unwrap();
    let before = paths(&*cluster.user(1).0);
    cluster.start(1, cluster.stop(1));
    assert_eq!(paths(&*cluster.user(1).0), before);
    outcome.is_ok()
}

fn browse(cluster: &Cluster, link: Arc<dyn Link>) -> bool {
    let Ok(client) = Client::locate(link, cluster.target().name, None) else { return false };
    let (user, root) = (User(client.clone()), client.root().unwrap());
    let listed = client.read_dir(&root, 0, &mut |entry| {
        assert!(is_file_name(entry.name) || entry.position < 2, "{:?}", entry.name);
        true
    });
    let read = |node| {
        client.xattr_names(&node).and(client.xattr(&node, b"user.key"))?;
        let length = user.open(&node, false)?.read(0, &mut [0; 4])?;
        assert!(length <= 4);
        Ok(())
    };
    let outcomes = [
        listed.map(drop),
        user.node("dir/new").and_then(read),
        user.node("link").and_then(|node| client.read_link(&node)).map(drop),
        client.roster().map(drop),
        client.space().map(drop),
        client.progress(client.welcome.identity.replica).map(drop),
    ];
    outcomes.iter().all(Result::is_ok)
}

pub(super) fn samples() -> Vec<Vec<u8>> {
    let record = |(choice, using): (usize, Use)| {
        let (cluster, replies) = (apart(), Arc::new(Mutex::new(Vec::new())));
        let (exports, client_session) =
            (Only(cluster.user(0).0), ClientSession::new(host_id(1).key).unwrap());
        let kept = replies.clone();
        let honest = move |request: &[u8]| {
            let reply = answer(&exports, &client_session, 0, request)?.0;
            kept.lock().unwrap().push(reply.clone());
            Ok(reply)
        };
        using(&cluster, Arc::new(Script(Mutex::new(honest))));
        let replies = replies.lock().unwrap();
        join(choice, &replies)
    };
    USES.into_iter().enumerate().map(record).collect()
}

pub(super) fn run(input: &[u8]) -> bool {
    let (using, input) = choose(input, &USES);
    let mut replies = Vec::from_iter(messages(input).into_iter().map(Vec::from)).into_iter();
    let script = move |_: &[u8]| replies.next().ok_or(Error::ENOTCONN);
    using(&apart(), Arc::new(Script(Mutex::new(script))))
}
