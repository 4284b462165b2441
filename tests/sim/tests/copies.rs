// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where contents are stored: `min-replicas`, `max-replicas` and `migrate`.

use ficus_sim::base::error::Error;
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::logical::ReplicaCounter;
use ficus_sim::physical;
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::user::User;
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

const POLICY: &str = "user.ficus.policy";

fn settle(cluster: &Cluster) {
    let pairs = (0..cluster.size()).flat_map(|a| (0..a).map(move |b| (a, b)));
    assert_eq!(cluster.settle_over(&pairs.collect::<Vec<_>>()), 0);
}

/// The first hosts are full, and the rest skeletal. The policy is on the directory `d`.
fn cluster(full: usize, skeletal: usize, policy: &str) -> Cluster {
    let cluster = Cluster::new(3, full + skeletal);
    (full..cluster.size())
        .for_each(|host| physical::make_skeletal(&cluster.machine(host).replica).unwrap());
    settle(&cluster);
    cluster.user(0).mkdir("d").and(cluster.user(0).set_xattr("d", POLICY, policy)).unwrap();
    cluster
}

fn reaching_all(cluster: &Cluster, host: usize) -> User {
    cluster.logical(host, &(0..cluster.size()).filter(|&it| it != host).collect::<Vec<_>>())
}

fn round(user: &User, replica_count: &mut ReplicaCounter) -> Option<u64> {
    replica_count.round(&user.0.contents().unwrap()).unwrap()
}

fn count_everywhere(cluster: &Cluster) {
    for host in 0..cluster.size() {
        round(&reaching_all(cluster, host), &mut ReplicaCounter::default());
    }
}

fn holders(cluster: &Cluster, path: &str) -> Vec<usize> {
    (0..cluster.size()).filter(|&host| cluster.user(host).holds(path)).collect()
}

#[test]
fn just_enough_skeletal_replicas_fetch_and_they_share_the_load() {
    let cluster = cluster(1, 4, "min-replicas=3");
    let paths: Vec<_> = (0..30).map(|number| format!("d/{number}")).collect();
    paths.iter().for_each(|path| cluster.user(0).write(path, path).unwrap());
    cluster.user(0).write("outside", "data").unwrap();
    settle(&cluster);
    count_everywhere(&cluster);
    assert!(paths.iter().all(|path| holders(&cluster, path).len() == 3));
    assert_eq!(holders(&cluster, "outside"), [0]);
    for user in (1..5).map(|host| cluster.user(host)) {
        let held: Vec<_> = paths.iter().filter(|path| user.holds(path)).collect();
        assert!(
            (5..26).contains(&held.len()) && held.iter().all(|it| user.read(it).as_ref() == Ok(it))
        );
    }
}

#[test]
fn a_policy_or_a_move_reaches_old_files_and_then_all_is_quiet() {
    let cluster = cluster(1, 1, "min-replicas=2");
    let (user, skeletal, mut replica_count) =
        (cluster.user(0), reaching_all(&cluster, 1), ReplicaCounter::default());
    for dir in ["set", "set/deep", "moved"] {
        user.mkdir(dir).and(user.write(&format!("{dir}/f"), "data")).unwrap();
    }
    settle(&cluster);
    round(&skeletal, &mut replica_count);
    assert!(!skeletal.holds("set/deep/f") && !skeletal.holds("moved/f"));
    user.set_xattr("set", POLICY, "min-replicas=2").and(user.rename("moved", "d/moved")).unwrap();
    settle(&cluster);
    assert_eq!(round(&skeletal, &mut replica_count), None);
    assert!(skeletal.holds("set/deep/f") && skeletal.holds("d/moved/f"));

    let work =
        || (cluster.traffic.requests.load(Relaxed), cluster.machine(1).device.lock().changes);
    let before = work();
    assert_eq!(round(&skeletal, &mut replica_count), None);
    assert_eq!(work(), before);
}

