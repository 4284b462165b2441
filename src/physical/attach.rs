// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Making, opening and closing a replica.

use super::catalog::files::Catalog;
use super::disk::numbers::Numbers;
use super::disk::object::Object;
use super::disk::reaper::Reaper;
use super::disk::store::Store;
use super::membership::bindings::Bindings;
use super::namespace::replica::Replica;
use super::namespace::tree::Tree;
use super::status::mounts::Mounts;
use super::status::pace::Pace;
use super::status::policy_use::PolicyUse;
use super::status::stats::Stats;
use super::writes::deltas::Deltas;
use crate::api::layer::Identity;
use crate::base::codec::{copy_of, TryClone};
use crate::base::error::{Error, Result};
use crate::base::listing::Listing;
use crate::base::platform::{
    boxed, on_fresh_stack, share, unbox, Arc, Box, Disk, DiskOps, Event, EventOps, InodeOps, Mutex,
    Rank, Vec,
};
use crate::base::shared_map::SharedMap;
use crate::base::text::{refusal, Escaped, Refusal};
use crate::model::ids::{Dot, FileId, HostId, Label, ReplicaId, VolumeId};
use crate::model::owners::Accounts;
use crate::model::policy::Key;
use crate::model::record::SERVICE_NAME;
use crate::model::roster::{Access, Grant, Member, Roster};
use crate::model::version::Writer;
use crate::physical::catalog::conflicts::Conflicts;
use crate::physical::catalog::reclaimed::Reclaimed;
use crate::physical::files::keeping;
use crate::physical::history::pending::PendingDeletions;
use crate::physical::history::versions::History;
use crate::physical::membership::bindings::Flag;
use crate::physical::membership::cursors::Cursors;
use crate::physical::membership::offer::LastOffer;
use crate::physical::membership::roster::Membership;
use crate::physical::membership::volume_file::{read_volume, Existing};
use crate::physical::membership::votes::AcceptorState;
use crate::physical::merge::{access, patch};
use crate::physical::namespace::replica::{Namespace, Publication};
use crate::physical::publish::checkpoint::{self, Checkpoint};
use crate::physical::publish::publisher;
use crate::physical::recovery::replay;
use crate::physical::serve::changes::MAX_ENTRIES;
use crate::physical::status::faults::Faults;
use crate::physical::status::health::{Damage, Health};
use crate::physical::status::moves::Moves;
use crate::physical::strict::acceptor_state;
use crate::physical::users::crossing;
use crate::physical::writes::news::News;
use crate::physical::writes::schedule::Schedule;
use crate::physical::writes::snapshots::Snapshotter;
use crate::physical::writes::tracker::WriteTracker;
use core::mem::take;
use core::sync::atomic::AtomicU64;

/// A directory that has been claimed and read, and not changed.
pub struct ClaimedStore {
    disk: Disk,
    path: Vec<u8>,
    existing: Option<Box<Existing>>,
    /// With none, no user or group has a name.
    pub accounts: Option<Arc<dyn Accounts>>,
    /// The future replica's counters, so that its first scan can be watched.
    pub stats: Arc<Stats>,
}

impl ClaimedStore {
    pub fn claim(path: &[u8]) -> Result<ClaimedStore, Refusal> {
        let shown = Escaped(path);
        let disk = Disk::claim(path).map_err(|error| match error {
            Error::ENOENT => refusal!(ENOENT, "the store {shown} is missing; is its disk mounted?"),
            Error::ENOTDIR => refusal!(ENOTDIR, "{shown} is not a directory"),
            Error::EBUSY => refusal!(
                EBUSY,
                "{shown} is already in use: it is, holds or lies within an attached store"
            ),
            Error::EMEDIUMTYPE => refusal!(
                EMEDIUMTYPE,
                "{shown} is not on ext4, which a store must be; is its disk mounted?"
            ),
            Error::EROFS => refusal!(EROFS, "{shown} is on a read-only file system"),
            error => error.into(),
        })?;
        if let Some(weakness) = disk.weakness() {
            return Err(refusal!(
                EMEDIUMTYPE,
                "{shown} cannot be a store: its file system {weakness}"
            ));
        }
        if disk.root().is_encrypted() {
            return Err(refusal!(EMEDIUMTYPE, "{shown} cannot be a store: it is encrypted, and peers would get its files in the clear; encrypt the disk beneath ext4 instead"));
        }
        let (stats, existing) = (share(Stats::default())?, read_volume(&disk, path)?);
        Ok(ClaimedStore { existing, accounts: None, path: copy_of(path)?, disk, stats })
    }

