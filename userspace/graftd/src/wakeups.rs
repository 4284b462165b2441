// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Wakes the daemon's threads when something changes, so that they seldom need to poll.

use std::ffi::OsStr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ficus_common::table::Entry;
use ficus_common::voltab::Volume;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::{accounts, log};

/// An editor may take a file away just before it puts the new one there.
const SETTLE: Duration = Duration::from_millis(50);

/// Of several causes, a thread is told the greatest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// Something in the daemon itself.
    Nudge,
    /// The configuration may have changed.
    Change,
    Reload,
}

/// What one thread sleeps on.
#[derive(Clone, Default)]
pub struct Wakeup(Arc<(Mutex<Option<Cause>>, Condvar)>);

impl Wakeup {
    fn cause(&self) -> MutexGuard<'_, Option<Cause>> {
        self.0 .0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wake(&self, cause: Cause) {
        let mut pending = self.cause();
        *pending = pending.max(Some(cause));
        self.0 .1.notify_one();
    }

    pub fn wait(&self, limit: Duration) -> Option<Cause> {
        let waited = self.0 .1.wait_timeout_while(self.cause(), limit, |cause| cause.is_none());
        waited.unwrap_or_else(PoisonError::into_inner).0.take()
    }
}

#[derive(Default)]
pub struct Wakeups {
    pub links: Wakeup,
    pub grants: Wakeup,
    pub volumes: Wakeup,
    pub resolvers: Wakeup,
    pub accounts: Wakeup,
}

impl Wakeups {
    pub fn wake(&self, cause: Cause) {
        for wakeup in [&self.links, &self.grants, &self.volumes, &self.resolvers, &self.accounts] {
            wakeup.wake(cause);
        }
    }

    /// Wakes all threads whenever a configuration file is written or, failing that, twice a second.
    pub fn wake_at_edits(self: Arc<Self>) -> Result<()> {
        // The watches are set before any file is read, so that no edit is missed.
        let watcher = Inotify::init(InitFlags::IN_CLOEXEC).and_then(|it| watch(&it).map(|()| it));
        crate::spawn(move || {
            let Err(error) = watcher.and_then(|it| self.follow(&it)).context("inotify failed");
            log::line(&format!("{error:#}; looking for edits twice a second instead"));
            loop {
                thread::sleep(crate::RETRY);
                self.wake(Cause::Change);
            }
        })
        .map(drop)
    }

    fn follow(&self, watcher: &Inotify) -> nix::Result<std::convert::Infallible> {
        let matters = |name: &OsStr| FILES.iter().any(|file| name == *file);
        loop {
            let events = match watcher.read_events() {
                Err(nix::Error::EINTR) => continue,
                other => other?,
            };
            if events.iter().any(|event| event.name.as_deref().is_none_or(matters)) {
                thread::sleep(SETTLE);
                watch(watcher)?;
                self.wake(Cause::Change);
            }
        }
    }
}

/// `.lock` is closed as a command finishes.
const FILES: [&str; 10] = [
    "voltab",
    "ficus",
    "peers",
    "revoked",
    "resolvers",
    "host.key",
    "passwd",
    "group",
    "owners",
    ".lock",
];

fn watch(watcher: &Inotify) -> nix::Result<()> {
    let edits = AddWatchFlags::IN_CLOSE_WRITE | AddWatchFlags::IN_MOVE | AddWatchFlags::IN_DELETE;
    watcher.add_watch("/etc", edits)?;
    // A file that is a link or a mount point can change with no event on its directory.
    let paths = ["/etc/ficus", Volume::PATH, "/etc/ficus/peers", "/etc/ficus/resolvers"];
    for path in paths.into_iter().chain(accounts::FILES) {
        match watcher.add_watch(path, edits | AddWatchFlags::IN_ATTRIB) {
            Ok(_) | Err(nix::Error::ENOENT) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wakeups_that_pile_up_count_as_the_greatest_one() {
        let wakeup = Wakeup::default();
        [Cause::Change, Cause::Reload, Cause::Nudge].into_iter().for_each(|it| wakeup.wake(it));
        assert_eq!([(); 2].map(|()| wakeup.wait(Duration::ZERO)), [Some(Cause::Reload), None]);
    }
}
