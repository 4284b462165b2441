// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The volumes attached on a host, and how they come and go.

use super::accounts::HostAccounts;
use super::daemon::Daemon;
use super::housekeeper::{refresh_graft_points, Chores, Housekeeper};
use super::reservations::{Reservation, Reservations};
use super::route::Route;
use super::{snapshot, Host};
use crate::api::layer::{Layer, Peer};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, share, Arc, Box, Guard, Mutex, Rank, Vec};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::logical::{Logical, NamedCopies, Neighbours, DEFAULT_TIMEOUT_MS};
use crate::model::exchange::{ChangesRequest, Progress};
use crate::model::graft::Target;
use crate::model::ids::{HostKey, Label, VolumeId};
use crate::model::roster::{Access, Roster};
use crate::physical::{self, Physical, Replica, Site};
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

    fn close(&self, chores: &Chores) {
        self.housekeeper.stop(chores);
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
    pub(super) chores: Chores,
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
            chores: Chores::new()?,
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

    pub(super) fn site(&self, path: &[u8]) -> Result<Site, Refusal> {
        let mut site = Site::claim(path)?;
        site.accounts = Some(self.accounts.clone());
        Ok(site)
    }

    /// Claims a store, whose scan is reported for as long as the name is reserved.
    fn claim(&self, reservation: &Reservation<'_>, path: &[u8]) -> Result<Site, Refusal> {
        let stats = reservation.watch_scan()?;
        let mut site = self.site(path)?;
        site.stats = stats;
        Ok(site)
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
    pub(super) fn summon(&self, name: Label) -> Result<Arc<Volume>, Refusal> {
        self.named(name).or_else(|_| {
            let _ = self.daemon.ask(format_args!("attach {name}"), DAEMON_WAIT_MS);
            self.named(name)
        })
    }

    pub(super) fn close_all(&self) {
        let volumes = core::mem::take(&mut *self.table.lock());
        volumes.iter().for_each(|volume| volume.close(&self.chores));
    }
}

impl Exports for Volumes {
    fn by_id(&self, id: VolumeId) -> Option<Arc<dyn Layer>> {
        Some(self.find(|volume| volume.replica.identity.volume == id)?.logical.clone())
    }

    fn by_name(&self, name: Label) -> Option<Arc<dyn Layer>> {
        Some(self.summon(name).ok()?.logical.clone())
    }

    fn relocated(&self, host: &HostKey, target: Target) {
        for volume in &self.all().unwrap_or_default() {
            volume.housekeeper.note_relocation(*host, target);
        }
        self.chores.wake();
    }

    fn remove_replica(&self, name: Label) -> Result<(), Refusal> {
        self.daemon.ask(format_args!("remove {name}"), DAEMON_WAIT_MS)
    }
}

impl Host {
    fn check_unused(&self, name: Label) -> Result<(), Refusal> {
        self.volumes.find(|volume| volume.name() == name).map_or(Ok(()), |volume| {
            Err(refusal!(
                EEXIST,
                "a volume named {name} is already attached, from {}",
                Escaped(&volume.replica.path)
            ))
        })
    }

    pub(super) fn neighbours(&self, target: Target, timeout_ms: u64) -> Result<Neighbours> {
        Neighbours::new(self.routes.clone(), target, timeout_ms)
    }

    #[inline(never)]
    fn assemble(&self, replica: Arc<Replica>) -> Result<Arc<Volume>> {
        let target = Target { volume: replica.identity.volume, name: replica.identity.name };
        let physical = share(Physical::start(replica.clone())?)?;
        let lower: Arc<dyn Layer> = physical.clone();
        let mut logical =
            Logical::over(&[lower])?.among(self.neighbours(target, DEFAULT_TIMEOUT_MS)?)?;
        logical.governed(self.neighbours(target, DEFAULT_TIMEOUT_MS)?, None)?;
        let logical = share(logical)?;
        let top = share(NamedCopies::over(
            logical.clone(),
            self.neighbours(target, DEFAULT_TIMEOUT_MS)?,
        ))?;
        share(Volume { replica, physical, logical, top, housekeeper: Housekeeper::new()? })
    }

    fn serve(&self, replica: Arc<Replica>) -> Result {
        let volume = self.assemble(replica)?;
        Housekeeper::start(&volume, &self.volumes, &self.routes)?;
        let listed = self.enlist(&volume);
        if listed.is_err() {
            self.withdraw(&volume);
        }
        self.volumes.chores.wake();
        listed
    }

    #[inline(never)]
    fn enlist(&self, volume: &Arc<Volume>) -> Result {
        let _turn = self.volumes.administer()?;
        // Peers come first, so that the first notification finds its sender.
        self.routes.all()?.iter().try_for_each(|route| volume.connected(route))?;
        self.volumes.table.lock().push(volume.clone())?;
        // A peer that asked in between was told that the volume is not here.
        self.routes.all()?.iter().try_for_each(|route| volume.connected(route))
    }

    #[inline(never)]
    pub(super) fn create(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let reservation = self.volumes.reservations.reserve(name)?;
        self.check_unused(name)?;
        let site = self.volumes.claim(&reservation, path)?;
        Ok(self.serve(site.create(name, self.identity()?)?)?)
    }

    #[inline(never)]
    pub(super) fn attach(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let reservation = self.volumes.reservations.reserve(name)?;
        if self.volumes.named(name).is_ok_and(|volume| volume.replica.is_at(path)) {
            return Ok(());
        }
        self.check_unused(name)?;
        let site = self.volumes.claim(&reservation, path)?;
        if let Some(found) = site.roster().map(|roster| roster.name).filter(|found| *found != name)
        {
            return Err(refusal!(EINVAL, "{} holds the volume {found}, not {name}", Escaped(path)));
        }
        let identity = *self.identity.lock();
        Ok(self.serve(site.open(identity)?)?)
    }

    #[inline(never)]
    pub(super) fn locate(&self, host: Label, name: Label) -> Result<Arc<Client>, Refusal> {
        Client::locate(self.route(host)?, name, Some(DEFAULT_TIMEOUT_MS)).map_err(|error| {
            match error {
                Error::ENODEV => refusal!(
                ENOENT,
                "unknown volume: {host} has no volume {name}, or it is not shared with this host"
            ),
                Error::ENOTCONN | Error::ETIMEDOUT => {
                    refusal!(ENOTCONN, "the connection to {host} was lost")
                }
                error => error.into(),
            }
        })
    }

    #[inline(never)]
    pub(super) fn join(
        &self,
        name: Label,
        path: &[u8],
        host: Label,
        skeletal: bool,
    ) -> Result<(), Refusal> {
        let source = self.locate(host, name)?;
        let roster = roster_of(&source)?;
        let _reservation = self.volumes.reservations.reserve(name)?;
        self.check_unused(name)?;
        let (replica, returning) = self.start_replica(path, &roster)?;
        if skeletal {
            physical::make_skeletal(&replica)?;
        }
        if returning {
            // Half done, it must not be pulled from, so it is forgotten again.
            physical::drop_reclaimed(&replica, &*source).inspect_err(|_| {
                physical::learn_forgotten(&replica);
                let _ = physical::close(&replica);
            })?;
        } else {
            // If the link fails here, its first pass does that instead.
            let _ = enrol(&replica, &source);
        }
        self.serve(replica)?;
        // Failing that, the housekeeper tries again.
        let _ = refresh_graft_points(&self.volumes);
        Ok(())
    }

    /// Also says whether the directory held a forgotten replica.
    #[inline(never)]
    fn start_replica(&self, path: &[u8], roster: &Roster) -> Result<(Arc<Replica>, bool), Refusal> {
        let site = self.volumes.site(path)?;
        let returning = site.roster().is_some();
        Ok((site.join(roster.try_clone()?, self.identity()?)?, returning))
    }

    pub(super) fn detach(&self, name: Label) -> Result<(), Refusal> {
        let _reservation = self.volumes.reservations.reserve(name)?;
        let volume = self.volumes.named(name)?;
        bar_mounts(&volume)?;
        self.withdraw(&volume);
        Ok(())
    }

    fn withdraw(&self, volume: &Volume) {
        let turn = self.volumes.administration.lock();
        self.volumes.table.lock().retain(|other| !core::ptr::eq(&**other, volume));
        drop(turn);
        self.close_remote_files(volume);
        volume.close(&self.volumes.chores);
        // An open may have been under way.
        self.close_remote_files(volume);
    }

    /// Closes the files that other hosts have open. They go on at another replica.
    fn close_remote_files(&self, volume: &Volume) {
        let id = volume.target().volume;
        self.routes.each_connection(|connection| connection.restrict(id, Access::None));
        // If the caller is being killed, the servers finish this alone.
        let _ = self.servers.await_departures(Some(id), u64::MAX);
    }

    /// Hands all that a replica has over to the others, has them forget it, and detaches it.
    #[inline(never)]
    pub(super) fn retire(
        &self,
        name: Label,
        drop_ignored: bool,
        milliseconds: u64,
    ) -> Result<(), Refusal> {
        let volume = self.volumes.named(name)?;
        bar_mounts(&volume)?;
        let contents = volume.logical.contents().ok_or(Error::EOPNOTSUPP)?;
        let outcome =
            contents.retire(drop_ignored, milliseconds, &|| self.close_remote_files(&volume));
        outcome.inspect_err(|_| volume.replica.mounts.unbar())?;
        let _reservation = self.volumes.reservations.reserve(name)?;
        let _ = refresh_graft_points(&self.volumes);
        self.withdraw(&volume);
        Ok(())
    }
}

fn bar_mounts(volume: &Volume) -> Result<(), Refusal> {
    let name = volume.name();
    volume
        .replica
        .mounts
        .bar()
        .map_err(|_| refusal!(EBUSY, "the volume {name} is mounted; unmount it first"))
}

#[inline(never)]
fn roster_of(source: &Client) -> Result<Box<Roster>> {
    boxed(source.roster()?)
}

/// Asking for changes makes a replica known.
#[inline(never)]
fn enrol(replica: &Replica, source: &Client) -> Result {
    let Progress { head: cursor, roster_digest, .. } = source.progress(replica.identity.replica)?;
    let asker = replica.member();
    source
        .changes(&ChangesRequest { asker, cursor, roster_digest, also: Vec::new(), merged: None })
        .map(drop)
}