    /// The volume of the replica that is there, if one is.
    pub fn roster(&self) -> Option<&Roster> {
        self.existing.as_ref().map(|existing| &existing.roster)
    }

    fn occupied(&self, roster: &Roster) -> Refusal {
        refusal!(
            EEXIST,
            "{} already holds a replica of the volume {}",
            Escaped(&self.path),
            roster.name
        )
    }

    /// Makes a volume of the files that are there.
    pub fn create(self, name: Label, host: HostId) -> Result<Arc<Replica>, Refusal> {
        if let Some(roster) = self.roster() {
            return Err(self.occupied(roster));
        }
        let mut roster = Roster::new(VolumeId::fresh(), name);
        roster.grant(Grant { host, access: Access::ReadWrite, root: true, stamp: Dot::ZERO })?;
        let replica = self.start(ReplicaId::fresh(), host, roster, true)?;
        // Other replicas make their own roots, and this root's attributes must win over theirs.
        stamp_root(&mut replica.lock()?)?;
        Ok(replica)
    }

    /// Makes a replica of the volume. Files that are there become part of it. A replica that the
    /// volume has forgotten starts again under a new id.
    pub fn join(self, mut roster: Roster, host: HostId) -> Result<Arc<Replica>, Refusal> {
        if let Some(Existing { id, roster: own, .. }) = self.existing.as_deref() {
            if own.volume != roster.volume || !(roster.is_forgotten(*id) || own.is_forgotten(*id)) {
                return Err(self.occupied(own));
            }
            roster.merge(own)?;
        }
        let is_fresh = self.existing.is_none();
        let replica = self.start(ReplicaId::fresh(), host, roster, true)?;
        if is_fresh && !replica.is_read_only() {
            stamp_joining_root(&mut replica.lock()?)?;
        }
        Ok(replica)
    }

    /// Opens the replica that is there. On another host than before, it is another replica: the
    /// disk may have been cloned.
    pub fn open(self, host: Option<HostId>) -> Result<Arc<Replica>, Refusal> {
        let Some(existing) = &self.existing else {
            return Err(refusal!(
                ENODATA,
                "{} is empty or is no Ficus store (it has no .ficus/volume); is its disk mounted?",
                Escaped(&self.path)
            ));
        };
        let (id, roster) = (existing.id, existing.roster.try_clone()?);
        let known = roster.member(id).ok_or(Error::EUCLEAN)?.host;
        Ok(match host.filter(|host| host.key != known.key) {
            Some(host) => self.start(ReplicaId::fresh(), host, roster, true)?,
            None => self.start(id, known, roster, false)?,
        })
    }

    fn start(self, id: ReplicaId, host: HostId, roster: Roster, new: bool) -> Result<Arc<Replica>> {
        let (roster, mut assembled) = (boxed(roster)?, None);
        // The replica is built on the stack, which is short in a mount or a command.
        on_fresh_stack(|| {
            assemble(self.open_store(id, host, roster, new)?).map(|it| assembled = Some(it))
        })?;
        let (replica, conflicts) = assembled.ok_or(Error::EIO)?;
        replica.store.disk.watch(&replica.store.private, replica.schedule.work().clone())?;
        recover(&replica, &conflicts).map(|()| replica)
    }

