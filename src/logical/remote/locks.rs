// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The locks that this host's users have at a server.
//!
//! They hold for as long as the connection by which they were taken. After that they are reclaimed,
//! or else they are lost, and this host is fenced until their owners have let go of them.

use super::choice::Server;
use crate::api::layer::{Peer, RemoteNode};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{log, random, share, Arc, Event, EventOps, Map, Mutex, Rank, Vec};
use crate::logical::turns::Turns;
use crate::model::ids::{FileId, ReplicaId};
use crate::model::locks::{Lock, LockAction, Locks};
use crate::transport::{is_lost, Client, Handle};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A file, an owner, and whether the locks are `flock`'s.
type Owner = (FileId, u64, bool);

fn owner_of(lock: &Lock) -> Owner {
    (lock.file, lock.owner, lock.flock)
}

/// The server's record of one owner's locks. Dropping it releases them, with no wait.
struct Grant {
    server: Arc<Server>,
    token: u64,
    handle: Handle,
    /// The id of the connection that it came by, or [`IN_DOUBT`].
    connection: AtomicU64,
}

/// A request about the locks may or may not have been carried out. Reclaiming them settles that.
const IN_DOUBT: u64 = 0;

impl Grant {
    fn is_intact(&self) -> bool {
        self.server.client.carrier().connection_id() == Some(self.connection.load(SeqCst))
    }

    fn act(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        self.handle.lock(lock, action).inspect_err(|&error| {
            if is_lost(error) || error == Error::EINTR {
                self.connection.store(IN_DOUBT, SeqCst);
            }
        })
    }
}

struct Held {
    /// Never empty. They are anonymous.
    locks: Locks,
    /// `None` once they are lost.
    grant: Option<Arc<Grant>>,
}

#[derive(Default)]
struct State {
    held: Map<Owner, Held>,
    /// The owners for whom a request is under way.
    busy: Map<Owner, ()>,
}

pub(super) struct HeldLocks {
    state: Mutex<State>,
    idle: Event,
    reclaiming: Turns,
    /// See [`Coherence::fence_changes`](crate::api::layer::Coherence::fence_changes).
    pub(super) fence_changes: AtomicU64,
}

/// One owner's turn to change its locks.
pub(super) struct OwnersTurn<'a>(&'a HeldLocks, Owner);

impl Drop for OwnersTurn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().busy.remove(&self.1);
        self.0.idle.signal();
    }
}

