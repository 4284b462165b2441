// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Replicas of one volume in one thread. They talk through the real transport client and server.

mod links;
mod machine;
mod passwd;

pub use links::{set_request_hook, Only, RequestHook, Traffic};
pub use machine::Machine;
pub use passwd::Passwd;

use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{Event, EventOps};
use crate::logical::{Follower, Logical, Neighbours};
use crate::model::exchange::ChangesRequest;
use crate::model::graft::Target;
use crate::model::ids::{Dot, HostId, HostKey, Label};
use crate::model::record::Record;
use crate::model::roster::Access;
use crate::physical;
use crate::rng::Rng;
use crate::sys::{self, Device, Fault};
use crate::transport::{Client, ClientSession, Link};
use crate::user::{TreeState, User};
use links::{Wire, Wiring};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

pub fn host_id(index: usize) -> HostId {
    let [low, high] = u16::try_from(index + 1).unwrap().to_le_bytes();
    let mut key = [low; 32];
    key[0] ^= high;
    HostId { key: HostKey(key), name: Label::new(format!("h{index}").as_bytes()).unwrap() }
}

fn volume_name() -> Label {
    Label::new(b"vol").unwrap()
}

pub struct Cluster {
    machines: RefCell<Vec<Rc<Machine>>>,
    pub traffic: Arc<Traffic>,
    rng: Cell<Rng>,
}

impl Cluster {
    /// Replicas that all know of each other.
    pub fn new(seed: u64, size: usize) -> Cluster {
        Cluster::of_classes(seed, size, |_| Access::ReadWrite)
    }

    /// The same, where each host but the first, which is a writer, has the `access` for its number.
    pub fn of_classes(seed: u64, size: usize, access: impl Fn(usize) -> Access) -> Cluster {
        sys::seed_random(seed);
        let first = Machine::boot(Device::new(seed), Arc::default(), |site| {
            site.create(volume_name(), host_id(0))
        });
        for index in 1..size.max(8) {
            physical::share_with(&first.replica, host_id(index), access(index)).unwrap();
        }
        let cluster = Cluster {
            machines: RefCell::new(vec![first]),
            traffic: Arc::default(),
            rng: Cell::new(Rng(!seed)),
        };
        for index in 1..size {
            cluster.join(0).unwrap();
            cluster.pull(index, 0).unwrap();
        }
        for index in 1..size {
            cluster.pull(index, 0).unwrap();
        }
        cluster
    }

    pub fn size(&self) -> usize {
        self.machines.borrow().len()
    }

    pub fn machine(&self, index: usize) -> Rc<Machine> {
        self.machines.borrow()[index].clone()
    }

    pub fn user(&self, index: usize) -> User {
        self.machine(index).user.clone()
    }

    fn fork_rng(&self) -> Rng {
        let mut rng = self.rng.get();
        let fork = Rng(rng.draw());
        self.rng.set(rng);
        fork
    }

    /// The transport layer from one host to another's replica.
    pub fn client(&self, from: usize, to: usize) -> Arc<Client> {
        sys::reliably(|| Client::new(self.wire(from, to), &self.target(), None).unwrap())
    }

    fn wire(&self, from: usize, to: usize) -> Arc<dyn Link> {
        let (from, to) = (ClientSession::new(host_id(from).key).unwrap(), Only(self.user(to).0));
        Arc::new(Wire { from, to, traffic: self.traffic.clone() })
    }

    pub fn target(&self) -> Target {
        Target { volume: self.machine(0).replica.identity.volume, name: volume_name() }
    }

    /// A host's logical layer, at a moment when it can reach only the hosts `within_reach`.
    pub fn logical(&self, host: usize, within_reach: &[usize]) -> User {
        let links = within_reach.iter().map(|&to| (host_id(to), self.wire(host, to))).collect();
        let network = Arc::new(Wiring { links, wait_queue: Event::new().unwrap() });
        let neighbours = Neighbours::new(network, self.target(), 0).unwrap();
        User(Arc::new(Logical::over(&[self.user(host).0]).unwrap().among(neighbours).unwrap()))
    }

