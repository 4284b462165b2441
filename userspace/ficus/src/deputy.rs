// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers the module's questions about users and groups while no daemon does, as at boot and at
//! shutdown. Otherwise a file with a new owner would have to wait for the daemon.

use std::sync::Once;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ficus_common::control::{self, refusal, Errno};
use ficus_common::{naming, runtime};

/// How often it looks whether the daemon has started.
const TURN: Duration = Duration::from_millis(500);

/// Goes on until this program ends or the daemon starts. If it fails, the module does without.
pub fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        // The module asks nothing until it has seen somebody listen.
        if let Ok(true) = take_turn(Duration::ZERO) {
            let _ = thread::Builder::new().spawn(|| while let Ok(true) = take_turn(TURN) {});
        }
    });
}

/// Says whether a deputy is still needed.
fn take_turn(patience: Duration) -> Result<bool> {
    if runtime::daemon_runs()? {
        return Ok(false);
    }
    if let Some(upcall) = control::upcall(patience)? {
        let absent = || Err(refusal(Errno::ENOTCONN, "ficus-graftd is not running".into()));
        control::answer(&upcall, &naming::answer(&upcall).unwrap_or_else(absent).map(Some))?;
    }
    Ok(true)
}
