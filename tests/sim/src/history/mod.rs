// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Random histories: users, faults and meetings in any order, then a healed phase that must converge.

mod faults;
mod grafts;
mod guests;
mod selection;
mod users;

use crate::cluster::{set_weather, Cluster};
use crate::error::Error;
use crate::layer::{File, Node};
use crate::oracle::Oracle;
use crate::posix::Kind;
use crate::replication::roster::Access;
use crate::rng::Rng;
use crate::sys::{fail_allocation_after, Device, Lie, TRACE};
use crate::user::{GRAFT, ORPHANS};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::rc::Rc;

const MAX_REPLICAS: usize = 8;

/// How often each uncommon thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

/// What a history may contain besides users and meetings.
#[derive(Clone, Copy, Debug)]
struct Climate {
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
    climate: Climate,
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
        let climate = Climate {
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
        History { seed, replicas, climate, names: 2 + rng.below(5), steps, guests: None, lie: None }
    }

    /// The same with full replicas and plain files alone.
    pub fn plain(mut self) -> History {
        self.climate = Climate { skeletal: false, grafts: false, ignoring: false, ..self.climate };
        self
    }

    /// The same with each log in one reply, and no restless users.
    pub fn with_whole_replies(mut self) -> History {
        self.climate.short_replies = false;
        self.calm()
    }

    /// The same with no restless users, and no old versions.
    pub fn calm(mut self) -> History {
        (self.climate.restless, self.climate.keeping) = (false, false);
        self
    }

