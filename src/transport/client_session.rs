// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A connected host, the volumes that it has been let into, and the files and locks that it has here.

use super::message::CLAIM_BIT;
use crate::api::layer::{File, LockOwner, Node, RemoteNode, UseClaim};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Map, Mutex, Rank};
use crate::model::ids::{HostKey, VolumeId};
use crate::model::roster::{Access, Roster};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

const MAX_HANDLES: usize = 1 << 17;

pub(super) struct Visit {
    pub(super) known_as: RemoteNode,
    pub(super) node: Node,
    pub(super) file: File,
    pub(super) writable: bool,
    pub(super) _reading: Option<UseClaim>,
}

/// What a handle stands for.
#[derive(Clone)]
pub(super) enum Kept {
    File(Arc<Visit>),
    Claim { _claim: UseClaim },
    Locks(Arc<dyn LockOwner>),
}

pub struct ClientSession {
    pub(super) host: HostKey,
    /// By the number of the request that made each.
    handles: Mutex<Map<u64, (VolumeId, Kept)>>,
    volumes: Mutex<Map<VolumeId, ()>>,
    /// How many of its requests are being carried out, and whether its connection has ended.
    requests: AtomicUsize,
    has_left: AtomicBool,
}

/// A request that is being carried out.
pub(super) struct Request<'a>(&'a ClientSession);

impl Drop for Request<'_> {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, SeqCst);
    }
}

impl ClientSession {
    pub fn new(host: HostKey) -> Result<ClientSession> {
        Ok(ClientSession {
            host,
            handles: Mutex::new(Map::new(), Rank::Leaf)?,
            volumes: Mutex::new(Map::new(), Rank::Leaf)?,
            requests: AtomicUsize::new(0),
            has_left: AtomicBool::new(false),
        })
    }

    pub(super) fn begin_request(&self) -> Result<Request<'_>> {
        self.requests.fetch_add(1, SeqCst);
        Some(Request(self)).filter(|_| !self.has_left.load(SeqCst)).ok_or(Error::ENOTCONN)
    }

    /// Gives its access to a volume. This is done under the replica's lock, so whoever takes the
    /// grant away afterwards finds that it has entered.
    pub(super) fn enter(&self, roster: &Roster) -> Result<Access> {
        let (access, mut volumes) = (roster.access(&self.host), self.volumes.lock());
        if access != Access::None && volumes.get(&roster.volume).is_none() {
            volumes.insert(roster.volume, ())?;
        }
        Ok(access)
    }

    pub fn has_entered(&self, volume: VolumeId) -> bool {
        self.volumes.lock().get(&volume).is_some()
    }

    pub(super) fn keep(&self, handle: u64, volume: VolumeId, kept: Kept) -> Result {
        // Closing a file can sleep, so the last reference never goes under the lock.
        let mut handles = self.handles.lock();
        match handles.get(&handle) {
            Some(_) => Err(Error::EPROTO),
            None if handles.len() >= MAX_HANDLES => Err(Error::ENFILE),
            None => handles.insert(handle, (volume, kept.clone())),
        }
    }

    pub(super) fn has(&self, handle: u64) -> bool {
        self.handles.lock().get(&handle).is_some()
    }

    pub(super) fn get(&self, volume: VolumeId, handle: u64) -> Result<Arc<Visit>> {
        match self.handles.lock().get(&handle) {
            Some((of, Kept::File(visit))) if *of == volume => Ok(visit.clone()),
            _ => Err(Error::EBADF),
        }
    }

    pub(super) fn lock_holder(&self, volume: VolumeId, handle: u64) -> Result<Arc<dyn LockOwner>> {
        match self.handles.lock().get(&handle) {
            Some((of, Kept::Locks(holder))) if *of == volume => Ok(holder.clone()),
            _ => Err(Error::EBADF),
        }
    }

    /// One of its opens of a file; with `writable`, one for writing.
    pub(super) fn find(
        &self,
        volume: VolumeId,
        node: RemoteNode,
        writable: bool,
    ) -> Option<Arc<Visit>> {
        self.handles.lock().values().find_map(|(of, kept)| match kept {
            Kept::File(it) if (*of, it.known_as) == (volume, node) && it.writable >= writable => {
                Some(it.clone())
            }
            _ => None,
        })
    }

    /// A file's claim goes with it.
    pub fn release(&self, handle: u64) {
        let kept = self.handles.lock().remove(&handle);
        if let Some((_, Kept::File(_))) = kept {
            let claim = self.handles.lock().remove(&(handle ^ CLAIM_BIT));
            drop(claim);
        }
    }

    /// Closes its files of `volume` that `access` does not allow. Returns whether it has lost locks,
    /// which it learns only if the connection ends.
    pub fn restrict(&self, volume: VolumeId, access: Access) -> bool {
        let needs = |kept: &Kept| match kept {
            Kept::File(visit) if visit.writable => Access::SecondClass,
            _ => Access::ReadOnly,
        };
        let mut had_locks = false;
        while let Some((handle, kept)) = self.first(&|of, it| of == volume && needs(it) > access) {
            had_locks |= matches!(kept, Kept::Locks(_));
            self.release(handle);
        }
        had_locks
    }

    /// Each of its connection's servers calls this as it ends. No lock goes while a write that was
    /// sent under it is still being carried out.
    pub fn leave(&self) {
        self.has_left.store(true, SeqCst);
        if self.requests.load(SeqCst) > 0 {
            return;
        }
        while let Some((handle, kept)) = self.first(&|_, _| true) {
            if let Kept::Locks(holder) = &kept {
                holder.lapse();
            }
            self.release(handle);
        }
    }

    fn first(&self, chosen: &dyn Fn(VolumeId, &Kept) -> bool) -> Option<(u64, Kept)> {
        let handles = self.handles.lock();
        let (handle, (_, kept)) = handles.iter().find(|(_, (of, kept))| chosen(*of, kept))?;
        Some((*handle, kept.clone()))
    }
}
