// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The locks that users of remote mounts have on this replica's files.
//!
//! When a holder's connection ends, its locks *lapse*: they are in nobody's way, and go as soon as
//! someone wants one of them. Until then the holder can reclaim them over a new connection.

use super::Sharing;
use crate::api::layer::{Key, Layer, LockOwner, Node};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{random, Arc, Event, EventOps, Inode, Mutex, Rank, Vec};
use crate::model::ids::{FileId, HostKey};
use crate::model::locks::{Lock, LockAction, Locks, MAX_LOCKS};
use crate::physical;

/// One owner's locks on one file.
struct Held {
    file: Key,
    host: HostKey,
    /// The secret by which its host reclaims it.
    token: u64,
    /// The id of its [`LockHolder`]; `None` once it has lapsed.
    holder: Option<u64>,
    locks: Locks,
}

#[derive(Default)]
struct Table {
    held: Vec<Held>,
    /// The files on which a lock is being taken, each with whether that is for a remote user.
    taking: Vec<(Key, bool)>,
}

impl Table {
    fn rival(&self, file: Key, wanted: &Lock, asker: Option<u64>) -> Option<(HostKey, Lock)> {
        let is_other = |it: &&Held| it.file == file && it.holder.is_some() && it.holder != asker;
        self.held.iter().filter(is_other).find_map(|it| Some((it.host, it.locks.rival(wanted)?)))
    }

    fn evict_lapsed(&mut self, file: Key, wanted: &Lock) {
        self.held.retain(|it| {
            it.file != file || it.holder.is_some() || it.locks.rival(wanted).is_none()
        });
    }

    /// Fails unless the host may have so many more.
    fn make_room(&mut self, host: &HostKey, more: usize) -> Result {
        let fits = |held: &[Held]| {
            let own = held.iter().filter(|it| it.host == *host);
            more == 0 || own.map(|it| it.locks.0.len()).sum::<usize>() + more <= MAX_LOCKS
        };
        if !fits(&self.held) {
            self.held.retain(|it| it.host != *host || it.holder.is_some());
        }
        fits(&self.held).then_some(()).ok_or(Error::ENOLCK)
    }
}

pub(super) struct RemoteLocks {
    table: Mutex<Table>,
    taken: Event,
}

/// While it lasts, a local user's taking of a lock on the file and a remote one's do not overlap.
/// It is no mutex, since the VFS may wait for nfsd to release other locks meanwhile.
struct LockAttempt<'a>(&'a RemoteLocks, (Key, bool));

impl RemoteLocks {
    pub(super) fn new() -> Result<RemoteLocks> {
        Ok(RemoteLocks { table: Mutex::new(Table::default(), Rank::Leaf)?, taken: Event::new()? })
    }

    fn begin_taking(&self, file: Key, remote: bool) -> Result<LockAttempt<'_>> {
        loop {
            let (seen, mut table) = (self.taken.count(), self.table.lock());
            if table.taking.iter().all(|&other| other != (file, !remote)) {
                return table
                    .taking
                    .push((file, remote))
                    .map(|()| LockAttempt(self, (file, remote)));
            }
            drop(table);
            self.taken.wait(seen, u64::MAX)?;
        }
    }
}

impl Drop for LockAttempt<'_> {
    fn drop(&mut self) {
        let taking = &mut self.0.table.lock().taking;
        taking.iter().position(|it| *it == self.1).and_then(|index| taking.remove(index));
        self.0.taken.signal();
    }
}

impl Sharing {
    /// Returns a remote user's lock that is in the way of a local one's, on the file with this
    /// handle. If there is none, it runs `take`, which must not wait for a lock.
    pub fn lock_locally(
        &self,
        file: Key,
        wanted: &Lock,
        take: Option<&mut dyn FnMut()>,
    ) -> Result<Option<Lock>> {
        let taking = self.locks.begin_taking(file, false)?;
        let mut table = self.locks.table.lock();
        if let Some(rival) = table.rival(file, wanted, None) {
            drop((table, taking));
            return self.probe_holder(rival);
        }
        if let Some(take) = take {
            table.evict_lapsed(file, wanted);
            drop(table);
            take();
        }
        Ok(None)
    }

    /// Returns the rival's lock, and closes its host's connection if that no longer answers pings.
    /// TCP would take much longer to notice.
    fn probe_holder(&self, (host, lock): (HostKey, Lock)) -> Result<Option<Lock>> {
        self.coordinator.quorum.hang_up_if_silent(&host).map(|()| Some(lock))
    }
}

enum Target {
    /// By its handle.
    Plain(Key),
    /// Its locks hold among all replicas, as this host's own. They never lapse, but are released.
    Strict(FileId, Inode),
}

