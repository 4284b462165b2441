// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows the volumes' grants, which introduce hosts.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use ficus_common::control;
use ficus_common::key::Key;
use ficus_common::report::{self, Share};
use ficus_trust::regrants::standing_shares;

use crate::host::Host;
use crate::log::{self, Complaints};
use crate::wakeups::{Cause, Wakeup};
use crate::{regranting, rekeying};

/// The module enforces a grant at once; this only delays a first connection.
const PAUSE: Duration = Duration::from_secs(5);

/// Changing a grant waits for the volume's disk, so this has a thread of its own.
pub fn start(host: Arc<Host>, wakeup: Wakeup) -> Result<()> {
    let (mut seen, complaints) = (None, Complaints::default());
    crate::spawn(move || {
        let mut cause = None;
        loop {
            // The main loop reports a module that has gone.
            if control::module_is_loaded() {
                complaints.note("cannot finish a change of grants", regranting::catch_up(&host));
            }
            if let Ok(in_use) = follow(&host, &mut seen, cause >= Some(Cause::Change)) {
                complaints
                    .note("cannot follow a change of key", rekeying::catch_up(&host, &in_use));
            }
            host.remember();
            // Untrusted hosts can cause wakeups, so their rate is limited.
            std::thread::sleep(crate::RETRY / 2);
            cause = wakeup.wait(PAUSE);
        }
    })
    .map(drop)
}

/// Gives the keys that have a grant or a replica.
fn follow(host: &Host, seen: &mut Option<Vec<Share>>, edited: bool) -> Result<HashSet<Key>> {
    if edited {
        host.read_tables(false);
    }
    let shares = standing_shares()?;
    let before = host.trust_set().introduced().to_vec();
    if edited || seen.as_ref() != Some(&shares) || host.trust_set().has_departures() {
        host.trust_set().set_grants(shares.clone());
        host.wakeups.links.wake(Cause::Nudge);
    }
    let shares = seen.insert(shares);
    let introduced = host.trust_set().introduced().to_vec();
    for peer in introduced.iter().filter(|peer| !before.contains(peer)) {
        log::line(&format!("a grant introduces {} with key {}", peer.host, peer.key));
    }
    let replicas = report::replicas()?.into_iter().filter(|it| it.state != "forgotten");
    let mut keys: HashSet<_> = replicas.map(|replica| replica.key).collect();
    host.trust_set().set_replicas(keys.clone());
    keys.extend(shares.iter().map(|share| share.key.clone()));
    Ok(keys)
}
