// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random histories of strict files, with lost, late and repeated requests, partitions, and power
//! failures at any step. What users saw must be linearizable, and no conflict may arise.

use crate::models::{Access, Contents, Directory, Naming};
use crate::{seeds, with_policy, Seed};
use ficus_sim::api::layer::{Expected, File, Node};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::posix::{AttributeChange, Kind, NewFile, Owner, RenameMode};
use ficus_sim::linearizable::{is_linearizable, Call, Model};
use ficus_sim::model::ids::FileId;
use ficus_sim::model::locks::{Lock, LockAction};
use ficus_sim::physical;
use ficus_sim::policy_cluster::{Life, PolicyCluster};
use ficus_sim::rng::Rng;
use ficus_sim::sys::{Fault, TRACE};
use ficus_sim::user::User;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

const NAMES: [&str; 3] = ["a", "b", "c"];
const STEPS: u32 = 90;
const LOCK: Lock =
    Lock { file: FileId::ROOT, owner: 1, flock: false, exclusive: true, first: 0, last: 9 };

type Delivery = Rc<dyn Fn() -> Result<Vec<u8>>>;

/// A host that thinks it has the lock on the counter, and what it has read under it.
struct Locker {
    life: Life,
    file: Rc<File>,
    read: Option<Vec<u8>>,
}

struct History {
    policy_cluster: Rc<PolicyCluster>,
    rng: RefCell<Rng>,
    time: Cell<u64>,
    steps: Cell<u32>,
    depth: Cell<u32>,
    late: RefCell<Vec<Delivery>>,
    names: RefCell<Vec<Call<Directory>>>,
    data: RefCell<Vec<Call<Contents>>>,
    counter: RefCell<Vec<Call<Contents>>>,
    lockers: RefCell<BTreeMap<usize, Locker>>,
}

fn read(file: &File) -> Result<Vec<u8>> {
    let mut data = vec![0; 1024];
    let length = file.read(0, &mut data)?;
    Ok(data[..length].to_vec())
}

impl History {
    fn below(&self, bound: usize) -> usize {
        self.rng.borrow_mut().below(bound)
    }

    fn tick(&self) -> u64 {
        self.time.replace(self.time.get() + 1)
    }

    fn trace(&self, what: std::fmt::Arguments<'_>) {
        if *TRACE {
            println!("{}{what}", "  ".repeat(self.depth.get() as usize));
        }
    }

    /// `operation` gives `None` where it cannot tell whether it has taken effect.
    fn record<M: Model>(
        &self,
        calls: &RefCell<Vec<Call<M>>>,
        host: usize,
        request: M::Request,
        operation: impl FnOnce(&M::Request) -> Option<M::Response>,
    ) {
        let (life, began) = (self.policy_cluster.life(host), self.tick());
        self.trace(format_args!("h{host} {request:?}"));
        let response = operation(&request).filter(|_| self.policy_cluster.is_alive(life));
        self.trace(format_args!("h{host} {request:?} -> {response:?}"));
        let ended = response.map(|response| (self.tick(), response));
        calls.borrow_mut().push(Call { host, request, began, ended });
    }

    fn name(&self, host: usize, user: &User, request: Naming, linked: Option<&Node>) {
        let Ok(dir) = user.node("d") else { return };
        self.record(&self.names, host, request, |&request| {
            let layer = &user.0;
            let outcome = match request {
                Naming::Create(name, uid) => {
                    let new =
                        NewFile { owner: Owner { uid, gid: 0 }, ..NewFile::private(Kind::Regular) };
                    layer.create(&dir, name.as_bytes(), &new).map(|_| 0)
                }
                Naming::Remove(name) => {
                    layer.remove(&dir, name.as_bytes(), false, &Expected::Anything).map(|()| 0)
                }
                Naming::Rename(from, to) => layer
                    .rename(
                        (&dir, from.as_bytes()),
                        (&dir, to.as_bytes()),
                        RenameMode::Replace,
                        &[Expected::Anything; 2],
                    )
                    .map(|()| 0),
                Naming::Link(_, name) => layer.link(linked?, &dir, name.as_bytes()).map(|()| 0),
                Naming::LookUp(name) => layer
                    .lookup(&dir, name.as_bytes())
                    .and_then(|node| Ok(layer.attributes(&node)?.owner.uid)),
            };
            Some(outcome).filter(|it| matches!(it, Ok(_) | Err(Error::ENOENT | Error::EEXIST)))
        });
    }

    fn change_names(&self, host: usize, user: &User) {
        let [name, other] = [0; 2].map(|_| NAMES[self.below(NAMES.len())]);
        match self.below(7) {
            0..=2 => self.name(host, user, Naming::Create(name, self.tick() as u32 + 1), None),
            3 => self.name(host, user, Naming::Remove(name), None),
            4 | 5 => self.name(host, user, Naming::Rename(name, other), None),
            _ => {
                if let Ok(node) = user.node(&format!("d/{name}")) {
                    let owner = user.0.attributes(&node).unwrap().owner.uid;
                    self.name(host, user, Naming::Link(owner, other), Some(&node));
                }
            }
        }
    }

