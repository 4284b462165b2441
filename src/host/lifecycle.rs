// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How volumes come and go on a host: create, attach, join, detach and retire.

use super::housekeeper::{refresh_graft_points, Housekeeper};
use super::peers::Peers;
use super::route::Routes;
use super::volumes::{Volume, Volumes};
use crate::api::layer::{Layer, Peer};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, share, Arc, Box, Vec};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::logical::{Logical, NamedCopies, DEFAULT_TIMEOUT_MS};
use crate::model::exchange::{ChangesRequest, Progress};
use crate::model::graft::Target;
use crate::model::ids::Label;
use crate::model::roster::Roster;
use crate::physical::{self, Physical, Replica};
use crate::transport::Client;

pub(super) struct Lifecycle {
    volumes: Arc<Volumes>,
    routes: Arc<Routes>,
    peers: Arc<Peers>,
}

impl Lifecycle {
    pub(super) fn new(
        volumes: &Arc<Volumes>,
        routes: &Arc<Routes>,
        peers: &Arc<Peers>,
    ) -> Lifecycle {
        Lifecycle { volumes: volumes.clone(), routes: routes.clone(), peers: peers.clone() }
    }

    fn check_unused(&self, name: Label) -> Result<(), Refusal> {
        self.volumes.find(|volume| volume.name() == name).map_or(Ok(()), |volume| {
            Err(refusal!(
                EEXIST,
                "a volume named {name} is already attached, from {}",
                Escaped(&volume.replica.path)
            ))
        })
    }

    #[inline(never)]
    fn assemble(&self, replica: Arc<Replica>) -> Result<Arc<Volume>> {
        let target = Target { volume: replica.identity.volume, name: replica.identity.name };
        let physical = share(Physical::start(replica.clone())?)?;
        let lower: Arc<dyn Layer> = physical.clone();
        let mut logical =
            Logical::over(&[lower])?.among(self.peers.neighbours(target, DEFAULT_TIMEOUT_MS)?)?;
        logical.governed(self.peers.neighbours(target, DEFAULT_TIMEOUT_MS)?, None)?;
        let logical = share(logical)?;
        let top = share(NamedCopies::over(
            logical.clone(),
            self.peers.neighbours(target, DEFAULT_TIMEOUT_MS)?,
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
        self.volumes.housekeeping.wake();
        listed
    }

    #[inline(never)]
    fn enlist(&self, volume: &Arc<Volume>) -> Result {
        let _turn = self.volumes.administer()?;
        // Peers come first, so that the first notification finds its sender.
        self.routes.all()?.iter().try_for_each(|route| volume.connected(route))?;
        self.volumes.add(volume)?;
        // A peer that asked in between was told that the volume is not here.
        self.routes.all()?.iter().try_for_each(|route| volume.connected(route))
    }

    #[inline(never)]
    pub(super) fn create(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let reservation = self.volumes.reservations.reserve(name)?;
        self.check_unused(name)?;
        let claimed = self.volumes.claim(&reservation, path)?;
        Ok(self.serve(claimed.create(name, self.peers.identity()?)?)?)
    }

    #[inline(never)]
    pub(super) fn attach(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        self.open(name, path)?;
        // Accounts may have changed meanwhile. With no daemon, this waits until one starts.
        let _ = physical::review_owners(&self.volumes.named(name)?.replica);
        Ok(())
    }

    #[inline(never)]
    fn open(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let reservation = self.volumes.reservations.reserve(name)?;
        if self.volumes.named(name).is_ok_and(|volume| volume.replica.is_at(path)) {
            return Ok(());
        }
        self.check_unused(name)?;
        let claimed = self.volumes.claim(&reservation, path)?;
        if let Some(found) =
            claimed.roster().map(|roster| roster.name).filter(|found| *found != name)
        {
            return Err(refusal!(EINVAL, "{} holds the volume {found}, not {name}", Escaped(path)));
        }
        let identity = self.peers.own();
        Ok(self.serve(claimed.open(identity)?)?)
    }

    #[inline(never)]
    pub(super) fn join(
        &self,
        name: Label,
        path: &[u8],
        host: Label,
        skeletal: bool,
    ) -> Result<(), Refusal> {
        let source = self.peers.locate(host, name)?;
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
        let claimed = self.volumes.claimed(path)?;
        let returning = claimed.roster().is_some();
        Ok((claimed.join(roster.try_clone()?, self.peers.identity()?)?, returning))
    }

    pub(super) fn detach(&self, name: Label) -> Result<(), Refusal> {
        let _reservation = self.volumes.reservations.reserve(name)?;
        let volume = self.volumes.named(name)?;
        bar_mounts(&volume)?;
        self.withdraw(&volume);
        Ok(())
    }

    fn withdraw(&self, volume: &Volume) {
        self.volumes.remove(volume);
        self.peers.close_remote_files(volume);
        volume.close(&self.volumes.housekeeping);
        // An open may have been under way.
        self.peers.close_remote_files(volume);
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
            contents.retire(drop_ignored, milliseconds, &|| self.peers.close_remote_files(&volume));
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
