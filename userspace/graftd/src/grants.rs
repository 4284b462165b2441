// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows the volumes' grants, which introduce hosts.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use ficus_common::report::{self, Replica, Share};

use crate::bells::{Bell, Cause};
use crate::host::Host;
use crate::log;

/// The module enforces a grant at once; this only delays a first connection.
const PAUSE: Duration = Duration::from_secs(5);

/// The reports wait for each volume's lock, so this has a thread of its own.
pub fn start(host: Arc<Host>, bell: Bell) -> Result<()> {
    let mut seen = None;
    crate::spawn(move || {
        let mut cause = None;
        loop {
            // The main loop reports a module that has gone.
            let _ = follow(&host, &mut seen, cause >= Some(Cause::Change));
            host.remember();
            // Strangers can ring the bell.
            std::thread::sleep(crate::RETRY / 2);
            cause = bell.wait(PAUSE);
        }
    })
    .map(drop)
}

fn follow(host: &Host, seen: &mut Option<Vec<Share>>, edited: bool) -> Result<()> {
    if edited {
        host.read_tables(false);
    }
    let shares = report::shares()?;
    let before = host.circle().introduced().to_vec();
    if edited || seen.as_ref() != Some(&shares) || host.circle().has_departures() {
        host.circle().set_grants(shares.clone());
        host.bells.links.ring(Cause::Nudge);
    }
    let shares = seen.insert(shares);
    let introduced = host.circle().introduced().to_vec();
    for peer in introduced.iter().filter(|peer| !before.contains(peer)) {
        log::line(&format!("a grant introduces {} with key {}", peer.host, peer.key));
    }
    if !introduced.is_empty() {
        let replicas = report::replicas()?;
        let has_replica = |share: &&Share| replicas.iter().any(|it| is_of(it, share));
        let keys = shares.iter().filter(has_replica).map(|share| share.key.clone());
        host.circle().set_replicas(keys.collect());
    }
    Ok(())
}

fn is_of(replica: &Replica, share: &Share) -> bool {
    replica.volume == share.volume
        && replica.host.as_deref() == Some(share.host.as_str())
        && replica.state != "forgotten"
}
