// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which files remote users read, write or run, and which local users run.

use super::locks::LockHolder;
use super::Sharing;
use crate::api::layer::{Key, Layer, LockOwner, Node, RemoteUsers, Usage, UseClaim};
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, Event, EventOps, Guard, Map, Mutex, Rank};
use crate::model::ids::HostKey;
use crate::model::locks::Locks;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A remote `close` returns before its claim has ended here, so a claim in the way gets this long.
const CLOSING_MS: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum User {
    Remote(Usage),
    /// Known from `open` on. The VFS keeps writers out only from a later step of `exec`.
    LocalProgram,
}

type Counts = Map<(Key, User), usize>;

pub(super) struct Claims {
    counts: Mutex<Counts>,
    /// Lets local writers pass with no lock.
    remote_programs: AtomicUsize,
    ended: Event,
}

impl Claims {
    pub(super) fn new() -> Result<Claims> {
        Ok(Claims {
            counts: Mutex::new(Map::new(), Rank::Leaf)?,
            remote_programs: AtomicUsize::new(0),
            ended: Event::new()?,
        })
    }

    /// Locks the counts at a moment when no remote user makes that use of the file.
    fn without(&self, file: Key, usage: Usage) -> Result<Guard<'_, Counts>> {
        let deadline = now_ms() + CLOSING_MS;
        loop {
            let (seen, counts) = (self.ended.count(), self.counts.lock());
            if counts.get(&(file, User::Remote(usage))).is_none() {
                return Ok(counts);
            }
            drop(counts);
            match deadline.saturating_sub(now_ms()) {
                0 => return Err(Error::ETXTBSY),
                left => self.ended.wait(seen, left)?,
            }
        }
    }
}

/// One use of a file, until it is dropped.
pub struct Claim {
    sharing: Arc<Sharing>,
    file: Key,
    user: User,
}

impl Claim {
    fn new(sharing: &Arc<Sharing>, node: &Node, user: User) -> Result<Claim> {
        let (claims, file) = (&sharing.claims, node.key());
        let mut counts = match user {
            User::Remote(Usage::Reading) => claims.counts.lock(),
            User::Remote(Usage::Writing) => claims.without(file, Usage::Running)?,
            _ => claims.without(file, Usage::Writing)?,
        };
        if user == User::Remote(Usage::Writing) && counts.get(&(file, User::LocalProgram)).is_some()
        {
            return Err(Error::ETXTBSY);
        }
        let count = counts.get(&(file, user)).map_or(1, |count| count + 1);
        counts.insert((file, user), count)?;
        claims.remote_programs.fetch_add((user == User::Remote(Usage::Running)).into(), SeqCst);
        Ok(Claim { sharing: sharing.clone(), file, user })
    }

    /// For a program that is about to run on this host.
    pub fn for_local_program(sharing: &Arc<Sharing>, node: &Node) -> Result<Claim> {
        Claim::new(sharing, node, User::LocalProgram)
    }
}

impl RemoteUsers for Arc<Sharing> {
    /// The claim is made before the mounts are asked, and local users go the other way round, so
    /// one always sees the other.
    fn claim(&self, layer: &dyn Layer, node: &Node, usage: Usage) -> Result<UseClaim> {
        let claim = Claim::new(self, node, User::Remote(usage))?;
        let (handle, mut outcome) = (layer.handles()?.handle(node)?, Ok(()));
        self.coordinator.replica().mounts.any(&mut |mount| {
            outcome = mount.admit(handle, usage);
            outcome.is_err()
        });
        outcome?;
        Ok(share(claim)?)
    }

    fn lock_owner(
        &self,
        layer: &dyn Layer,
        node: &Node,
        host: HostKey,
        token: u64,
    ) -> Result<Arc<dyn LockOwner>> {
        Ok(share(LockHolder::new(self, layer, node, host, token)?)?)
    }

    fn reclaim(&self, host: HostKey, token: u64, claimed: &Locks) -> Result<Arc<dyn LockOwner>> {
        Ok(share(LockHolder::reclaim(self, host, token, claimed)?)?)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let (claims, key) = (&self.sharing.claims, (self.file, self.user));
        let mut counts = claims.counts.lock();
        match counts.get_mut(&key) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&key)),
        }
        let was_running = self.user == User::Remote(Usage::Running);
        claims.remote_programs.fetch_sub(was_running.into(), SeqCst);
        claims.ended.signal();
    }
}

impl Sharing {
    /// Fails with `ETXTBSY` if the file is running on a remote mount.
    #[inline]
    pub(in crate::logical) fn check_not_running(&self, node: &Node) -> Result {
        match self.claims.remote_programs.load(SeqCst) {
            0 => Ok(()),
            _ => self.claims.without(node.key(), Usage::Running).map(drop),
        }
    }

    /// Runs `grant`, which must not wait, unless a remote user's open rules such a lease out.
    pub fn allow_lease<T>(
        &self,
        node: &Node,
        exclusive: bool,
        grant: impl FnOnce() -> T,
    ) -> Option<T> {
        // Every open claims to read.
        let usage = if exclusive { Usage::Reading } else { Usage::Writing };
        let counts = self.claims.counts.lock();
        counts.get(&(node.key(), User::Remote(usage))).is_none().then(grant)
    }
}
