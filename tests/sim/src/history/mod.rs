// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random histories: users, faults and pulls in any order, then a healed phase that must converge.

mod faults;
mod grafts;
mod guests;
mod healing;
mod meetings;
mod selection;
mod users;

use crate::api::layer::{File, Node};
use crate::cluster::{set_request_hook, Cluster};
use crate::oracle::Oracle;
use crate::physical;
use crate::rng::Rng;
use crate::sys::{fail_allocation_after, Device, Lie, TRACE};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::rc::Rc;

const MAX_REPLICAS: usize = 8;

/// How often each uncommon thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

/// What a history may contain besides users and passes.
#[derive(Clone, Copy, Debug)]
struct Conditions {
    bad_links: bool,
    restarts: bool,
    crashes: bool,
    shortages: bool,
    membership: bool,
    old_disks: bool,
    /// Only the first host has users, so any conflict is a false one.
    one_writer: bool,
    skeletal: bool,
    grafts: bool,
    ignoring: bool,
    /// A log comes a few entries at a time, as a large volume's does.
    short_replies: bool,
    /// Files are made with no name, and written for too long to be published at rest.
    restless: bool,
    /// Old versions are kept, so files outlast their names.
    keeping: bool,
}

/// Each step draws all its choices from a seed of its own, so that others can be left out.
#[derive(Clone, Debug)]
pub struct History {
    seed: u64,
    replicas: usize,
    conditions: Conditions,
    /// How many names users choose among; fewer means more conflicts.
    names: usize,
    steps: Vec<u64>,
    guests: Option<guests::Guests>,
    pub lie: Option<Lie>,
}

struct Handle {
    host: usize,
    node: Node,
    file: File,
    mapped: bool,
}

struct World {
    history: History,
    cluster: Cluster,
    oracle: RefCell<Oracle>,
    handles: RefCell<Vec<Handle>>,
    images: RefCell<BTreeMap<usize, Device>>,
    tally: RefCell<Tally>,
    writes: Cell<u64>,
    /// How many passes the present step is nested in.
    depth: Cell<usize>,
}

macro_rules! trace {
    ($world:expr, $($format:tt)*) => {
        if *crate::sys::TRACE {
            println!("{}{}", "  ".repeat($world.depth.get()), format_args!($($format)*));
        }
    };
}
use trace;

impl History {
    pub fn new(seed: u64) -> History {
        let mut rng = Rng(seed);
        let replicas =
            if rng.one_in(8) { 5 + rng.below(MAX_REPLICAS - 4) } else { 2 + rng.below(3) };
        let one_writer = rng.one_in(6);
        let mut extras = Rng(seed.rotate_left(32));
        let conditions = Conditions {
            skeletal: extras.one_in(3),
            grafts: extras.one_in(5),
            ignoring: extras.one_in(6),
            short_replies: extras.one_in(4),
            restless: extras.one_in(3),
            keeping: extras.one_in(6),
            bad_links: rng.one_in(2),
            restarts: rng.one_in(3),
            crashes: rng.one_in(3) && !one_writer,
            shortages: rng.one_in(5) && !one_writer,
            membership: rng.one_in(4) && !one_writer,
            old_disks: rng.one_in(8) && !one_writer,
            one_writer,
        };
        let steps = (0..20 + rng.below(80)).map(|_| rng.draw()).collect();
        History {
            seed,
            replicas,
            conditions,
            names: 2 + rng.below(5),
            steps,
            guests: None,
            lie: None,
        }
    }

    /// The same with full replicas and plain files alone.
    pub fn plain(mut self) -> History {
        self.conditions =
            Conditions { skeletal: false, grafts: false, ignoring: false, ..self.conditions };
        self
    }

    /// The same with each log in one reply, and no files that are written without pause.
    pub fn with_whole_replies(mut self) -> History {
        self.conditions.short_replies = false;
        self.without_long_writes()
    }

    /// The same with no files that are written without pause, and no old versions.
    pub fn without_long_writes(mut self) -> History {
        (self.conditions.restless, self.conditions.keeping) = (false, false);
        self
    }

