// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each attached volume's background work on behalf of its host: following rosters as replicas and
//! grants come and go. Every volume has a thread of its own, which waits for no other's disk.

use super::route::Routes;
use super::volumes::{Volume, Volumes};
use crate::api::layer::Layer;
use crate::base::codec::checksum;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{now_ms, share, Arc, Event, EventOps, Map, Mutex, Rank, Vec};
use crate::base::worker::{Stop, Worker};
use crate::logical::{hints_digest, read_hints, update_hints, Network, DEFAULT_TIMEOUT_MS};
use crate::model::graft::Target;
use crate::model::ids::{HostKey, VolumeId};
use crate::model::roster::{Access, Roster};
use crate::physical;
use crate::transport::Client;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const RETRY_MS: u64 = 10_000;
/// How long a command waits for graft points to be updated. They are only hints.
const COMMAND_WAIT_MS: u64 = 5000;
const MAX_RELOCATIONS: usize = 256;

/// What all of a host's housekeepers share.
pub(super) struct Housekeeping {
    /// Wakes them all. Replicas signal it when their rosters change.
    wanted: Arc<Event>,
    round_done: Event,
    /// Grows when all graft points should be looked at again.
    hints_epoch: AtomicU64,
}

impl Housekeeping {
    pub(super) fn new() -> Result<Housekeeping> {
        let (wanted, round_done) = (share(Event::new()?)?, Event::new()?);
        Ok(Housekeeping { wanted, round_done, hints_epoch: AtomicU64::new(0) })
    }

    pub(super) fn wake(&self) {
        self.wanted.signal();
    }

    pub(super) fn forget_hints(&self) {
        self.hints_epoch.fetch_add(1, SeqCst);
        self.wake();
    }
}

/// One volume's thread, and what others tell it.
pub(super) struct Housekeeper {
    worker: Mutex<Option<Worker>>,
    /// Volumes whose replicas have changed, and the hosts that say so.
    relocations: Mutex<Vec<(HostKey, Target)>>,
    /// The count of `Housekeeping::wanted` that its last round has answered.
    answered: AtomicU64,
}

impl Housekeeper {
    pub(super) fn new() -> Result<Housekeeper> {
        Ok(Housekeeper {
            worker: Mutex::new(None, Rank::Leaf)?,
            relocations: Mutex::new(Vec::new(), Rank::Leaf)?,
            answered: AtomicU64::new(0),
        })
    }

    pub(super) fn start(
        volume: &Arc<Volume>,
        volumes: &Arc<Volumes>,
        routes: &Arc<Routes>,
    ) -> Result {
        volume.replica.membership.watch(volumes.housekeeping.wanted.clone());
        let mut rounds = Rounds {
            volume: volume.clone(),
            volumes: volumes.clone(),
            routes: routes.clone(),
            announced: 0,
            hinted: Map::new(),
            hints_epoch: 0,
        };
        let worker = Worker::spawn("ficus-keeper", move |stop| rounds.run(stop))?;
        *volume.housekeeper.worker.lock() = Some(worker);
        Ok(())
    }

    pub(super) fn stop(&self, housekeeping: &Housekeeping) {
        let worker = self.worker.lock().take();
        worker.iter().for_each(|worker| worker.stop(&housekeeping.wanted));
        self.answered.store(u64::MAX, SeqCst);
        housekeeping.round_done.signal();
    }

    pub(super) fn note_relocation(&self, host: HostKey, target: Target) {
        let mut relocations = self.relocations.lock();
        if relocations.len() < MAX_RELOCATIONS && !relocations.contains(&(host, target)) {
            // It is only a hint.
            let _ = relocations.push((host, target));
        }
    }
}

/// Has every volume's graft points follow the rosters as they are now, and waits a while for that.
#[inline(never)]
pub(super) fn refresh_graft_points(volumes: &Volumes) -> Result {
    let (housekeeping, deadline) = (&volumes.housekeeping, now_ms() + COMMAND_WAIT_MS);
    housekeeping.wake();
    let (asked, all) = (housekeeping.wanted.count(), volumes.all()?);
    loop {
        let seen = housekeeping.round_done.count();
        let is_done = all.iter().all(|it| it.housekeeper.answered.load(SeqCst) >= asked);
        match deadline.saturating_sub(now_ms()) {
            left @ 1.. if !is_done => housekeeping.round_done.wait(seen, left)?,
            _ => return Ok(()),
        }
    }
}

/// A file that another host has open is busy here, and must not stay so once its grant is gone.
#[inline(never)]
pub(super) fn enforce_grants(volume: &Volume, routes: &Routes) -> Result {
    for route in &routes.all()? {
        let access = volume.replica.with_roster(|roster| roster.access(&route.key))?;
        route.enforce(volume.target().volume, access);
    }
    Ok(())
}

