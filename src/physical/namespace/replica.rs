// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One attached replica: its parts, each of which owns some state, and its lock.

use super::memos::{DirectoryTime, HeldRename};
use super::tree::Tree;
use crate::api::layer::{Identity, Key};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{
    Arc, Box, DiskOps, Event, EventOps, Guard, Handle, Inode, InodeOps, Mutex, Rank, RwGuard,
    RwLock, Vec,
};
use crate::base::posix::Kind;
use crate::base::shared_map::SharedMap;
use crate::model::access::Limit;
use crate::model::exchange::Progress;
use crate::model::ids::{Dot, FileId, HostId, HostKey};
use crate::model::owners::Accounts;
use crate::model::policy::{Key as PolicyKey, Policy};
use crate::model::roster::{Access, Member, Roster};
use crate::model::version::VersionVector;
use crate::physical::catalog::conflicts::Conflicts;
use crate::physical::catalog::files::Catalog;
use crate::physical::catalog::reclaimed::Reclaimed;
use crate::physical::disk::numbers::Numbers;
use crate::physical::disk::object::Object;
use crate::physical::disk::properties;
use crate::physical::disk::reaper::Reaper;
use crate::physical::disk::store::Store;
use crate::physical::history::pending::PendingDeletions;
use crate::physical::history::versions::History;
use crate::physical::journal::clock::Clock;
use crate::physical::membership::bindings::Bindings;
use crate::physical::membership::cursors::Cursors;
use crate::physical::membership::offer::LastOffer;
use crate::physical::membership::roster::Membership;
use crate::physical::membership::votes::AcceptorState;
use crate::physical::status::faults::{Action, Faults};
use crate::physical::status::health::{Damage, Health};
use crate::physical::status::mounts::Mounts;
use crate::physical::status::moves::Moves;
use crate::physical::status::pace::Pace;
use crate::physical::status::policy_use::PolicyUse;
use crate::physical::status::stats::Stats;
use crate::physical::writes::deltas::Deltas;
use crate::physical::writes::news::News;
use crate::physical::writes::schedule::Schedule;
use crate::physical::writes::snapshots::{Snapshots, Snapshotter};
use crate::physical::writes::tracker::WriteTracker;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// How many locks the directories share.
const DIRECTORY_LOCKS: usize = 64;

/// Orders changes to the names and marks on disk.
pub(crate) struct Namespace {
    tree: RwLock,
    directories: Vec<Mutex<()>>,
    marking: Mutex<()>,
    generation: AtomicU64,
    /// The directory last found by id, which most lookups ask for again.
    last_directory: Mutex<Option<(FileId, Inode)>>,
}

impl Namespace {
    pub(crate) fn new() -> Result<Namespace> {
        let mut directories = Vec::with_capacity(DIRECTORY_LOCKS)?;
        (0..DIRECTORY_LOCKS)
            .try_for_each(|_| directories.push(Mutex::new((), Rank::Directory)?))?;
        Ok(Namespace {
            tree: RwLock::new(Rank::Namespace)?,
            directories,
            marking: Mutex::new((), Rank::Marking)?,
            generation: AtomicU64::new(0),
            last_directory: Mutex::new(None, Rank::Leaf)?,
        })
    }

    /// Locks one directory, or with `None` the whole tree.
    pub(super) fn lock(&self, dir: Option<&Inode>) -> (Option<Guard<'_, ()>>, RwGuard<'_>) {
        // Directories' inode numbers are often far apart by a power of two.
        let slot = |dir: &Inode| (dir.handle().number.wrapping_mul(0x9e37_79b9) >> 16) as usize;
        match dir.and_then(|dir| self.directories.get(slot(dir) % DIRECTORY_LOCKS)) {
            Some(directory) => {
                let tree = self.tree.read();
                (Some(directory.lock()), tree)
            }
            None => (None, self.tree.write()),
        }
    }

    pub(super) fn lock_marking(&self) -> Guard<'_, ()> {
        self.marking.lock()
    }

    pub(super) fn last_directory(&self) -> Option<(FileId, Inode)> {
        self.last_directory.lock().clone()
    }

    pub(crate) fn set_last_directory(&self, last: Option<(FileId, Inode)>) {
        let _earlier = core::mem::replace(&mut *self.last_directory.lock(), last);
    }
}

pub struct Replica {
    pub identity: Identity,
    pub host: HostId,
    pub path: Vec<u8>,
    pub(crate) accounts: Option<Arc<dyn Accounts>>,
    /// Signalled when there is news for peers, and by whoever has work for those who wait for it.
    pub wait_queue: Event,

    pub stats: Arc<Stats>,
    pub faults: Box<Faults>,
    pub mounts: Mounts,
    pub(crate) health: Health,
    pub(crate) policies: PolicyUse,
    pub(crate) moves: Moves,
    /// The limits on contents that are sent and fetched.
    pub outgoing: Pace,
    pub incoming: Pace,

    pub membership: Membership,
    pub(crate) bindings: Bindings,
    pub cursors: Cursors,
    pub last_offer: LastOffer,
    pub(crate) votes: Mutex<Box<AcceptorState>>,