    /// Adds a replica, which has pulled nothing yet, and returns its number.
    pub fn join(&self, source: usize) -> Result<usize> {
        self.join_with(source, Device::new(self.fork_rng().draw()))
    }

    pub fn join_with(&self, source: usize, device: Device) -> Result<usize> {
        let index = self.size();
        let roster = self.client(index, source).roster()?;
        self.machines
            .borrow_mut()
            .push(Machine::boot(device, Arc::default(), |site| site.join(roster, host_id(index))));
        Ok(index)
    }

    /// Adds a machine that boots from a copy of a disk.
    pub fn add_clone(&self, device: Device) -> usize {
        let index = self.size();
        self.machines
            .borrow_mut()
            .push(Machine::boot(device, Arc::default(), |site| site.open(Some(host_id(index)))));
        index
    }

    /// Makes a forgotten replica a new one.
    pub fn rejoin(&self, index: usize, source: usize) -> Result {
        let client = self.client(index, source);
        let mut roster = client.roster()?;
        roster.enrol(crate::model::roster::Member {
            forgotten: true,
            ..self.machine(index).replica.member()
        })?;
        let passwd = self.machine(index).passwd.clone();
        let machine =
            Machine::boot(self.stop(index), passwd, |site| site.join(roster, host_id(index)));
        self.machines.borrow_mut()[index] = machine.clone();
        physical::drop_reclaimed(&machine.replica, &*client)
    }

    /// Shuts a machine down cleanly and returns its disk.
    pub fn stop(&self, index: usize) -> Device {
        let _ = physical::close(&self.machine(index).replica);
        let _ = self.machine(index).device.lock().sync();
        self.cut_power(index)
    }

    /// What a power loss would leave on a machine's disk now. The machine goes on.
    pub fn image(&self, index: usize) -> Device {
        Device::holding(self.machine(index).device.lock().after_power_loss(&mut self.fork_rng()))
    }

    pub fn cut_power(&self, index: usize) -> Device {
        let image = self.image(index);
        self.machine(index).device.lock().fault = Some(Fault::PowerFailsAfter(0));
        image
    }

    pub fn start(&self, index: usize, device: Device) {
        let passwd = self.machine(index).passwd.clone();
        let machine = Machine::boot(device, passwd, |site| site.open(Some(host_id(index))));
        self.machines.borrow_mut()[index] = machine;
    }

    /// One pass of `into` over `from`'s log. Returns how many files are left stalled.
    pub fn pull(&self, into: usize, from: usize) -> Result<u64> {
        let machine = self.machine(into);
        let taken = machine.followers.borrow_mut().insert(from, None);
        let mut follower =
            taken.unwrap_or_else(|| Some(Follower::new(host_id(from).key))).ok_or(Error::EBUSY)?;
        follower.retry_now();
        let outcome = follower.pass(&machine.replica, &*self.client(into, from), &mut |_| Ok(()));
        let outcome = outcome.and_then(|_| follower.fault().map_or(Ok(follower.stalled()), Err));
        machine.followers.borrow_mut().insert(from, Some(follower));
        outcome
    }

    /// Whether `into` knows both to be second-class, so that it does not pull from `from`.
    pub fn shuns(&self, into: usize, from: usize) -> bool {
        let replica = &self.machine(into).replica;
        let theirs = replica.with_roster(|roster| roster.access(&host_id(from).key));
        theirs == Ok(Access::SecondClass) && !replica.is_first_class()
    }

