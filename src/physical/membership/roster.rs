// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This replica's copy of the roster. Readers take a snapshot, and so never wait for the disk.

use super::bindings::Bindings;
use super::volume_file::save_volume;
use crate::base::error::Result;
use crate::base::platform::{share, Arc, Box, Event, EventOps, Mutex, Rank};
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::roster::{Access, Roster};
use crate::physical::disk::store::Store;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// The roster at one moment. A change makes a new one.
pub(crate) type RosterSnapshot = Arc<Box<Roster>>;

struct Current {
    roster: RosterSnapshot,
    digest: u64,
    /// Signalled when the roster changes, or another policy key comes into use.
    watcher: Option<Arc<Event>>,
}

/// Only the holder of the whole tree's lock changes or saves it.
pub struct Membership {
    replica: ReplicaId,
    host: HostKey,
    current: Mutex<Current>,
    is_saved: AtomicBool,
    /// How often it has been saved.
    saves: AtomicU64,
    /// What the roster says of this replica, for callers that must not sleep.
    read_only: AtomicBool,
    second_class: AtomicBool,
    selective: AtomicBool,
    /// The replica is being removed, so it takes no change from users and vouches for no version.
    retiring: AtomicBool,
}

impl Membership {
    pub(crate) fn new(
        replica: ReplicaId,
        host: HostKey,
        roster: Box<Roster>,
    ) -> Result<Membership> {
        let current = Current { digest: roster.digest()?, roster: share(roster)?, watcher: None };
        let membership = Membership {
            replica,
            host,
            current: Mutex::new(current, Rank::Leaf)?,
            is_saved: AtomicBool::new(false),
            saves: AtomicU64::new(0),
            read_only: AtomicBool::new(false),
            second_class: AtomicBool::new(false),
            selective: AtomicBool::new(false),
            retiring: AtomicBool::new(false),
        };
        membership.follow(&membership.roster());
        Ok(membership)
    }

    fn follow(&self, roster: &Roster) {
        let access = roster.access(&self.host);
        self.selective.store(roster.is_selective(), SeqCst);
        self.read_only.store(access == Access::ReadOnly, SeqCst);
        self.second_class.store(access == Access::SecondClass, SeqCst);
    }

    pub(crate) fn roster(&self) -> RosterSnapshot {
        self.current.lock().roster.clone()
    }

    pub fn digest(&self) -> u64 {
        self.current.lock().digest
    }

    pub(crate) fn replace(&self, roster: RosterSnapshot) -> Result {
        let digest = roster.digest()?;
        self.is_saved.store(false, SeqCst);
        self.follow(&roster);
        let mut current = self.current.lock();
        (current.roster, current.digest) = (roster, digest);
        drop(current);
        self.wake_watcher();
        Ok(())
    }

    pub fn watch(&self, watcher: Arc<Event>) {
        self.current.lock().watcher = Some(watcher);
    }

    pub(crate) fn wake_watcher(&self) {
        let watcher = self.current.lock().watcher.clone();
        watcher.iter().for_each(|watcher| watcher.signal());
    }

    /// Writes the volume file if it is out of date. The next commit makes it stable.
    pub(crate) fn save(&self, store: &Store, bindings: &Bindings) -> Result {
        if !self.is_saved.load(SeqCst) || bindings.is_unsaved() {
            save_volume(store, self.replica, &self.roster(), bindings)?;
            self.is_saved.store(true, SeqCst);
            self.saves.fetch_add(1, SeqCst);
            bindings.set_saved();
        }
        Ok(())
    }

    pub(crate) fn saves(&self) -> u64 {
        self.saves.load(SeqCst)
    }

    pub(crate) fn access(&self) -> Access {
        match (self.read_only.load(SeqCst), self.second_class.load(SeqCst)) {
            (true, _) => Access::ReadOnly,
            (_, true) => Access::SecondClass,
            _ => Access::ReadWrite,
        }
    }

    /// As [`Roster::is_selective`].
    pub(crate) fn is_selective(&self) -> bool {
        self.selective.load(SeqCst)
    }

    pub(crate) fn is_retiring(&self) -> bool {
        self.retiring.load(SeqCst)
    }

    /// Sets the flag, and returns its old value.
    pub(crate) fn set_retiring(&self, retiring: bool) -> bool {
        self.retiring.swap(retiring, SeqCst)
    }
}
