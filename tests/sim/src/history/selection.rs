// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Skeletal replicas and ignored paths in a history.

use super::{trace, World};
use crate::base::error::{Error, Result};
use crate::base::posix::Kind;
use crate::cluster::set_request_hook;
use crate::physical;
use crate::rng::Rng;
use crate::sys::fail_allocation_after;
use crate::user::{User, ABSENT};
use std::cell::Cell;
use std::rc::Rc;

const PATTERNS: [&str; 4] = ["a", "*.txt", "/c/a", "c/"];

impl World {
    pub(super) fn choose_what_is_stored(&self) {
        let (conditions, mut rng) = (self.history.conditions, Rng(self.history.seed ^ 0x5e1ec7));
        for host in (0..self.cluster.size()).filter(|_| conditions.skeletal && rng.one_in(2)) {
            trace!(self, "h{host} is skeletal");
            physical::make_skeletal(&self.cluster.machine(host).replica).unwrap();
        }
        if conditions.ignoring {
            self.pattern_step(0, &mut rng);
        }
    }

    /// Lets the oracle see which contents go with which versions, before anything can destroy them.
    pub(super) fn learn_versions(&self, host: usize) {
        if self.history.conditions.skeletal {
            self.oracle.borrow_mut().audit(&self.cluster.machine(host), host);
        }
    }

    /// The contents themselves, for those that are absent.
    pub(super) fn recall(&self, contents: &str) -> String {
        if self.oracle.borrow().recall(contents).is_none() {
            (0..self.cluster.size()).for_each(|host| self.learn_versions(host));
        }
        self.oracle.borrow().recall(contents).unwrap_or(contents.into())
    }

    fn others(&self, host: usize) -> Vec<usize> {
        (0..self.cluster.size()).filter(|&other| other != host).collect()
    }

    fn partly_connected(&self, host: usize, rng: &mut Rng) -> User {
        let mut within_reach = self.others(host);
        within_reach.retain(|_| !rng.one_in(3));
        self.cluster.logical(host, &within_reach)
    }

    fn expect<T>(&self, host: usize, outcome: &Result<T>, replaced: bool) {
        let conditions = self.history.conditions;
        match outcome {
            Ok(_) | Err(Error::EHOSTDOWN) => {}
            Err(Error::ENOMEM | Error::ENOSPC | Error::EIO | Error::EAGAIN)
                if conditions.shortages || conditions.crashes => {}
            Err(Error::EAGAIN) if conditions.ignoring => {}
            // Its disk was restored, or it was restarted, while it waited for an answer.
            Err(Error::EIO | Error::ENODEV) if replaced => {}
            Err(error) => panic!("h{host} cannot fetch or drop contents: {error}"),
        }
    }

    /// Opens a file through the logical layer, with some of the other hosts within reach.
    pub(super) fn fetch(&self, host: usize, path: &str, rng: &mut Rng) {
        let peek = || match self.cluster.user(host).read(path) {
            // A patch cannot be finished on a disk that has lost its power, or is full.
            Err(Error::EIO | Error::ENOSPC) if self.is_faulty(host) => String::new(),
            contents => contents.unwrap(),
        };
        if !self.history.conditions.skeletal
            || !peek().starts_with(ABSENT)
            || physical::publish_all(&self.cluster.machine(host).replica).is_err()
            // A repair may have removed a placeholder that a failed merge left behind.
            || self.cluster.user(host).node(path).is_err()
        {
            return;
        }
        let (placeholder, saved_hook) = (peek(), set_request_hook(None));
        self.recall(&placeholder);
        let outcome = self.partly_connected(host, rng).read(path);
        set_request_hook(saved_hook);
        trace!(self, "h{host}: fetch /{path}: {outcome:?}");
        self.expect(host, &outcome, false);
        // A snapshot's contents are in no tree until they have been fetched.
        let expected = self.recall(&placeholder);
        assert!(
            outcome.iter().all(|it| *it == expected),
            "h{host} reads /{path} as {outcome:?}, not {expected:?}"
        );
        self.count(if outcome.is_ok() {
            "absent files fetched"
        } else {
            "absent files out of reach"
        });
    }

    pub(super) fn selection_step(self: &Rc<Self>, host: usize, rng: &mut Rng) {
        let paths = self.cluster.user(host).walk().unwrap();
        let (path, _, kind) = rng.pick(&paths).unwrap();
        if physical::publish_all(&self.cluster.machine(host).replica).is_err() {
            return;
        }
        match rng.below(4) {
            0 if *kind == Kind::Regular => self.fetch(host, path, rng),
            0 | 1 => {
                let (user, saved_hook) = (self.partly_connected(host, rng), set_request_hook(None));
                fail_allocation_after(
                    Some(rng.below(100))
                        .filter(|_| self.history.conditions.shortages && rng.one_in(3)),
                );
                let outcome = user.pin(path);
                fail_allocation_after(None);
                set_request_hook(saved_hook);
                trace!(self, "h{host}: pin /{path}: {outcome:?}");
                self.expect(host, &outcome, false);
            }
            _ => self.evict(host, path, rng),
        }
    }

