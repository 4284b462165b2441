// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Making, opening and closing a replica.

use super::bindings::Bindings;
use super::burst::Burst;
use super::catalog::{Catalog, Extents};
use super::conflicts::Conflicts;
use super::deltas::{Deltas, MIN_SIZE};
use super::mounts::Mounts;
use super::notices::Notices;
use super::numbers::Numbers;
use super::object::Object;
use super::pace::Pace;
use super::reaper::Reaper;
use super::removed::Removed;
use super::replica::{Followed, Replica, State};
use super::snapshot::Snapshots;
use super::stats::Stats;
use super::store::{read_volume, seal, unseal, Existing, Store};
use super::strict::AcceptorState;
use super::tree::Tree;
use super::walk::Listing;
use crate::api::layer::Identity;
use crate::base::codec::{coded_struct, copy_of, decode, encode, Added, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{
    boxed, share, Arc, Box, Disk, DiskOps, Event, EventOps, InodeOps, Map, Mutex, Rank, Vec,
};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::model::ids::{Dot, FileId, HostId, Label, ReplicaId, VolumeId, WriterId};
use crate::model::owners::Accounts;
use crate::model::reclamation::Ledger;
use crate::model::record::SERVICE_NAME;
use crate::model::roster::{Access, Grant, Member, Roster};
use crate::model::version::Writer;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

const CHECKPOINT: &[u8] = b"checkpoint";

/// What a clean detach saves, so that the next attach need not look at the whole volume.
#[derive(Default)]
struct Checkpoint {
    last: Dot,
    own_event: Dot,
    log_length: u64,
    graveyard_length: u64,
    extents: Extents,
    ledger: Ledger,
    followed: Vec<Followed>,
    conflicts: Vec<FileId>,
    retained: u64,
    keys_in_use: Added,
    /// As [`DiskOps::layout`], since the index holds inode numbers.
    layout: Added,
}
coded_struct!(Checkpoint {
    last,
    own_event,
    log_length,
    graveyard_length,
    extents,
    ledger,
    followed,
    conflicts,
    retained,
    keys_in_use,
    layout
});

/// A directory that has been claimed and read, and not changed.
pub struct Site {
    disk: Disk,
    path: Vec<u8>,
    existing: Option<Box<Existing>>,
    /// With none, no user or group has a name.
    pub accounts: Option<Arc<dyn Accounts>>,
    /// Those of the replica to come, so that its first scan can be watched.
    pub stats: Arc<Stats>,
}

impl Site {
    pub fn claim(path: &[u8]) -> Result<Site, Refusal> {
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
        Ok(Site { existing, accounts: None, path: copy_of(path)?, disk, stats })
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
        // Other replicas start with roots of their own, over whose attributes these must win.
        replica.lock()?.stamp_root()?;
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
            replica.lock()?.stamp_joining_root()?;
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

    fn start(
        mut self,
        id: ReplicaId,
        host: HostId,
        mut roster: Roster,
        new: bool,
    ) -> Result<Arc<Replica>> {
        let store = share(Store::open(self.disk)?)?;
        let mut bindings = boxed(Bindings::default())?;
        self.existing.iter_mut().for_each(|it| core::mem::swap(&mut it.bindings, &mut bindings));
        let bookmark = store.bookmark()?;
        let parent = bookmark.map_or(Dot::ZERO, |bookmark| bookmark.last);
        let writer = WriterId::fresh();
        let first = Dot { counter: parent.counter + 1, writer };
        let member = roster.member(id).copied().map_or_else(|| roster.newcomer(id, host), Ok)?;
        // A store that comes back as another replica is as skeletal as it was.
        let root = Object::load(&store, &store.root)?;
        roster.enrol(Member { skeletal: root.is_some_and(|it| it.keep.is_some()), ..member })?;
        roster.lineage.add(Writer { id: writer, replica: id, parent })?;
        // An old replica must attach on a full disk too; the roster is saved before anyone is told.
        let saved = store.save_volume(id, &roster, &bindings);
        if new {
            saved?;
        }
        store.set_bookmark(first, false)?;
        store.disk.commit()?;
        store.empty(&store.shadows)?;

        // A new replica must offer every file afresh, whatever peers have read of the old one's log.
        let trusted =
            bookmark.filter(|bookmark| bookmark.clean && !new).map(|bookmark| bookmark.last);
        let (mut state, conflicts, keys_in_use) =
            State::resume(&store, roster, bindings, first, trusted)?;
        state.roster_saved = saved.is_ok();
        let replica =
            Replica::assemble(store, state, id, member.host, self.path, self.stats, self.accounts)?;
        replica.note_keys(keys_in_use);
        replica.store.disk.watch(&replica.store.private, replica.work.clone())?;
        replica.recover(&conflicts)?;
        Ok(replica)
    }
}

impl State {
    /// From the checkpoint made at `trusted`, with the files in conflict and the policy keys in
    /// use then; or else torn.
    #[inline(never)]
    fn resume(
        store: &Store,
        roster: Roster,
        bindings: Box<Bindings>,
        first: Dot,
        trusted: Option<Dot>,
    ) -> Result<(Box<State>, Vec<FileId>, u32)> {
        let mut catalog = Catalog::open(store, Extents::default())?;
        let checkpoint = store
            .read(&store.private, CHECKPOINT)
            .and_then(|bytes| decode::<Checkpoint>(unseal(&bytes)?));
        let checkpoint = checkpoint.ok().filter(|it| {
            Some(it.last) == trusted
                && (it.log_length, it.graveyard_length) == catalog.lengths()
                && it.layout.0 == store.disk.layout()
                && !bindings.inheriting
        });
        let needs_scan = checkpoint.is_none();
        let Checkpoint {
            own_event,
            extents,
            ledger,
            followed,
            conflicts,
            retained,
            keys_in_use,
            ..
        } = checkpoint.unwrap_or_default();
        catalog.extents = extents;
        let state = State {
            writer: first.writer,
            clock: first.counter,
            head: first.counter,
            own_event,
            durable: 0,
            roster_digest: roster.digest()?,
            roster,
            roster_saved: false,
            bindings,
            removed: Removed::open(store),
            bequeathed_limits: Map::new(),
            departures: Map::new(),
            catalog,
            activity: Map::new(),
            conflicts: Conflicts::default(),
            ledger,
            followed,
            adopter: None,
            holds: Vec::new(),
            leaving: Map::new(),
            closing: None,
            retained,
            history: None,
            heard: Map::new(),
            roster_watcher: None,
            recent: Vec::new(),
            notices: Notices::default(),
            directory_times: Map::new(),
            snapshots: Map::new(),
            ticks: 1,
            next_haste: 0,
            making: Burst::default(),
            removing: Burst::default(),
            deltas: Deltas::default(),
            pulled: false,
            last_directory: None,
            news: false,
            local_news: false,
            urgent_news: false,
            needs_scan,
            fault: None,
            publisher_idle: false,
            was_behind: false,
            closed: false,
        };
        Ok((boxed(state)?, conflicts, keys_in_use.0))
    }
}

impl Tree<'_> {
    fn stamp_root(&mut self) -> Result {
        let mut root = self.fixed_object(FileId::ROOT)?;
        let dot = self.tick();
        root.mark.modified = dot;
        let stamps = &mut root.mark.stamps;
        (stamps.permissions, stamps.owner, stamps.all_xattrs) = (dot, dot, dot);
        self.commit(&mut root)?;
        self.disk.commit()
    }

    /// The mode of a directory that brings files counts, as that of any other that is merged.
    fn stamp_joining_root(&mut self) -> Result {
        let mut listing = Listing::of(&self.store.root);
        while let Some(name) = listing.next(self.disk)? {
            if ![SERVICE_NAME, b"lost+found"].contains(&&*name) {
                let mut root = self.fixed_object(FileId::ROOT)?;
                let before = root.mark.access_stamps();
                root.mark.stamps.permissions = self.tick();
                self.supersede_access(&mut root.mark, before)?;
                return self.commit(&mut root).and_then(|()| self.disk.commit());
            }
        }
        Ok(())
    }

    fn save_checkpoint(&mut self) -> Result {
        self.save_roster()?;
        self.state.removed.flush(self.store)?;
        self.state.catalog.flush(self.store)?;
        self.replica.numbers.flush(self.disk)?;
        let conflicts = self.state.conflicts.ids()?;
        let last = self.tick();
        let state = &*self.state;
        let (log_length, graveyard_length) = state.catalog.lengths();
        let checkpoint = Checkpoint {
            last,
            own_event: state.own_event,
            log_length,
            graveyard_length,
            extents: state.catalog.extents,
            ledger: state.ledger.try_clone()?,
            followed: state.followed.try_clone()?,
            conflicts,
            retained: state.retained,
            keys_in_use: Added(self.replica.keys_in_use.load(SeqCst)),
            layout: Added(self.disk.layout()),
        };
        self.store.replace(&self.store.private, CHECKPOINT, &seal(&encode(&checkpoint)?)?)?;
        self.disk.sync()?;
        // After a failed scan every key passes for used, until the next attach has looked.
        let clean =
            !state.needs_scan && state.activity.is_empty() && checkpoint.keys_in_use.0 != u32::MAX;
        self.store.set_bookmark(last, clean)?;
        self.disk.commit()
    }
}

impl Replica {
    #[inline(never)]
    fn assemble(
        store: Arc<Store>,
        state: Box<State>,
        id: ReplicaId,
        host: HostId,
        path: Vec<u8>,
        stats: Arc<Stats>,
        accounts: Option<Arc<dyn Accounts>>,
    ) -> Result<Arc<Replica>> {
        let roster = &state.roster;
        share(Replica {
            identity: Identity { volume: roster.volume, name: roster.name, replica: id },
            host,
            path,
            stats,
            accounts,
            wait_queue: Event::new()?,
            announcements: AtomicU64::new(1),
            local_announcements: AtomicU64::new(1),
            files_closed: AtomicU64::new(0),
            samples: AtomicU64::new(1),
            work: share(Event::new()?)?,
            haste: Event::new()?,
            outgoing: Pace::new()?,
            incoming: Pace::new()?,
            large: AtomicU64::new(MIN_SIZE),
            generation: AtomicU64::new(0),
            mounts: Mounts::new()?,
            shadows_made: AtomicU64::new(0),
            read_only: AtomicBool::new(roster.access(&host.key) == Access::ReadOnly),
            second_class: AtomicBool::new(roster.access(&host.key) == Access::SecondClass),
            selective: AtomicBool::new(roster.is_selective()),
            keys_in_use: AtomicU32::new(0),
            retiring: AtomicBool::new(false),
            fresh_starts: AtomicU64::new(0),
            unflushed_tombstones: AtomicBool::new(false),
            faults: super::Faults::new(roster.name)?,
            entries_per_reply: AtomicU64::new(super::serve::MAX_ENTRIES),
            acceptor_state: Mutex::new(AcceptorState::load(&store)?, Rank::AcceptorState)?,
            publication: Mutex::new(Snapshots::default(), Rank::Publication)?,
            thawed: share(Event::new()?)?,
            reaper: Reaper::new()?,
            numbers: Numbers::open(&store)?,
            state: Mutex::new(state, Rank::Replica)?,
            store,
        })
    }

    #[inline(never)]
    fn recover(&self, conflicts: &[FileId]) -> Result {
        self.close_off(self.acceptor().agreed())?;
        self.lock()?.load_history()?;
        self.recover_patch()?;
        let mut tree = self.lock()?;
        for &id in conflicts {
            if let Some(object) = tree.live(id)? {
                tree.state.conflicts.update(&object.mark)?;
            }
        }
        // The files can be used even if this fails; the publisher tries again.
        tree.state.fault = tree.rescan_if_needed().err();
        if tree.state.needs_scan {
            self.note_keys(u32::MAX);
        }
        Ok(())
    }

    /// Ends all use. If this fails, the next attach scans the store, as after a crash.
    pub fn close(&self) -> Result {
        let published = self.end_snapshots().and_then(|()| self.publish_all());
        let mut tree = self.lock()?;
        let _ = tree.review_copies();
        tree.state.needs_scan |= tree.end_departures(u64::MAX).is_err();
        let saved = tree.save_checkpoint();
        if saved.is_err() {
            let _ = tree.state.catalog.flush_tombstones();
        }
        tree.state.closed = true;
        published.and(saved)
    }
}