    fn access(&self, host: usize, user: &User, path: &str, request: Access) {
        let calls = if path == "d/data" { &self.data } else { &self.counter };
        let Ok((node, file)) =
            user.node(path).and_then(|it| Ok((it.clone(), user.open(&it, true)?)))
        else {
            return;
        };
        self.record(calls, host, request, |request| {
            match request {
                Access::Read => return read(&file).ok(),
                Access::Write(offset, data) => file.write(*offset as u64, data),
                Access::Append(data) => file.append(data).map(drop),
                Access::Resize(size) => {
                    let change = AttributeChange { size: Some(*size as u64), ..Default::default() };
                    user.0.set_attributes(&node, &change)
                }
                Access::Swap(..) => unreachable!(),
            }
            .ok()
            .map(|()| Vec::new())
        });
    }

    fn change_data(&self, host: usize, user: &User) {
        let data = format!("{:03}", self.tick()).into_bytes();
        let request = match self.below(5) {
            0 => Access::Append(data),
            1 => Access::Resize(self.below(8)),
            _ => Access::Write(self.below(6), data),
        };
        self.access(host, user, "d/data", request);
    }

    /// One step of: lock, read, write, unlock.
    fn count(&self, host: usize, user: &User) {
        let (life, locker) =
            (self.policy_cluster.life(host), self.lockers.borrow_mut().remove(&host));
        let next = match locker.filter(|it| it.life == life) {
            None => {
                let file = user.node("d/counter").and_then(|node| user.open(&node, true)).ok();
                let file = file.filter(|it| it.lock(&LOCK, LockAction::Take) == Ok(None));
                file.map(|file| Locker { life, file: Rc::new(file), read: None })
            }
            Some(Locker { file, read: None, .. }) => {
                let read = read(&file).ok();
                if read.is_none() {
                    file.lock(&LOCK, LockAction::Release).unwrap();
                }
                read.map(|read| Locker { life, file, read: Some(read) })
            }
            Some(Locker { file, read: Some(old), .. }) => {
                let new = format!("{:04}", self.tick()).into_bytes();
                self.record(&self.counter, host, Access::Swap(old, new.clone()), |_| {
                    file.write(0, &new).ok().map(|()| Vec::new())
                });
                file.lock(&LOCK, LockAction::Release).unwrap();
                None
            }
        };
        self.trace(format_args!("h{host} has the lock: {}", next.is_some()));
        if let Some(locker) = next.filter(|_| self.policy_cluster.is_alive(life)) {
            self.lockers.borrow_mut().insert(host, locker);
        }
    }

    fn disturb(&self, host: usize, other: usize) {
        let (policy_cluster, choice) = (&self.policy_cluster, self.below(9));
        let device = policy_cluster.cluster.machine(host).device.clone();
        self.trace(format_args!("disturbance {choice} at h{host}, h{other}"));
        match choice {
            0 => policy_cluster.cut(host, other),
            1 => policy_cluster.isolate(host),
            2..=4 => policy_cluster.heal(),
            5 => policy_cluster.crash(host),
            6 if device.lock().fault.is_none() => {
                device.lock().fault = Some(Fault::PowerFailsAfter(self.below(40)))
            }
            _ => {
                let late = self.late.borrow_mut().pop();
                late.iter().for_each(|deliver| drop(deliver()));
            }
        }
    }

    fn restart_the_dead(&self, also_the_dying: bool) {
        for host in 0..self.policy_cluster.cluster.size() {
            let fault = self.policy_cluster.cluster.machine(host).device.lock().fault;
            if fault == Some(Fault::PowerFailsAfter(0)) || (also_the_dying && fault.is_some()) {
                self.trace(format_args!("h{host} restarts"));
                self.policy_cluster.crash(host);
            }
        }
    }

    fn step(&self) {
        if self.steps.get() >= STEPS || self.depth.get() > 2 {
            return;
        }
        self.steps.set(self.steps.get() + 1);
        self.depth.set(self.depth.get() + 1);
        let policy_cluster = &self.policy_cluster;
        let [host, other] = [0; 2].map(|_| self.below(policy_cluster.cluster.size()));
        match self.below(20) {
            0..=2 => _ = policy_cluster.exclusively(host, |user| self.change_names(host, user)),
            3 | 4 => _ = policy_cluster.exclusively(host, |user| self.change_data(host, user)),
            5..=7 => _ = policy_cluster.exclusively(host, |user| self.count(host, user)),
            kind @ 8..=11 => {
                let look = |user: &User| match kind {
                    8 | 9 => self.name(host, user, Naming::LookUp(NAMES[self.below(3)]), None),
                    _ => self.access(host, user, "d/data", Access::Read),
                };
                // Reading needs no turn, so it can go on beside a change on the same host.
                policy_cluster
                    .exclusively(host, look)
                    .unwrap_or_else(|| look(&policy_cluster.user(host)));
            }
            12..=14 if host != other => {
                self.trace(format_args!("h{host} pulls from h{other}"));
                policy_cluster.pull(host, other);
            }
            15 => {
                let _ =
                    policy_cluster.cluster.user(host).write(&format!("plain{host}"), "optimistic");
                let _ =
                    physical::run_publisher_round(&policy_cluster.cluster.machine(host).replica);
            }
            16 => _ = policy_cluster.run_round(host),
            _ => self.disturb(host, other),
        }
        self.restart_the_dead(false);
        self.depth.set(self.depth.get() - 1);
    }

