// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One replica's storage: what it costs, what it survives, and how large things pass through it.

use ficus_sim::base::error::Error;
use ficus_sim::base::platform::DiskOps;
use ficus_sim::base::posix::{Kind, NewFile, XattrMode};
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::model::mark::MAX_LINKS;
use ficus_sim::model::record::MARK_XATTR;
use ficus_sim::physical;
use ficus_sim::sys::Fault;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

fn size(cluster: &Cluster, path: &str) -> u64 {
    let device = &cluster.machine(0).device;
    device.beneath().attributes(&device.inode_at(path)).unwrap().size
}

fn mark_length(cluster: &Cluster, host: usize, path: &str) -> usize {
    let device = &cluster.machine(host).device;
    device.beneath().xattr(&device.inode_at(path), MARK_XATTR).unwrap().len()
}

fn filled(files: usize) -> Cluster {
    let cluster = Cluster::new(1, 2);
    cluster.user(0).mkdir("d").unwrap();
    (0..files).for_each(|number| cluster.user(0).write(&format!("d/{number}"), "data").unwrap());
    cluster.settle();
    cluster
}

fn bytes_to(cluster: &Cluster, work: impl FnOnce()) -> u64 {
    let before = cluster.traffic.bytes.load(Relaxed);
    work();
    cluster.settle();
    cluster.traffic.bytes.load(Relaxed) - before
}

#[test]
fn a_common_mark_fits_in_the_inode_however_often_its_writer_restarts() {
    let (cluster, path) = (filled(100), "d/a-name-of-20-bytes.c");
    for round in 0..50 {
        cluster.user(0).write(path, &format!("{round}")).unwrap();
        cluster.start(
            0,
            if round % 2 == 0 {
                cluster.stop(0)
            } else {
                cluster.settle();
                cluster.cut_power(0)
            },
        );
    }
    cluster.user(0).write("d/another-of-20-bytes", "new").unwrap();
    cluster.settle();
    assert!(mark_length(&cluster, 1, "d/another-of-20-bytes") <= 64);
    assert!(mark_length(&cluster, 1, path) <= 80, "{}", mark_length(&cluster, 1, path));
}

#[test]
fn the_cost_of_a_change_does_not_grow_with_the_volume() {
    for cluster in [filled(10), filled(3000)] {
        assert!(bytes_to(&cluster, || cluster.user(0).rename("d", "e").unwrap()) < 2000);
        assert!(bytes_to(&cluster, || cluster.start(1, cluster.stop(1))) < 2000);
        assert_eq!(cluster.machine(1).replica.stats.scans.get(), 0);
    }
}

#[test]
fn replicas_at_rest_write_nothing() {
    let cluster = filled(10);
    let changes = || [0, 1].map(|host| cluster.machine(host).device.lock().changes);
    let before = changes();
    cluster.settle();
    assert_eq!(changes(), before);
}

#[test]
fn a_file_that_was_never_published_leaves_no_trace() {
    let cluster = filled(0);
    cluster.user(0).write("brief", "x").and(cluster.user(0).remove("brief")).unwrap();
    assert_eq!(cluster.machine(0).replica.summary().unwrap().removed, 0);
}

#[test]
fn a_thousand_hard_links_replicate_and_survive_a_crash() {
    let cluster = filled(1);
    (1..1000).for_each(|number| cluster.user(0).link("d/0", &format!("d/{number}")).unwrap());
    cluster.settle();
    cluster.start(1, cluster.cut_power(1));
    cluster.user(1).write("d/500", "new").unwrap();
    let tree_state = cluster.settle();
    assert_eq!(
        tree_state.values().filter(|it| it.first_link == "d/0" && it.contents == "new").count(),
        1000
    );
}

#[test]
fn one_link_past_the_limit_is_refused() {
    let cluster = Cluster::new(1, 1);
    let (user, disk) = (cluster.user(0), cluster.machine(0).device.beneath());
    user.write("0", "data").unwrap();
    // Linking beneath is much quicker, and a scan adopts them.
    let inode = cluster.machine(0).device.inode_at("0");
    (2..MAX_LINKS).for_each(|name| {
        drop(disk.link(&inode, &disk.root(), name.to_string().as_bytes()).unwrap())
    });
    physical::rescan(&cluster.machine(0).replica).unwrap();
    assert_eq!((user.link("0", "last"), user.link("0", "more")), (Ok(()), Err(Error::EMLINK)));
}

#[test]
fn the_log_and_the_graveyard_stay_in_proportion_under_churn() {
    let cluster = filled(200);
    let user = cluster.user(0);
    for round in 0..100 {
        for number in 0..200 {
            user.write("new", "x").and(user.rename("new", &format!("d/{number}"))).unwrap();
        }
        // The peer always lags, so there are always tombstones.
        physical::run_publisher_round(&cluster.machine(0).replica).unwrap();
        if round % 2 == 0 {
            cluster.propagate(1, 0);
        } else {
            cluster.propagate(0, 1);
        }
    }
    assert!(size(&cluster, ".ficus/log") < 400_000 && size(&cluster, ".ficus/graveyard") < 400_000);
    cluster.start(0, cluster.stop(0));
    assert_eq!(cluster.settle().len(), 203);
    physical::checkpoint_now(&cluster.machine(0).replica).unwrap();
    assert_eq!(size(&cluster, ".ficus/graveyard"), 0);
}

#[test]
fn files_missing_from_a_store_are_refilled_and_not_removed_elsewhere() {
    let cluster = filled(3);
    let device = cluster.machine(1).device.clone();
    device.beneath().remove(&device.inode_at("d"), b"1").unwrap();
    physical::rescan(&cluster.machine(1).replica).unwrap();
    assert_eq!(cluster.settle()["d/1"].contents, "data");
}

