// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The cache of new versions: those that peers have announced and that are not here yet.

use crate::base::error::Result;
use crate::base::platform::{now_ms, Mutex, Rank, Vec};
use crate::model::exchange::{NewVersion, MAX_ANNOUNCED};
use crate::model::ids::{Dot, HostKey};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long after its announcement a lookup still waits for a version.
const PATIENCE_MS: u64 = 500;
const CAPACITY: usize = 4 * MAX_ANNOUNCED;

struct Announced {
    new: NewVersion,
    host: HostKey,
    /// The end of that host's log at the time.
    head: Dot,
    deadline: u64,
}

pub(super) struct NewVersions {
    announced: Mutex<Vec<Announced>>,
    /// The latest deadline while any is cached, so that most lookups take no lock.
    deadline: AtomicU64,
}

impl NewVersions {
    pub(super) fn new() -> Result<NewVersions> {
        Ok(NewVersions {
            announced: Mutex::new(Vec::new(), Rank::Leaf)?,
            deadline: AtomicU64::new(0),
        })
    }

    pub(super) fn len(&self) -> usize {
        self.announced.lock().len()
    }

    pub(super) fn add(&self, host: HostKey, head: Dot, versions: &[NewVersion]) -> Result {
        let deadline = now_ms() + PATIENCE_MS;
        let mut announced = self.announced.lock();
        for &new in versions.iter().take(MAX_ANNOUNCED) {
            if announced.len() >= CAPACITY {
                announced.remove(0);
            }
            announced.push(Announced { new, host, head, deadline })?;
            self.deadline.store(deadline, SeqCst);
        }
        Ok(())
    }

    /// Drops what a pass that read `host`'s log up to `cursor` has dealt with.
    pub(super) fn pulled(&self, host: &HostKey, cursor: Dot) {
        let mut announced = self.announced.lock();
        announced
            .retain(|it| it.host != *host || (it.head.writer == cursor.writer && it.head > cursor));
        if announced.is_empty() {
            self.deadline.store(0, SeqCst);
        }
    }

    pub(super) fn any_awaited(&self) -> bool {
        let deadline = self.deadline.load(SeqCst);
        deadline != 0 && now_ms() < deadline
    }

    /// Until when it is worth waiting for something newer than `held`.
    pub(super) fn deadline(&self, held: NewVersion) -> Option<u64> {
        let announced = self.announced.lock();
        announced
            .iter()
            .filter(|it| it.new.id == held.id && it.new.version > held.version)
            .map(|it| it.deadline)
            .min()
    }
}
