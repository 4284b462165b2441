// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How many round trips it takes to go through another host's directories. The clock moves only
//! by what each takes.

use ficus_sim::api::layer::{Expected, Node};
use ficus_sim::cluster::{set_request_hook, Cluster};
use ficus_sim::sys::{now_ms, stop_clock};
use ficus_sim::user::User;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

struct Walker {
    cluster: Cluster,
    user: User,
}

impl Walker {
    /// Of directories `0`, `1` and so on, each with files named likewise.
    fn new(dirs: usize, files: usize, round_trip_ms: u64) -> Walker {
        stop_clock(1000);
        let cluster = Cluster::new(1, 2);
        let owner = cluster.user(0);
        for dir in 0..dirs {
            let name = dir.to_string();
            owner.mkdir(&name).and_then(|()| owner.chmod(&name, 0o777)).unwrap();
            (0..files).for_each(|file| owner.write(&format!("{dir}/{file}"), "x").unwrap());
        }
        set_request_hook(Some(Rc::new(move |deliver| {
            stop_clock(now_ms() + round_trip_ms);
            deliver()
        })));
        Walker { user: User(cluster.client(1, 0)), cluster }
    }

    /// Lists a directory, waits, and counts the requests that `visit` then makes for its entries.
    fn requests(&self, dir: usize, wait_ms: u64, visit: impl Fn(&Node, &str)) -> u64 {
        let dir = self.user.node(&dir.to_string()).unwrap();
        let names = self.user.list(&dir).unwrap();
        stop_clock(now_ms() + wait_ms);
        let before = self.cluster.traffic.requests.load(Relaxed);
        names.iter().for_each(|name| visit(&dir, name));
        self.cluster.traffic.requests.load(Relaxed) - before
    }

    fn size(&self, dir: &Node, name: &str) -> u64 {
        self.user.0.attributes(&self.user.0.lookup(dir, name.as_bytes()).unwrap()).unwrap().size
    }
}

#[test]
fn a_listing_that_has_expired_is_fetched_again_for_the_rest_of_a_walk() {
    let walker = Walker::new(1, 600, 30);
    // Two lookups take as long as the listing's two requests.
    assert_eq!(walker.requests(0, 1000, |dir, name| assert_eq!(walker.size(dir, name), 1)), 4);
}

#[test]
fn a_walk_sees_what_has_changed_since_an_expired_listing() {
    let walker = Walker::new(1, 20, 30);
    let owner = walker.cluster.user(0);
    walker.requests(0, 1000, |dir, name| {
        if name == "0" {
            (0..20).for_each(|file| owner.write(&format!("0/{file}"), "longer").unwrap());
        }
        assert_eq!(walker.size(dir, name), 6);
    });
}

#[test]
fn a_walk_that_fills_the_cache_within_a_second_keeps_its_pace() {
    let walker = Walker::new(20, 500, 0);
    let requests: u64 = (0..20)
        .map(|dir| walker.requests(dir, 0, |dir, name| assert_eq!(walker.size(dir, name), 1)))
        .sum();
    // It overflows twice, and each time two lookups lead to a listing.
    assert!(requests <= 6, "{requests} requests");
}

#[test]
fn nothing_is_listed_again_where_that_could_not_help() {
    let walker = Walker::new(1, 100, 30);
    let opening = |dir: &Node, name: &str| {
        walker.user.0.forget_cached(dir, Some(name.as_bytes()));
        walker.user.0.lookup(dir, name.as_bytes()).unwrap();
    };
    assert_eq!(walker.requests(0, 1000, opening), 100);
    let removing = |dir: &Node, name: &str| {
        walker.user.0.lookup(dir, name.as_bytes()).unwrap();
        walker.user.0.remove(dir, name.as_bytes(), false, &Expected::Anything).unwrap();
    };
    assert_eq!(walker.requests(0, 1000, removing), 200);
}

#[test]
fn a_listing_that_outlasts_the_cache_is_not_repeated() {
    let walker = Walker::new(1, 2000, 300);
    let looking =
        |dir: &Node, name: &str| drop(walker.user.0.lookup(dir, name.as_bytes()).unwrap());
    assert_eq!(walker.requests(0, 1000, looking), 2000);
}
