// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The outcomes of concurrent changes. Each case runs with many orders of pulls among three
//! replicas, and must always end in the same tree.

use ficus_sim::base::error::Result;
use ficus_sim::base::posix::{AttributeChange, Kind, RenameMode, Time};
use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use ficus_sim::rng::Rng;
use ficus_sim::user::{TreeState, User, ORPHANS};

const ORDERS: u64 = 40;

/// The tree as `path=contents` and `dir/`, with each conflict name's tag cut to its host.
fn sketch(tree_state: &TreeState) -> Vec<String> {
    let untagged = |path: &str| match path.split_once(".ficus-conflict-") {
        Some((stem, rest)) => format!("{stem}~{}{}", &rest[..2], &rest[11..]),
        None => path.to_string(),
    };
    let entries = tree_state.iter().filter(|(path, _)| !path.is_empty() && *path != ORPHANS);
    let mut lines: Vec<_> = entries
        .map(|(path, file_state)| {
            match (untagged(path).replace(ORPHANS, "orphans"), file_state.kind) {
                (path, Kind::Directory) => format!("{path}/"),
                (path, _) => format!("{path}={}", file_state.contents),
            }
        })
        .collect();
    lines.sort();
    lines
}

fn kinds(cluster: &Cluster) -> Vec<String> {
    cluster.machine(0).conflicts().iter().map(|row| row.split(' ').next().unwrap().into()).collect()
}

/// Makes `start` everywhere, lets `apart` happen with no replica hearing of another, and has them
/// meet. Returns one of the clusters, all of which have come to the same.
fn story(start: &[&str], apart: impl Fn(&Cluster, &User, &User) -> Result) -> Cluster {
    let tell = |order: u64| {
        let cluster = Cluster::new(1, 3);
        let first = cluster.user(0);
        for entry in start {
            entry
                .strip_suffix('/')
                .map_or_else(|| first.write(entry, "old"), |dir| first.mkdir(dir))
                .unwrap();
        }
        cluster.settle();
        apart(&cluster, &first, &cluster.user(1)).unwrap();
        (0..3).for_each(|index| physical::publish_all(&cluster.machine(index).replica).unwrap());
        let mut rng = Rng(order);
        for _ in 0..rng.below(10) {
            let from = rng.below(3);
            cluster.propagate(from, (from + 1 + rng.below(2)) % 3);
        }
        ((sketch(&cluster.settle()), kinds(&cluster)), cluster)
    };
    let (outcome, cluster) = tell(0);
    (1..ORDERS).for_each(|order| assert_eq!(tell(order).0, outcome, "order {order}"));
    cluster
}

#[track_caller]
fn expect(cluster: &Cluster, tree: &[&str], conflicts: &[&str]) {
    assert_eq!(sketch(&cluster.settle()), tree);
    assert_eq!(kinds(cluster), conflicts);
}

/// Makes whatever this user does next later than what the other has done, by the Lamport clock.
fn later(user: &User) -> Result {
    (0..30).try_for_each(|_| user.chmod("", 0o755))
}

fn copy_path(cluster: &Cluster) -> String {
    cluster.machine(0).conflicts()[0].split(' ').nth(1).unwrap()[1..].into()
}

fn update_conflict() -> Cluster {
    story(&["f.txt"], |_, a, b| a.write("f.txt", "a").and(later(b)).and(b.write("f.txt", "b")))
}

#[test]
fn independent_changes_merge_silently() {
    let cluster = story(&["gone", "moved"], |_, a, b| {
        a.write("a", "a")
            .and(a.remove("gone"))
            .and(b.write("b", "b"))
            .and(b.rename("moved", "here"))
    });
    expect(&cluster, &["a=a", "b=b", "here=old"], &[]);
}

#[test]
fn a_rename_and_a_write_give_the_new_name_with_the_new_bytes() {
    expect(&story(&["f"], |_, a, b| a.rename("f", "g").and(b.write("f", "new"))), &["g=new"], &[]);
}

