// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A small volume that answers another host's raw requests, and one request of every kind.

use crate::api::layer::{
    DataPath, Expected, File, FileOps, Layer, Node, OpenRequest, Peer, Policies,
};
use crate::base::codec::{decode, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{Event, EventOps};
use crate::base::posix::{AttributeChange, Kind, NewFile, RenameMode, XattrMode};
use crate::cluster::{host_id, Cluster, Only};
use crate::logical::{Background, Network};
use crate::model::exchange::{ChangesRequest, Handover, Notification, Progress, SumsRequest, Want};
use crate::model::ids::{Dot, HostId, HostKey, ReplicaId};
use crate::model::locks::{Lock, LockAction, Locks};
use crate::model::paxos::Position;
use crate::model::policy_request::{Answer, Ask, PolicyRequest};
use crate::model::ranges::Ranges;
use crate::model::roster::{Access, Member};
use crate::policy_cluster::{governed, Arrived};
use crate::rng::Rng;
use crate::transport::{answer, Awaited, Client, ClientSession, Link};
use crate::{physical, sys};
use std::cell::Cell;
use std::sync::{Arc, LazyLock, Mutex};

pub const GUEST: usize = 20;
const SPELL_OWNER: u8 = 14;
const FIND_OWNER: u8 = 15;

/// Keeps requests as it passes them on. The number of each is its place among them.
struct Recorder {
    exports: Only,
    client_session: ClientSession,
    requests: Mutex<Vec<Vec<u8>>>,
}

impl Link for Recorder {
    fn call(&self, request: &[u8], _: Option<u64>) -> Result<sys::Vec<u8>> {
        let mut requests = self.requests.lock().unwrap();
        requests.push(request.to_vec());
        answer(&self.exports, &self.client_session, requests.len() as u64 - 1, request)
    }

    fn begin(&self, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        Some(Arc::new(Arrived(self.call(request, None).map(|reply| reply.0))))
    }

    fn post(&self, request: &[u8]) -> Result {
        self.call(request, None).map(drop)
    }

    fn is_up(&self) -> bool {
        true
    }
}

/// The in-memory disk has no holes and reserves no space, so this refuses large files for it.
struct SmallFiles(Arc<dyn Layer>);

impl SmallFiles {
    fn allow(size: u64) -> Result {
        (size < 1 << 16).then_some(()).ok_or(Error::EFBIG)
    }
}

impl Layer for SmallFiles {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }

    fn open(&self, node: &Node, request: &OpenRequest<'_>) -> Result<File> {
        Ok(Arc::new(SmallFile(self.0.open(node, request)?)))
    }

    fn set_attributes(&self, node: &Node, change: &AttributeChange) -> Result {
        Self::allow(change.size.unwrap_or(0)).and_then(|()| self.0.set_attributes(node, change))
    }
}

impl Peer for SmallFiles {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    /// It has no peer to pull from.
    fn notify(&self, _: &Notification) -> Result {
        Ok(())
    }
}

struct SmallFile(File);

impl FileOps for SmallFile {
    fn below(&self) -> Option<&dyn FileOps> {
        Some(&*self.0)
    }

    fn path(&self) -> DataPath<'_> {
        self.0.path()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result {
        SmallFiles::allow(offset).and_then(|()| self.0.write(offset, data))
    }

    fn allocate(&self, mode: u32, offset: u64, length: u64) -> Result {
        SmallFiles::allow(offset.max(length))?;
        self.0.allocate(mode, offset, length).unless(Error::EOPNOTSUPP).map(drop)
    }
}

pub struct Server {
    pub cluster: Cluster,
    exports: Only,
    pub client_session: ClientSession,
    asked: Cell<u64>,
    /// One of each operation, which succeed in this order for a host that may write.
    pub requests: Vec<Vec<u8>>,
}

/// The surroundings of a host that can reach nobody.
struct Alone(Event);

impl Network for Alone {
    fn links(&self) -> Result<sys::Vec<(HostId, Arc<dyn Link>)>> {
        Ok(sys::Vec::new())
    }

