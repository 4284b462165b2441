// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A connected host, the volumes that it has been let into, and the files that it has open here.

use crate::error::{Error, Result};
use crate::layer::{File, Node, RemoteNode};
use crate::platform::{share, Arc, Map, Mutex, Rank};
use crate::replication::ids::{HostKey, VolumeId};
use crate::replication::roster::{Access, Roster};

const MAX_OPEN: usize = 1 << 16;

pub(super) struct Visit {
    pub(super) volume: VolumeId,
    pub(super) known_as: RemoteNode,
    pub(super) node: Node,
    pub(super) file: File,
    pub(super) writable: bool,
}

pub struct Visitor {
    pub(super) host: HostKey,
    /// By the number of the request that opened each.
    files: Mutex<Map<u64, Arc<Visit>>>,
    volumes: Mutex<Map<VolumeId, ()>>,
}

impl Visitor {
    pub fn new(host: HostKey) -> Result<Visitor> {
        let files = Mutex::new(Map::new(), Rank::Leaf)?;
        Ok(Visitor { host, files, volumes: Mutex::new(Map::new(), Rank::Leaf)? })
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

    pub(super) fn keep(&self, handle: u64, visit: Visit) -> Result {
        // Closing a file can sleep, so the last reference never goes under the lock.
        let visit = share(visit)?;
        let mut files = self.files.lock();
        match files.get(&handle) {
            Some(_) => Err(Error::EPROTO),
            None if files.len() >= MAX_OPEN => Err(Error::ENFILE),
            None => files.insert(handle, visit.clone()),
        }
    }

    pub(super) fn has(&self, handle: u64) -> bool {
        self.files.lock().get(&handle).is_some()
    }

    pub(super) fn get(&self, volume: VolumeId, handle: u64) -> Result<Arc<Visit>> {
        self.files.lock().get(&handle).filter(|it| it.volume == volume).cloned().ok_or(Error::EBADF)
    }

    /// One of its opens of a file; with `writable`, one for writing.
    pub(super) fn find(
        &self,
        volume: VolumeId,
        node: RemoteNode,
        writable: bool,
    ) -> Option<Arc<Visit>> {
        let files = self.files.lock();
        let mut opens = files.values().filter(|it| (it.volume, it.known_as) == (volume, node));
        opens.find(|it| it.writable || !writable).cloned()
    }

    pub fn release(&self, handle: u64) {
        let visit = self.files.lock().remove(&handle);
        drop(visit);
    }

    /// Closes its files of `volume` that `access` does not allow.
    pub fn restrict(&self, volume: VolumeId, access: Access) {
        let needs =
            |visit: &Visit| if visit.writable { Access::SecondClass } else { Access::ReadOnly };
        self.release_where(&|visit| visit.volume == volume && needs(visit) > access);
    }

    pub(super) fn release_where(&self, chosen: &dyn Fn(&Visit) -> bool) {
        loop {
            let files = self.files.lock();
            let Some(handle) = files.iter().find(|(_, it)| chosen(it)).map(|(handle, _)| *handle)
            else {
                return;
            };
            drop(files);
            self.release(handle);
        }
    }
}