#[test]
fn a_renamed_directory_carries_concurrent_changes_and_sends_no_data_again() {
    let cluster =
        story(&["d/", "d/f", "d/g"], |_, a, b| a.rename("d", "e").and(b.write("d/g", "new")));
    expect(&cluster, &["e/", "e/f=old", "e/g=new"], &[]);
    assert_eq!(cluster.machine(2).replica.stats.bytes_fetched.get(), 9);
}

#[test]
fn names_that_swap_are_no_conflict() {
    let cluster =
        story(&["d/", "d/f", "g"], |_, a, _| a.rename_with("d", "g", RenameMode::Exchange));
    expect(&cluster, &["d=old", "g/", "g/f=old"], &[]);
}

#[test]
fn hard_links_hold_across_directories() {
    let cluster = story(&["d/", "f"], |_, a, b| a.link("f", "d/g").and(b.write("f", "new")));
    expect(&cluster, &["d/", "d/g=new", "f=new"], &[]);
    let tree_state = cluster.settle();
    assert_eq!(tree_state["f"].first_link, tree_state["d/g"].first_link);
}

#[test]
fn different_attributes_changed_apart_all_hold() {
    let cluster = story(&["f"], |_, a, b| {
        a.chmod("f", 0o600).and(a.set_xattr("f", "user.a", "1"))?;
        b.write("f", "new").and(b.set_xattr("f", "user.b", "2"))
    });
    let file = &cluster.settle()["f"];
    assert_eq!((file.permissions, &*file.contents, file.xattrs.len()), (0o600, "new", 2));
}

#[test]
fn concurrent_updates_are_both_kept_and_removing_one_settles_it() {
    let cluster = update_conflict();
    expect(&cluster, &["f.txt=b", "f~h0.txt=a"], &["update"]);
    cluster.user(2).remove(&copy_path(&cluster)).unwrap();
    expect(&cluster, &["f.txt=b"], &[]);
}

#[test]
fn two_concurrent_resolutions_converge() {
    let cluster = update_conflict();
    let copy = copy_path(&cluster);
    cluster.user(0).rename(&copy, "f.txt").unwrap();
    cluster.user(1).remove(&copy).unwrap();
    expect(&cluster, &["f.txt=a"], &[]);
}

#[test]
fn a_resolution_does_not_end_a_version_that_it_never_saw() {
    let cluster = update_conflict();
    cluster.user(0).rename(&copy_path(&cluster), "f.txt").unwrap();
    cluster.user(1).write("f.txt", "unseen").unwrap();
    expect(&cluster, &["f.txt=a", "f~h0.txt=unseen"], &["name"]);
}

#[test]
fn a_writer_who_keeps_writing_has_one_version_in_the_conflict() {
    let cluster = story(&["f"], |cluster, a, b| {
        (0..5).try_for_each(|_| later(b))?;
        b.write("f", "b")?;
        a.write("f", "first")?;
        cluster.propagate(0, 2);
        cluster.propagate(1, 2);
        a.write("f", "second")
    });
    expect(&cluster, &["f=b", "f~h0=second"], &["update"]);
}

#[test]
fn identical_contents_are_no_conflict() {
    let cluster = story(&["f"], |_, a, b| {
        [a, b].iter().try_for_each(|user| user.write("f", "same").and(user.write("g", "too")))
    });
    expect(&cluster, &["f=same", "g=too"], &[]);
}

#[test]
fn files_made_under_one_name_are_both_kept() {
    let cluster = story(&[], |_, a, b| a.write("f.c", "a").and(later(b)).and(b.write("f.c", "b")));
    expect(&cluster, &["f.c=b", "f~h0.c=a"], &["name"]);
}

#[test]
fn a_conflict_name_never_takes_a_users_file() {
    let taken = copy_path(&update_conflict());
    let cluster = story(&["f.txt"], |cluster, a, b| {
        a.write("f.txt", "a").and(physical::publish_all(&cluster.machine(0).replica))?;
        a.write(&taken, "mine").and(later(b)).and(b.write("f.txt", "b"))
    });
    expect(&cluster, &["f.txt=b", "f~h0.txt=a", "f~h0.txt=mine"], &["update"]);
    assert_eq!(cluster.user(1).read(&taken).unwrap(), "mine");
}

