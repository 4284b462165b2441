// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A connected host, the volumes that it has been let into, and the files and locks that it has
//! here.

use super::message::CLAIM_BIT;
use crate::api::layer::{File, LockOwner, Node, RemoteNode, UseClaim};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Map, Mutex, Rank};
use crate::model::ids::{HostKey, VolumeId};
use crate::model::roster::{Access, Roster};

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
}

impl ClientSession {
    pub fn new(host: HostKey) -> Result<ClientSession> {
        Ok(ClientSession {
            host,
            handles: Mutex::new(Map::new(), Rank::Leaf)?,
            volumes: Mutex::new(Map::new(), Rank::Leaf)?,
        })
    }

    /// Gives its access to a volume. This is done under the roster's lock, so whoever takes the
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

    pub(super) fn volume_of(&self, handle: u64) -> Option<VolumeId> {
        self.handles.lock().get(&handle).map(|(volume, _)| *volume)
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

    /// Closes its files of `volume` that `access` does not allow. Returns whether it has lost
    /// locks, which it learns only if the connection ends.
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

    /// Closes its files and drops its locks in `volume`, after its connection has ended. No request
    /// may be under way there, or a write could outlast the lock that it was sent under.
    pub(super) fn leave(&self, volume: VolumeId) {
        while let Some((handle, kept)) = self.first(&|of, _| of == volume) {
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
