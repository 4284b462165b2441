// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Strict files, case by case.

use crate::{refusal, seeds, set_policy, with_policy, Seed};
use ficus_sim::assembly::Assembly;
use ficus_sim::base::error::Error;
use ficus_sim::base::posix::{AttributeChange, Kind, RenameMode, PUNCH_HOLE};
use ficus_sim::cluster::host_id;
use ficus_sim::model::roster::Access;
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use ficus_sim::sys::Fault;
use ficus_sim::user::{Album, User};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

fn voters(assembly: &Assembly, host: usize) -> usize {
    physical::lock_acceptor(&assembly.cluster.machine(host).replica).agreed().voters.len()
}

#[test]
fn a_strict_directory_behaves_as_an_ordinary_one_does_on_one_host() {
    for seed in seeds(30) {
        let (_seed, mut rng) = (Seed(seed), Rng(seed));
        let assembly = with_policy(seed, 3, "strict");
        assembly.user(0).mkdir("p").unwrap();
        for step in 0..120 {
            let mut path = || ["a", "b", "a/a", "a/b", "b/a", "c"][rng.below(6)];
            let (first, second, kind) = (path(), path(), rng.below(11));
            let act = |user: &User, top: &str| {
                let (path, other) = (format!("{top}/{first}"), format!("{top}/{second}"));
                match kind {
                    0 | 1 => user.mkdir(&path),
                    2 | 3 => user.write(&path, &format!("step {step}")),
                    4 => user.make(&path, Kind::Symlink, second).map(drop),
                    5 => user.remove(&path),
                    6 => user.rename(&path, &other),
                    7 => user.rename_with(&path, &other, RenameMode::NoReplace),
                    8 => user.link(&path, &other),
                    9 => user.set_xattr(&path, "user.key", second),
                    _ if user.0.attributes(&user.node(&path)?)?.kind == Kind::Symlink => Ok(()),
                    _ => user.chmod(&path, 0o700 + step % 8),
                }
            };
            let strict = assembly.on(rng.below(3), |user| act(user, "d"));
            assert_eq!(strict.is_ok(), act(&assembly.user(0), "p").is_ok(), "{step}: {strict:?}");
        }
        // Nothing has been reconciled yet.
        let under = |album: Album, top: &str| -> Vec<_> {
            let inside = album.into_iter().filter(|(path, _)| path.starts_with(top));
            let plain = |path: &str| path[2..].to_owned();
            inside
                .map(|(path, it)| {
                    (plain(&path), it.contents, it.permissions, it.xattrs, plain(&it.first_link))
                })
                .collect()
        };
        let expected = under(assembly.user(0).album().unwrap(), "p/");
        for host in 0..3 {
            assert_eq!(under(assembly.cluster.user(host).album().unwrap(), "d/"), expected);
        }
        assembly.cluster.settle();
    }
}