    pub(crate) namespace: Namespace,
    pub(crate) catalog: Box<Catalog>,
    pub(crate) reclaimed: Box<Reclaimed>,
    pub(crate) conflicts: Conflicts,
    pub(crate) numbers: Box<Numbers>,

    pub tracker: WriteTracker,
    pub(crate) schedule: Schedule,
    pub news: News,
    pub deltas: Deltas,
    pub(crate) snapshots: Snapshots,
    pub(crate) publication: Mutex<Publication>,

    pub history: Box<History>,
    pub(crate) pending_deletions: PendingDeletions,
    pub(crate) reaper: Reaper,

    /// Access limits for the next files that peers put at these places; see `merge::access`.
    pub(crate) pending_limits: SharedMap<(FileId, u64), Limit>,
    pub(crate) held_renames: SharedMap<Handle, Arc<HeldRename>>,
    pub(crate) directory_times: SharedMap<Handle, DirectoryTime>,
    /// The files whose contents are being evicted, for which this replica no longer vouches.
    pub(crate) evicting: SharedMap<FileId, ()>,
    /// The files that peers have logged since their replicas were last counted.
    pub(crate) uncounted: SharedMap<FileId, ()>,
    /// The most log entries that one reply covers.
    pub(crate) entries_per_reply: AtomicU64,

    /// It is dropped last, since the others hold its files.
    pub(crate) store: Arc<Store>,
}

/// The state of whichever thread is publishing, checkpointing or recovering.
#[derive(Default)]
pub(crate) struct Publication {
    pub(crate) snapshotter: Snapshotter,
    /// The tick at which the journal was first seen dirty since the last checkpoint.
    pub(crate) dirty_since: Option<u64>,
    /// The positions in the log of files that a scan has found, and that may lack checksums.
    pub(crate) unsummed: (u64, u64),
}

/// A replica's figures for /proc/ficus/volumes.
pub struct Summary {
    pub read_only: bool,
    pub unpublished: u64,
    pub conflicts: u64,
    pub removed: u64,
    pub retained: u64,
    pub fault: Option<Error>,
}