    /// The records in a replica's log, tombstones too.
    pub fn records(&self, index: usize) -> Result<Vec<Record>> {
        let (user, mut records) = (self.user(index), Vec::new());
        let own = self.machine(index).replica.identity.replica;
        let asker = user.0.roster()?.active().find(|it| it.replica != own).copied();
        let (asker, also) = (asker.ok_or(Error::ENOENT)?, sys::Vec::new());
        let mut request =
            ChangesRequest { asker, cursor: Dot::ZERO, roster_digest: 0, also, merged: None };
        loop {
            let reply = user.0.peer().changes(&request)?;
            records.extend(reply.changes.into_iter().map(|change| change.record));
            if reply.ledger.is_some() {
                return Ok(records);
            }
            request.cursor = reply.cursor;
        }
    }

    /// Checks that no dot in a writer's names and vectors is a second-class replica's, if it can
    /// answer now. Returns how many of its marks have receipts.
    pub fn check_no_guest_dots(&self, index: usize) -> usize {
        let rosters: Vec<_> = (0..self.size()).flat_map(|it| self.user(it).0.roster()).collect();
        let is_first_class = |dot: &Dot| {
            !rosters.iter().any(|roster| {
                let member =
                    roster.lineage.writer(dot.writer).and_then(|it| roster.member(it.replica));
                member.is_some_and(|it| roster.denies_writing(&it.host.key))
            })
        };
        let records = self.records(index).unwrap_or_default();
        for mark in records.iter().map(|record| &record.mark) {
            let vectors = mark.version.iter().map(|it| &it.vector);
            let vectors = vectors.chain([&mark.history, &mark.removed, &mark.split]);
            let dots = vectors.flat_map(|it| it.dots()).chain(mark.names.iter().map(|it| &it.dot));
            let mut dots = dots.chain(mark.version.iter().map(|it| &it.dot));
            assert!(dots.all(is_first_class), "h{index} has a guest's dot in {mark:?}");
        }
        records.iter().filter(|record| !record.mark.receipts.is_empty()).count()
    }

    /// Publishes at `from`, then pulls.
    pub fn propagate(&self, from: usize, into: usize) -> u64 {
        physical::publish_all(&self.machine(from).replica).unwrap();
        match self.pull(into, from) {
            // Another writer has been offered its work.
            Err(Error::EAGAIN) if self.machine(from).replica.is_second_class() => 1,
            outcome => outcome.unwrap(),
        }
    }

    /// Reconciles along `links`, both ways, until nothing changes. Returns the files left stalled.
    pub fn settle_over(&self, links: &[(usize, usize)]) -> u64 {
        let announcements = || {
            (0..self.size())
                .map(|index| self.machine(index).replica.news.announcements().0)
                .sum::<u64>()
        };
        for _ in 0..60 + 4 * self.size() {
            let before = announcements();
            let mut stalled = 0;
            for &(a, b) in links {
                for (from, into) in [(a, b), (b, a)] {
                    physical::run_publisher_round(&self.machine(into).replica).unwrap();
                    stalled += if self.shuns(into, from) { 0 } else { self.propagate(from, into) };
                }
            }
            for &(a, b) in links {
                physical::run_publisher_round(&self.machine(a).replica)
                    .and(physical::run_publisher_round(&self.machine(b).replica))
                    .unwrap();
            }
            if announcements() == before {
                return stalled;
            }
        }
        panic!("the replicas never come to rest");
    }

    /// Reconciles along a chain, and returns the tree that all must then show.
    pub fn settle(&self) -> TreeState {
        let chain: Vec<_> = (1..self.size()).map(|index| (index - 1, index)).collect();
        assert_eq!(self.settle_over(&chain), 0, "files are stalled for good");
        self.common_tree()
    }

    pub fn common_tree(&self) -> TreeState {
        let tree_state = self.user(0).tree_state().unwrap();
        for index in 1..self.size() {
            let other = self.user(index).tree_state().unwrap();
            for path in tree_state.keys().chain(other.keys()) {
                assert_eq!(
                    tree_state.get(path),
                    other.get(path),
                    "h0 and h{index} differ at /{path}"
                );
            }
            assert_eq!(
                self.machine(0).conflicts(),
                self.machine(index).conflicts(),
                "h0 and h{index} list different conflicts"
            );
        }
        tree_state
    }
}
