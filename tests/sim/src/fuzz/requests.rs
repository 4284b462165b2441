// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A run of requests from a host with one of the possible grants.

use super::{choose, join, messages};
use crate::guest::Server;
use crate::model::roster::Access;

/// Each with whether root is trusted.
const GRANTS: [(Access, bool); 4] = [
    (Access::ReadWrite, true),
    (Access::ReadWrite, false),
    (Access::ReadOnly, true),
    (Access::None, true),
];

pub(super) fn samples() -> Vec<Vec<u8>> {
    let requests = Server::new(None).requests;
    // The first two open the files that later ones use.
    let alone = requests[2..].iter().map(|it| join(0, &[&requests[..2], &[it.clone()]].concat()));
    alone.chain((0..3).map(|grant| join(grant, &requests))).collect()
}

/// Only a writer changes anything, and whatever it makes can be replicated.
pub(super) fn run(input: &[u8]) -> bool {
    let ((access, root), input) = choose(input, &GRANTS);
    let server = Server::granting(Some(access), root);
    let (cluster, machine) = (&server.cluster, server.cluster.machine(0));
    let grants = || machine.replica.roster().unwrap().grants().to_vec();
    let (tree_state, granted) = (machine.user.tree_state().unwrap(), grants());
    let changes = machine.device.lock().changes;
    let taken = messages(input).iter().filter(|request| server.ask(request).is_ok()).count();
    assert_eq!(grants(), granted);
    match access {
        Access::None => assert_eq!((taken, machine.device.lock().changes), (0, changes)),
        Access::ReadOnly => assert_eq!(machine.user.tree_state().unwrap(), tree_state),
        Access::SecondClass | Access::ReadWrite => {
            server.client_session.restrict(cluster.target().volume, Access::None);
            assert_eq!(cluster.propagate(0, 1), 0, "files are stalled");
        }
    }
    taken > 0
}
