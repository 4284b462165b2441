// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Autografting: finds the volume behind a graft point, and prunes the grafts that are idle.

use super::{snapshot, Daemon, MountOptions, Peers, Stack, Stacks, Volumes};
use crate::api::layer::{Layer, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::{
    log, now_ms, share, trace, Arc, Event, EventOps, Mutex, Rank, Topic, Vec,
};
use crate::base::worker::{Stop, Worker};
use crate::logical::{read_hints, update_hints, Remote};
use crate::model::graft::{Hint, Target};
use crate::model::ids::{Label, ReplicaId, VolumeId};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How long the daemon is given to attach a local replica, before others are asked.
const ATTACH_WAIT_MS: u64 = 2000;
const RETRY_MS: u64 = 10_000;

/// The mount that a graft is.
pub trait Mounted: Send + Sync {
    fn is_there(&self) -> bool;
    /// Unmounts it if nobody is using it, or has since the last call.
    fn expire(&self);
    /// When a path last led into it.
    fn last_entered(&self) -> u64;
}

pub(super) enum Origin {
    Local(ReplicaId, Label),
    Remote(Arc<Remote>),
}

pub(super) struct Graft {
    pub(super) name: Label,
    pub(super) path: Vec<u8>,
    pub(super) origin: Origin,
    /// Its volume, and those of the mounts above it.
    within: Vec<VolumeId>,
    prune_ms: u64,
    last_tried: AtomicU64,
    pub(super) mount: Arc<dyn Mounted>,
}

struct Grafts {
    table: Mutex<Vec<Arc<Graft>>>,
    /// Wakes the pruner.
    added: Event,
}

impl Grafts {
    fn new() -> Result<Arc<Grafts>> {
        share(Grafts { table: Mutex::new(Vec::new(), Rank::Leaf)?, added: Event::new()? })
    }

    fn all(&self) -> Result<Vec<Arc<Graft>>> {
        snapshot(&self.table)
    }

    /// Forgets those that are no longer mounted.
    fn tidy(&self) -> Result {
        for gone in self.all()?.iter().filter(|graft| !graft.mount.is_there()) {
            self.table.lock().retain(|graft| !Arc::ptr_eq(graft, gone));
            trace(Topic::Grafting, format_args!("{}: gone", gone.name));
        }
        Ok(())
    }

    fn run_pruner(&self, stop: &Stop) {
        loop {
            let seen = self.added.count();
            if stop.is_set() {
                return;
            }
            let next = self.prune_due().unwrap_or(now_ms() + RETRY_MS);
            let pause = if next == u64::MAX { next } else { next.saturating_sub(now_ms()) };
            let _ = self.added.wait(seen, pause);
        }
    }

    /// Prunes those that have been idle for their time, and returns when to look again. That takes
    /// two tries with no use in between, each half the time after its last use.
    fn prune_due(&self) -> Result<u64> {
        let mut next = u64::MAX;
        for graft in self.all()?.iter().rev().filter(|graft| graft.prune_ms != 0) {
            let due = |graft: &Graft| {
                graft.last_tried.load(SeqCst).max(graft.mount.last_entered()) + graft.prune_ms / 2
            };
            if now_ms() >= due(graft) {
                graft.mount.expire();
                graft.last_tried.store(now_ms(), SeqCst);
            }
            next = next.min(due(graft));
        }
        self.tidy().map(|()| next)
    }
}

#[inline(never)]
fn explain(name: &Label, error: Error) {
    trace(Topic::Grafting, format_args!("{name}: refused error={error}"));
    match error {
        Error::ENODEV => log(format_args!(
            "cannot graft {name}: no known host has it and shares it with this one"
        )),
        Error::EHOSTDOWN => {
            log(format_args!("cannot graft {name}: no replica of it can be reached"))
        }
        _ => {}
    }
}

/// Finds the volumes behind graft points, and keeps track of the grafts.
pub struct Grafter {
    grafts: Arc<Grafts>,
    /// The thread that prunes idle grafts, once there has been a graft.
    pruner: Mutex<Option<Worker>>,
    volumes: Arc<Volumes>,
    peers: Arc<Peers>,
    stacks: Arc<Stacks>,
    daemon: Arc<Daemon>,
}

impl Grafter {
    pub(super) fn new(
        volumes: &Arc<Volumes>,
        peers: &Arc<Peers>,
        stacks: &Arc<Stacks>,
        daemon: &Arc<Daemon>,
    ) -> Result<Grafter> {
        Ok(Grafter {
            grafts: Grafts::new()?,
            pruner: Mutex::new(None, Rank::Housekeeper)?,
            volumes: volumes.clone(),
            peers: peers.clone(),
            stacks: stacks.clone(),
            daemon: daemon.clone(),
        })
    }

    pub(super) fn stop(&self) {
        let pruner = self.pruner.lock().take();
        pruner.iter().for_each(|worker| worker.stop(&self.grafts.added));
    }

    pub(super) fn all(&self) -> Result<Vec<Arc<Graft>>> {
        self.grafts.all()
    }

    /// The layers to mount on the graft point `point` of `parent`, which lies within the volumes
    /// `above`. A graft that would lead back into one of those fails with `ELOOP`.
    pub fn graft(
        &self,
        parent: &dyn Layer,
        point: &Node,
        above: &[VolumeId],
        options: MountOptions,
    ) -> Result<Stack> {
        let target = parent.graft_target(point)?.ok_or(Error::ESTALE)?;
        if above.contains(&target.volume) {
            trace(Topic::Grafting, format_args!("{}: refused error={}", target.name, Error::ELOOP));
            return Err(Error::ELOOP);
        }
        let hints = read_hints(parent, point, target.volume)?;
        trace(Topic::Grafting, format_args!("{}: sought listed={}", target.name, hints.len()));
        let stack = self
            .find_volume(&target, &hints, options)
            .inspect_err(|error| explain(&target.name, *error))?;
        // The parent may be read-only to us; whoever can write to it will do this.
        let _ = self.relist(parent, point, &hints, &stack);
        Ok(stack)
    }

    /// Lists the replicas that the grafted volume's roster has, unless the roster comes from a host
    /// which has been denied writing to the parent.
    #[inline(never)]
    fn relist(&self, parent: &dyn Layer, point: &Node, hints: &[Hint], stack: &Stack) -> Result {
        let roster = stack.layer.roster()?;
        if let Some(remote) = &stack.remote {
            let (_, informant) = remote.selected().ok_or(Error::ENOTCONN)?;
            let informant = self.peers.route(informant).map_err(|refusal| refusal.error)?.key;
            if parent.roster()?.denies_writing(&informant) {
                return Ok(());
            }
        }
        update_hints(parent, point, hints, &roster)
    }

    #[inline(never)]
    fn find_volume(&self, target: &Target, hints: &[Hint], options: MountOptions) -> Result<Stack> {
        if let Some(stack) = self.stacks.local_stack(target.volume) {
            return Ok(stack);
        }
        if let Err(Error::EINTR) = self
            .daemon
            .ask(format_args!("attach {}", target.name), ATTACH_WAIT_MS)
            .map_err(|it| it.error)
        {
            return Err(Error::EINTR);
        }
        if let Some(stack) = self.stacks.local_stack(target.volume) {
            return Ok(stack);
        }
        let (own, mut hosts) = (self.peers.own().map(|own| own.key), Vec::new());
        hints
            .iter()
            .filter(|hint| Some(hint.host.key) != own)
            .try_for_each(|hint| hosts.push(hint.host.key))?;
        let stack = self.stacks.remote_stack(target, options)?;
        stack.remote.iter().try_for_each(|remote| remote.connect(&hosts))?;
        Ok(stack)
    }

    /// Records a graft that is being mounted at `path`.
    pub fn grafted(
        &self,
        stack: Stack,
        path: Vec<u8>,
        mut within: Vec<VolumeId>,
        prune_ms: u64,
        mount: Arc<dyn Mounted>,
    ) -> Result {
        let identity = stack.layer.identity()?;
        within.push(identity.volume)?;
        let origin = match (stack.remote, stack.layer.replica()) {
            (Some(remote), _) => Origin::Remote(remote),
            (None, replica) => {
                Origin::Local(identity.replica, replica.ok_or(Error::EINVAL)?.host.name)
            }
        };
        let place = if matches!(origin, Origin::Remote(_)) { "remote" } else { "local" };
        trace(Topic::Grafting, format_args!("{}: grafted replica={place}", identity.name));
        let last_tried = AtomicU64::new(now_ms());
        let graft = share(Graft {
            name: identity.name,
            path,
            origin,
            within,
            prune_ms,
            last_tried,
            mount,
        })?;
        self.grafts.table.lock().push(graft.clone())?;
        self.wake_pruner()
    }

    fn wake_pruner(&self) -> Result {
        let mut slot = self.pruner.lock();
        if slot.is_none() && !self.volumes.is_closed() {
            let grafts = self.grafts.clone();
            *slot = Some(Worker::spawn("ficus-graft", move |stop| grafts.run_pruner(stop))?);
        }
        self.grafts.added.signal();
        Ok(())
    }

    /// Prunes the idle grafts of a volume at once, with those inside them; or else all.
    pub fn prune(&self, volume: Option<VolumeId>) -> Result {
        let grafts = self.grafts.all()?;
        for graft in
            grafts.iter().rev().filter(|it| volume.is_none_or(|volume| it.within.contains(&volume)))
        {
            graft.mount.expire();
            graft.mount.expire();
        }
        self.grafts.tidy()
    }
}