    /// Returns what happened, or the broken promise.
    pub fn run(&self) -> Result<Tally, String> {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let world = Rc::new(World::new(self.clone()));
            world.choose_what_is_stored();
            self.steps.iter().for_each(|&seed| world.step(&mut Rng(seed)));
            world.heal();
            world.tally.take()
        }));
        set_weather(None);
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
            if history.climate.keeping {
                machine.user.set_xattr("", "user.ficus.policy", "keep-versions=2").unwrap();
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
        let climate = self.history.climate;
        let writer = if climate.one_writer { self.history.author() } else { host };
        self.learn_versions(host);
        self.learn_versions(writer);
        match rng.below(100) {
            0..12 if climate.skeletal => self.selection_step(host, rng),
            12..20 if climate.grafts => self.graft_step(writer, rng),
            20..22 if climate.ignoring => self.pattern_step(writer, rng),
            0..55 => self.user_step(writer, rng),
            55..62 => {
                let outcome = self.cluster.machine(host).replica.keep_house();
                trace!(self, "h{host} keeps house: {outcome:?}");
            }
            90..92 if self.history.guests.is_some() => self.guest_step(host, rng),
            62..92 => self.meet(host, rng),
            _ => self.fault_step(host, rng),
        }
    }

    fn meet(self: &Rc<Self>, into: usize, rng: &mut Rng) {
        let from = (into + 1 + rng.below(self.cluster.size() - 1)) % self.cluster.size();
        let from = if self.cluster.shuns(into, from) { 0 } else { from };
        let (climate, machine) = (self.history.climate, self.cluster.machine(into));
        let publishes = !rng.one_in(4);
        trace!(
            self,
            "h{into} pulls from h{from}{}",
            if publishes { ", which publishes" } else { "" }
        );
        if publishes {
            let _ = self.cluster.machine(from).replica.publish_all();
        }
        if climate.short_replies {
            self.cluster.machine(from).replica.shorten_replies(1 + self.history.seed % 4);
            self.count("passes in short replies");
        }
        if self.history.seed % 3 == 1 {
            [from, into]
                .iter()
                .for_each(|&host| self.cluster.machine(host).replica.count_as_large(1));
        }
        let (world, stormy, draws) =
            (self.clone(), climate.bad_links && self.depth.get() < 2, Cell::new(Rng(rng.draw())));
        let outer = set_weather(stormy.then(|| -> crate::cluster::Weather {
            Rc::new(move |deliver| {
                let mut rng = draws.get();
                draws.set(Rng(rng.draw()));
                world.storm(&mut rng, deliver)
            })
        }));
        let starved = climate.shortages && !stormy && rng.one_in(3);
        fail_allocation_after(starved.then(|| rng.below(400)));
        self.depth.set(self.depth.get() + 1);
        let scans = machine.replica.stats.scans.get();
        let outcome = self.cluster.pull(into, from);
        self.depth.set(self.depth.get() - 1);
        fail_allocation_after(None);
        set_weather(outer);
        trace!(self, "  h{into} has pulled: {outcome:?}");

        // A withdrawn pattern calls for a scan too.
        let troubled =
            climate.shortages || climate.crashes || climate.old_disks || climate.ignoring;
        match outcome {
            Ok(0) | Err(Error::EBUSY) => {}
            Ok(_) => self.count("files stalled"),
            Err(Error::EAGAIN) if self.history.access(from) == Access::SecondClass => {
                self.count("work withheld from a second adopter")
            }
            Err(Error::ENODEV) if self.cluster.shuns(into, from) => {}
            Err(Error::ENOTCONN) if stormy => self.count("passes cut short"),
            Err(Error::EIDRM) if climate.membership => self.count("forgotten replicas told so"),
            Err(Error::ENODEV) if climate.membership || climate.restarts => {}
            Err(Error::ENOMEM) if starved => self.count("passes out of memory"),
            Err(Error::ENOSPC) if climate.shortages => self.count("passes out of space"),
            Err(Error::EIO | Error::EAGAIN | Error::ENODEV) if troubled => {}
            Err(error) => panic!("h{into} cannot pull from h{from}: {error}"),
        }
        assert!(
            troubled || machine.replica.stats.scans.get() == scans,
            "h{into} had to scan for no cause"
        );
        self.oracle.borrow_mut().audit(&machine, into);
        self.check_guests_take_no_slot();
        self.show(into);
    }

    /// Loses, repeats or delays one request or its reply.
    fn storm(
        self: &Rc<Self>,
        rng: &mut Rng,
        deliver: &dyn Fn() -> Result<Vec<u8>, Error>,
    ) -> Result<Vec<u8>, Error> {
        let meanwhile = |rng: &mut Rng| (0..1 + rng.below(6)).for_each(|_| self.step(rng));
        match rng.below(16) {
            0 => Err(Error::ENOTCONN),
            1 => deliver().and(Err(Error::ENOTCONN)),
            2 => deliver().and_then(|_| deliver()),
            3 => {
                meanwhile(rng);
                deliver()
            }
            4..7 => deliver().inspect(|_| {
                self.count("late replies");
                meanwhile(rng);
            }),
            _ => deliver(),
        }
    }

    fn show(&self, host: usize) {
        if *TRACE {
            for (path, picture) in self.cluster.user(host).album().unwrap_or_default() {
                trace!(self, "      /{path} {:?} {:?}", picture.kind, picture.contents);
            }
        }
    }

    fn heal(&self) {
        trace!(self, "healing");
        self.handles.borrow_mut().clear();
        self.end_faults();
        let mut written = self.cluster.user(self.history.author()).album().unwrap();
        written.values_mut().for_each(|it| it.contents = self.recall(&it.contents));
        self.store_everything_everywhere();
        // Any tree of links, and some more, in any order.
        let mut rng = Rng(!self.history.seed);
        let mut links = Vec::new();
        for index in (1..self.cluster.size()).flat_map(|index| [index, index]) {
            let link = (rng.below(index), index);
            if links.iter().all(|known: &(usize, usize)| known.1 != index) || rng.one_in(3) {
                links.insert(rng.below(links.len() + 1), link);
            }
        }
        self.link_guests(&mut links);
        let stalled = self.cluster.settle_over(&links);
        self.check_guests_take_no_slot();
        (0..self.cluster.size()).for_each(|host| self.show(host));
        assert_eq!(stalled, 0, "files are stalled for good");
        let album = self.cluster.common_tree();
        for host in 0..self.cluster.size() {
            let machine = self.cluster.machine(host);
            self.oracle.borrow_mut().audit(&machine, host);
            let summary = machine.replica.summary().unwrap();
            assert_eq!(
                (summary.removed, summary.unpublished, summary.retained),
                (0, 0, 0),
                "h{host} keeps tombstones, unpublished files or removed contents"
            );
            if machine.replica.kept_totals().unwrap().0 > 0 {
                self.count("replicas that kept versions");
                for (path, file) in album.iter().filter(|(_, it)| it.kind == Kind::Regular) {
                    let names =
                        album.values().filter(|it| it.first_link == file.first_link).count();
                    let found = machine.user.0.attributes(&machine.user.node(path).unwrap());
                    assert_eq!(
                        found.unwrap().links as usize,
                        names,
                        "/{path} is an old version too"
                    );
                }
            }
            assert_eq!(machine.replica.unadopted(), Ok(0), "h{host} has unadopted work");
            if machine.replica.stats.snapshots.get() > 0 {
                self.count("replicas that took snapshots");
            }
            if machine.replica.stats.files_patched.get() > 0 {
                self.count("replicas that patched in place");
            }
            if machine.replica.stats.reclaimed.get() > 0 {
                self.count("replicas that reclaimed");
            }
        }
        self.oracle.borrow().judge(&album);
        if album.iter().any(|(path, it)| path.starts_with(ORPHANS) && it.xattrs.contains_key(GRAFT))
        {
            self.count("orphaned graft points");
        }
        if self.history.climate.one_writer {
            // A relay may have shown the writer an orphan for a while, which must be gone by now.
            for path in album.keys().chain(written.keys().filter(|path| !path.starts_with(ORPHANS)))
            {
                assert_eq!(
                    album.get(path),
                    written.get(path),
                    "/{path} is not as its only writer left it"
                );
            }
            assert_eq!(self.cluster.machine(0).conflicts(), [""; 0], "one writer has conflicts");
        }
        for row in self.cluster.machine(0).conflicts() {
            self.count(match row.split(' ').next() {
                Some("update") => "update conflicts",
                Some("name") => "name conflicts",
                Some("orphan") => "orphans",
                _ => "move conflicts",
            });
        }
    }
}
