// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus replica`.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use ficus_common::control::{self, Errno};
use ficus_common::name::Name;
use ficus_common::peers::Peers;
use ficus_common::{report, runtime};

use crate::progress::{self, Goal, Intake};
use crate::{output, peer, rejoin, store};

const CONNECTION_WAIT: Duration = Duration::from_secs(20);
/// A daemon that was started just before this command gets this long to show itself.
const DAEMON_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);
/// The first copy is waited for in slices, with a look at its progress between them.
const SLICE: Duration = Duration::from_secs(2);
const STALL_LIMIT: Duration = Duration::from_secs(60);

pub fn add(name: &Name, dir: &Path, from: &Name, wait: bool, skeletal: bool) -> Result<()> {
    join(name, dir, from, skeletal).with_context(|| format!("cannot add a replica of {name}"))?;
    if !wait {
        return Ok(());
    }
    finish_adding(name, from, None)
}

pub fn finish_adding(name: &Name, from: &Name, bytes: Option<u64>) -> Result<()> {
    await_first_copy(name, from, bytes)
        .map_err(|error| output::advise(error, "it goes on in the background; see `ficus status`"))
        .with_context(|| format!("the replica of {name} is made, but its first copy is unfinished"))
}

pub fn forget(name: &Name, host: &Name) -> Result<()> {
    control::forget(name, host).with_context(|| format!("cannot forget {host}'s replica of {name}"))
}

pub fn join(name: &Name, dir: &Path, from: &Name, skeletal: bool) -> Result<()> {
    // Mistakes that can be seen at once are reported before any wait.
    let returning = rejoin::own_store(name, dir)?;
    if returning.is_none() {
        store::voltab_without(name)?;
    }
    // A host known only from a grant may be the source only if the store says which volume is meant.
    let peers = Peers::load()?;
    if returning.is_none() || peer::trusted_key(from, &peers)?.is_none() {
        peer::find(&peers, from)?;
    }
    let start = Instant::now();
    loop {
        await_connection(from, start)?;
        let outcome = match &returning {
            Some(store) => rejoin::run(name, store, from, skeletal),
            None => store::establish(name, dir, |volume| control::join(volume, from, skeletal)),
        };
        match outcome {
            // When both hosts dial at once, the first connection seen may be the one dropped.
            Err(error) if is_lost_connection(&error) && start.elapsed() < CONNECTION_WAIT => {
                thread::sleep(POLL);
            }
            outcome => return outcome,
        }
    }
}

fn is_lost_connection(error: &anyhow::Error) -> bool {
    matches!(control::errno(error), Some(Errno::ENOTCONN | Errno::ECONNRESET))
}

pub fn await_connection(host: &Name, start: Instant) -> Result<()> {
    while !report::connections()?.iter().any(|row| row.host == *host) {
        ensure!(
            runtime::daemon_runs()? || start.elapsed() < DAEMON_WAIT,
            "ficus-graftd is not running, so nothing connects to {host}; start it"
        );
        ensure!(
            start.elapsed() < CONNECTION_WAIT,
            "no connection to {host} after {} seconds; check that ficus-graftd runs there and \
             that `ficus peer list` there has this host, then see the daemon's log here",
            CONNECTION_WAIT.as_secs()
        );
        thread::sleep(POLL);
    }
    Ok(())
}

/// `bytes` is the volume's size, if that is known.
pub fn await_first_copy(name: &Name, from: &Name, bytes: Option<u64>) -> Result<()> {
    let (mut seen, mut moved) = (Intake::default(), Instant::now());
    let goal = bytes.map_or(Goal::InStep(Some(from)), Goal::Bytes);
    progress::during("copying", name, goal, || loop {
        let error = match control::sync(name, SLICE, Some(from)) {
            Err(error) if control::errno(&error) == Some(Errno::ETIMEDOUT) => error,
            outcome => return outcome,
        };
        let now = Intake::of(name)?;
        if now != seen {
            (seen, moved) = (now, Instant::now());
        } else if moved.elapsed() >= STALL_LIMIT {
            return Err(
                error.context(format!("nothing came for {} seconds", STALL_LIMIT.as_secs()))
            );
        }
    })
}
