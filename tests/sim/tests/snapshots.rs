// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Files that are written without pause reach peers, in states that they really had.

use ficus_sim::api::layer::{File, Node};
use ficus_sim::base::platform::DiskOps;
use ficus_sim::base::posix::{AttributeChange, PUNCH_HOLE};
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use ficus_sim::sys::{thread, Fault};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A file that stays open on host 0, and every state that it has had.
struct Restless {
    cluster: Cluster,
    node: Node,
    file: File,
    states: RefCell<Vec<u64>>,
}

fn sum(contents: &str) -> u64 {
    ficus_sim::base::codec::checksum(contents.as_bytes())
}

impl Restless {
    fn new(size: usize) -> Rc<Restless> {
        let (cluster, contents) = (Cluster::new(1, 2), "-".repeat(size));
        let user = cluster.user(0);
        user.write("f", &contents).unwrap();
        cluster.settle();
        let node = user.node("f").unwrap();
        let file = user.open(&node, true).unwrap();
        Rc::new(Restless { cluster, node, file, states: RefCell::new(vec![sum(&contents)]) })
    }

    fn size(&self) -> u64 {
        self.cluster.user(0).0.attributes(&self.node).unwrap().size
    }

    fn remember(&self) {
        self.states.borrow_mut().push(sum(&self.cluster.user(0).contents(&self.node).unwrap()));
    }

    fn write(&self, offset: u64) {
        let text = format!("<{}>", self.states.borrow().len());
        self.file.write(offset, text.as_bytes()).unwrap();
        self.remember();
    }

    /// Runs ticks of the publisher, each with a pull, and `change` after every step and request.
    /// Returns how many states the peer came to show.
    fn run(self: &Rc<Self>, ticks: usize, change: impl Fn(&Restless) + 'static) -> usize {
        let (this, change) = (self.clone(), Rc::new(change));
        let meddle = change.clone();
        set_request_hook(Some(Rc::new(move |deliver| {
            meddle(&this);
            deliver()
        })));
        let mut seen = BTreeSet::new();
        for _ in 0..ticks {
            change(self);
            physical::run_publisher_round(&self.cluster.machine(0).replica).unwrap();
            self.cluster.pull(1, 0).unwrap();
            let shown = sum(&self.cluster.user(1).read("f").unwrap());
            seen.insert(
                self.states
                    .borrow()
                    .iter()
                    .position(|&it| it == shown)
                    .expect("a state that it never had"),
            );
        }
        set_request_hook(None);
        seen.len() - 1
    }

    fn copies(&self) -> usize {
        let device = &self.cluster.machine(0).device;
        let mut entries = 0;
        let shadows = device.inode_at(".ficus/shadows");
        device
            .beneath()
            .read_dir(&shadows, 2, &mut |_| {
                entries += 1;
                true
            })
            .unwrap();
        entries
    }
}

#[test]
fn a_log_is_sent_as_it_grows_and_is_never_copied() {
    let log = Restless::new(10);
    assert!(log.run(40, |log| log.write(log.size())) >= 5);
    assert_eq!(log.copies(), 0);
}

#[test]
fn a_file_that_is_changed_in_every_way_is_sent_from_a_copy_that_goes_afterwards() {
    let (image, rng) = (Restless::new(100_000), RefCell::new(Rng(7)));
    let shown = image.run(400, move |image| {
        let (mut rng, layer) = (rng.borrow_mut(), image.cluster.user(0).0);
        let offset = rng.below(120_000) as u64;
        match rng.below(30) {
            0 => layer.set_attributes(
                &image.node,
                &AttributeChange { size: Some(offset), ..Default::default() },
            ),
            1 | 2 => image.file.allocate(PUNCH_HOLE, offset, 9000),
            _ => return image.write(offset),
        }
        .unwrap();
        image.remember();
    });
    assert!(shown >= 40, "{shown}");
    assert_eq!(image.copies(), 1);
    for _ in 0..60 {
        physical::run_publisher_round(&image.cluster.machine(0).replica).unwrap();
    }
    assert_eq!(image.copies(), 0);
    image.cluster.settle();
}

#[test]
fn a_file_too_large_to_copy_while_frozen_is_copied_in_rounds() {
    let (image, rng) = (Restless::new(3 << 20), RefCell::new(Rng(7)));
    assert!(image.run(24, move |image| image.write(rng.borrow_mut().below(3 << 20) as u64)) >= 2);
}

#[test]
fn a_file_that_rests_only_briefly_still_gets_through_a_slow_link() {
    let file = Restless::new(10);
    // Each request takes long enough for the file to be written, and to be published at rest.
    let shown = file.run(30, |file| {
        file.write(0);
        for _ in 0..2 {
            physical::run_publisher_round(&file.cluster.machine(0).replica).unwrap();
        }
    });
    assert!(shown >= 3, "{shown}");
}

#[test]
fn with_no_peer_asking_nothing_is_copied() {
    let image = Restless::new(10);
    for _ in 0..400 {
        image.write(0);
        physical::run_publisher_round(&image.cluster.machine(0).replica).unwrap();
    }
    assert!(image.cluster.machine(0).replica.stats.snapshots.get() <= 1);
    assert_eq!(image.copies(), 0);
}

#[test]
fn a_writers_crash_never_takes_a_peer_back_before_a_snapshot() {
    let log = Restless::new(10);
    log.run(20, |log| log.write(log.size()));
    let sent = log.cluster.user(1).read("f").unwrap();
    assert!(sent.len() > 10);
    log.cluster.start(0, log.cluster.cut_power(0));
    assert!(log.cluster.settle()["f"].contents.starts_with(&sent));
}

#[test]
fn a_full_disk_delays_snapshots_and_loses_nothing() {
    let image = Restless::new(10);
    image.run(20, |image| image.write(0));
    image.cluster.machine(0).device.lock().fault = Some(Fault::Full);
    for _ in 0..40 {
        image.write(0);
        let _ = (
            physical::run_publisher_round(&image.cluster.machine(0).replica),
            image.cluster.pull(1, 0),
        );
    }
    image.cluster.machine(0).device.lock().fault = None;
    assert!(image.run(200, |image| image.write(0)) >= 3);
}

#[test]
fn a_writer_in_another_thread_is_never_caught_between_two_writes_of_one_state() {
    const PLACES: usize = 40;
    let (image, done) = (Restless::new(PLACES * 5000), AtomicBool::new(false));
    let file = &image.file;
    let write = |count: usize| {
        file.write((count % PLACES * 5000) as u64, format!("{count:09}").as_bytes()).unwrap()
    };
    (0..PLACES).for_each(write);
    image.cluster.settle();
    thread::scope(|scope| {
        scope.spawn(|| (PLACES..3_000_000).take_while(|_| !done.load(SeqCst)).for_each(write));
        let mut latest = BTreeSet::new();
        for _ in 0..300 {
            physical::run_publisher_round(&image.cluster.machine(0).replica).unwrap();
            image.cluster.pull(1, 0).unwrap();
            let shown = image.cluster.user(1).read("f").unwrap();
            let counts: BTreeSet<usize> =
                (0..PLACES).map(|it| shown[it * 5000..][..9].parse().unwrap()).collect();
            latest.insert((
                counts.last().unwrap() - counts.first().unwrap(),
                *counts.last().unwrap(),
            ));
        }
        done.store(true, SeqCst);
        assert!(latest.iter().all(|(spread, _)| *spread == PLACES - 1), "{latest:?}");
    });
}