    /// Opens the store's files, and enrols this attach as a writer.
    #[inline(never)]
    fn open_store(
        mut self,
        id: ReplicaId,
        host: HostId,
        mut roster: Box<Roster>,
        new: bool,
    ) -> Result<Box<Opened>> {
        let work = share(Event::new()?)?;
        let store = Store::open(self.disk, work.clone())?;
        let (parent, first) = (store.journal.bookmark().0, store.journal.clock().now());
        let member = roster.member(id).copied().map_or_else(|| roster.newcomer(id, host), Ok)?;
        // A skeletal store stays skeletal when it comes back as another replica.
        let root = Object::load(&store, &store.root)?;
        roster.enrol(Member { skeletal: root.is_some_and(|it| it.keep.is_some()), ..member })?;
        roster.lineage.add(Writer { id: first.writer, replica: id, parent })?;
        let identity = Identity { volume: roster.volume, name: roster.name, replica: id };
        let table =
            boxed(self.existing.as_mut().map(|it| take(&mut *it.bindings)).unwrap_or_default())?;
        let (bindings, membership) =
            (Bindings::new(table)?, Membership::new(id, member.host.key, roster)?);
        // A new replica must offer every file afresh, whatever peers read of the old one's log.
        let mut checkpoint =
            Checkpoint::read(&store).filter(|_| !new && !bindings.has(Flag::Inheriting));
        let (catalog, agrees) = Catalog::open(&store, checkpoint.as_ref().map(|it| it.extents))?;
        checkpoint.take_if(|_| !agrees);
        if !agrees {
            store.journal.require_scan()?;
        }
        // An old replica must attach on a full disk too; the roster is saved before anyone is told.
        membership
            .save(&store, &bindings)
            .or_else(|error| if new { Err(error) } else { Ok(()) })?;
        store.journal.commit_up_to(first)?;

        let is_unfinished = !store.journal.is_empty() || catalog.has_unlogged_tombstones();
        let damage = if agrees {
            is_unfinished.then_some(Damage::Unfinished)
        } else {
            Some(Damage::Corrupt)
        };
        let saved = checkpoint.map_or_else(|| boxed(Checkpoint::default()), Ok)?;
        let votes = AcceptorState::load(&store)?;
        let ClaimedStore { path, accounts, stats, .. } = self;
        let (host, catalog) = (member.host, boxed(catalog)?);
        boxed(Opened {
            identity,
            host,
            path,
            accounts,
            stats,
            work,
            membership,
            bindings,
            catalog,
            damage,
            votes,
            saved,
            store,
        })
    }
}

/// The parts of a replica that depend on each other, and what the others start from.
struct Opened {
    identity: Identity,
    host: HostId,
    path: Vec<u8>,
    accounts: Option<Arc<dyn Accounts>>,
    stats: Arc<Stats>,
    work: Arc<Event>,
    membership: Membership,
    bindings: Bindings,
    catalog: Box<Catalog>,
    damage: Option<Damage>,
    votes: Box<AcceptorState>,
    saved: Box<Checkpoint>,
    store: Arc<Store>,
}

/// Builds the replica. Also returns the files that were in conflict at the last checkpoint.
#[inline(never)]
fn assemble(opened: Box<Opened>) -> Result<(Arc<Replica>, Vec<FileId>)> {
    // The store is bound first, so that it is dropped last.
    let Opened {
        store,
        identity,
        host,
        path,
        accounts,
        stats,
        work,
        membership,
        bindings,
        catalog,
        damage,
        votes,
        mut saved,
    } = unbox(opened);
    let publication = Publication {
        unsummed: (saved.first_unsummed, saved.last_unsummed),
        ..Publication::default()
    };
    let replica = share(Replica {
        identity,
        host,
        path,
        accounts,
        wait_queue: Event::new()?,
        stats,
        faults: boxed(Faults::new(identity.name)?)?,
        mounts: Mounts::new()?,
        health: Health::new(damage)?,
        policies: PolicyUse::new(saved.policy_keys)?,
        moves: Moves::new()?,
        outgoing: Pace::new()?,
        incoming: Pace::new()?,
        membership,
        bindings,
        cursors: Cursors::new(&store, take(&mut saved.cursors))?,
        last_offer: LastOffer::new()?,
        votes: Mutex::new(votes, Rank::AcceptorState)?,
        namespace: Namespace::new()?,
        catalog,
        reclaimed: boxed(Reclaimed::open(&store)?)?,
        conflicts: Conflicts::new()?,
        numbers: boxed(Numbers::open(&store)?)?,
        tracker: WriteTracker::new(store.journal.clock())?,
        schedule: Schedule::new(work)?,
        news: News::new()?,
        deltas: Deltas::new()?,
        snapshots: SharedMap::new()?,
        publication: Mutex::new(publication, Rank::Publication)?,
        history: boxed(History::open(&store)?)?,
        pending_deletions: PendingDeletions::new(&store, saved.pending_bytes)?,
        reaper: Reaper::new()?,
        pending_limits: SharedMap::new()?,
        held_renames: SharedMap::new()?,
        directory_times: SharedMap::new()?,
        evicting: SharedMap::new()?,
        uncounted: SharedMap::new()?,
        entries_per_reply: AtomicU64::new(MAX_ENTRIES),
        store,
    })?;
    Ok((replica, take(&mut saved.conflicts)))
}

