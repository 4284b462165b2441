// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One attached replica: its state, and what the layers above may ask about it.

use super::activity::Activity;
use super::bindings::Bindings;
use super::burst::Burst;
use super::catalog::Catalog;
use super::conflicts::Conflicts;
use super::crossing::Departure;
use super::deltas::Deltas;
use super::faults::{Action, Faults};
use super::history::History;
use super::mounts::Mounts;
use super::notices::Notices;
use super::numbers::Numbers;
use super::pace::Pace;
use super::reaper::Reaper;
use super::removed::Removed;
use super::second_class::Adopter;
use super::snapshot::{Snapshot, Snapshots};
use super::stats::Stats;
use super::store::Store;
use super::strict::AcceptorState;
use super::times::DirectoryTimes;
use super::tree::{Found, Tree};
use crate::api::layer::{Identity, Key};
use crate::base::codec::{coded_struct, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, Box, DiskOps, Event, EventOps, Handle, Inode, Map, Mutex, Vec};
use crate::model::access::Limit;
use crate::model::exchange::{NewVersion, Progress};
use crate::model::ids::{Dot, FileId, HostId, HostKey, WriterId};
use crate::model::owners::Accounts;
use crate::model::reclamation::Ledger;
use crate::model::roster::{Access, Grant, Member, Roster};
use crate::model::version::VersionVector;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

/// How much of a host's log has been taken in whole.
#[derive(Clone, Copy)]
pub(super) struct Followed {
    pub(super) host: HostKey,
    pub(super) cursor: Dot,
}
coded_struct!(Followed { host, cursor });

/// All that the replica's lock guards, besides the names and marks on disk.
pub(super) struct State {
    pub(super) writer: WriterId,
    pub(super) clock: u64,
    /// The last position in the change log.
    pub(super) head: u64,
    /// The latest event of this replica's own in any mark.
    pub(super) own_event: Dot,
    /// The log is on stable storage up to here.
    pub(super) durable: u64,
    pub(super) roster: Roster,
    pub(super) roster_digest: u64,
    /// And with it the bindings.
    pub(super) roster_saved: bool,
    pub(super) bindings: Box<Bindings>,
    pub(super) removed: Removed,
    /// For the files that peers put at these places next.
    pub(super) bequeathed_limits: Map<(FileId, u64), Limit>,
    pub(super) departures: Map<Handle, Departure>,
    pub(super) catalog: Catalog,
    pub(super) activity: Map<Handle, Arc<Activity>>,
    pub(super) conflicts: Conflicts,
    pub(super) ledger: Ledger,
    pub(super) followed: Vec<Followed>,
    pub(super) adopter: Option<Adopter>,
    /// The reclamation horizon at the start of each pass that is under way.
    pub(super) holds: Vec<u64>,
    /// The files whose contents are about to be dropped, for which this replica answers no more.
    pub(super) leaving: Map<FileId, ()>,
    /// What is about to become strict, and takes no optimistic change.
    pub(super) closing: Option<FileId>,
    /// The bytes of removed files in limbo.
    pub(super) retained: u64,
    /// The kept versions, if there have ever been any.
    pub(super) history: Option<Box<History>>,
    /// The files that peers have logged since the census last looked.
    pub(super) heard: Map<FileId, ()>,
    /// Signalled when the roster changes, or another policy key comes into use.
    pub(super) roster_watcher: Option<Arc<Event>>,
    /// The versions last published here, oldest first.
    pub(super) recent: Vec<NewVersion>,
    pub(super) notices: Notices,
    pub(super) directory_times: DirectoryTimes,
    pub(super) snapshots: Map<Handle, Snapshot>,
    /// The publisher's rounds so far.
    pub(super) ticks: u64,
    /// The round from which it may be hurried again.
    pub(super) next_haste: u64,
    pub(super) making: Burst,
    /// Of files that peers may have.
    pub(super) removing: Burst,
    pub(super) deltas: Deltas,
    /// A peer has read the log since the last version was made here, so one would come for the next.
    pub(super) pulled: bool,
    /// The directory last found by id; most lookups ask for it again.
    pub(super) last_directory: Option<(FileId, Inode)>,
    /// Peers have yet to be told of something, and of something that began here.
    pub(super) news: bool,
    pub(super) local_news: bool,
    /// Some of it is contents written here, which no burst of removals holds back.
    pub(super) urgent_news: bool,
    /// The marks or the catalog may disagree with the tree, and only a scan can tell.
    pub(super) needs_scan: bool,
    /// What the publisher last failed with.
    pub(super) fault: Option<Error>,
    pub(super) publisher_idle: bool,
    /// Whether anything was unpublished when the publisher last looked.
    pub(super) was_behind: bool,
    pub(super) closed: bool,
}