#[test]
fn a_full_replica_that_is_away_counts_for_what_it_has_merged_until_it_is_forgotten() {
    let cluster = cluster(2, 1, "min-replicas=2");
    cluster.user(0).write("d/old", "data").unwrap();
    settle(&cluster);
    cluster.user(0).write("d/new", "data").unwrap();
    cluster.propagate(0, 2);
    let (skeletal, mut replica_count) = (cluster.logical(2, &[0]), ReplicaCounter::default());
    round(&skeletal, &mut replica_count);
    assert_eq!([skeletal.holds("d/old"), skeletal.holds("d/new")], [false, true]);
    physical::forget_replica(&cluster.machine(2).replica, cluster.machine(1).replica.member())
        .unwrap();
    round(&skeletal, &mut replica_count);
    assert!(skeletal.holds("d/old"));
}

#[test]
fn a_full_replica_that_is_about_to_fetch_is_given_time() {
    let cluster = cluster(2, 1, "min-replicas=2");
    cluster.user(0).write("d/f", "data").unwrap();
    cluster.propagate(0, 2);
    assert!(round(&reaching_all(&cluster, 2), &mut ReplicaCounter::default()).is_some());
    assert!(!cluster.user(2).holds("d/f"));
}

#[test]
fn eviction_stops_at_min_replicas() {
    let cluster = cluster(3, 0, "min-replicas=2");
    cluster.user(0).write("d/f", "data").unwrap();
    settle(&cluster);
    let evict = |user: User| user.evict("d").map(|it| (it.files, it.unmatched, it.needed)).unwrap();
    assert_eq!(evict(cluster.logical(2, &[0])), (0, 0, 1));
    assert_eq!(evict(reaching_all(&cluster, 2)), (1, 0, 0));
    assert_eq!(evict(reaching_all(&cluster, 1)), (0, 0, 1));
    assert_eq!(holders(&cluster, "d/f"), [0, 1]);
}

#[test]
fn a_full_replica_refuses_to_evict_what_holds_a_strict_file() {
    let test_hosts = chain(2, "rw");
    let user = test_hosts[0].user();
    user.mkdir("d")
        .and(user.write("d/f", "data"))
        .and(user.set_xattr("d/f", POLICY, "strict"))
        .unwrap();
    for path in ["d/f", "d", ""] {
        assert!(test_hosts[0].reply_about(&user, path, "evict 0").contains("holds a strict file"));
    }
    assert_eq!(test_hosts[0].column("volumes", 10), ["full"]);
}

#[test]
fn spare_copies_go_unless_they_are_pinned_or_open() {
    let cluster = cluster(1, 3, "max-replicas=2");
    cluster.user(0).write("d/f", "data").and(cluster.user(0).write("d/pinned", "data")).unwrap();
    settle(&cluster);
    for user in (1..4).map(|host| reaching_all(&cluster, host)) {
        user.read("d/f").and(user.pin("d/pinned")).unwrap();
    }
    let open = cluster.user(1).open(&cluster.user(1).node("d/f").unwrap(), false).unwrap();
    count_everywhere(&cluster);
    assert_eq!(
        [holders(&cluster, "d/f"), holders(&cluster, "d/pinned")],
        [vec![0, 1], vec![0, 1, 2, 3]]
    );
    drop(open);
    count_everywhere(&cluster);
    assert_eq!(holders(&cluster, "d/f"), [0, 1]);
}

fn counter(test_host: &TestHost, name: &str) -> u64 {
    let report = ficus_sim::host::REPORTS.iter().find(|it| it.name == "stats").unwrap();
    let text = report.read(&test_host.host, true).unwrap().to_string();
    text.lines().find_map(|row| row.strip_prefix(&format!("vol {name} "))).unwrap().parse().unwrap()
}

#[test]
fn hosts_report_what_is_short_and_mend_it_by_themselves() {
    let [a, b, c] = [0, 1, 2].map(TestHost::new);
    a.run("create vol /h0");
    for other in [&b, &c] {
        a.run(&format!("share vol {} {} rw", other.name, other.key));
        other.connect(&a);
        other.run(&format!("join vol /{} h0 skeletal", other.name));
    }
    b.connect(&c);
    a.run("sync vol 60000");
    ["h1", "h2"].iter().for_each(|host| a.run(&format!("disconnect {host}")));
    let user = a.user();
    user.write("f", "data")
        .and(user.set_xattr("f", POLICY, "min-replicas=2,max-replicas=2"))
        .unwrap();
    eventually(|| a.column("short", 1) == ["/f"]);
    assert_eq!([a.column("short", 2), a.column("short", 3)], [["1"], ["2"]]);

    [&b, &c].iter().for_each(|other| other.connect(&a));
    a.run("sync vol 60000");
    let copies = || [&a, &b, &c].iter().filter(|it| it.user().holds("f")).count();
    eventually(|| {
        copies() == 2 && [&a, &b, &c].iter().all(|it| counter(it, "under_replicated") == 0)
    });
    [&b, &c].iter().for_each(|other| assert_eq!(other.user().read("f").unwrap(), "data"));
    eventually(|| copies() == 2);
}

fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number:07}\n")).collect::<Vec<_>>().concat()
}

#[test]
fn with_migrate_off_reading_fetches_only_what_is_near_and_stores_nothing() {
    let (cluster, text) = (cluster(2, 1, "migrate=off"), numbers(1 << 19));
    cluster.user(0).write("d/f", &text).and(cluster.user(0).write("other", "data")).unwrap();
    settle(&cluster);
    let (user, traffic) = (reaching_all(&cluster, 2), &cluster.traffic);
    let (bytes, changes) = (traffic.bytes.load(Relaxed), cluster.machine(2).device.lock().changes);
    let (file, mut page) = (user.open(&user.node("d/f").unwrap(), false).unwrap(), [0; 4096]);
    assert_eq!(file.read(text.len() as u64 - 8, &mut page), Ok(8));
    assert_eq!(&page[..8], b"0524287\n");
    assert!(traffic.bytes.load(Relaxed) - bytes < 100_000);

    let requests = traffic.requests.load(Relaxed);
    for (index, expected) in text.as_bytes().chunks(4096).enumerate() {
        assert_eq!(file.read(index as u64 * 4096, &mut page), Ok(4096));
        assert!(page == expected);
    }
    assert!(traffic.requests.load(Relaxed) - requests < 12);
    assert_eq!(cluster.machine(2).device.lock().changes, changes);
    assert_eq!(user.read("other").unwrap(), "data");
    assert_eq!([user.holds("d/f"), user.holds("other")], [false, true]);
    assert_eq!(cluster.logical(2, &[]).read("d/f"), Err(Error::EHOSTDOWN));
}

#[test]
fn a_reader_never_gets_two_versions_from_afar_and_sees_writes_made_here() {
    let (cluster, text) = (cluster(2, 1, "migrate=off"), numbers(1 << 16));
    cluster.user(0).write("d/f", &text).and(cluster.user(0).write("d/g", &text)).unwrap();
    settle(&cluster);
    let (user, mut line) = (reaching_all(&cluster, 2), [0; 8]);
    let [f, g] = ["d/f", "d/g"].map(|path| user.open(&user.node(path).unwrap(), false).unwrap());
    cluster.user(0).write("d/f", &text.replace('0', "x")).unwrap();
    assert_eq!((f.read(80_000, &mut line), &line), (Ok(8), b"0010000\n"));
    cluster.propagate(0, 1);
    assert_eq!(f.read(400_000, &mut line), Err(Error::ESTALE));

    user.open(&user.node("d/g").unwrap(), true).unwrap().write(0, b"new").unwrap();
    assert_eq!((g.read(0, &mut line), &line), (Ok(8), b"new0000\n"));
}

/// So many requests are lost while the link stays up, as when hosts that have dialed each other
/// drop one of the two connections.
fn replace_connection(times: u32) {
    let left = Cell::new(times);
    set_request_hook(Some(Rc::new(move |deliver| {
        match left.replace(left.get().saturating_sub(1)) {
            0 => deliver(),
            _ => deliver().and(Err(Error::ENOTCONN)),
        }
    })));
}

#[test]
fn a_host_whose_connection_is_replaced_is_asked_again_but_not_for_ever() {
    let cluster = cluster(1, 1, "min-replicas=1");
    cluster.user(0).write("f", "data").unwrap();
    settle(&cluster);
    let user = reaching_all(&cluster, 1);
    replace_connection(1);
    assert_eq!(user.pin("f").map(|it| (it.files, it.unmatched)), Ok((1, 0)));
    replace_connection(1);
    assert_eq!(user.evict("f").map(|it| (it.files, it.unmatched)), Ok((1, 0)));
    replace_connection(u32::MAX);
    assert_eq!(user.read("f"), Err(Error::EHOSTDOWN));
    replace_connection(1);
    assert_eq!(user.read("f").unwrap(), "data");
}