    fn wait_queue(&self) -> &Event {
        &self.0
    }

    fn dial_missing(&self) {}
}

impl Background for Alone {
    fn pull(&self, _: &HostKey, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn pause(&self, _: u32, _: u64) -> Result<bool> {
        Ok(false)
    }
}

/// Every one is the same, ids included, so the requests that one has answered fit them all.
fn volume(access: Option<Access>, root: bool) -> (Cluster, Only) {
    let cluster = Cluster::new(1, 2);
    let user = cluster.user(0);
    user.mkdir("dir").unwrap();
    user.write("dir/file", "contents").unwrap();
    user.set_xattr("dir/file", "user.key", "value").unwrap();
    user.make("link", Kind::Symlink, "dir").unwrap();
    user.0.create_graft(&user.0.root().unwrap(), b"graft", &cluster.target()).unwrap();
    cluster.settle();
    if let Some(access) = access {
        physical::grant(&cluster.machine(0).replica, host_id(GUEST), access, root).unwrap();
    }
    let logical = governed(&cluster, 0, Arc::new(Alone(Event::new().unwrap()))).0;
    (cluster, Only(Arc::new(SmallFiles(logical.0))))
}

impl Server {
    pub fn new(access: Option<Access>) -> Server {
        Server::granting(access, true)
    }

    pub fn granting(access: Option<Access>, root: bool) -> Server {
        static REQUESTS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(every_request);
        let (requests, (cluster, exports)) = (REQUESTS.clone(), volume(access, root));
        let client_session = ClientSession::new(host_id(GUEST).key).unwrap();
        Server { requests, cluster, exports, client_session, asked: Cell::new(0) }
    }

    pub fn ask(&self, request: &[u8]) -> Result {
        let number = self.asked.replace(self.asked.get() + 1);
        match decode(&answer(&self.exports, &self.client_session, number, request).unwrap())
            .unwrap()
        {
            0 => Ok(()),
            errno => Err(Error::from_errno(errno)),
        }
    }

