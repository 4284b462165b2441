// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes random walks through the model and the real layers in step, so they cannot drift apart.

use crate::world::{Act, Scenario, Step, World, LAST, REPLICAS};
use ficus_sim::base::error::Error;
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::model::ids::FileId;
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

const STEPS: usize = 80;

struct Walk {
    scenario: Scenario,
    cluster: Cluster,
    file: FileId,
    world: RefCell<World>,
    rng: RefCell<Rng>,
    taken: RefCell<Vec<Step>>,
    /// The model's contents come with their record; real ones can be gone by the time they are
    /// asked for. The walk ends there.
    parted: Cell<bool>,
}

/// Returns whether a replica reclaimed the file.
pub fn walk(scenario: Scenario, seed: u64) -> bool {
    let world = World::new(&scenario);
    let cluster = Cluster::new(seed, (0..REPLICAS).filter(|&at| world.exists(at)).count());
    let user = cluster.user(0);
    user.write("file", "old").unwrap();
    let links = scenario.links.iter().filter(|link| link.0.max(link.1) < cluster.size());
    cluster.settle_over(&links.copied().collect::<Vec<_>>());
    let walk = Rc::new(Walk {
        scenario,
        file: user.id("file"),
        cluster,
        world: world.into(),
        rng: Rng(seed).into(),
        taken: RefCell::default(),
        parted: false.into(),
    });
    walk.go();
    (0..walk.cluster.size()).any(|at| walk.cluster.machine(at).replica.stats.reclaimed.get() > 0)
}

impl Walk {
    /// Goes on until the slow pass that it runs within takes a step, which it returns.
    fn go(self: &Rc<Self>) -> Step {
        while self.taken.borrow().len() < STEPS && !self.parted.get() {
            let mut steps = self.world.borrow().steps(&self.scenario);
            // The network cannot end a real pass between its records and its ledger.
            steps.retain(|&step| step != Step::Cut);
            let step = *self.rng.borrow_mut().pick(&steps).unwrap();
            self.taken.borrow_mut().push(step);
            self.world.replace_with(|world| world.after(step, &self.scenario));
            let exists = |at: usize| at < self.cluster.size();
            match step {
                Step::Answer | Step::Deliver | Step::Cut | Step::Lose => return step,
                Step::Act(at, act) => self.act(at, act),
                Step::Ask(into, from) => self.pull_slowly(into, from),
                Step::Pull(into, from) if exists(into) && exists(from) => self.pull(into, from),
                Step::Reclaim(at) if exists(at) => {
                    physical::run_publisher_round(&self.cluster.machine(at).replica).unwrap();
                }
                Step::Pull(..) | Step::Reclaim(_) => {}
            }
            self.compare();
        }
        Step::Lose
    }

    fn pull(&self, into: usize, from: usize) {
        match self.cluster.pull(into, from) {
            Ok(0) | Err(Error::ETIMEDOUT | Error::EIDRM | Error::ENODEV) => {}
            Ok(_) => self.parted.set(true),
            Err(error) => panic!("{error} after {:?}", self.taken.borrow()),
        }
    }

    fn pull_slowly(self: &Rc<Self>, into: usize, from: usize) {
        let walk = self.clone();
        set_request_hook(Some(Rc::new(move |deliver| {
            set_request_hook(None);
            if walk.go() == Step::Lose {
                return Err(Error::ETIMEDOUT);
            }
            let reply = deliver();
            let refused = walk.world.borrow().slow_link().is_none();
            match refused || walk.go() == Step::Deliver {
                true => reply,
                false => Err(Error::ETIMEDOUT),
            }
        })));
        self.pull(into, from);
    }

    fn act(&self, at: usize, act: Act) {
        let machine = self.cluster.machine(at);
        let user = &machine.user;
        match act {
            Act::Remove => user
                .list(&user.node("").unwrap())
                .and_then(|names| names.iter().try_for_each(|name| user.remove(name))),
            Act::Rename => user.rename("file", "new"),
            Act::Link => user.link("file", "new"),
            Act::Update => user.write("file", "new"),
            Act::Admit => self.cluster.join(at).map(drop),
            Act::Forget => physical::forget_replica(
                &machine.replica,
                self.cluster.machine(LAST).replica.member(),
            ),
        }
        .unwrap();
        physical::publish_all(&machine.replica).unwrap();
    }

    fn compare(&self) {
        let world = self.world.borrow();
        for at in (0..self.cluster.size()).filter(|_| !self.parted.get()) {
            let machine = self.cluster.machine(at);
            let live = machine.user.0.find(self.file).is_ok();
            assert_eq!(
                (live, !live && physical::knows(&machine.replica, self.file).unwrap()),
                (world.is_live(at), world.has_tombstone(at)),
                "(live, tombstone) at the real h{at} and in the model, after {:?}",
                self.taken.borrow()
            );
        }
    }
}