    /// While it asks, and before it hears, others evict the same path or go about their work.
    fn evict(self: &Rc<Self>, host: usize, path: &str, rng: &mut Rng) {
        let (world, draws, contested) = (self.clone(), Cell::new(Rng(rng.draw())), path.to_owned());
        let meanwhile = move || {
            let mut rng = draws.get();
            draws.set(Rng(rng.draw()));
            let other = *rng.pick(&world.others(host)).unwrap();
            world.learn_versions(other);
            match rng.below(6) {
                _ if world.depth.get() > 2 => {}
                0 | 1 if world.cluster.user(other).node(&contested).is_ok() => {
                    world.count("evictions at once");
                    world.evict(other, &contested, &mut rng);
                }
                2 if !world.history.conditions.one_writer => world.user_step(other, &mut rng),
                3 => world.meet(other, &mut rng),
                _ => {}
            }
        };
        trace!(self, "h{host} evicts /{path}");
        let machine = self.cluster.machine(host);
        let _ = physical::publish_all(&machine.replica);
        self.learn_versions(host);
        self.depth.set(self.depth.get() + 1);
        let outer = set_request_hook(Some(Rc::new(move |deliver| {
            meanwhile();
            deliver().inspect(|_| meanwhile())
        })));
        let outcome = self.partly_connected(host, rng).evict(path);
        set_request_hook(outer);
        self.depth.set(self.depth.get() - 1);
        trace!(self, "  h{host} has evicted: {outcome:?}");
        self.expect(host, &outcome, !Rc::ptr_eq(&machine, &self.cluster.machine(host)));
        match outcome {
            Ok(tally) if tally.files > 0 => self.count("evictions"),
            Ok(tally) if tally.unmatched > 0 => self.count("evictions refused"),
            _ => {}
        }
    }

    pub(super) fn pattern_step(&self, host: usize, rng: &mut Rng) {
        let (pattern, active) = (rng.pick(&PATTERNS).unwrap(), !rng.one_in(4));
        let outcome =
            physical::set_pattern(&self.cluster.machine(host).replica, pattern.as_bytes(), active);
        trace!(self, "h{host}: ignore {pattern}, {active}: {outcome:?}");
    }

    /// Ends all selection, so that every replica must come to hold the same.
    pub(super) fn store_everything_everywhere(&self) {
        let (cluster, conditions) = (&self.cluster, self.history.conditions);
        let hosts = || 0..cluster.size();
        if conditions.ignoring {
            let first = cluster.machine(0).replica.clone();
            let replicas = hosts().map(|host| cluster.machine(host).replica.clone());
            for replica in replicas.filter(|it| it.is_first_class()) {
                physical::merge_roster(&first, &replica.roster().unwrap()).unwrap();
            }
            PATTERNS.iter().for_each(|pattern| {
                physical::set_pattern(&first, pattern.as_bytes(), false).unwrap()
            });
            for replica in hosts().map(|host| cluster.machine(host).replica.clone()) {
                physical::merge_roster(&replica, &first.roster().unwrap())
                    .and(physical::publish_all(&replica))
                    .unwrap();
            }
        }
        if !conditions.skeletal {
            return;
        }
        // Contents travel only between a replica that has them and one that wants them.
        let mesh: Vec<_> = hosts().flat_map(|a| (0..a).map(move |b| (b, a))).collect();
        cluster.settle_over(&mesh);
        let mut absent = self.absent_files();
        absent.retain(|(host, ..)| !cluster.machine(*host).replica.member().skeletal);
        self.check_lost(&absent);
        for host in hosts() {
            // With nobody within reach, all that it lacks is left to reconciliation.
            cluster.logical(host, &[]).pin("").unwrap();
        }
        cluster.settle_over(&mesh);
        let absent = self.absent_files();
        self.check_lost(&absent);
        for (host, path, _) in absent {
            cluster.user(host).remove(&path).unwrap();
            self.count("names left with no contents");
        }
    }

    fn absent_files(&self) -> Vec<(usize, String, String)> {
        let of = |host| {
            self.cluster
                .user(host)
                .tree_state()
                .unwrap()
                .into_iter()
                .map(move |(path, it)| (host, path, it.contents))
        };
        (0..self.cluster.size()).flat_map(of).filter(|it| it.2.starts_with(ABSENT)).collect()
    }

    /// Only a disk that was lost or full, or a forgotten replica, can leave a name with no
    /// contents. Or a pattern, which may have made them another file's; the oracle sees that they
    /// are somewhere.
    fn check_lost(&self, absent: &[(usize, String, String)]) {
        let conditions = self.history.conditions;
        for (host, path, contents) in absent {
            let contents = self.recall(contents);
            let excused = conditions.old_disks || conditions.shortages || conditions.membership;
            assert!(
                conditions.ignoring || (excused && !self.oracle.borrow().is_owed(&contents)),
                "h{host} cannot get {contents:?} for /{path}"
            );
        }
    }
}