/// Acts for one remote owner of locks on one file. Dropping it releases them.
pub(super) struct LockHolder {
    sharing: Arc<Sharing>,
    target: Target,
    id: u64,
    host: HostKey,
    token: u64,
}

impl LockHolder {
    /// It has no locks yet.
    #[inline(never)]
    pub(super) fn new(
        sharing: &Arc<Sharing>,
        layer: &dyn Layer,
        node: &Node,
        host: HostKey,
        token: u64,
    ) -> Result<LockHolder> {
        let target = match node {
            Node::Stored(inode) if layer.policies().is_strict(node)? => Target::Strict(
                physical::adopt_or_recall(sharing.coordinator.replica(), inode)?,
                inode.clone(),
            ),
            _ => Target::Plain(layer.handles()?.handle(node)?),
        };
        Ok(LockHolder { sharing: sharing.clone(), target, id: random(), host, token })
    }

    fn act_here(&self, file: Key, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let remote = &self.sharing.locks;
        if action.releases() {
            return self
                .change(&mut remote.table.lock(), file, |it| it.without(lock))
                .map(|()| None);
        }
        let (taking, mut local) = (remote.begin_taking(file, true)?, None);
        if self.sharing.coordinator.replica().mounts.any(&mut |mount| {
            local = mount.lock_in_way(file, lock);
            local.is_some()
        }) {
            return Ok(local);
        }
        let mut table = remote.table.lock();
        if let Some(rival) = table.rival(file, lock, Some(self.id)) {
            drop((table, taking));
            return self.sharing.probe_holder(rival);
        }
        if action == LockAction::Take {
            self.change(&mut table, file, |locks| locks.with(lock))?;
            table.evict_lapsed(file, lock);
        }
        Ok(None)
    }

    fn change(
        &self,
        table: &mut Table,
        file: Key,
        change: impl FnOnce(&Locks) -> Result<Locks>,
    ) -> Result {
        let (holder, none) = (Some(self.id), Locks::default());
        let old = table.held.iter().find(|it| it.holder == holder).map_or(&none, |it| &it.locks);
        let (had, locks) = (old.0.len(), change(old)?);
        table.make_room(&self.host, locks.0.len().saturating_sub(had))?;
        match table.held.iter_mut().find(|it| it.holder == holder) {
            Some(held) => held.locks = locks,
            None => {
                table.held.push(Held { file, host: self.host, token: self.token, holder, locks })?
            }
        }
        table.held.retain(|it| !it.locks.0.is_empty());
        Ok(())
    }

    /// As [`RemoteUsers::reclaim`](crate::api::layer::RemoteUsers::reclaim).
    #[inline(never)]
    pub(super) fn reclaim(
        sharing: &Arc<Sharing>,
        host: HostKey,
        token: u64,
        claimed: &Locks,
    ) -> Result<LockHolder> {
        let id = random();
        let mut table = sharing.locks.table.lock();
        let held = table.held.iter_mut().find(|it| (it.host, it.token) == (host, token));
        let held = held.filter(|held| claimed.0.iter().all(|lock| held.locks.covers(lock)));
        let held = held.ok_or(Error::ENOLCK)?;
        held.holder = Some(id);
        let file = held.file;
        let holder =
            LockHolder { sharing: sharing.clone(), target: Target::Plain(file), id, host, token };
        let outcome = holder.change(&mut table, file, |_| claimed.try_clone());
        // Dropping the holder takes the lock.
        drop(table);
        outcome.map(|()| holder)
    }
}

impl LockOwner for LockHolder {
    fn is_strict(&self) -> bool {
        matches!(self.target, Target::Strict(..))
    }

    fn act(&self, lock: &Lock, action: LockAction) -> Result<Option<Lock>> {
        let coordinator = &self.sharing.coordinator;
        let rival = match &self.target {
            Target::Plain(file) => self.act_here(*file, &lock.anonymous(), action),
            Target::Strict(file, known) => {
                let present = physical::inode_of(coordinator.replica(), *file)?;
                let lock = Lock { file: *file, owner: self.id, ..*lock };
                coordinator.locks.lock(present.as_ref().unwrap_or(known), &lock, action)
            }
        };
        Ok(rival?.map(|it| it.anonymous()))
    }

    fn lapse(&self) {
        let mut table = self.sharing.locks.table.lock();
        let own = table.held.iter_mut().filter(|it| it.holder == Some(self.id));
        own.for_each(|it| it.holder = None);
    }
}

impl Drop for LockHolder {
    fn drop(&mut self) {
        let Target::Strict(file, _) = self.target else {
            return self.sharing.locks.table.lock().held.retain(|it| it.holder != Some(self.id));
        };
        for flock in [false, true] {
            // It only shortens a list.
            let _ =
                self.sharing.coordinator.locks.unlock(&Lock { file, ..Lock::all(self.id, flock) });
        }
    }
}
