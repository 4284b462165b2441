// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The logical layer: one highly available copy of a volume, made of its replicas.
//!
//! Folders, lowest first: reconcile, paxos, sharing, remote.

mod background;
mod contents;
mod guarded;
mod hints;
mod layer;
mod named_copies;
mod neighbours;
mod past;
mod paxos;
mod read_through;
mod reconcile;
mod remote;
mod replica_count;
mod selected;
mod sharing;
mod strict;
mod turns;

pub use background::Background;
pub use contents::{Contents, Tally};
pub use hints::{hints_digest, read_hints, update_hints};
pub use named_copies::NamedCopies;
pub use neighbours::{Neighbours, Network, DEFAULT_TIMEOUT_MS};
pub use past::versions_for_caller;
pub use paxos::Coordinator;
pub use reconcile::follower::Follower;
pub use reconcile::group::{Group, Standing, State};
pub use reconcile::pass::Pulse;
pub use reconcile::scrub::{Scrub, ScrubPeer};
pub use remote::Remote;
pub use replica_count::{ReplicaCounter, Shortfall};
pub use sharing::{Claim, Sharing};

use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{share, Arc, EventOps, Mutex, Rank, Vec};
use crate::base::worker::{Stop, Worker};
use crate::model::ids::{HostKey, ReplicaId};
use reconcile::peer::Peer;
use selected::Selected;

pub struct Logical {
    selected: Selected,
    /// One for each local replica, the selected one's first.
    groups: Vec<Arc<Group>>,
    workers: Mutex<Vec<(Arc<Group>, Worker)>>,
    replica_count: Mutex<Option<Worker>>,
    sharing: Option<Arc<Sharing>>,
}

impl Logical {
    /// Shows the first local one of `lowers`, or else the first, and makes each local one follow
    /// all the others. They must be distinct replicas of one volume.
    pub fn over(lowers: &[Arc<dyn Layer>]) -> Result<Logical> {
        let selected = lowers.iter().find(|lower| lower.replica().is_some()).or(lowers.first());
        let layer = selected.ok_or(Error::EINVAL)?.clone();
        let mut logical = Logical {
            selected: Selected { layer, group: None, neighbours: None, coordinator: None },
            groups: Vec::new(),
            workers: Mutex::new(Vec::new(), Rank::Leaf)?,
            replica_count: Mutex::new(None, Rank::Leaf)?,
            sharing: None,
        };
        for replica in lowers.iter().filter_map(|lower| lower.replica()) {
            let group = Group::new(replica.clone())?;
            logical.selected.group.get_or_insert_with(|| group.clone());
            logical.groups.push(group.clone())?;
            for other in lowers {
                let id = other.identity()?.replica;
                if id != replica.identity.replica {
                    logical.start(&group, Peer::new(stacked_key(id), other.clone(), true)?)?;
                }
            }
        }
        Ok(logical)
    }

    /// Lets it fetch the contents that its replica lacks.
    pub fn among(mut self, neighbours: Neighbours) -> Result<Logical> {
        self.selected.neighbours = Some(share(neighbours)?);
        Ok(self)
    }

    /// Lets it keep the policies that take other replicas. Given a `background`, it starts no
    /// thread, and the caller runs its `catch_up`.
    #[inline(never)]
    pub fn governed(
        &mut self,
        neighbours: Neighbours,
        background: Option<Arc<dyn Background>>,
    ) -> Result<Arc<Coordinator>> {
        let (group, threaded) = (self.group()?.clone(), background.is_none());
        let background = background.unwrap_or_else(|| group.clone());
        let coordinator = Coordinator::new(group.clone(), neighbours, background)?;
        if threaded {
            let catch_up = coordinator.catch_up.clone();
            self.spawn_worker(&group, "ficus-catch-up", move |stop| catch_up.run_worker(stop))?;
        }
        self.sharing = Some(Sharing::new(coordinator.clone())?);
        Ok(self.selected.coordinator.insert(coordinator).clone())
    }

    /// The means to pin and evict, if the selected replica is local.
    pub fn contents(&self) -> Option<Contents<'_>> {
        self.selected.contents()
    }

    /// The selected replica and its peers, if it is local.
    pub fn group(&self) -> Result<&Arc<Group>> {
        self.groups.first().ok_or(Error::EOPNOTSUPP)
    }

    /// Says that there is a new connection to a host, which `layer` reaches from now on.
    pub fn connected(
        &self,
        host: HostKey,
        layer: impl FnOnce() -> Result<Arc<dyn Layer>>,
    ) -> Result {
        let group = self.group()?;
        match group.peer(&host) {
            Some(peer) => peer.reconnected(),
            None => self.start(group, Peer::new(host, layer()?, false)?)?,
        }
        self.selected
            .coordinator
            .iter()
            .for_each(|coordinator| coordinator.catch_up.note_connection());
        group.replica.wait_queue.signal();
        Ok(())
    }

    fn start(&self, group: &Arc<Group>, peer: Arc<Peer>) -> Result {
        group.add(peer.clone())?;
        let shared = group.clone();
        self.spawn_worker(group, "ficus-reconcile", move |stop| {
            reconcile::peer::run_worker(&shared, &peer, stop)
        })
    }

    /// Starts a thread that waits on the replica's wait queue.
    fn spawn_worker(
        &self,
        group: &Arc<Group>,
        name: &'static str,
        body: impl FnOnce(&Stop) + Send + 'static,
    ) -> Result {
        // Room is made first, since a running worker must not be dropped under the lock.
        let mut workers = Vec::with_capacity(self.workers.lock().len() + 1)?;
        let worker = Worker::spawn(name, body)?;
        workers.push((group.clone(), worker))?;
        let mut all = self.workers.lock();
        while let Some(older) = all.pop() {
            workers.push(older)?;
        }
        *all = workers;
        Ok(())
    }

    /// Ends all reconciliation, and every wait for it.
    pub fn stop(&self) {
        self.groups.iter().for_each(|group| group.close());
        let replica_count = self.replica_count.lock().take();
        replica_count
            .iter()
            .zip(&self.groups)
            .for_each(|(it, group)| it.stop(&group.replica.wait_queue));
        let workers = core::mem::take(&mut *self.workers.lock());
        for (group, worker) in workers {
            worker.stop(&group.replica.wait_queue);
        }
    }
}

impl Drop for Logical {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Stands in for the host of a replica that was stacked by hand.
fn stacked_key(replica: ReplicaId) -> HostKey {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&replica.0.to_le_bytes());
    HostKey(key)
}