impl State {
    pub(super) fn head(&self) -> Dot {
        Dot { counter: self.head, writer: self.writer }
    }

    /// On a replica that has been made read-only, work that it can no longer send counts too.
    pub(super) fn unpublished(&self, read_only: bool) -> u64 {
        let sent = |member: &Member| {
            self.roster.access(&member.host.key) == Access::ReadWrite
                && self.ledger.has_merged(member.replica, self.own_event, &self.roster.lineage)
        };
        let stranded = read_only && self.own_event != Dot::ZERO && !self.roster.active().any(sent);
        let dirty = self.activity.values().filter(|activity| activity.is_owed()).count();
        (dirty + self.departures.len()) as u64 + u64::from(self.needs_scan) + u64::from(stranded)
    }

    pub(super) fn followed(&self, host: &HostKey) -> Dot {
        self.followed.iter().find(|it| it.host == *host).map_or(Dot::ZERO, |it| it.cursor)
    }
}

pub struct Replica {
    pub identity: Identity,
    pub host: HostId,
    pub path: Vec<u8>,
    pub stats: Arc<Stats>,
    pub mounts: Mounts,
    pub faults: Faults,
    pub(super) accounts: Option<Arc<dyn Accounts>>,
    /// Signalled when there is news for peers, and by whoever has work for those who wait for it.
    pub wait_queue: Event,
    pub(super) announcements: AtomicU64,
    pub(super) local_announcements: AtomicU64,
    pub(super) files_closed: AtomicU64,
    pub(super) samples: AtomicU64,
    pub(super) work: Arc<Event>,
    /// Signalled when the publisher should look before its next round.
    pub(super) haste: Event,
    /// The limits on contents that are sent and fetched.
    pub outgoing: Pace,
    pub incoming: Pace,
    /// The size from which only the changed parts of a file are fetched.
    pub(super) large: AtomicU64,
    pub(super) generation: AtomicU64,
    pub(super) shadows_made: AtomicU64,
    pub(super) read_only: AtomicBool,
    pub(super) second_class: AtomicBool,
    /// As [`Roster::is_selective`].
    pub(super) selective: AtomicBool,
    /// The set of policy keys that some file has set.
    pub(super) keys_in_use: AtomicU32,
    /// It is being removed, so it takes no change from users and answers for no version.
    pub(super) retiring: AtomicBool,
    pub(super) fresh_starts: AtomicU64,
    /// Tombstones exist that are not on their way to the disk yet.
    pub(super) unflushed_tombstones: AtomicBool,
    pub(super) entries_per_reply: AtomicU64,
    pub(super) acceptor_state: Mutex<Box<AcceptorState>>,
    pub(super) publication: Mutex<Snapshots>,
    pub(super) thawed: Arc<Event>,
    pub(super) reaper: Reaper,
    pub(super) numbers: Numbers,
    pub(super) state: Mutex<Box<State>>,
    pub(super) store: Arc<Store>,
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
    pub(super) fn lock(&self) -> Result<Tree<'_>> {
        let tree = Tree::new(self);
        (!tree.state.closed).then_some(tree).ok_or(Error::ENODEV)
    }

    /// For work that relies on the catalog.
    pub(super) fn lock_sound(&self) -> Result<Tree<'_>> {
        let tree = self.lock()?;
        (!tree.state.needs_scan).then_some(tree).ok_or(Error::EAGAIN)
    }

    /// As [`crate::api::layer::Handles::handle`].
    pub(super) fn handle(&self, inode: &Inode) -> Result<Key> {
        let shown = self.numbers.shown(&self.store.disk, inode)?;
        Ok((shown.generation.into(), shown.number.into()))
    }

    /// As [`crate::api::layer::Coherence::generation`].
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Makes every mount look again at what it has cached.
    pub fn invalidate(&self) {
        self.generation.fetch_add(1, SeqCst);
    }

    /// How often there has been news for peers, and how often news that began here.
    pub fn announcements(&self) -> (u64, u64) {
        (self.announcements.load(SeqCst), self.local_announcements.load(SeqCst))
    }

    /// How often a file has stopped being open for writing.
    pub fn files_closed(&self) -> u64 {
        self.files_closed.load(SeqCst)
    }

    pub fn is_large(&self, size: u64) -> bool {
        size >= self.large.load(SeqCst)
    }

    /// Has files count as large from this size on, so that a small volume is pulled as a large one is.
    pub fn count_as_large(&self, size: u64) {
        self.large.store(size.max(1), SeqCst);
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only.load(SeqCst)
    }

    pub fn is_at(&self, path: &[u8]) -> bool {
        self.store.disk.is_at(path)
    }

    pub fn is_retiring(&self) -> bool {
        self.retiring.load(SeqCst)
    }

    pub fn is_selective(&self) -> bool {
        self.selective.load(SeqCst)
    }

    /// How often it has had to read every peer's log from the start.
    pub fn fresh_starts(&self) -> u64 {
        self.fresh_starts.load(SeqCst)
    }

    /// Itself, as it tells peers.
    pub fn member(&self) -> Member {
        let skeletal = self.lock().is_ok_and(|tree| tree.is_skeletal());
        Member { skeletal, ..Member::new(self.identity.replica, self.host) }
    }

    pub fn watch_roster(&self, watcher: Arc<Event>) -> Result {
        self.lock().map(|mut tree| tree.state.roster_watcher = Some(watcher))
    }

    pub fn roster(&self) -> Result<Roster> {
        self.with_roster(Roster::try_clone)?
    }

    pub fn with_roster<T>(&self, look: impl FnOnce(&Roster) -> T) -> Result<T> {
        Ok(look(&self.lock()?.state.roster))
    }

    pub fn roster_digest(&self) -> Result<u64> {
        Ok(self.lock()?.state.roster_digest)
    }

    pub fn merge_roster(&self, other: &Roster) -> Result {
        self.lock()?.change_roster(|roster| roster.merge(other))
    }

    pub fn share(&self, host: HostId, access: Access) -> Result {
        self.grant(host, access, false)
    }

    /// With `root`, the host's root is not squashed.
    pub fn grant(&self, host: HostId, access: Access, root: bool) -> Result {
        self.decree(|roster, stamp| roster.grant(Grant { host, access, root, stamp }))
    }

    /// Ignores a replica for good.
    pub fn forget(&self, member: Member) -> Result {
        self.decree(|roster, _| roster.enrol(Member { forgotten: true, ..member }))
    }

    /// Follows a host from the key `old` to `new`. Any replica passes the grant on, so that it can
    /// hear from `new`; only a writer ends `old`, and not while that is its own key.
    pub fn succeed(&self, old: &HostKey, new: HostKey) -> Result {
        let mut tree = self.lock()?;
        tree.change_roster(|roster| roster.inherit(old, new))?;
        tree.save_roster()?;
        drop(tree);
        match self.is_first_class() && *old != self.host.key {
            true => self.decree(|roster, stamp| roster.supersede(old, &new, stamp)),
            false => self.store.disk.commit(),
        }
    }

    /// Takes a peer's word that the volume has forgotten this replica.
    pub fn learn_forgotten(&self) {
        let member = Member { forgotten: true, ..self.member() };
        let _ = self.lock().and_then(|mut tree| tree.change_roster(|roster| roster.enrol(member)));
    }

    /// Whether it has the file or its tombstone.
    pub fn knows(&self, id: FileId) -> Result<bool> {
        Ok(!matches!(self.lock_sound()?.find(id)?, Found::Unknown))
    }

    /// Changes the roster for good, under a stamp that is later than any in it.
    pub(super) fn decree(&self, change: impl FnOnce(&mut Roster, Dot) -> Result<bool>) -> Result {
        let mut tree = self.lock()?;
        self.check_first_class()?;
        let now = tree.tick();
        tree.change_roster(|roster| change(roster, roster.next_stamp(now)))?;
        tree.save_roster()?;
        tree.state.local_news = true;
        tree.announce();
        self.store.disk.commit()
    }

    /// Fails unless users may change it.
    pub fn check_writable(&self) -> Result {
        (!self.is_read_only() && !self.is_retiring()).then_some(()).ok_or(Error::EROFS)
    }

    /// Where this replica stands, for the replica on `host`.
    pub fn progress(&self, host: &HostKey) -> Result<Progress> {
        let state = &self.lock()?.state;
        Ok(Progress {
            replica: self.identity.replica,
            head: state.head(),
            followed: state.followed(host),
            unpublished: state.unpublished(self.is_read_only()),
            roster_digest: state.roster_digest,
            watermarks: Default::default(),
        })
    }

    /// Takes a numbered sample of the unpublished work. Returns its number, and that of the latest
    /// sample before which all work has been published.
    pub fn sample_unpublished(&self) -> Result<(u64, u64)> {
        // The number is drawn under the lock, so that samples happen in the order of their numbers.
        let state = &self.lock()?.state;
        let sample = self.samples.fetch_add(1, SeqCst);
        let (mut published, mut files) = (sample, 0);
        for activity in state.activity.values().filter(|it| it.is_owed()) {
            (published, files) = (published.min(activity.behind_since(sample) - 1), files + 1);
        }
        // The age of other work is not known.
        let has_other_work = state.unpublished(self.is_read_only()) > files;
        Ok((sample, if has_other_work { 0 } else { published }))
    }

    /// The number of log entries that a replica with this cursor has not read.
    pub fn entries_after(&self, cursor: Dot) -> Result<u64> {
        let tree = self.lock()?;
        Ok(tree.state.catalog.entries() - tree.first_entry_after(cursor)?)
    }

    /// The versions published here after `position`, as far as they are remembered.
    pub fn versions_after(&self, position: Dot) -> Result<Vec<NewVersion>> {
        let mut versions = self.lock()?.state.recent.try_clone()?;
        versions.retain(|new| new.version > position);
        Ok(versions)
    }

    /// The file that a node is, and the version that this replica now has of it.
    pub fn version_of(&self, inode: &Inode) -> Result<Option<NewVersion>> {
        let mut tree = self.lock()?;
        let Some(id) = tree.load(inode)?.map(|object| object.mark.id) else { return Ok(None) };
        Ok(tree.live(id)?.map(|object| NewVersion { id, version: object.mark.version_dot() }))
    }

    /// This replica's row of the ledger.
    pub fn merged(&self) -> Result<VersionVector> {
        let tree = self.lock()?;
        tree.state
            .ledger
            .row(self.identity.replica)
            .map_or(Ok(VersionVector::default()), TryClone::try_clone)
    }

    pub fn summary(&self) -> Result<Summary> {
        let state = &self.lock()?.state;
        Ok(Summary {
            read_only: self.is_read_only(),
            unpublished: state.unpublished(self.is_read_only()),
            conflicts: state.conflicts.len() as u64,
            removed: state.catalog.tombstones(),
            retained: state.retained,
            fault: state.fault.or(self.faults.any_error(Action::Read)),
        })
    }

    /// Asks for a scan, to find what was changed beneath the mount.
    pub fn rescan(&self) -> Result {
        // One hold of the lock covers both, or others would meet the flag and fail with `EAGAIN`.
        let scanned = self.lock().and_then(|mut tree| {
            tree.state.needs_scan = true;
            tree.rescan_if_needed()
        });
        self.work.signal();
        scanned.and_then(|()| self.publish_all())
    }
}