#[test]
fn the_minority_gets_an_error_and_catches_up_afterwards() {
    for changes in [3, 200] {
        let assembly = with_policy(1, 3, "strict");
        assembly.on(0, |user| user.write("d/f", "old")).unwrap();
        let user = assembly.user(0);
        let open = user.open(&user.node("d/f").unwrap(), true).unwrap();
        assembly.isolate(0);
        assert_eq!(assembly.on(0, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
        assert_eq!(assembly.on(0, |user| user.mkdir("d/e")), Err(Error::EHOSTDOWN));
        user.write("plain", "optimistic").unwrap();
        for change in 0..changes {
            assembly.on(1, |user| user.write("d/f", &format!("{change:03}"))).unwrap();
        }
        // It must catch up before there is a majority again.
        assembly.heal();
        assembly.isolate(2);
        assembly.on(1, |user| user.write("d/g", "two of three")).unwrap();
        let mut data = [0; 3];
        assembly.on(0, |_| open.read(0, &mut data)).unwrap();
        assert_eq!(data, format!("{:03}", changes - 1).as_bytes());
    }
}

#[test]
fn what_would_cross_the_edge_of_a_strict_tree_is_refused() {
    let assembly = with_policy(1, 2, "strict");
    let user = assembly.user(0);
    user.write("d/f", "in").and(user.write("plain", "out")).unwrap();
    for outcome in [
        user.rename("d/f", "out"),
        user.rename("plain", "d/in"),
        user.link("d/f", "out"),
        user.link("plain", "d/in"),
    ] {
        assert_eq!(outcome, Err(Error::EXDEV));
    }
    assert!(refusal(set_policy(&assembly, 0, "d/f", "available")).1.contains("directory above"));
    assert_eq!(assembly.cluster.user(0).write("d/f", "beneath the token"), Err(Error::EREMOTE));
    user.rename("d", "moved").unwrap();
    assert_eq!(user.remove("moved"), Err(Error::ENOTEMPTY));
    user.remove("moved/f").and_then(|()| user.remove("moved")).unwrap();
    assert_eq!(assembly.cluster.settle().len(), 3);
}

#[test]
fn a_single_file_can_be_strict() {
    let assembly = Assembly::new(1, 3);
    assembly.user(0).write("f", "first").unwrap();
    set_policy(&assembly, 0, "f", "consistency=strict").unwrap();
    assembly.on(1, |user| user.write("f", "second")).unwrap();
    assert_eq!(assembly.on(2, |user| user.read("f")).unwrap(), "second");
    assembly.on(2, |user| user.write("g", "")).unwrap();
    assert_eq!(assembly.on(2, |user| user.rename("g", "f")), Err(Error::EXDEV));
}

#[test]
fn holes_growth_and_a_removed_open_file_work() {
    let assembly = with_policy(1, 3, "strict");
    let user = assembly.user(0);
    user.write("d/f", "abcdef").unwrap();
    let file = user.open(&user.node("d/f").unwrap(), true).unwrap();
    file.allocate(PUNCH_HOLE, 1, 2).and(file.allocate(0, 0, 8)).unwrap();
    assert_eq!(file.append(b"!"), Ok(9));
    assert_eq!(assembly.on(1, |user| user.read("d/f")).unwrap(), "a\0\0def\0\0!");
    assembly.on(1, |user| user.remove("d/f")).unwrap();
    file.write(0, b"gone").unwrap();
    let mut data = [0; 5];
    assert_eq!((file.read(0, &mut data), &data), (Ok(5), b"gonee"));
    assert!(!assembly.cluster.settle().contains_key("d/f"));
}

#[test]
fn making_files_strict_takes_in_every_hosts_work_or_names_what_is_in_the_way() {
    let assembly = with_policy(1, 3, "available");
    let (attempt, far) = (|| set_policy(&assembly, 0, "d", "strict"), assembly.user(2));
    let refused = |reason: &str| {
        let (_, message) = refusal(attempt());
        assert!(message.contains(reason), "{message}");
        assembly.cluster.user(1).write("d/optimistic", "again").unwrap();
    };
    assembly.isolate(2);
    refused("the one on h2 cannot be reached");
    assembly.heal();
    far.write("d/f", "unpublished").unwrap();
    let writer = far.open(&far.node("d/f").unwrap(), true).unwrap();
    refused("on h2, a file in it is open for writing");
    drop(writer);
    far.link("d/f", "outside").unwrap();
    refused("hard link outside");
    far.remove("outside").and(far.write("d/g", "late")).unwrap();
    attempt().unwrap();
    assembly.isolate(2);
    assert_eq!(assembly.on(1, |user| user.read("d/g")).unwrap(), "late");
    assert_eq!(assembly.on(2, |user| user.write("d/g", "")), Err(Error::EHOSTDOWN));
    assert_eq!(refusal(set_policy(&assembly, 2, "d", "available")).0, Error::EHOSTDOWN);
    set_policy(&assembly, 1, "d", "available").unwrap();
    assembly.heal();
    assembly.on(2, |user| user.write("d/g", "optimistic once more")).unwrap();
    assert_eq!(assembly.cluster.settle()["d/g"].contents, "optimistic once more");
}

/// Whatever happens while the policy is being set: if any host has come to see the file as strict,
/// no host has a write that the others lack.
#[test]
fn every_history_of_making_files_strict_is_safe() {
    let mut outcomes = [0; 2];
    for seed in seeds(1000) {
        let (_seed, assembly) = (Seed(seed), with_policy(seed, 3, "available"));
        let (rng, world) = (RefCell::new(Rng(seed)), Rc::downgrade(&assembly));
        let (written, nested) = (Rc::new(RefCell::new(Vec::new())), Cell::new(false));
        let writes = written.clone();
        assembly.weather.replace(Some(Rc::new(move |deliver| {
            let (assembly, below) =
                (world.upgrade().unwrap(), |bound| rng.borrow_mut().below(bound));
            let (host, path) = (below(3), format!("d/f{}", below(1 << 30)));
            if !nested.replace(true) {
                match below(90) {
                    0 => assembly.isolate(host),
                    1 => assembly.crash(host),
                    2..=9 => assembly.heal(),
                    10..=15 => {
                        let life = assembly.life(host);
                        let write = |user: &User| user.write(&path, "x").and(user.0.sync(true));
                        if assembly.exclusively(host, write) == Some(Ok(()))
                            && assembly.is_alive(life)
                        {
                            writes.borrow_mut().push(path);
                        }
                    }
                    _ => {}
                }
                nested.set(false);
            }
            deliver()
        })));
        let set = set_policy(&assembly, 0, "d", "strict").is_ok();
        assembly.weather.take();
        assembly.heal();
        assembly.on(1, |user| user.write("d/last", "x")).unwrap();
        let strict = assembly.on(1, |user| user.0.policies().is_strict(&user.node("d")?)).unwrap();
        assert!(strict || !set);
        outcomes[usize::from(strict)] += 1;
        for host in (0..3).filter(|_| strict) {
            for path in written.borrow().iter().map(String::as_str).chain(["d/last"]) {
                assert_eq!(
                    assembly.on(host, |user| user.read(path)).as_deref(),
                    Ok("x"),
                    "h{host} {path}"
                );
            }
        }
        let album = assembly.cluster.settle();
        assert!(written.borrow().iter().all(|path| album[path].contents == "x"));
    }
    assert!(seeds(1000).count() < 100 || outcomes.iter().all(|&count| count > 10), "{outcomes:?}");
}

#[test]
fn the_voters_follow_the_replicas() {
    let assembly = with_policy(1, 1, "strict");
    assembly.on(0, |user| user.write("d/f", "alone")).unwrap();
    for host in [1, 2] {
        assembly.seat(assembly.cluster.join(0).unwrap());
        assembly.cluster.settle();
        assembly.tend(host).unwrap().unwrap();
        assert_eq!(voters(&assembly, host), host + 1);
    }
    assembly.isolate(0);
    assert_eq!(assembly.on(2, |user| user.read("d/f")).unwrap(), "alone");
    assembly.on(1, |user| user.write("d/f", "two of three")).unwrap();

    assembly.isolate(1);
    assert_eq!(assembly.on(2, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
    for lost in [0, 1] {
        let member = assembly.cluster.machine(lost).replica.member();
        physical::forget_replica(&assembly.cluster.machine(2).replica, member).unwrap();
    }
    assembly.tend(2).unwrap().unwrap();
    assert_eq!(voters(&assembly, 2), 1);
    assert_eq!(assembly.on(2, |user| user.read("d/f")).unwrap(), "two of three");
}

#[test]
fn skeletal_and_read_only_replicas_see_the_last_write_and_have_no_vote() {
    let assembly = with_policy(1, 3, "available");
    let cluster = &assembly.cluster;
    physical::make_skeletal(&cluster.machine(1).replica).unwrap();
    physical::share_with(&cluster.machine(0).replica, host_id(2), Access::ReadOnly).unwrap();
    assembly.user(0).write("d/f", "absent at first").unwrap();
    for (from, into) in [(1, 0), (0, 1), (0, 2)] {
        cluster.carry(from, into);
    }
    set_policy(&assembly, 0, "d", "strict").unwrap();
    cluster.carry(0, 2);
    assert_eq!(voters(&assembly, 0), 1);
    for (writer, text) in [(0, "by the voter"), (1, "by the skeletal replica")] {
        assembly.on(writer, |user| user.write("d/f", text)).unwrap();
        for host in 0..3 {
            assert_eq!(assembly.on(host, |user| user.read("d/f")).unwrap(), text);
        }
    }
    assert_eq!(assembly.on(2, |user| user.write("d/f", "")), Err(Error::EROFS));
}

#[test]
fn a_full_disk_holds_up_only_a_change_that_needs_it() {
    for seed in seeds(200) {
        let (_seed, assembly) = (Seed(seed), with_policy(seed, 3, "strict"));
        let device = assembly.cluster.machine(seed as usize % 3).device.clone();
        device.lock().fault = Some(Fault::Full);
        let outcomes =
            [0, 1, 2].map(|host| assembly.on(host, |user| user.write(&format!("d/{host}"), "x")));
        device.lock().fault = None;
        (0..3).for_each(|host| {
            _ = physical::run_publisher_round(&assembly.cluster.machine(host).replica)
        });
        for (host, outcome) in outcomes.into_iter().enumerate() {
            assert!(outcome.is_ok() || host == seed as usize % 3, "h{host}: {outcome:?}");
            assembly.on(host, |user| user.write(&format!("d/{host}"), "again")).unwrap();
        }
        assembly.cluster.settle();
        assert_eq!(assembly.cluster.machine(0).conflicts(), [""; 0]);
    }
}

#[test]
fn a_file_is_strict_while_any_of_its_names_is() {
    let assembly = with_policy(1, 2, "strict");
    let user = assembly.user(0);
    user.mkdir("other").and(user.mkdir("d/inner")).and(user.write("d/inner/f", "")).unwrap();
    for path in ["other", "d/inner"] {
        set_policy(&assembly, 0, path, "strict").unwrap();
    }
    assert_eq!(user.link("d/inner/f", "other/f"), Err(Error::EXDEV));
    user.link("d/inner/f", "d/f").unwrap();
    set_policy(&assembly, 0, "d", "available").unwrap();
    assembly.isolate(0);
    assert_eq!(user.write("d/f", "apart"), Err(Error::EHOSTDOWN));
}

#[test]
fn forgetting_a_lost_minority_does_not_lose_what_it_voted_for() {
    let assembly = with_policy(1, 5, "strict");
    assembly.on(0, |user| user.write("d/f", "old")).unwrap();
    [3, 4].into_iter().for_each(|host| assembly.isolate(host));
    assembly.on(0, |user| user.write("d/f", "new")).unwrap();
    assembly.heal();
    (0..3).for_each(|host| assembly.isolate(host));
    for (host, lost) in [(3, 1), (3, 2), (4, 1), (4, 2)] {
        let member = assembly.cluster.machine(lost).replica.member();
        physical::forget_replica(&assembly.cluster.machine(host).replica, member).unwrap();
    }
    assert_eq!(assembly.on(3, |user| user.read("d/f")), Err(Error::EHOSTDOWN));
    assembly.heal();
    [1, 2].into_iter().for_each(|host| assembly.isolate(host));
    assert_eq!(assembly.on(3, |user| user.read("d/f")).unwrap(), "new");
}

#[test]
fn a_change_is_refused_if_the_rights_that_allowed_it_were_out_of_date() {
    let assembly = with_policy(1, 3, "strict");
    assembly.on(0, |user| user.write("d/f", "")).unwrap();
    let node = assembly.user(2).node("d/f").unwrap();
    assembly.isolate(2);
    let chown = AttributeChange { uid: Some(7), ..Default::default() };
    assembly.on(0, |user| user.0.set_attributes(&user.node("d/f")?, &chown)).unwrap();
    assembly.heal();
    let chmod = AttributeChange { permissions: Some(0o4755), ..Default::default() };
    assert_eq!(assembly.on(2, |user| user.0.set_attributes(&node, &chmod)), Err(Error::ESTALE));
    assert_eq!(assembly.cluster.settle()["d/f"].permissions, 0o644);
}

#[test]
fn a_voter_that_is_made_read_only_holds_nothing_up() {
    let assembly = with_policy(1, 2, "strict");
    physical::share_with(&assembly.cluster.machine(0).replica, host_id(1), Access::ReadOnly)
        .unwrap();
    assembly.on(0, |user| user.write("d/f", "alone")).unwrap();
}