    fn propagate(&self, deliver: Delivery, stormy: bool) -> Result<Vec<u8>> {
        let meanwhile = || (0..usize::from(self.below(12) == 0)).for_each(|_| self.step());
        meanwhile();
        let fate = if stormy { self.below(24) } else { 23 };
        if fate < 2 {
            self.late.borrow_mut().push(deliver.clone());
        }
        let reply = if fate == 0 || fate == 2 { Err(Error::ENOTCONN) } else { deliver() };
        meanwhile();
        reply.and_then(|reply| (fate != 3).then_some(reply).ok_or(Error::ENOTCONN))
    }
}

/// Returns how many operations were known to succeed, and how many were not.
fn play(seed: u64) -> [usize; 2] {
    let (_seed, mut rng) = (Seed(seed), Rng(seed));
    let policy_cluster = with_policy(seed, [2, 3, 3, 3, 4, 5][rng.below(6)], "strict");
    policy_cluster
        .on(0, |user| user.write("d/data", "").and(user.write("d/counter", "0000")))
        .unwrap();
    if rng.one_in(3) {
        let replicas =
            (0..policy_cluster.cluster.size()).map(|host| policy_cluster.cluster.machine(host));
        replicas.for_each(|machine| physical::shorten_replies(&machine.replica, 2));
    }
    let stormy = !rng.one_in(4);
    let history = Rc::new(History {
        policy_cluster: policy_cluster.clone(),
        rng: RefCell::new(rng),
        time: Cell::new(0),
        steps: Cell::new(0),
        depth: Cell::new(0),
        late: RefCell::default(),
        names: RefCell::default(),
        data: RefCell::default(),
        counter: RefCell::default(),
        lockers: RefCell::default(),
    });
    let request_hook = history.clone();
    policy_cluster
        .request_hook
        .replace(Some(Rc::new(move |deliver| request_hook.propagate(deliver, stormy))));
    while history.steps.get() < STEPS {
        history.step();
    }

    policy_cluster.request_hook.take();
    history.restart_the_dead(true);
    policy_cluster.heal();
    let known = || {
        let names = history.names.borrow().iter().filter(|it| it.ended.is_some()).count();
        let contents = [&history.data, &history.counter];
        names
            + contents
                .map(|it| it.borrow().iter().filter(|it| it.ended.is_some()).count())
                .iter()
                .sum::<usize>()
    };
    let all =
        history.names.borrow().len() + history.data.borrow().len() + history.counter.borrow().len();
    let tally = [known(), all - known()];
    for locker in history.lockers.take().values().filter(|it| policy_cluster.is_alive(it.life)) {
        locker.file.lock(&LOCK, LockAction::Release).unwrap();
    }
    // After this, no change that failed can come about any more.
    policy_cluster.on(0, |user| user.chmod("d", 0o700)).unwrap();
    for host in 0..policy_cluster.cluster.size() {
        policy_cluster.on(host, |user| {
            let before = known();
            NAMES.iter().for_each(|name| history.name(host, user, Naming::LookUp(name), None));
            history.access(host, user, "d/data", Access::Read);
            history.access(host, user, "d/counter", Access::Read);
            assert_eq!(known(), before + 5, "h{host} cannot read with every link up");
        });
    }
    let (names, data, counter) =
        (history.names.take(), history.data.take(), history.counter.take());
    assert!(is_linearizable(Directory::default(), &names), "{names:?}");
    assert!(is_linearizable(Contents::default(), &data), "{data:?}");
    assert!(is_linearizable(Contents(b"0000".to_vec()), &counter), "{counter:?}");

    let tree_state = policy_cluster.cluster.settle();
    assert_eq!(policy_cluster.cluster.machine(0).conflicts(), [""; 0]);
    for path in tree_state.keys().filter_map(|path| path.strip_prefix("d/")) {
        assert!(
            NAMES.contains(&path) || ["data", "counter"].contains(&path),
            "{path} has appeared"
        );
    }
    for name in NAMES {
        let last = names.iter().rfind(|it| matches!(it.request, Naming::LookUp(it) if it == name));
        let settled =
            tree_state.get(&format!("d/{name}")).map(|it| it.owner.uid).ok_or(Error::ENOENT);
        assert_eq!(settled, last.unwrap().ended.unwrap().1, "reconciliation has changed {name}");
    }
    tally
}

#[test]
fn every_history_of_strict_files_is_linearizable() {
    let tallies: Vec<_> = seeds(1500).map(play).collect();
    let [known, unknown] = [0, 1].map(|index| tallies.iter().map(|it| it[index]).sum::<usize>());
    println!("{known} operations succeeded, and {unknown} failed");
    assert!(tallies.len() < 100 || (known > 2 * unknown && unknown > tallies.len()));
}
