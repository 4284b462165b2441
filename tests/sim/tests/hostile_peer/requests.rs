// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A replica answers requests from hosts with too little access, and requests that are damaged.

use ficus_sim::api::layer::Peer;
use ficus_sim::base::error::{Error, Result};
use ficus_sim::cluster::host_id;
use ficus_sim::guest::{Server, GUEST};
use ficus_sim::model::exchange::ChangesRequest;
use ficus_sim::model::ids::Dot;
use ficus_sim::model::roster::{Access, Member};
use ficus_sim::rng::Rng;
use ficus_sim::{physical, sys};
use std::collections::BTreeSet;

/// The operations from this number on change files.
const FIRST_WRITING: u8 = 48;
const RELOCATED: u8 = 9;
const REMOVE_REPLICA: u8 = 59;

/// What a host that may do everything is told. Nobody reads the answer to Relocated.
fn welcome(request: &[u8]) -> Result {
    if request[0] == RELOCATED {
        Err(Error::ENODEV)
    } else {
        Ok(())
    }
}

#[test]
fn the_sample_has_every_operation_and_a_writer_is_refused_none() {
    let server = Server::new(Some(Access::ReadWrite));
    for request in &server.requests {
        assert_eq!(server.ask(request), welcome(request), "operation {}", request[0]);
    }
    let known = (0..128).filter(|&number| server.ask(&[number]) != Err(Error::EOPNOTSUPP));
    let sampled = server.requests.iter().map(|request| request[0]);
    assert_eq!(BTreeSet::from_iter(known), BTreeSet::from_iter(sampled));
}

#[test]
fn a_squashed_host_changes_nothing_of_roots() {
    let (server, mut rng) = (Server::granting(Some(Access::ReadWrite), false), Rng(3));
    let before = server.cluster.user(0).tree_state().unwrap();
    for request in &server.requests {
        let refused = server.ask(request).is_err();
        assert!(
            refused || !(FIRST_WRITING..REMOVE_REPLICA).contains(&request[0]),
            "operation {}",
            request[0]
        );
    }
    let answered = (0..20_000).filter(|_| server.ask_damaged(&mut rng).is_ok()).count();
    assert!(answered > 500, "only {answered} damaged requests got past the decoder");
    assert_eq!(server.cluster.user(0).tree_state().unwrap(), before);
}

#[test]
fn a_host_without_a_grant_finds_no_volume() {
    for access in [None, Some(Access::None)] {
        let (server, mut rng) = (Server::new(access), Rng(1));
        let changes = server.cluster.machine(0).device.lock().changes;
        for request in &server.requests {
            assert_eq!(server.ask(request), Err(Error::ENODEV), "operation {}", request[0]);
        }
        assert!((0..5000).all(|_| server.ask_damaged(&mut rng).is_err()));
        assert_eq!(server.cluster.machine(0).device.lock().changes, changes);
    }
}

#[test]
fn a_read_only_host_changes_no_file_and_no_grant() {
    let (server, mut rng) = (Server::new(Some(Access::ReadOnly)), Rng(2));
    let machine = server.cluster.machine(0);
    let state = || {
        physical::publish_all(&machine.replica).unwrap();
        let head = machine.replica.progress(&host_id(GUEST).key).unwrap().head;
        (
            machine.user.tree_state().unwrap(),
            machine.replica.roster().unwrap().grants().to_vec(),
            head,
        )
    };
    let before = state();
    for request in &server.requests {
        let expected =
            if request[0] < FIRST_WRITING { welcome(request) } else { Err(Error::EROFS) };
        assert_eq!(server.ask(request), expected, "operation {}", request[0]);
    }
    let answered = (0..20_000).filter(|_| server.ask_damaged(&mut rng).is_ok()).count();
    assert!(answered > 500, "only {answered} damaged requests got past the decoder");
    assert_eq!(state(), before);
}

#[test]
fn a_host_cannot_ask_in_the_name_of_another() {
    let server = Server::new(Some(Access::ReadWrite));
    let asker = server.cluster.machine(1).replica.member();
    for asker in [asker, Member { host: host_id(GUEST), ..asker }] {
        let (cursor, also) = (Dot::ZERO, sys::Vec::new());
        let request = ChangesRequest { asker, cursor, roster_digest: 0, also, merged: None };
        assert_eq!(server.cluster.client(GUEST, 0).changes(&request).err(), Some(Error::EACCES));
    }
}

#[test]
fn damaged_requests_leave_a_volume_that_still_replicates() {
    for seed in 0..100 {
        let (server, mut rng) = (Server::new(Some(Access::ReadWrite)), Rng(seed));
        let answered = (0..1000).filter(|_| server.ask_damaged(&mut rng).is_ok()).count();
        assert!(answered > 20, "seed {seed}: only {answered} requests got past the decoder");
        server.cluster.user(0).write("afterwards", "sound").unwrap();
        assert_eq!(server.cluster.propagate(0, 1), 0, "seed {seed}");
        assert_eq!(server.cluster.user(1).read("afterwards").unwrap(), "sound");
    }
}
