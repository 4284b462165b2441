// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A cluster whose hosts keep their policies, all in one thread. A test decides which links are up
//! and what becomes of each request, and may do anything else while one is in flight.

use crate::base::error::{Error, Result};
use crate::base::platform::{Event, EventOps};
use crate::cluster::{host_id, Cluster, Only};
use crate::logical::{Background, Coordinator, Follower, Logical, Neighbours, Network};
use crate::model::ids::{HostId, HostKey};
use crate::sys::{self, Device};
use crate::transport::{answer, Awaited, Client, ClientSession, Link};
use crate::user::User;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;

/// How often an operation is tried before it fails.
const ATTEMPTS: u32 = 8;

/// Decides the fate of one request, given a function that delivers it, which may be kept for later.
pub type RequestHook = Rc<dyn Fn(Rc<dyn Fn() -> Result<Vec<u8>>>) -> Result<Vec<u8>>>;

thread_local! {
    static CURRENT: RefCell<Weak<PolicyCluster>> = const { RefCell::new(Weak::new()) };
}

fn current() -> Rc<PolicyCluster> {
    CURRENT.with_borrow(Weak::upgrade).expect("this thread has no policy_cluster")
}

/// A host's logical layer with a coordinator, and no thread.
pub fn governed<T: Network + Background + 'static>(
    cluster: &Cluster,
    host: usize,
    surroundings: Arc<T>,
) -> (User, Arc<Coordinator>) {
    let neighbours = || Neighbours::new(surroundings.clone(), cluster.target(), 0).unwrap();
    let mut logical = Logical::over(&[cluster.user(host).0]).unwrap().among(neighbours()).unwrap();
    let coordinator = logical.governed(neighbours(), Some(surroundings.clone())).unwrap();
    (User(Arc::new(logical)), coordinator)
}

/// A reply that has come already.
pub struct Arrived(pub Result<Vec<u8>>);

impl Awaited for Arrived {
    fn reply(&self, _: Option<u64>) -> Result<sys::Vec<u8>> {
        self.0.clone().map(sys::Vec)
    }
}

/// One host between a boot and a crash.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Life {
    pub host: usize,
    boot: u64,
}

struct Line {
    from: Life,
    to: usize,
}

impl Link for Line {
    fn call(&self, request: &[u8], _: Option<u64>) -> Result<sys::Vec<u8>> {
        let (from, to, request) = (self.from.host, self.to, request.to_vec());
        let deliver = Rc::new(move || {
            let (policy_cluster, client_session) =
                (current(), ClientSession::new(host_id(from).key)?);
            let server = policy_cluster.life(to);
            let reply = answer(&Only(policy_cluster.user(to).0), &client_session, 0, &request)?;
            policy_cluster.is_alive(server).then_some(reply.0).ok_or(Error::ENOTCONN)
        });
        let request_hook = current().request_hook.borrow().clone();
        let reply = match request_hook {
            _ if !self.is_up() => Err(Error::ENOTCONN),
            Some(request_hook) => request_hook(deliver),
            None => deliver(),
        };
        reply.and_then(|reply| self.is_up().then_some(sys::Vec(reply)).ok_or(Error::ENOTCONN))
    }

    fn begin(&self, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        Some(Arc::new(Arrived(self.call(request, None).map(|reply| reply.0))))
    }

    fn post(&self, request: &[u8]) -> Result {
        self.call(request, None).map(drop)
    }

    fn is_up(&self) -> bool {
        let policy_cluster = current();
        policy_cluster.is_alive(self.from) && policy_cluster.is_linked(self.from.host, self.to)
    }
}

struct Surroundings {
    life: Life,
    wait_queue: Event,
}

impl Network for Surroundings {
    fn links(&self) -> Result<sys::Vec<(HostId, Arc<dyn Link>)>> {
        let lines = (0..current().cluster.size()).map(|to| Line { from: self.life, to });
        let link = |line: Line| (host_id(line.to), Arc::new(line) as Arc<dyn Link>);
        Ok(sys::Vec(lines.filter(Line::is_up).map(link).collect()))
    }

    fn wait_queue(&self) -> &Event {
        &self.wait_queue
    }

    fn dial_missing(&self) {}
}

impl Background for Surroundings {
    fn pull(&self, host: &HostKey, _: u64) -> Result<bool> {
        let policy_cluster = current();
        let from = (0..policy_cluster.cluster.size()).find(|&it| host_id(it).key == *host).unwrap();
        Ok(policy_cluster.is_alive(self.life) && policy_cluster.pull(self.life.host, from))
    }

    /// Lets the other hosts' background policy work run.
    fn pause(&self, attempts: u32, _: u64) -> Result<bool> {
        let policy_cluster = current();
        if !policy_cluster.is_tending.replace(true) {
            for host in 0..policy_cluster.cluster.size() {
                policy_cluster.run_round(host);
            }
            policy_cluster.is_tending.set(false);
        }
        Ok(attempts < ATTEMPTS && policy_cluster.is_alive(self.life))
    }
}

