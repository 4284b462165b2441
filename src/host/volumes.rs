// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The volumes attached on a host, and how they come and go.

use super::route::Route;
use super::{snapshot, Host};
use crate::error::{Error, Result};
use crate::layer::Layer;
use crate::logical::Logical;
use crate::physical::{Physical, Replica, Site};
use crate::platform::{share, Arc, Mutex, Rank, Vec};
use crate::replication::exchange::ChangesRequest;
use crate::replication::ids::{Label, VolumeId};
use crate::text::{refusal, Escaped, Refusal};
use crate::transport::{Client, Exports};

pub(super) struct Volume {
    pub(super) replica: Arc<Replica>,
    pub(super) physical: Arc<Physical>,
    pub(super) logical: Arc<Logical>,
}

impl Volume {
    pub(super) fn name(&self) -> Label {
        self.replica.identity.name
    }

    pub(super) fn connected(&self, route: &Arc<Route>) -> Result {
        self.logical.connected(route.key, || {
            let client: Arc<dyn Layer> =
                share(Client::new(route.clone(), self.replica.identity.volume, self.name()))?;
            Ok(client)
        })
    }

    fn close(&self) {
        self.logical.stop();
        self.physical.close();
    }
}

pub(super) struct Volumes(Mutex<Vec<Arc<Volume>>>);

impl Volumes {
    pub(super) fn new() -> Result<Volumes> {
        Mutex::new(Vec::new(), Rank::Leaf).map(Volumes)
    }

    pub(super) fn all(&self) -> Result<Vec<Arc<Volume>>> {
        snapshot(&self.0)
    }

    fn find(&self, wanted: impl Fn(&Volume) -> bool) -> Option<Arc<Volume>> {
        self.0.lock().iter().find(|volume| wanted(volume)).cloned()
    }

    pub(super) fn named(&self, name: Label) -> Result<Arc<Volume>, Refusal> {
        self.find(|volume| volume.name() == name).ok_or_else(|| {
            refusal!(
                ENOENT,
                "unknown volume {name}: no replica of it is attached on this host; see /etc/voltab"
            )
        })
    }

    pub(super) fn close_all(&self) {
        let volumes = core::mem::take(&mut *self.0.lock());
        volumes.iter().for_each(|volume| volume.close());
    }
}

impl Exports for Volumes {
    fn by_id(&self, id: VolumeId) -> Option<Arc<dyn Layer>> {
        Some(self.find(|volume| volume.replica.identity.volume == id)?.logical.clone())
    }

    fn by_name(&self, name: Label) -> Option<Arc<dyn Layer>> {
        Some(self.find(|volume| volume.name() == name)?.logical.clone())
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

    fn serve(&self, replica: Arc<Replica>) -> Result {
        let physical = share(Physical::start(replica.clone())?)?;
        let lower: Arc<dyn Layer> = physical.clone();
        let volume =
            share(Volume { replica, physical, logical: share(Logical::over(&[lower])?)? })?;
        // Peers come first, so that the first notification finds its sender.
        snapshot(&self.routes)?.iter().try_for_each(|route| volume.connected(route))?;
        self.volumes.0.lock().push(volume.clone())?;
        // A peer that asked in between was told that the volume is not here.
        snapshot(&self.routes)?.iter().try_for_each(|route| volume.connected(route))
    }

    pub(super) fn create(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let _turn = self.administer()?;
        self.check_unused(name)?;
        Ok(self.serve(Site::claim(path)?.create(name, self.identity()?)?)?)
    }

    pub(super) fn attach(&self, name: Label, path: &[u8]) -> Result<(), Refusal> {
        let _turn = self.administer()?;
        if self.volumes.named(name).is_ok_and(|volume| volume.replica.is_at(path)) {
            return Ok(());
        }
        self.check_unused(name)?;
        let site = Site::claim(path)?;
        if let Some(found) = site.roster().map(|roster| roster.name).filter(|found| *found != name)
        {
            return Err(refusal!(EINVAL, "{} holds the volume {found}, not {name}", Escaped(path)));
        }
        let identity = *self.identity.lock();
        Ok(self.serve(site.open(identity)?)?)
    }

    #[inline(never)]
    pub(super) fn locate(&self, host: Label, name: Label) -> Result<Client, Refusal> {
        Client::locate(self.route(host)?, name).map_err(|error| match error {
            Error::ENODEV => refusal!(
                ENOENT,
                "unknown volume: {host} has no volume {name}, or it is not shared with this host"
            ),
            Error::ENOTCONN | Error::ETIMEDOUT => {
                refusal!(ENOTCONN, "the connection to {host} was lost")
            }
            error => error.into(),
        })
    }

    pub(super) fn join(&self, name: Label, path: &[u8], host: Label) -> Result<(), Refusal> {
        let source = self.locate(host, name)?;
        let roster = source.roster()?;
        let _turn = self.administer()?;
        self.check_unused(name)?;
        let site = Site::claim(path)?;
        let returning = site.roster().is_some();
        let replica = site.join(roster, self.identity()?)?;
        if returning {
            // Half done, it must not be pulled from, so it is forgotten again.
            replica.drop_reclaimed(&source).inspect_err(|_| {
                replica.learn_forgotten();
                let _ = replica.close();
            })?;
        } else if let Ok(progress) = source.progress(replica.identity.replica) {
            // Asking enrols it. If the link fails here, its first pass does that instead.
            let (asker, cursor) = (replica.member(), progress.head);
            let _ = source.changes(&ChangesRequest {
                asker,
                cursor,
                roster_digest: progress.roster_digest,
                also: Vec::new(),
                merged: None,
            });
        }
        Ok(self.serve(replica)?)
    }

    pub(super) fn detach(&self, name: Label) -> Result<(), Refusal> {
        let _turn = self.administer()?;
        let volume = self.volumes.named(name)?;
        volume
            .replica
            .mounts
            .bar()
            .map_err(|_| refusal!(EBUSY, "the volume {name} is mounted; unmount it first"))?;
        self.volumes.0.lock().retain(|other| other.name() != name);
        volume.close();
        Ok(())
    }
}