/// The state of a housekeeper's thread.
struct Rounds {
    volume: Arc<Volume>,
    volumes: Arc<Volumes>,
    routes: Arc<Routes>,
    /// The digest of this volume's replicas, as other hosts were last told of them.
    announced: u64,
    /// The same for each volume here, as this volume's graft points last had them.
    hinted: Map<VolumeId, u64>,
    hints_epoch: u64,
}

impl Rounds {
    fn run(&mut self, stop: &Stop) {
        loop {
            let seen = self.volumes.housekeeping.wanted.count();
            if stop.is_set() {
                return;
            }
            let told = enforce_grants(&self.volume, &self.routes).and(self.tell_of_moves());
            let told = told.and(self.volume.logical.start_replica_counter());
            let refreshed = self.refresh_local_grafts();
            self.volume.housekeeper.answered.store(seen, SeqCst);
            self.volumes.housekeeping.round_done.signal();
            // One to a round, since any peer can send them, and revocations must not wait.
            let relocation = self.volume.housekeeper.relocations.lock().pop();
            if let Some((host, target)) = relocation {
                // If this fails, the next graft there updates the graft point.
                let _ = self.follow_move(host, &target, stop);
                continue;
            }
            let pause = match refreshed.and(told) {
                Ok(()) => u64::MAX,
                Err(Error::EINPROGRESS) => continue,
                Err(_) => RETRY_MS,
            };
            let _ = self.volumes.housekeeping.wanted.wait(seen, pause);
        }
    }

    /// Hosts with a replica learn of others from the roster. The rest may have graft points to
    /// update.
    #[inline(never)]
    fn tell_of_moves(&mut self) -> Result {
        let roster = self.volume.replica.roster()?;
        let digest = hints_digest(&roster)?;
        if core::mem::replace(&mut self.announced, digest) == digest {
            return Ok(());
        }
        for (host, link) in self.routes.links()? {
            if roster.access(&host.key) != Access::None
                && roster.active().all(|it| it.host.key != host.key)
            {
                let _ = Client::new(link, &self.volume.target(), None)?.tell_relocated();
            }
        }
        Ok(())
    }

    /// Updates this volume's graft points that name volumes attached here. It does a few at a time,
    /// and gives `EINPROGRESS` while there are more.
    #[inline(never)]
    fn refresh_local_grafts(&mut self) -> Result {
        let (epoch, mut outcome) = (self.volumes.housekeeping.hints_epoch.load(SeqCst), Ok(()));
        if core::mem::replace(&mut self.hints_epoch, epoch) != epoch {
            self.hinted = Map::new();
        }
        for child in &self.volumes.all()? {
            // One that is being detached has no roster.
            let Some(roster) = child.replica.roster().unless(Error::ENODEV)? else { continue };
            let digest = hints_digest(&roster)?;
            if self.hinted.get(&roster.volume) != Some(&digest) {
                let done = refresh(&self.volume, &roster, None);
                outcome =
                    outcome.and(done.and_then(|()| self.hinted.insert(roster.volume, digest)));
            }
        }
        outcome
    }

    #[inline(never)]
    fn follow_move(&self, host: HostKey, target: &Target, stop: &Stop) -> Result {
        // Where the volume has a replica, its own roster says where the others are.
        let concerned = self.volumes.find(|it| it.target().volume == target.volume).is_none()
            && physical::has_grafts_of(&self.volume.replica, target.volume)?;
        let link = self.routes.links()?.into_iter().find(|(peer, _)| concerned && peer.key == host);
        let Some((_, link)) = link else { return Ok(()) };
        let roster = Client::new(link, target, Some(DEFAULT_TIMEOUT_MS))?.roster()?;
        loop {
            match refresh(&self.volume, &roster, Some(host)) {
                Err(Error::EINPROGRESS) if !stop.is_set() => {}
                outcome => return outcome,
            }
        }
    }
}

/// A roster from another host is believed only at graft points that list that `informant`, and
/// not in a volume that the informant has been denied writing to.
fn refresh(parent: &Volume, roster: &Roster, informant: Option<HostKey>) -> Result {
    let is_denied = |roster: &Roster| informant.is_some_and(|host| roster.denies_writing(&host));
    if parent.replica.check_writable().is_err() || parent.replica.with_roster(is_denied)? {
        return Ok(());
    }
    let layer = &*parent.physical;
    let occasion = hints_digest(roster)? ^ informant.map_or(0, |host| checksum(&host.0));
    physical::visit_grafts(&parent.replica, roster.volume, occasion, &mut |id| {
        let Some(point) = layer.find(id).unless(Error::ESTALE)? else { return Ok(()) };
        if layer.graft_target(&point)?.is_none_or(|target| target.volume != roster.volume) {
            return Ok(());
        }
        let hints = read_hints(layer, &point, roster.volume)?;
        if informant.is_none_or(|host| hints.iter().any(|hint| hint.host.key == host)) {
            update_hints(layer, &point, &hints, roster).unless(Error::ENOENT)?;
            parent.replica.invalidate();
        }
        Ok(())
    })
}