#[test]
fn directories_made_under_one_name_merge_recursively() {
    let cluster = story(&[], |_, a, b| {
        [(a, "a"), (b, "b")].iter().try_for_each(|(user, name)| {
            user.mkdir("d").and(user.mkdir("d/e")).and(user.write(&format!("d/e/{name}"), name))
        })
    });
    expect(&cluster, &["d/", "d/e/", "d/e/a=a", "d/e/b=b"], &[]);
}

#[test]
fn merging_directories_opens_a_private_one_to_nobody() {
    let cluster =
        story(&[], |_, a, b| a.mkdir("d").and(a.chmod("d", 0o700)).and(later(b)).and(b.mkdir("d")));
    assert_eq!(cluster.settle()["d"].permissions, 0o700);
}

#[test]
fn a_file_and_a_directory_under_one_name_are_both_kept() {
    let cluster = story(&[], |_, a, b| {
        a.write("x", "a").and(later(b)).and(b.mkdir("x")).and(b.write("x/f", "b"))
    });
    expect(&cluster, &["x/", "x/f=b", "x~h0=a"], &["name"]);
}

#[test]
fn an_update_to_a_removed_file_goes_to_the_orphanage_and_comes_back_by_a_move() {
    let cluster = story(&["d/", "d/f"], |_, a, b| a.remove("d/f").and(b.write("d/f", "new")));
    expect(&cluster, &["d/", "orphans/d/", "orphans/d/f=new"], &["orphan"]);
    cluster.user(2).rename(&format!("{ORPHANS}/d/f"), "d/f").unwrap();
    expect(&cluster, &["d/", "d/f=new"], &[]);
}

#[test]
fn new_entries_of_a_removed_directory_are_guarded_as_they_were() {
    let cluster = story(&["d/", "d/e/", "d/e/f"], |cluster, a, b| {
        a.chmod("d", 0o710)?;
        cluster.settle();
        a.remove("d/e/f").and(a.remove("d/e")).and(a.remove("d")).and(b.write("d/e/new", "b"))
    });
    expect(&cluster, &["orphans/d/", "orphans/d/e/", "orphans/d/e/new=b"], &["orphan"]);
    assert_eq!(cluster.settle()[&format!("{ORPHANS}/d")].permissions, 0o710);
}

#[test]
fn a_write_against_an_editors_save_stays_beside_it() {
    let cluster = story(&["f"], |_, a, b| {
        a.write("tmp", "a").and(a.rename("tmp", "f")).and(b.write("f", "b"))
    });
    expect(&cluster, &["f=a", "f~h0=b"], &["name"]);
}

#[test]
fn concurrent_renames_of_a_file_keep_both_names() {
    expect(
        &story(&["f"], |_, a, b| a.rename("f", "a").and(b.rename("f", "b"))),
        &["a=old", "b=old"],
        &[],
    );
}

#[test]
fn a_rename_outlives_a_concurrent_removal() {
    expect(&story(&["f"], |_, a, b| a.remove("f").and(b.rename("f", "g"))), &["g=old"], &[]);
}

#[test]
fn concurrent_renames_of_a_directory_have_one_outcome_and_a_report() {
    let cluster =
        story(&["d/", "d/f"], |_, a, b| a.rename("d", "a").and(later(b)).and(b.rename("d", "b")));
    expect(&cluster, &["b/", "b/f=old"], &["move"]);
}

#[test]
fn of_moves_that_form_a_cycle_the_later_is_undone() {
    let cluster = story(&["x/", "x/f", "y/", "y/g"], |_, a, b| {
        a.rename("x", "y/x").and(later(b)).and(b.rename("y", "x/y"))
    });
    expect(&cluster, &["y/", "y/g=old", "y/x/", "y/x/f=old"], &["move"]);
}

