// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A host's background work: pruning grafts, and following rosters as replicas and grants come
//! and go. Its thread starts when there is first something to do.

use super::grafts::Grafts;
use super::route::Routes;
use super::volumes::{Volume, Volumes};
use super::Host;
use crate::api::layer::Layer;
use crate::base::codec::checksum;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{now_ms, EventOps, Vec};
use crate::base::worker::{Stop, Worker};
use crate::logical::{hints_digest, read_hints, update_hints, Network, DEFAULT_TIMEOUT_MS};
use crate::model::graft::Target;
use crate::model::ids::HostKey;
use crate::model::roster::{Access, Roster};
use crate::transport::Client;
use core::sync::atomic::Ordering::SeqCst;

const RETRY_MS: u64 = 10_000;

impl Host {
    pub(super) fn wake_housekeeper(&self) -> Result {
        let mut slot = self.housekeeper.lock();
        if slot.is_none() && !self.volumes.closed.load(SeqCst) {
            let (volumes, routes, grafts) =
                (self.volumes.clone(), self.routes.clone(), self.grafts.clone());
            *slot = Some(Worker::spawn("ficus-graft", move |stop| {
                run(&volumes, &routes, &grafts, stop)
            })?);
        }
        self.volumes.wait_queue.signal();
        Ok(())
    }
}

fn run(volumes: &Volumes, routes: &Routes, grafts: &Grafts, stop: &Stop) {
    loop {
        let seen = volumes.wait_queue.count();
        if stop.is_set() {
            return;
        }
        let next = grafts.prune_due().unwrap_or(now_ms() + RETRY_MS);
        let told = enforce_grants(volumes, routes).and(tell_of_moves(volumes, routes));
        let told = told.and(start_replica_counters(volumes));
        let refreshed = volumes.administer().and_then(|_turn| refresh_graft_points(volumes));
        // One to a round, since any peer can send them, and revocations must not wait.
        let relocation = volumes.relocations.lock().pop();
        if let Some((host, target)) = relocation {
            // The next graft there catches up.
            let _ = follow_move(volumes, routes, host, &target);
            continue;
        }
        let next = match refreshed.and(told) {
            Ok(()) => next,
            Err(Error::EINPROGRESS) => continue,
            Err(_) => next.min(now_ms() + RETRY_MS),
        };
        let _ = volumes
            .wait_queue
            .wait(seen, if next == u64::MAX { next } else { next.saturating_sub(now_ms()) });
    }
}

fn start_replica_counters(volumes: &Volumes) -> Result {
    let _turn = volumes.administer()?;
    volumes.all()?.iter().try_for_each(|volume| volume.logical.start_replica_counter())
}

/// A file that another host has open is busy here, and must not stay so once its grant is gone.
#[inline(never)]
pub(super) fn enforce_grants(volumes: &Volumes, routes: &Routes) -> Result {
    let _turn = volumes.administer()?;
    for route in &routes.all()? {
        for volume in &volumes.all()? {
            let access = volume.replica.with_roster(|roster| roster.access(&route.key))?;
            route.enforce(volume.target().volume, access);
        }
    }
    Ok(())
}

/// Hosts with a replica learn of others from the roster. The rest may have graft points to update.
#[inline(never)]
fn tell_of_moves(volumes: &Volumes, routes: &Routes) -> Result {
    let mut clients = Vec::new();
    let turn = volumes.administer()?;
    for volume in &volumes.all()? {
        let roster = volume.replica.roster()?;
        let digest = hints_digest(&roster)?;
        if volume.announced.swap(digest, SeqCst) == digest {
            continue;
        }
        for (host, link) in routes.links()? {
            if roster.access(&host.key) != Access::None
                && roster.active().all(|it| it.host.key != host.key)
            {
                clients.push(Client::new(link, &volume.target(), None)?)?;
            }
        }
    }
    drop(turn);
    for client in &clients {
        let _ = client.tell_relocated();
    }
    Ok(())
}

/// Updates the graft points here that name volumes here. The caller holds the administration lock,
/// so this does a few at a time, and gives `EINPROGRESS` while there are more.
#[inline(never)]
pub(super) fn refresh_graft_points(volumes: &Volumes) -> Result {
    let (all, mut outcome) = (volumes.all()?, Ok(()));
    for volume in &all {
        let roster = volume.replica.roster()?;
        let digest = hints_digest(&roster)?;
        if volume.hinted.load(SeqCst) != digest {
            let mut done = Ok(());
            all.iter().for_each(|parent| done = done.and(refresh(parent, &roster, None)));
            volume.hinted.store(if done.is_ok() { digest } else { 0 }, SeqCst);
            outcome = outcome.and(done);
        }
    }
    outcome
}

#[inline(never)]
fn follow_move(volumes: &Volumes, routes: &Routes, host: HostKey, target: &Target) -> Result {
    let turn = volumes.administer()?;
    // Where the volume has a replica, its own roster says where the others are.
    let concerned = volumes.find(|it| it.target().volume == target.volume).is_none()
        && volumes.all()?.iter().any(|it| it.replica.has_grafts_of(target.volume) == Ok(true));
    drop(turn);
    let link = routes.links()?.into_iter().find(|(peer, _)| concerned && peer.key == host);
    let Some((_, link)) = link else { return Ok(()) };
    let roster = Client::new(link, target, Some(DEFAULT_TIMEOUT_MS))?.roster()?;
    loop {
        let _turn = volumes.administer()?;
        match volumes.all()?.iter().try_for_each(|parent| refresh(parent, &roster, Some(host))) {
            Err(Error::EINPROGRESS) => {}
            outcome => return outcome,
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
    parent.replica.visit_grafts(roster.volume, occasion, &mut |id| {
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
