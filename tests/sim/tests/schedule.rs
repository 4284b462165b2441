// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Who reconciles with whom, and when. The clock is stopped, so nothing that waits for a timer
//! happens until a test moves it.

use ficus_sim::api::layer::{Layer, Peer};
use ficus_sim::base::platform::EventOps;
use ficus_sim::cluster::{host_id, Cluster};
use ficus_sim::logical::Logical;
use ficus_sim::model::exchange::{Notification, PieceSink, Want};
use ficus_sim::physical;
use ficus_sim::sys::{now_ms, stop_clock, thread, Stream};
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::user::User;
use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Duration;

fn pass_time(test_hosts: &[TestHost], milliseconds: u64) {
    stop_clock(now_ms() + milliseconds);
    test_hosts
        .iter()
        .for_each(|test_host| test_host.user().0.replica().unwrap().wait_queue.signal());
}

/// Lets every timer short of the periodic one run out, and leaves the clock stopped.
fn come_to_rest(test_hosts: &[TestHost]) {
    let passes = || -> u64 {
        test_hosts.iter().map(|it| it.user().0.replica().unwrap().stats.passes.get()).sum()
    };
    eventually(|| {
        let before = passes();
        for _ in 0..4 {
            pass_time(test_hosts, 1000);
            thread::sleep(Duration::from_millis(300));
        }
        passes() == before
    });
}

fn holders(test_hosts: &[TestHost]) -> usize {
    test_hosts.iter().filter(|test_host| test_host.user().read("f").is_ok()).count()
}

/// Copies a stream, leaving out the frames that want no reply.
fn drop_notifications(mut from: Stream, mut to: Stream) -> std::io::Result<()> {
    std::io::copy(&mut (&from).take(28), &mut to)?;
    loop {
        let mut frame = vec![0; 16];
        from.read_exact(&mut frame)?;
        frame.resize(16 + u32::from_le_bytes(frame[..4].try_into().unwrap()) as usize, 0);
        from.read_exact(&mut frame[16..])?;
        if frame[4] != 3 {
            to.write_all(&frame)?;
        }
    }
}

#[test]
fn a_change_whose_notification_is_lost_comes_with_the_periodic_pass() {
    let test_hosts = chain(2, "rw");
    let ((ours, near), (far, theirs)) = (Stream::pair(), Stream::pair());
    for (from, to) in [(&near, &far), (&far, &near)] {
        let (from, to) = (from.clone(), to.clone());
        thread::spawn(move || drop_notifications(from, to));
    }
    test_hosts[1].connect_by(ours, &test_hosts[0], theirs);
    come_to_rest(&test_hosts);

    test_hosts[0].user().write("f", "data").unwrap();
    come_to_rest(&test_hosts);
    assert_eq!(holders(&test_hosts), 1);
    pass_time(&test_hosts, 300_000);
    eventually(|| holders(&test_hosts) == 2);
}

#[test]
fn reclamation_goes_round_the_ring_with_no_timer() {
    let test_hosts = chain(5, "rw");
    for (index, test_host) in test_hosts.iter().enumerate().skip(2) {
        test_hosts[..index - 1].iter().for_each(|other| test_host.connect(other));
    }
    test_hosts[0].user().write("f", "data").unwrap();
    come_to_rest(&test_hosts);
    assert_eq!(holders(&test_hosts), 5);

    test_hosts[0].user().remove("f").unwrap();
    eventually(|| {
        test_hosts.iter().all(|it| it.user().0.replica().unwrap().stats.reclaimed.get() == 1)
    });
}

#[test]
fn the_hub_of_a_star_tells_its_successor_first_and_the_rest_later() {
    let test_hosts = chain(5, "rw");
    for leaf in 2..5 {
        test_hosts[leaf].run(&format!("disconnect h{}", leaf - 1));
        test_hosts[leaf].connect(&test_hosts[0]);
    }
    come_to_rest(&test_hosts);

    test_hosts[1].user().write("f", "data").unwrap();
    eventually(|| holders(&test_hosts) >= 2);
    thread::sleep(Duration::from_secs(1));
    assert!(holders(&test_hosts) <= 3);
    come_to_rest(&test_hosts);
    assert_eq!(holders(&test_hosts), 5);
}

/// Is slow to give contents.
struct Slow(Arc<dyn Layer>);

impl Layer for Slow {
    fn below(&self) -> Option<&dyn Layer> {
        Some(&*self.0)
    }

    fn peer(&self) -> &dyn Peer {
        self
    }
}

impl Peer for Slow {
    fn peer_below(&self) -> Option<&dyn Peer> {
        Some(self.0.peer())
    }

    fn fetch(
        &self,
        wants: &[Want],
        budget: usize,
        sink: PieceSink<'_>,
    ) -> ficus_sim::base::error::Result {
        thread::sleep(Duration::from_millis(200));
        self.0.peer().fetch(wants, budget, sink)
    }
}

#[test]
fn a_lookup_waits_for_a_version_that_is_known_to_be_on_its_way() {
    let cluster = Cluster::new(1, 2);
    let (source, host) = (cluster.machine(0), host_id(0).key);
    source.user.write("f", "old").unwrap();
    cluster.settle();
    stop_clock(now_ms() + 1);
    let logical = Arc::new(Logical::over(&[cluster.user(1).0]).unwrap());
    logical.connected(host, || Ok(Arc::new(Slow(source.user.0.clone())))).unwrap();

    let before = source.replica.progress(&host).unwrap().head;
    source.user.write("f", "new").and(physical::publish_all(&source.replica)).unwrap();
    let progress = source.replica.progress(&host_id(1).key).unwrap();
    let versions = source.replica.news.versions_after(before).unwrap();
    logical
        .notify(&Notification { host, progress, news: true, greeting: false, versions })
        .unwrap();
    assert_eq!(User(logical).read("f").unwrap(), "new");
}