impl Replica {
    /// Locks the whole tree.
    pub(crate) fn lock(&self) -> Result<Tree<'_>> {
        Tree::lock(self, None)
    }

    /// Locks the whole tree for work that relies on the catalog. It waits for a repair that is
    /// under way, and fails with `EAGAIN` if one is needed.
    pub(crate) fn lock_sound(&self) -> Result<Tree<'_>> {
        loop {
            let tree = self.lock()?;
            if !self.health.is_damaged() {
                return Ok(tree);
            }
            drop(tree);
            if !self.health.await_repair()? && self.health.is_damaged() {
                return Err(Error::EAGAIN);
            }
        }
    }

    pub(crate) fn clock(&self) -> &Clock {
        self.store.journal.clock()
    }

    /// Reports damage for the publisher to repair.
    #[inline(never)]
    pub(crate) fn report_damage(&self, damage: Damage) {
        self.health.report(damage);
        if damage > Damage::Unfinished {
            // The repair tries again.
            let _ = self.store.journal.require_scan();
        }
        self.schedule.wake();
    }

    /// Makes every peer's log be read again from its start.
    pub(crate) fn start_afresh(&self) {
        self.cursors.start_afresh();
        self.wait_queue.signal();
    }

    /// Tells the mounts what has been noted for them. The caller holds no lock.
    pub(crate) fn deliver_notices(&self) {
        if self.mounts.has_notices() {
            self.mounts.deliver(|| self.lock());
        }
    }

    /// Writes out all that the marks refer to, so that the next commit makes the tree stable as it
    /// is now. Returns the end of the log.
    pub(crate) fn flush_for_peers(&self) -> Result<Dot> {
        let mut tree = self.lock()?;
        tree.save_roster()?;
        self.store.side_marks.flush(&self.store)?;
        let head = self.catalog.head();
        drop(tree);
        self.catalog.flush_tombstones().map(|()| head)
    }

    /// As [`crate::api::layer::Handles::handle`].
    pub(crate) fn handle(&self, inode: &Inode) -> Result<Key> {
        let shown = self.numbers.shown(&self.store.disk, inode)?;
        Ok((shown.generation.into(), shown.number.into()))
    }

    /// As [`crate::api::layer::Coherence::generation`].
    #[inline]
    pub fn generation(&self) -> u64 {
        self.namespace.generation.load(SeqCst)
    }

    /// Makes every mount look again at what it has cached.
    pub fn invalidate(&self) {
        self.namespace.generation.fetch_add(1, SeqCst);
    }

    /// Fails if the caller is being killed.
    pub fn check_alive(&self) -> Result {
        self.wait_queue.wait(self.wait_queue.count(), 0)
    }

    pub fn is_absent(&self, inode: &Inode) -> Result<bool> {
        let possible = self.is_selective() && inode.kind() == Kind::Regular;
        Ok(possible && Object::is_absent(&self.store, inode)?)
    }

    /// The policy that is set on the file itself.
    pub fn own_policy(&self, inode: &Inode) -> Result<Policy> {
        properties::own_policy(&self.store.disk, inode)
    }

    pub fn is_at(&self, path: &[u8]) -> bool {
        self.store.disk.is_at(path)
    }

    /// Whether any file may have another value for the key than the default. It never sleeps.
    #[inline]
    pub fn uses(&self, key: PolicyKey) -> bool {
        self.policies.possible_keys() & key.bit() != 0
    }

    pub fn access(&self) -> Access {
        self.membership.access()
    }

    pub fn is_read_only(&self) -> bool {
        self.access() == Access::ReadOnly
    }

    pub fn is_second_class(&self) -> bool {
        self.access() == Access::SecondClass
    }

    /// Whether others take its changes as they are.
    pub fn is_first_class(&self) -> bool {
        self.access() == Access::ReadWrite
    }

    pub fn is_retiring(&self) -> bool {
        self.membership.is_retiring()
    }

    pub fn is_selective(&self) -> bool {
        self.membership.is_selective()
    }

    /// Fails unless users may change it.
    pub fn check_writable(&self) -> Result {
        (!self.is_read_only() && !self.is_retiring()).then_some(()).ok_or(Error::EROFS)
    }

    /// Fails unless it may change what only writers may: grants, policies and strict files.
    pub fn check_first_class(&self) -> Result {
        self.check_writable().and(self.is_first_class().then_some(()).ok_or(Error::EROFS))
    }

    /// This replica's roster entry, as it is sent to peers.
    pub fn member(&self) -> Member {
        let roster = self.membership.roster();
        let skeletal = roster.member(self.identity.replica).is_some_and(|it| it.skeletal);
        Member { skeletal, ..Member::new(self.identity.replica, self.host) }
    }

    pub fn roster(&self) -> Result<Roster> {
        self.with_roster(Roster::try_clone)?
    }

    /// Runs `look` on the roster. Like the reports below, it never waits for a write to the disk.
    pub fn with_roster<T>(&self, look: impl FnOnce(&Roster) -> T) -> Result<T> {
        self.health.check_open().map(|()| look(&self.membership.roster()))
    }

    /// The position in the log up to which a replica with this cursor has read.
    pub(crate) fn position_of(&self, cursor: Dot) -> u64 {
        let is_ours = self.membership.roster().lineage.covers(self.catalog.head(), cursor);
        cursor.counter * u64::from(is_ours)
    }

    /// The number of log entries that a replica with this cursor has not read.
    pub fn entries_after(&self, cursor: Dot) -> Result<u64> {
        self.health.check_open()?;
        self.catalog.entries_after(self.position_of(cursor))
    }

    fn unpublished(&self) -> u64 {
        self.tracker.owed() as u64 + self.other_unpublished()
    }

    /// The unpublished work other than tracked files. On a replica that has been made read-only,
    /// what it can no longer send counts too.
    fn other_unpublished(&self) -> u64 {
        let stranded = self.is_read_only() && {
            let (roster, own_event) = (self.membership.roster(), self.catalog.own_event());
            let has_it =
                |it: &Member| self.cursors.has_merged(it.replica, own_event, &roster.lineage);
            own_event != Dot::ZERO && !roster.writers().any(has_it)
        };
        self.held_renames.len() as u64 + u64::from(self.health.is_damaged()) + u64::from(stranded)
    }

    /// Where this replica stands, for the replica on `host`.
    pub fn progress(&self, host: &HostKey) -> Result<Progress> {
        self.health.check_open()?;
        // A file is logged before it stops counting as unpublished, so it is in one or the other.
        let unpublished = self.unpublished();
        Ok(Progress {
            replica: self.identity.replica,
            head: self.catalog.head(),
            followed: self.cursors.followed(host),
            unpublished,
            watermarks: Default::default(),
            roster_digest: self.membership.digest(),
        })
    }

    /// Takes a numbered sample of the unpublished work. Returns its number, and that of the latest
    /// sample before which all work has been published.
    pub fn sample_unpublished(&self) -> Result<(u64, u64)> {
        self.health.check_open()?;
        let (sample, published) = self.tracker.sample();
        // The age of other work is not known.
        Ok((sample, if self.other_unpublished() > 0 { 0 } else { published }))
    }

    /// This replica's row of the ledger.
    pub fn merged(&self) -> Result<VersionVector> {
        self.cursors.with_ledger(|ledger| {
            ledger
                .row(self.identity.replica)
                .map_or(Ok(VersionVector::default()), TryClone::try_clone)
        })
    }

    pub fn summary(&self) -> Result<Summary> {
        self.health.check_open()?;
        Ok(Summary {
            read_only: self.is_read_only(),
            unpublished: self.unpublished(),
            conflicts: self.conflicts.len() as u64,
            removed: self.catalog.tombstones(),
            retained: self.pending_deletions.bytes(),
            fault: self.health.fault().or(self.faults.any_error(Action::Read)),
        })
    }
}