impl HeldLocks {
    pub(super) fn new() -> Result<HeldLocks> {
        Ok(HeldLocks {
            state: Mutex::new(State::default(), Rank::Leaf)?,
            idle: Event::new()?,
            reclaiming: Turns::new()?,
            fence_changes: AtomicU64::new(0),
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.state.lock().held.is_empty()
    }

    /// One that has locks of this host's.
    pub(super) fn server(&self) -> Option<Arc<Server>> {
        self.state.lock().held.values().find_map(|it| Some(it.grant.as_ref()?.server.clone()))
    }

    fn grant_of(&self, owner: &Owner) -> Option<Arc<Grant>> {
        self.state.lock().held.get(owner)?.grant.clone()
    }

    fn find(&self, chosen: &dyn Fn(&Grant) -> bool) -> Option<(Owner, Arc<Grant>)> {
        let state = self.state.lock();
        let mut grants =
            state.held.iter().filter_map(|(owner, it)| Some((owner, it.grant.as_ref()?)));
        grants.find(|(_, it)| chosen(it)).map(|(owner, it)| (*owner, it.clone()))
    }

    /// Does nothing if `old` has gone meanwhile. The caller's reference keeps it from being dropped
    /// under the lock.
    fn replace_grant(&self, owner: &Owner, old: &Arc<Grant>, new: Option<&Arc<Grant>>) {
        let mut state = self.state.lock();
        let is_old = |it: &&mut Held| it.grant.as_ref().is_some_and(|it| Arc::ptr_eq(it, old));
        let Some(held) = state.held.get_mut(owner).filter(is_old) else { return };
        held.grant = new.cloned();
        if new.is_none() {
            self.fence_changes.fetch_add(1, SeqCst);
            drop(state);
            log(format_args!(
                "{}: a lock at {} is lost, so reads and changes fail; end the programs that have locks here",
                old.server.client.welcome.identity.name, old.server.host.name
            ));
        }
    }

    /// Work goes on at this replica, whose users know nothing of the locks at others.
    pub(super) fn move_to(&self, replica: ReplicaId) {
        while let Some((owner, grant)) = self.find(&|it| it.server.replica() != replica) {
            self.replace_grant(&owner, &grant, None);
        }
    }

    /// One grant whose connection has gone. Grants that came by the same one are looked at once.
    fn find_broken(&self) -> Result<Option<(Owner, Arc<Grant>)>> {
        let mut intact = Vec::new();
        loop {
            match self.find(&|it| !intact.contains(&it.connection.load(SeqCst))) {
                Some((_, grant)) if grant.is_intact() => match grant.connection.load(SeqCst) {
                    IN_DOUBT => {}
                    connection => intact.push(connection)?,
                },
                found => return Ok(found),
            }
        }
    }

    /// Comes before each try of a read of data, a change or a new lock, at `client`. Fails with
    /// `EIO` while a lock is lost, and with `ENOTCONN` while that cannot be told.
    #[inline(never)]
    pub(super) fn check(&self, client: &Client) -> Result {
        if self.find_broken()?.is_some() {
            let _turn = self.reclaiming.take()?;
            while let Some((owner, old)) = self.find_broken()? {
                let is_needed = old.server.replica() == client.welcome.identity.replica;
                match self.reclaim(&owner, &old) {
                    Err(error @ (Error::EINTR | Error::ENOMEM)) => return Err(error),
                    Err(Error::ENOTCONN | Error::ETIMEDOUT) if is_needed => {
                        return Err(Error::ENOTCONN)
                    }
                    new => self.replace_grant(&owner, &old, new.as_ref().ok()),
                }
            }
        }
        self.state.lock().held.values().all(|it| it.grant.is_some()).then_some(()).ok_or(Error::EIO)
    }

    #[inline(never)]
    fn reclaim(&self, owner: &Owner, old: &Grant) -> Result<Arc<Grant>> {
        let locks = self.state.lock().held.get(owner).ok_or(Error::ENOLCK)?.locks.try_clone()?;
        let (server, token) = (old.server.clone(), old.token);
        let connection = server.client.carrier().connection_id().ok_or(Error::ENOTCONN)?;
        let handle = server.client.reclaim_locks(token, &locks)?;
        share(Grant { server, token, handle, connection: AtomicU64::new(connection) })
    }

    pub(super) fn take_turn(&self, lock: &Lock) -> Result<OwnersTurn<'_>> {
        let owner = owner_of(lock);
        loop {
            let (seen, mut state) = (self.idle.count(), self.state.lock());
            if state.busy.get(&owner).is_none() {
                return state.busy.insert(owner, ()).map(|()| OwnersTurn(self, owner));
            }
            drop(state);
            self.idle.wait(seen, u64::MAX)?;
        }
    }

    /// Whether the owner has at least this much already.
    pub(super) fn covers(&self, lock: &Lock) -> bool {
        let state = self.state.lock();
        state.held.get(&owner_of(lock)).is_some_and(|it| it.locks.covers(&lock.anonymous()))
    }

    /// Tests or takes a lock: where the owner has others on the file, or else at `server`.
    #[inline(never)]
    pub(super) fn ask(
        &self,
        OwnersTurn(_, owner): &OwnersTurn<'_>,
        (server, node): (&Arc<Server>, RemoteNode),
        lock: &Lock,
        action: LockAction,
    ) -> Result<Option<Lock>> {
        self.check(&server.client)?;
        let (lock, none, state) = (lock.anonymous(), Locks::default(), self.state.lock());
        let locks = state.held.get(owner).map_or(&none, |it| &it.locks).with(&lock)?;
        drop(state);
        if let Some(grant) = self.grant_of(owner) {
            let rival = grant.act(&lock, action)?;
            if rival.is_none() && action == LockAction::Take {
                self.state.lock().held.get_mut(owner).ok_or(Error::EIO)?.locks = locks;
            }
            return Ok(rival);
        }
        let (client, token) = (&server.client, random());
        let connection = AtomicU64::new(client.carrier().connection_id().ok_or(Error::ENOTCONN)?);
        let (handle, rival) = client.first_lock(node, token, &lock, action)?;
        let Some(handle) = handle else { return Ok(rival) };
        let grant = share(Grant { server: server.clone(), token, handle, connection })?;
        let mut state = self.state.lock();
        match state.held.get(owner) {
            // Its earlier ones were lost after the check.
            Some(_) => Err(Error::EIO),
            None => state.held.insert(*owner, Held { locks, grant: Some(grant.clone()) }),
        }
        .map(|()| None)
    }

    /// Lets go of a range, whether or not the server can be told. With the turn, it waits until
    /// that has been.
    #[inline(never)]
    pub(super) fn release(&self, turn: Option<&OwnersTurn<'_>>, range: &Lock) -> Result {
        let (owner, range, mut state) = (owner_of(range), range.anonymous(), self.state.lock());
        let Some(held) = state.held.get_mut(&owner) else { return Ok(()) };
        held.locks = held.locks.without(&range)?;
        let grant = held.grant.clone();
        if held.locks.0.is_empty() {
            state.held.remove(&owner);
            self.fence_changes.fetch_add(grant.is_none().into(), SeqCst);
        }
        drop(state);
        let tell = |it: &Grant| {
            it.server.client.is_reachable() && it.act(&range, LockAction::Release).is_ok()
        };
        if let Some(grant) = grant.filter(|it| !(turn.is_some() && it.is_intact() && tell(it))) {
            grant.connection.store(IN_DOUBT, SeqCst);
        }
        Ok(())
    }
}
