// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What ends a resolver early: its time limit, or a signal to this program.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{ensure, Context, Result};
use nix::sys::signal::SigSet;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::output::count;

/// Dying at once would leave a resolver running with no limit, and its files lying about.
#[derive(Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn catch() -> Result<Self> {
        let stop = Self::default();
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, stop.0.clone()).context("cannot catch signals")?;
        }
        // The daemon blocks these, and a mask is inherited.
        SigSet::empty().thread_set_mask().context("cannot unblock signals")?;
        Ok(stop)
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.0.load(Relaxed), "interrupted");
        Ok(())
    }
}

pub struct Limit<'a> {
    start: Instant,
    time: Duration,
    stop: &'a Stop,
}

impl<'a> Limit<'a> {
    pub fn new(time: Duration, stop: &'a Stop) -> Self {
        Self { start: Instant::now(), time, stop }
    }

    pub fn check(&self) -> Result<()> {
        let seconds = self.time.as_secs();
        ensure!(
            self.start.elapsed() < self.time,
            "it timed out after {}",
            count(seconds, "second")
        );
        self.stop.check()
    }
}
