// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Model-checks reclamation on three replicas; see Documentation/internals/reclamation.md.
//! `--nocapture` shows the numbers of states, and `FICUS_SOAK=1` adds the larger networks.

mod checker;
mod conformance;
mod world;

use checker::{check, Fault};
use ficus_sim::cluster::Cluster;
use ficus_sim::physical;
use world::Act::{self, *};
use world::{Flaw, Scenario};

type Acts = &'static [(usize, Act)];

const MESH: &[(usize, usize)] = &[(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)];
/// The two ends never meet.
const CHAIN: &[(usize, usize)] = &[(0, 1), (1, 0), (1, 2), (2, 1)];
const RING: &[(usize, usize)] = &[(1, 0), (2, 1), (0, 2)];

const REMOVAL: Acts = &[(0, Remove)];
const RENAME: Acts = &[(0, Remove), (2, Rename)];
const UPDATE: Acts = &[(0, Remove), (2, Update)];
/// A name that comes and goes, which is what the paper's total name counts are for.
const LINK: Acts = &[(0, Remove), (2, Link), (2, Remove)];
const JOIN: Acts = &[(0, Remove), (1, Admit)];
const FORGET: Acts = &[(0, Remove), (0, Forget)];

fn is_soak() -> bool {
    std::env::var("FICUS_SOAK").is_ok_and(|value| value == "1")
}

fn prompt(acts: Acts, links: &'static [(usize, usize)]) -> Scenario {
    Scenario { acts, links, slow: false, flaw: None }
}

fn slow(acts: Acts, links: &'static [(usize, usize)]) -> Scenario {
    Scenario { slow: true, ..prompt(acts, links) }
}

/// Checks all four conditions, in `soak` only on request.
fn holds(usual: &[Scenario], soak: &[Scenario]) {
    for scenario in usual.iter().chain(soak.iter().filter(|_| is_soak())) {
        let findings = check(scenario);
        let Scenario { acts, links, slow, .. } = scenario;
        let name = format!("{acts:?}, {} links, slow pass {slow}", links.len());
        println!("{name}: {} states", findings.states);
        assert_eq!(findings.fault, None, "{name}");
        assert_eq!(findings.retaken, None, "a tombstone is taken again: {name}");
    }
}

fn fault(scenario: Scenario, flaw: Option<Flaw>) -> Option<Fault> {
    let (fault, steps) = check(&Scenario { flaw, ..scenario }).fault?;
    println!("{flaw:?}: {fault:?} after {steps:?}");
    Some(fault)
}

#[test]
fn a_removed_file_is_reclaimed_once_everywhere() {
    holds(
        &[prompt(REMOVAL, MESH), slow(REMOVAL, RING), slow(REMOVAL, CHAIN)],
        &[slow(REMOVAL, MESH)],
    );
}

#[test]
fn a_rename_that_races_with_the_removal_keeps_the_file() {
    holds(&[prompt(RENAME, MESH), slow(RENAME, RING), slow(RENAME, CHAIN)], &[]);
}

#[test]
fn an_update_that_races_with_the_removal_keeps_the_file() {
    holds(&[prompt(UPDATE, MESH), slow(UPDATE, RING), slow(UPDATE, CHAIN)], &[]);
}

#[test]
fn a_link_that_races_with_the_removal_keeps_the_file_until_it_is_removed_too() {
    holds(&[prompt(LINK, MESH), slow(LINK, RING)], &[slow(LINK, CHAIN)]);
}

#[test]
fn a_replica_may_join_at_any_point() {
    holds(&[prompt(JOIN, MESH), slow(JOIN, CHAIN)], &[]);
}

#[test]
fn a_replica_may_be_forgotten_at_any_point() {
    holds(&[prompt(FORGET, MESH), slow(FORGET, CHAIN)], &[]);
}

#[test]
fn one_phase_alone_is_caught_reclaiming_a_named_file() {
    assert_eq!(fault(prompt(RENAME, MESH), Some(Flaw::OnePhase)), Some(Fault::Premature));
}

#[test]
fn without_holds_a_late_reply_is_caught_bringing_the_file_back() {
    assert_eq!(fault(slow(RENAME, MESH), Some(Flaw::NoHold)), Some(Fault::Premature));
}

#[test]
fn without_has_merged_a_tombstone_is_caught_going_round_for_ever() {
    let scenario = Scenario { flaw: Some(Flaw::NoHasMerged), ..prompt(REMOVAL, MESH) };
    assert!(check(&scenario).retaken.is_some());
    assert_eq!(fault(scenario, scenario.flaw), Some(Fault::Livelock));
}

#[test]
fn a_replica_that_nobody_pulls_from_is_caught_as_a_deadlock() {
    let links = &[(0, 1), (1, 0), (2, 1)];
    assert_eq!(fault(prompt(REMOVAL, links), None), Some(Fault::Deadlock));
}

#[test]
fn the_real_layers_do_what_the_model_does() {
    let walks = if is_soak() { 5000 } else { 300 };
    for acts in [REMOVAL, RENAME, UPDATE, LINK, JOIN, FORGET] {
        let reclaiming = (0..walks).filter(|&seed| conformance::walk(slow(acts, MESH), seed));
        assert!(reclaiming.count() >= 10, "few walks of {acts:?} get as far as reclaiming");
    }
}

/// The second replica meets a live record after the removal, and so logs its tombstone anew, while
/// the first reclaims. This order of pulls would then hand the tombstone on without end.
#[test]
fn a_reclaimed_tombstone_does_not_chase_round_the_real_replicas() {
    let cluster = Cluster::new(1, 3);
    cluster.user(0).write("file", "contents").unwrap();
    cluster.settle_over(MESH);
    cluster.user(2).rename("file", "new").unwrap();
    cluster.propagate(2, 0);
    let user = cluster.user(0);
    let id = user.id("new");
    user.remove("new").unwrap();
    let mut reclamations = [0; 3];
    let start = [(1, 0), (0, 1), (1, 2), (2, 0), (0, 2)];
    let round = [(1, 2), (0, 2), (1, 0), (2, 0), (2, 1), (2, 1), (0, 1)];
    for (into, from) in start.into_iter().chain(round.repeat(10)) {
        cluster.propagate(from, into);
        let replica = &cluster.machine(into).replica;
        let known = physical::knows(replica, id).unwrap();
        physical::run_publisher_round(replica).unwrap();
        reclamations[into] += u32::from(known && !physical::knows(replica, id).unwrap());
    }
    assert_eq!(reclamations, [1; 3]);
}