struct Seat {
    life: Life,
    user: User,
    coordinator: Arc<Coordinator>,
    /// One is missing while its pass is under way.
    followers: BTreeMap<usize, Option<Follower>>,
    /// It is in an operation that may hold its turn, so another would wait for ever.
    busy: bool,
}

pub struct PolicyCluster {
    pub cluster: Cluster,
    seats: RefCell<Vec<Seat>>,
    cuts: RefCell<BTreeSet<(usize, usize)>>,
    pub request_hook: RefCell<Option<RequestHook>>,
    boots: Cell<u64>,
    is_tending: Cell<bool>,
}

impl PolicyCluster {
    /// It stops the clock.
    pub fn new(seed: u64, size: usize) -> Rc<PolicyCluster> {
        sys::stop_clock(1);
        let policy_cluster = Rc::new(PolicyCluster {
            cluster: Cluster::new(seed, size),
            seats: RefCell::default(),
            cuts: RefCell::default(),
            request_hook: RefCell::default(),
            boots: Cell::new(0),
            is_tending: Cell::new(false),
        });
        CURRENT.set(Rc::downgrade(&policy_cluster));
        (0..size).for_each(|host| policy_cluster.seat(host));
        policy_cluster
    }

    /// Adds a machine that the cluster has just started.
    pub fn seat(&self, host: usize) {
        let life = Life { host, boot: self.boots.replace(self.boots.get() + 1) };
        let surroundings = Arc::new(Surroundings { life, wait_queue: Event::new().unwrap() });
        let (user, coordinator) = governed(&self.cluster, host, surroundings);
        let seat = Seat { life, user, coordinator, followers: BTreeMap::new(), busy: false };
        let mut seats = self.seats.borrow_mut();
        match seats.get_mut(host) {
            Some(old) => *old = seat,
            None => seats.push(seat),
        }
    }

    pub fn restart(&self, host: usize, device: Device) {
        self.cluster.start(host, device);
        self.seat(host);
    }

    pub fn crash(&self, host: usize) {
        self.restart(host, self.cluster.cut_power(host));
    }

    pub fn user(&self, host: usize) -> User {
        self.seats.borrow()[host].user.clone()
    }

    pub fn life(&self, host: usize) -> Life {
        self.seats.borrow()[host].life
    }

    pub fn is_alive(&self, life: Life) -> bool {
        self.life(life.host) == life
    }

    fn is_linked(&self, a: usize, b: usize) -> bool {
        a != b && !self.cuts.borrow().contains(&(a.min(b), a.max(b)))
    }

    pub fn cut(&self, a: usize, b: usize) {
        self.cuts.borrow_mut().insert((a.min(b), a.max(b)));
    }

    pub fn isolate(&self, host: usize) {
        (0..self.cluster.size()).for_each(|other| self.cut(host, other));
    }

    pub fn heal(&self) {
        self.cuts.borrow_mut().clear();
    }

    /// Runs an operation as a user of the host; `None` if it is in the middle of one.
    pub fn exclusively<T>(&self, host: usize, operation: impl FnOnce(&User) -> T) -> Option<T> {
        if std::mem::replace(&mut self.seats.borrow_mut()[host].busy, true) {
            return None;
        }
        let (life, outcome) = (self.life(host), operation(&self.user(host)));
        if self.is_alive(life) {
            self.seats.borrow_mut()[host].busy = false;
        }
        Some(outcome)
    }

    /// As [`Self::exclusively`], for a host that is known to be idle.
    pub fn on<T>(&self, host: usize, operation: impl FnOnce(&User) -> T) -> T {
        self.exclusively(host, operation).unwrap()
    }

    pub fn run_round(&self, host: usize) -> Option<Result> {
        let coordinator = self.seats.borrow()[host].coordinator.clone();
        self.exclusively(host, |_| coordinator.catch_up.run_round())
    }

    /// One pass of `into` over `from`'s log. Returns whether every strict file has come.
    pub fn pull(&self, into: usize, from: usize) -> bool {
        let (life, machine) = (self.life(into), self.cluster.machine(into));
        let taken = self.seats.borrow_mut()[into].followers.insert(from, None);
        let Some(mut follower) = taken.unwrap_or_else(|| Some(Follower::new(host_id(from).key)))
        else {
            return false;
        };
        let line = Arc::new(Line { from: life, to: from });
        let client = Client::new(line, &self.cluster.target(), None).unwrap();
        follower.retry_now();
        let outcome = follower.pass(&machine.replica, &*client, &mut |_| Ok(()));
        let whole = outcome.is_ok() && follower.has_strict_files();
        if self.is_alive(life) {
            self.seats.borrow_mut()[into].followers.insert(from, Some(follower));
        }
        whole
    }
}