#[test]
fn a_file_open_for_writing_is_not_replaced_or_removed_under_its_writer() {
    let cluster = Cluster::new(1, 2);
    let (a, b) = (cluster.user(0), cluster.user(1));
    a.write("kept", "old").and(a.write("removed", "old")).unwrap();
    cluster.settle();
    let files = ["kept", "removed"].map(|name| b.open(&b.node(name).unwrap(), true).unwrap());
    a.write("kept", "a").and(a.remove("removed")).unwrap();
    assert_eq!(cluster.propagate(0, 1), 2);
    files.into_iter().for_each(|file| file.write(0, b"bbb").unwrap());
    expect(&cluster, &["kept=bbb", "kept~h0=a", "orphans/removed=bbb"], &["orphan", "update"]);
}

#[test]
fn a_forgotten_replica_is_told_so_and_rejoins_with_its_unsent_work_alone() {
    let cluster = Cluster::new(1, 3);
    let (a, away) = (cluster.user(0), cluster.user(2));
    a.mkdir("d").and(a.write("d/removed", "old")).and(a.write("edited", "old")).unwrap();
    cluster.settle();
    a.remove("d/removed").and(a.remove("d")).unwrap();
    away.write("edited", "new").and(away.write("unsent", "new")).unwrap();

    cluster.settle_over(&[(0, 1)]);
    assert_eq!(cluster.machine(1).replica.summary().unwrap().removed, 2);
    physical::forget_replica(&cluster.machine(0).replica, cluster.machine(2).replica.member())
        .unwrap();
    cluster.settle_over(&[(0, 1)]);
    assert_eq!(cluster.machine(1).replica.summary().unwrap().removed, 0);

    assert_eq!(cluster.pull(2, 1), Err(ficus_sim::base::error::Error::EIDRM));
    assert!(cluster.machine(2).is_forgotten() && cluster.pull(1, 2).is_err());
    cluster.rejoin(2, 1).unwrap();
    expect(&cluster, &["edited=new", "unsent=new"], &[]);
}

#[test]
fn an_unlinked_open_file_is_not_the_orphan_that_has_its_id() {
    let cluster = Cluster::new(1, 2);
    let (a, b) = (cluster.user(0), cluster.user(1));
    a.write("f", "old").unwrap();
    cluster.settle();
    let node = a.node("f").unwrap();
    let _open = a.open(&node, true).unwrap();
    a.remove("f").and(b.write("f", "new")).unwrap();
    cluster.settle();
    a.0.set_attributes(&node, &AttributeChange { size: Some(0), ..Default::default() }).unwrap();
    expect(&cluster, &["orphans/f=new"], &["orphan"]);
}

#[test]
fn large_identical_contents_are_no_conflict_either() {
    let (cluster, large) = (Cluster::new(1, 2), "x".repeat(3 << 20));
    cluster.user(0).write("updated", "old").unwrap();
    cluster.settle();
    for (host, user) in [cluster.user(0), cluster.user(1)].iter().enumerate() {
        user.write("updated", &large).and(user.write("made", &large)).unwrap();
        user.write("differs", &format!("{large}{host}")).unwrap();
    }
    assert_eq!(cluster.settle().len(), 2 + 4);
    assert_eq!(kinds(&cluster), ["name"]);
}

/// The resolver `newest` goes by these.
#[test]
fn each_version_in_a_conflict_keeps_its_own_modification_time() {
    for busier in 0..2 {
        let cluster = Cluster::new(1, 2);
        cluster.user(0).write("f", "old").unwrap();
        cluster.settle();
        for host in 0..2 {
            let (user, modified) =
                (cluster.user(host), Some(Time { seconds: host as i64, nanoseconds: 0 }));
            user.write("f", &host.to_string()).unwrap();
            physical::publish_all(&cluster.machine(host).replica).unwrap();
            let change = AttributeChange { modified, ..Default::default() };
            for _ in 0..if host == busier { 20 } else { 1 } {
                user.0.set_attributes(&user.node("f").unwrap(), &change).unwrap();
            }
        }
        let versions: Vec<_> =
            cluster.settle().into_iter().filter(|it| it.0.starts_with('f')).collect();
        assert_eq!(versions.len(), 2);
        for (_, version) in versions {
            assert_eq!(version.modified.unwrap().seconds.to_string(), version.contents);
        }
    }
}