fn stamp_root(tree: &mut Tree<'_>) -> Result {
    let mut root = tree.fixed_object(FileId::ROOT)?;
    let dot = tree.tick();
    root.mark.modified = dot;
    let stamps = &mut root.mark.stamps;
    (stamps.permissions, stamps.owner, stamps.all_xattrs) = (dot, dot, dot);
    tree.commit(&mut root)?;
    tree.disk.commit()
}

/// Stamps the mode of a joining root that has files, so that it merges like any other directory's.
fn stamp_joining_root(tree: &mut Tree<'_>) -> Result {
    let mut listing = Listing::of(&tree.store.root);
    while let Some(name) = listing.next(tree.disk)? {
        if ![SERVICE_NAME, b"lost+found"].contains(&&*name) {
            let mut root = tree.fixed_object(FileId::ROOT)?;
            let before = root.mark.access_stamps();
            root.mark.stamps.permissions = tree.tick();
            access::supersede_access(tree, &mut root.mark, before)?;
            return tree.commit(&mut root).and_then(|()| tree.disk.commit());
        }
    }
    Ok(())
}

#[inline(never)]
fn recover(replica: &Replica, conflicts: &[FileId]) -> Result {
    acceptor_state::close_off(replica, acceptor_state::lock_acceptor(replica).agreed())?;
    if replica.history.exists() {
        replica.policies.add_keys(Key::KeepVersions.bit());
        keeping::add_to_history(&mut replica.lock()?, true);
    }
    patch::recover_patch(replica, &|| {
        replica.report_damage(Damage::Unscanned);
        replay::repair(replica, &mut replica.publication.lock())
    })?;
    for &id in conflicts {
        match replica.lock()?.live(id) {
            Err(error) if error.is_unreadable() => {}
            found => found?.iter().try_for_each(|it| replica.conflicts.update(&it.mark))?,
        }
    }
    // The files can be used even if this fails; the publisher tries again.
    let repaired = replay::repair(replica, &mut replica.publication.lock());
    replica.health.set_fault(repaired.err());
    if repaired.is_err() {
        replica.policies.assume_all_keys();
    }
    Ok(())
}

/// Ends all use. If this fails, the next attach recovers as after a crash.
pub fn close(replica: &Replica) -> Result {
    replica.health.check_open()?;
    replica.publication.lock().snapshotter = Snapshotter::default();
    replica.snapshots.clear();
    let published = publisher::publish_all(replica);
    let _ = replica.history.trim();
    if crossing::release_renames(&mut replica.lock()?, u64::MAX).is_err() {
        replica.report_damage(Damage::Unscanned);
    }
    let saved = checkpoint::write_checkpoint(replica, &mut replica.publication.lock(), true);
    // This waits for a change that is under way, if the checkpoint has not closed the replica.
    let _ = replica.lock().map(|_tree| replica.health.close());
    published.and(saved).and(replica.catalog.flush_tombstones()).and(replica.store.disk.sync())
}
