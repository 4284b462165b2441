// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The monitor layer, above and below the logical one.

use ficus_sim::api::layer::{Bypass, Layer, Node};
use ficus_sim::base::error::{Error, Result};
use ficus_sim::base::text::Refusal;
use ficus_sim::host::{reports, FileSystem, MountOptions, MountRequest};
use ficus_sim::layers::monitor::{Monitor, TYPE};
use ficus_sim::sys::thread;
use ficus_sim::test_host::{chain, eventually, TestHost};
use ficus_sim::user::User;
use std::sync::Arc;
use std::time::Duration;

fn stack(at: &TestHost, kind: FileSystem, name: &str, on: &[&User]) -> Result<User, Refusal> {
    let lowers: Vec<_> = on.iter().map(|user| user.0.clone()).collect();
    let (source, options) = (name.as_bytes(), MountOptions::default());
    at.host
        .stacks
        .mount(&MountRequest { file_system: kind, source, lowers: &lowers, options })
        .map(User)
}

fn monitor(at: &TestHost, name: &str, lower: &User) -> User {
    stack(at, FileSystem::Optional(&TYPE), name, &[lower]).unwrap()
}

/// The calls, errors and bytes that /proc/ficus/monitors shows.
fn counts(at: &TestHost, name: &str, operation: &str) -> [u64; 3] {
    let report = reports().find(|it| it.name == "monitors").unwrap();
    let text = report.read(&at.host, false).unwrap().to_string();
    let mut rows = text.lines().map(|row| row.split(' ').collect::<Vec<_>>());
    let row = rows.find(|row| row[1..4] == [name, "vol", operation]).unwrap();
    [4, 5, 6].map(|column| row[column].parse().unwrap())
}

#[test]
fn above_the_logical_layer_it_counts_what_users_do_and_passes_on_the_rest() {
    let hosts = chain(2, "rw");
    let (at, plain) = (&hosts[0], hosts[0].user());
    let watched = monitor(at, "top", &plain);
    watched.write("file", "seven b").unwrap();
    assert_eq!(watched.read("file").unwrap(), "seven b");
    assert_eq!(watched.remove("missing"), Err(Error::ENOENT));
    plain.write("unseen", "by the monitor").unwrap();

    assert_eq!(counts(at, "top", "create"), [1, 0, 0]);
    assert_eq!(counts(at, "top", "lookup"), [3, 2, 0]);
    assert_eq!(counts(at, "top", "write"), [1, 0, 7]);
    assert_eq!(counts(at, "top", "read"), [1, 0, 7]);
    assert_eq!(counts(at, "top", "rename"), [0, 0, 0]);

    assert_eq!(watched.0.roster(), plain.0.roster());
    assert!(watched.0.contents().is_some());
    at.run("sync vol 60000");
    assert_eq!(watched.read("file;replica=h1").unwrap(), "seven b");
    assert_eq!(watched.tree_state(), hosts[1].user().tree_state());
}

#[test]
fn below_the_logical_layer_it_counts_what_is_asked_of_each_replica() {
    let hosts = chain(2, "rw");
    // A store that is not attached hears of the other only through the stack.
    hosts[0].run("detach vol");
    let at = &hosts[0];
    let disk = monitor(at, "disk", &at.mount(FileSystem::Physical, "/h0"));
    let network = monitor(at, "network", &at.mount(FileSystem::Transport, "h1:vol"));
    let top = stack(at, FileSystem::Logical, "none", &[&disk, &network]).unwrap();

    top.mkdir("here").unwrap();
    hosts[1].user().write("there", "twelve bytes").unwrap();
    eventually(|| top.read("there").is_ok_and(|it| it == "twelve bytes"));
    assert_eq!(counts(at, "disk", "create"), [1, 0, 0]);
    assert_eq!(counts(at, "network", "create"), [0, 0, 0]);
    assert!(counts(at, "network", "changes")[0] > 0);
    assert!(counts(at, "network", "fetch")[0] + counts(at, "network", "ask_early")[0] > 0);
}

struct Slow;

impl Layer for Slow {
    fn sync(&self, long: bool) -> Result {
        thread::sleep(Duration::from_millis(if long { 20 } else { 1 }));
        Ok(())
    }

    fn root(&self) -> Result<Node> {
        Err(Error::EIO)
    }
}

#[test]
fn it_times_the_layer_below_and_returns_its_errors() {
    let monitor = Monitor::over(Arc::new(Slow)).unwrap();
    monitor.sync(true).and(monitor.sync(false)).unwrap();
    assert_eq!(monitor.root().err(), Some(Error::EIO));
    let sync = monitor.meters().readings().find(|it| it.operation == "sync").unwrap();
    assert!(sync.longest >= 20_000_000 && sync.nanoseconds >= sync.longest + 1_000_000);
}

#[test]
fn every_monitor_in_a_stack_hears_of_data_that_went_round_the_layers() {
    let hosts = chain(1, "rw");
    let at = &hosts[0];
    let lower = monitor(at, "lower", &at.mount(FileSystem::Physical, "vol"));
    let upper = monitor(at, "upper", &stack(at, FileSystem::Logical, "none", &[&lower]).unwrap());
    assert!(at.user().0.observer().is_none());
    upper.0.observer().unwrap().bypassed(Bypass::Write, Ok(512), 1);
    upper.0.observer().unwrap().bypassed(Bypass::Write, Err(Error::ENOSPC), 1);
    assert_eq!([counts(at, "upper", "write"), counts(at, "lower", "write")], [[2, 1, 512]; 2]);
}

#[test]
fn its_rows_go_with_it_and_bad_mounts_are_refused() {
    let hosts = chain(1, "rw");
    let (at, plain) = (&hosts[0], hosts[0].user());
    let numbers = || {
        let mut numbers = at.column("monitors", 0);
        numbers.dedup();
        numbers
    };
    let (first, second) = (monitor(at, "none", &plain), monitor(at, "none", &plain));
    assert_eq!(numbers(), ["1", "2"]);
    drop(first);
    assert_eq!(numbers(), ["2"]);

    let refusal = |name, on: &[&User]| {
        stack(at, FileSystem::Optional(&TYPE), name, on).err().unwrap().message.to_string()
    };
    assert!(refusal("name", &[]).contains("exactly one lower"));
    assert!(refusal("name", &[&plain, &second]).contains("exactly one lower"));
    assert!(refusal("two words", &[&plain]).contains("its name"));
    let deeper = |lower: &User| stack(at, FileSystem::Optional(&TYPE), "deep", &[lower]).ok();
    let deepest = std::iter::successors(Some(second), deeper).take(20).last().unwrap();
    assert!(refusal("deep", &[&deepest]).contains("only 12 layers"));
}