    pub fn ask_damaged(&self, rng: &mut Rng) -> Result {
        let mut request = rng.pick(&self.requests).unwrap().clone();
        for _ in 0..=rng.below(2) {
            let (at, other) = (rng.below(request.len()), rng.pick(&self.requests).unwrap());
            match rng.below(6) {
                0 => request.truncate(at + 1),
                1 => request[0] = other[0],
                2 => drop(request.splice(at..at, [0xff; 9].into_iter().take(rng.below(10)))),
                3 => request[at] = rng.draw() as u8,
                4 => request[at] = *rng.pick(b"\0\x01\x02\x03./").unwrap(),
                _ => request[at] ^= 1 << rng.below(8),
            }
        }
        self.ask(&request)
    }
}

fn every_request() -> Vec<Vec<u8>> {
    let (cluster, exports) = volume(Some(Access::ReadWrite), true);
    let (user, replica) = (cluster.user(0), cluster.machine(0).replica.clone());
    let remote = |path| Node::Remote(user.0.describe(&user.node(path).unwrap()).unwrap().node);
    let [root, dir, node, link, graft] = ["", "dir", "dir/file", "link", "graft"].map(remote);
    let Ok(Node::Stored(inode)) = user.node("dir/file") else { panic!("the file is not stored") };
    let version = physical::version_of(&replica, &inode).unwrap().unwrap();
    let asker = Member::new(ReplicaId(7), host_id(GUEST));
    let (also, merged) = (sys::Vec(vec![version.id]), replica.merged().ok());
    let changes = ChangesRequest { asker, cursor: Dot::ZERO, roster_digest: 0, also, merged };
    let (progress, versions) = (Progress::default(), || sys::Vec(vec![version]));
    let want = Want::whole(version.id, version.version);
    let mut runs = Ranges::none();
    runs.add(1..9000).unwrap();
    let change = AttributeChange { permissions: Some(0o640), size: Some(3), ..Default::default() };

    let client_session = ClientSession::new(host_id(GUEST).key).unwrap();
    let recorder = Arc::new(Recorder { exports, client_session, requests: Mutex::default() });
    let client = Client::new(recorder.clone(), &cluster.target(), None).unwrap();
    let reader = client.open(&node, &OpenRequest::default()).unwrap();
    let writer = client.open(&node, &OpenRequest { writable: true, ..Default::default() }).unwrap();
    let (locked, lock) = (node.remote().unwrap(), Lock { exclusive: true, ..Lock::all(0, false) });
    let holder = client.first_lock(locked, 1, &lock, LockAction::Take).unwrap().0.unwrap();
    let policy_request = |ask| {
        let policy_request = PolicyRequest {
            asker: asker.replica,
            roster_digest: 0,
            position: Position::default(),
            ask,
        };
        client.begin_policy_request(&policy_request)?.unwrap().answer::<Box<Answer>>().map(drop)
    };
    // A client makes these only in the course of others.
    let about_user = |operation: u8, arguments: &[u8]| {
        let volume = encode(&replica.identity.volume)?;
        recorder.post(&[&[operation][..], &volume, &[0], arguments].concat())
    };
    let outcomes = [
        Client::locate(recorder.clone(), replica.identity.name, None).map(drop),
        client.roster().map(drop),
        client.changes(&changes).map(drop),
        client.fetch(&[want], 4096, &mut |_| Ok(())),
        client.notify(&Notification {
            host: asker.host.key,
            progress,
            news: true,
            greeting: true,
            versions: versions(),
        }),
        client.progress(asker.replica).map(drop),
        client.vouch(&Handover { asker, versions: versions() }).map(drop),
        client.tell_relocated(),
        client.digest(&[want]).map(drop),
        client.changed_since(version, Dot::ZERO).map(drop),
        client.sums(&SumsRequest { of: version, runs, block: 4096 }).map(drop),
        policy_request(Ask::Poll(())),
        about_user(SPELL_OWNER, &[100]),
        about_user(FIND_OWNER, b"\x03ann\0"),
        client.secure(&dir),
        client.policy(&dir).map(drop),
        client.place(&dir).map(drop),
        client.lookup(&dir, b"file").map(drop),
        client.read_dir(&dir, 0, &mut |_| true).map(drop),
        client.graft_target(&graft).map(drop),
        client.read_link(&link).map(drop),
        client.xattr(&node, b"user.key").map(drop),
        client.xattr_names(&node).map(drop),
        reader.read(1, &mut [0; 4]).map(drop),
        client.sync(true),
        reader.sync(true),
        client.space().map(drop),
        holder.lock(&lock, LockAction::Test).map(drop),
        client.reclaim_locks(1, &Locks(sys::Vec(vec![lock]))).map(drop),
        client.create(&root, b"n", &NewFile::private(Kind::Directory)).map(drop),
        client.create_graft(&root, b"g", &cluster.target()).map(drop),
        client.link(&node, &root, b"ab"),
        client.rename(
            (&root, b"ab"),
            (&dir, b"cd"),
            RenameMode::Replace,
            &[Expected::Id(node.remote().unwrap().id), Expected::Nothing],
        ),
        client.remove(&dir, b"cd", false, &Expected::Anything),
        client.set_attributes(&node, &change),
        client.set_xattr(&node, b"user.new", b"value", XattrMode::Any),
        client.remove_xattr(&node, b"user.key"),
        writer.write(1, b"data"),
        writer.allocate(0, 0, 16),
        policy_request(Ask::Yield(())),
        writer.append(b"data").map(drop),
        client.set_policy(&dir, b"write-safety=1").map_err(|it| it.error),
        client.remove_replica().map_err(|it| it.error).unless(Error::EOPNOTSUPP).map(drop),
        client.forget_asker(asker),
    ];
    assert_eq!(outcomes, outcomes.map(|_| Ok(())));
    let requests = recorder.requests.lock().unwrap().clone();
    requests
}
