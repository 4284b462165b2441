// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs commands that wait for a volume's disk, each in a thread of its own, so that a stalled disk
//! delays no other volume.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{anyhow, Context, Result};
use ficus_common::name::Name;

/// How often to look for jobs that have ended, while any is running.
const POLL: Duration = Duration::from_millis(200);

/// A job's thread, unless that could not be started.
type Started = Result<JoinHandle<Result<()>>>;

/// At most one for each volume.
pub struct Jobs<T>(HashMap<Name, (T, Started)>);

impl<T> Jobs<T> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// Returns false, and does nothing, if the volume's last job has not been collected.
    pub fn start(
        &mut self,
        volume: &Name,
        tag: T,
        job: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> bool {
        let is_free = !self.0.contains_key(volume);
        if is_free {
            let thread = thread::Builder::new().spawn(job).context("cannot start a thread");
            self.0.insert(volume.clone(), (tag, thread));
        }
        is_free
    }

    /// The tags and outcomes of those that have ended.
    pub fn collect(&mut self) -> Vec<(T, Result<()>)> {
        let (ended, running): (HashMap<_, _>, _) = (self.0.drain())
            .partition(|(_, (_, thread))| thread.as_ref().map_or(true, JoinHandle::is_finished));
        self.0 = running;
        let join = |thread: JoinHandle<_>| thread.join().unwrap_or(Err(anyhow!("it panicked")));
        ended.into_values().map(|(tag, thread)| (tag, thread.and_then(join))).collect()
    }

    /// How long to sleep, for a caller that would otherwise sleep for `pause`.
    pub fn shorten(&self, pause: Duration) -> Duration {
        if self.0.is_empty() {
            pause
        } else {
            pause.min(POLL)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_job_that_hangs_holds_up_only_its_own_volume() {
        let [stalled, other] = ["stalled", "other"].map(|name| name.parse::<Name>().unwrap());
        let (mut jobs, (thaw, frozen)) = (Jobs::new(), mpsc::channel::<()>());
        let next_tag = |jobs: &mut Jobs<u8>| loop {
            match jobs.collect().pop() {
                Some((tag, _)) => break tag,
                None => thread::yield_now(),
            }
        };
        assert!(jobs.start(&stalled, 1, move || Ok(frozen.recv()?)));
        assert!(!jobs.start(&stalled, 2, || Ok(())));
        assert!(jobs.start(&other, 3, || Ok(())));
        assert_eq!(next_tag(&mut jobs), 3);
        thaw.send(()).unwrap();
        assert_eq!(next_tag(&mut jobs), 1);
    }
}