    /// Returns what happened, or the guarantee that was violated.
    pub fn run(&self) -> Result<Tally, String> {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let world = Rc::new(World::new(self.clone()));
            world.choose_what_is_stored();
            self.steps.iter().for_each(|&seed| world.step(&mut Rng(seed)));
            world.heal();
            world.tally.take()
        }));
        set_request_hook(None);
        fail_allocation_after(None);
        outcome.map_err(|panic| match panic.downcast::<String>() {
            Ok(message) => *message,
            Err(panic) => panic.downcast_ref::<&str>().map_or("a panic", |message| message).into(),
        })
    }

    /// Leaves out every step that a failing history does not need.
    pub fn shrink(mut self) -> History {
        loop {
            let before = self.steps.len();
            for width in [16, 4, 2, 1] {
                for start in (0..self.steps.len()).rev() {
                    let mut shorter = self.clone();
                    shorter
                        .steps
                        .drain(start.min(self.steps.len())..(start + width).min(self.steps.len()));
                    if shorter.steps.len() < self.steps.len() && shorter.run().is_err() {
                        self = shorter;
                    }
                }
            }
            if self.steps.len() == before {
                return self;
            }
        }
    }

    /// The history of `seed` with only these steps, as [`History::replay_key`] gives them.
    pub fn from_replay_key(key: &str) -> Option<History> {
        let mut numbers = key.split(',').map(|number| number.parse::<u64>().ok());
        let mut history = History::new(numbers.next()??);
        let kept: Vec<u64> = numbers
            .map(|index| history.steps.get(index? as usize).copied())
            .collect::<Option<_>>()?;
        if !kept.is_empty() {
            history.steps = kept;
        }
        Some(history)
    }

    pub fn replay_key(&self) -> String {
        let all = History::new(self.seed).steps;
        let kept = all.iter().enumerate().filter(|(_, step)| self.steps.contains(step));
        kept.fold(self.seed.to_string(), |key, (index, _)| format!("{key},{index}"))
    }
}

impl World {
    fn new(history: History) -> World {
        let cluster = Cluster::of_classes(history.seed, history.replicas, |it| history.access(it));
        let mut rng = Rng(history.seed);
        for index in 0..cluster.size() {
            let machine = cluster.machine(index);
            if history.conditions.keeping {
                machine.user.set_xattr("", "user.ficus.policy", "keep-versions=2").unwrap();
            }
            if !rng.one_in(8) {
                // Until then, a crash is followed by a scan.
                physical::checkpoint_now(&machine.replica).unwrap();
            }
            let mut ext4 = machine.device.lock();
            ext4.lie = history.lie;
            ext4.clock += rng.below(6_000_000) as i64 - 3_000_000;
        }
        World {
            history,
            cluster,
            oracle: RefCell::default(),
            handles: RefCell::default(),
            images: RefCell::default(),
            tally: RefCell::default(),
            writes: Cell::new(0),
            depth: Cell::new(0),
        }
    }

    fn count(&self, event: &'static str) {
        *self.tally.borrow_mut().entry(event).or_default() += 1;
    }

    fn is_faulty(&self, host: usize) -> bool {
        self.cluster.machine(host).device.lock().fault.is_some()
    }

    fn step(self: &Rc<Self>, rng: &mut Rng) {
        let host = rng.below(self.cluster.size());
        let conditions = self.history.conditions;
        let writer = if conditions.one_writer { self.history.author() } else { host };
        self.learn_versions(host);
        self.learn_versions(writer);
        match rng.below(100) {
            0..12 if conditions.skeletal => self.selection_step(host, rng),
            12..20 if conditions.grafts => self.graft_step(writer, rng),
            20..22 if conditions.ignoring => self.pattern_step(writer, rng),
            0..55 => self.user_step(writer, rng),
            55..62 => {
                let outcome = physical::run_publisher_round(&self.cluster.machine(host).replica);
                trace!(self, "h{host} keeps house: {outcome:?}");
                if rng.one_in(2) {
                    let outcome = physical::checkpoint_now(&self.cluster.machine(host).replica);
                    trace!(self, "h{host} writes a checkpoint: {outcome:?}");
                }
            }
            90..92 if self.history.guests.is_some() => self.guest_step(host, rng),
            62..92 => self.meet(host, rng),
            _ => self.fault_step(host, rng),
        }
    }

    fn show(&self, host: usize) {
        if *TRACE {
            for (path, file_state) in self.cluster.user(host).tree_state().unwrap_or_default() {
                trace!(self, "      /{path} {:?} {:?}", file_state.kind, file_state.contents);
            }
        }
    }
}