#[test]
fn a_large_file_starves_no_small_one_and_resumes_after_an_interruption() {
    const LARGE: usize = 80 << 20;
    let cluster = filled(0);
    let (a, b) = (cluster.user(0), cluster.user(1));
    a.write("large", &"x".repeat(LARGE)).and(a.write("small", "1")).unwrap();
    assert_eq!(cluster.propagate(0, 1), 1);
    assert_eq!((b.read("small"), b.read("large")), (Ok("1".into()), Err(Error::ENOENT)));

    a.write("small", "2").and(physical::publish_all(&cluster.machine(0).replica)).unwrap();
    let requests = Cell::new(0);
    set_request_hook(Some(Rc::new(move |deliver| match requests.replace(requests.get() + 1) {
        0..10 => deliver(),
        _ => Err(Error::ENOTCONN),
    })));
    assert_eq!(cluster.pull(1, 0), Err(Error::ENOTCONN));
    set_request_hook(None);
    assert_eq!(b.read("small").unwrap(), "2");

    assert_eq!([cluster.propagate(0, 1), cluster.propagate(0, 1)], [1, 0]);
    assert_eq!(b.read("large").unwrap().len(), LARGE);
    assert_eq!(cluster.machine(1).replica.stats.bytes_fetched.get(), LARGE as u64 + 2);
}

#[test]
fn a_pass_over_many_files_resumes_where_it_was_cut() {
    let cluster = filled(3000);
    let new = cluster.join(0).unwrap();
    for _ in 0..20 {
        let stretches = Cell::new(0);
        // Each pass gets two batches of the log, with their contents.
        set_request_hook(Some(Rc::new(move |deliver| {
            let reply = deliver()?;
            let is_contents = reply.windows(4).any(|bytes| bytes == b"data");
            match is_contents || stretches.replace(stretches.get() + 1) < 2 {
                true => Ok(reply),
                false => Err(Error::ENOTCONN),
            }
        })));
        let _ = cluster.pull(new, 0);
    }
    set_request_hook(None);
    assert_eq!(cluster.user(new).tree_state(), cluster.user(0).tree_state());
    assert!(cluster.machine(new).replica.stats.records_received.get() < 3100);
}

#[test]
fn files_can_be_removed_on_a_full_disk() {
    let cluster = filled(20);
    cluster.machine(0).device.lock().fault = Some(Fault::Full);
    (0..20).for_each(|number| cluster.user(0).remove(&format!("d/{number}")).unwrap());
    cluster.machine(0).device.lock().fault = None;
    assert_eq!(cluster.settle().len(), 3);
}

#[test]
fn a_replaced_file_never_goes_missing_on_a_peer() {
    let cluster = filled(1);
    let (a, b) = (cluster.user(0), cluster.user(1));
    a.write("draft", "new").and(a.rename("draft", "d/0")).unwrap();
    cluster.pull(1, 0).unwrap();
    assert_eq!(b.read("d/0").unwrap(), "data");
    cluster.propagate(0, 1);
    assert_eq!(b.read("d/0").unwrap(), "new");
}

#[test]
fn a_large_file_is_not_fetched_while_it_could_replace_nothing() {
    let cluster = filled(1);
    let (a, b) = (cluster.user(0), cluster.user(1));
    let _open = b.open(&b.node("d/0").unwrap(), true).unwrap();
    a.write("draft", &"x".repeat(40 << 20)).and(a.rename("draft", "d/0")).unwrap();
    assert_eq!([cluster.propagate(0, 1), cluster.propagate(0, 1)], [2, 2]);
    assert_eq!(cluster.machine(1).replica.stats.bytes_fetched.get(), 4);
}

#[test]
fn many_stalled_files_do_not_hold_the_cursor_back() {
    let cluster = filled(1500);
    let (a, b, stats) = (cluster.user(0), cluster.user(1), &cluster.machine(1).replica.stats);
    let paths = || (0..1500).map(|number| format!("d/{number}"));
    let open: Vec<_> = paths().map(|path| b.open(&b.node(&path).unwrap(), true).unwrap()).collect();
    paths().for_each(|path| a.write(&path, "new").and(a.write(&path[2..], "later")).unwrap());
    assert_eq!(cluster.propagate(0, 1), 1500);
    let received = stats.records_received.get();
    assert_eq!(cluster.propagate(0, 1), 1500);
    assert_eq!(stats.records_received.get() - received, 1500);
    drop(open);
    assert!(cluster.settle().values().all(|file_state| file_state.contents != "data"));
}

#[test]
fn a_deep_tree_with_large_xattrs_comes_in_replies_that_fit() {
    let cluster = filled(0);
    let layer = cluster.user(0).0;
    let mut dirs = vec![layer.root().unwrap()];
    for depth in 0..3000 {
        dirs.push(layer.create(&dirs[depth], b"e", &NewFile::private(Kind::Directory)).unwrap());
    }
    physical::publish_all(&cluster.machine(0).replica).unwrap();
    dirs.iter()
        .rev()
        .for_each(|dir| layer.set_xattr(dir, b"user.x", &[1; 3000], XattrMode::Any).unwrap());
    set_request_hook(Some(Rc::new(|deliver| {
        deliver().inspect(|reply| assert!(reply.len() < 2 << 20))
    })));
    assert_eq!(cluster.pull(1, 0), Ok(0));
    set_request_hook(None);
    cluster.user(1).node(&"e/".repeat(3000)).unwrap();
}
