// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The volumes attached on a host.

use super::accounts::HostAccounts;
use super::daemon::Daemon;
use super::housekeeper::{Housekeeper, Housekeeping};
use super::reservations::{Reservation, Reservations};
use super::route::Route;
use super::snapshot;
use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, Guard, Mutex, Rank, Vec};
use crate::base::text::{refusal, Refusal};
use crate::logical::{Logical, NamedCopies};
use crate::model::graft::Target;
use crate::model::ids::{HostKey, Label, VolumeId};
use crate::physical::{ClaimedStore, Physical, Replica};
use crate::transport::{Client, Exports};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// How long a peer's request waits for this host's daemon.
const DAEMON_WAIT_MS: u64 = 1000;

pub(super) struct Volume {
    pub(super) replica: Arc<Replica>,
    pub(super) physical: Arc<Physical>,
    pub(super) logical: Arc<Logical>,
    /// What its mounts show.
    pub(super) top: Arc<NamedCopies>,
    pub(super) housekeeper: Housekeeper,
}

impl Volume {
    pub(super) fn name(&self) -> Label {
        self.replica.identity.name
    }

    pub(super) fn target(&self) -> Target {
        Target { volume: self.replica.identity.volume, name: self.name() }
    }

    pub(super) fn connected(&self, route: &Arc<Route>) -> Result {
        self.logical.connected(route.key, || {
            let client: Arc<dyn Layer> = Client::new(route.clone(), &self.target(), None)?;
            Ok(client)
        })
    }

    pub(super) fn close(&self, housekeeping: &Housekeeping) {
        self.housekeeper.stop(housekeeping);
        self.logical.stop();
        self.physical.close();
    }
}

pub(super) struct Volumes {
    table: Mutex<Vec<Arc<Volume>>>,
    /// Orders new connections against volumes that come and go. No disk is waited for under it.
    administration: Mutex<()>,
    closed: AtomicBool,
    pub(super) reservations: Reservations,
    pub(super) housekeeping: Housekeeping,
    daemon: Arc<Daemon>,
    pub(super) accounts: Arc<HostAccounts>,
}

impl Volumes {
    pub(super) fn new(daemon: Arc<Daemon>) -> Result<Arc<Volumes>> {
        share(Volumes {
            table: Mutex::new(Vec::new(), Rank::Leaf)?,
            administration: Mutex::new((), Rank::Administration)?,
            reservations: Reservations::new()?,
            closed: AtomicBool::new(false),
            accounts: HostAccounts::new(daemon.clone())?,
            daemon,
            housekeeping: Housekeeping::new()?,
        })
    }

    pub(super) fn administer(&self) -> Result<Guard<'_, ()>> {
        Some(self.administration.lock()).filter(|_| !self.closed.load(SeqCst)).ok_or(Error::ENODEV)
    }

    /// Fails every later [`Volumes::administer`], and waits for the one that is under way.
    pub(super) fn refuse_more(&self) {
        let _turn = self.administration.lock();
        self.closed.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub(super) fn claimed(&self, path: &[u8]) -> Result<ClaimedStore, Refusal> {
        let mut claimed = ClaimedStore::claim(path)?;
        claimed.accounts = Some(self.accounts.clone());
        Ok(claimed)
    }

    /// Claims a store, whose scan is reported for as long as the name is reserved.
    pub(super) fn claim(
        &self,
        reservation: &Reservation<'_>,
        path: &[u8],
    ) -> Result<ClaimedStore, Refusal> {
        let stats = reservation.watch_scan()?;
        let mut claimed = self.claimed(path)?;
        claimed.stats = stats;
        Ok(claimed)
    }

    /// The caller holds [`Volumes::administer`].
    pub(super) fn add(&self, volume: &Arc<Volume>) -> Result {
        self.table.lock().push(volume.clone())
    }

    pub(super) fn remove(&self, volume: &Volume) {
        let _turn = self.administration.lock();
        self.table.lock().retain(|other| !core::ptr::eq(&**other, volume));
    }

    pub(super) fn all(&self) -> Result<Vec<Arc<Volume>>> {
        snapshot(&self.table)
    }

    pub(super) fn find(&self, wanted: impl Fn(&Volume) -> bool) -> Option<Arc<Volume>> {
        self.table.lock().iter().find(|volume| wanted(volume)).cloned()
    }

    pub(super) fn named(&self, name: Label) -> Result<Arc<Volume>, Refusal> {
        self.find(|volume| volume.name() == name).ok_or_else(|| {
            refusal!(
                ENOENT,
                "unknown volume {name}: no replica of it is attached on this host; see /etc/voltab"
            )
        })
    }

    /// The same, once the daemon has had the chance to attach it from /etc/voltab.
    pub(super) fn find_or_attach(&self, name: Label) -> Result<Arc<Volume>, Refusal> {
        self.named(name).or_else(|_| {
            let _ = self.daemon.ask(format_args!("attach {name}"), DAEMON_WAIT_MS);
            self.named(name)
        })
    }

    pub(super) fn close_all(&self) {
        let volumes = core::mem::take(&mut *self.table.lock());
        volumes.iter().for_each(|volume| volume.close(&self.housekeeping));
    }
}

impl Exports for Volumes {
    fn by_id(&self, id: VolumeId) -> Option<Arc<dyn Layer>> {
        Some(self.find(|volume| volume.replica.identity.volume == id)?.logical.clone())
    }

    fn by_name(&self, name: Label) -> Option<Arc<dyn Layer>> {
        Some(self.find_or_attach(name).ok()?.logical.clone())
    }

    fn relocated(&self, host: &HostKey, target: Target) {
        for volume in &self.all().unwrap_or_default() {
            volume.housekeeper.note_relocation(*host, target);
        }
        self.housekeeping.wake();
    }

    fn remove_replica(&self, name: Label) -> Result<(), Refusal> {
        self.daemon.ask(format_args!("remove {name}"), DAEMON_WAIT_MS)
    }
}
