// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A local replica together with the peers that it reconciles with.

use super::claims::Claims;
use super::new_versions::NewVersions;
use super::peer::Peer;
use super::scrub::ScrubPeer;
use super::trace;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, EventOps, Inode, Mutex, Rank, Vec};
use crate::logical::replica_count::Shortfalls;
use crate::model::exchange::{Notification, Progress, Watermarks};
use crate::model::ids::{Dot, HostKey, ReplicaId};
use crate::model::roster::{Access, Member};
use crate::physical::{self, Replica};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// `write-safety` flushes that come within this time of each other are one burst.
const BURST_GAP_MS: u64 = 200;

pub struct Group {
    pub(in crate::logical) replica: Arc<Replica>,
    peers: Mutex<Vec<Arc<Peer>>>,
    pub(super) new_versions: NewVersions,
    pub(super) claims: Arc<Claims>,
    /// The files that too few replicas store.
    pub short: Shortfalls,
    closed: AtomicBool,
    /// When the burst of such flushes from or to this replica ends, unless another comes.
    burst_end: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Local,
    InSync,
    Syncing,
    /// It was in sync when last heard, and has not answered now.
    Silent,
    Unreachable,
    Forgotten,
}

impl State {
    pub fn word(self) -> &'static str {
        match self {
            State::Local => "local",
            State::InSync => "in-sync",
            State::Syncing => "syncing",
            State::Silent => "silent",
            State::Unreachable => "unreachable",
            State::Forgotten => "forgotten",
        }
    }
}

/// How another replica stands towards this one; see /proc/ficus/replicas.
pub struct Standing {
    pub state: State,
    pub incoming: Option<u64>,
    /// At most 1, since counting needs the disk.
    pub outgoing: Option<u64>,
    /// If it lacks some of this replica's log, the cursor from which that can be counted.
    pub unsent_from: Option<Dot>,
    pub stalled: Option<u64>,
    pub heard_seconds: Option<u64>,
    pub error: Option<Error>,
}

impl Group {
    pub(in crate::logical) fn new(replica: Arc<Replica>) -> Result<Arc<Group>> {
        share(Group {
            claims: Claims::new(replica.clone())?,
            replica,
            peers: Mutex::new(Vec::new(), Rank::Leaf)?,
            new_versions: NewVersions::new()?,
            short: Shortfalls::new()?,
            closed: AtomicBool::new(false),
            burst_end: AtomicU64::new(0),
        })
    }

    pub(in crate::logical) fn add(&self, peer: Arc<Peer>) -> Result {
        self.peers.lock().push(peer)
    }

    pub(in crate::logical) fn peer(&self, host: &HostKey) -> Option<Arc<Peer>> {
        self.peers.lock().iter().find(|peer| peer.host == *host).cloned()
    }

    pub(in crate::logical) fn close(&self) {
        self.closed.store(true, SeqCst);
        self.replica.wait_queue.signal();
    }

    pub(in crate::logical) fn check_open(&self) -> Result {
        (!self.closed.load(SeqCst)).then_some(()).ok_or(Error::ENODEV)
    }

    pub(in crate::logical) fn note_remote_flush(&self) {
        self.burst_end.store(now_ms() + BURST_GAP_MS, SeqCst);
    }

    pub(super) fn burst_end(&self) -> u64 {
        self.burst_end.load(SeqCst)
    }

    pub fn cached_versions(&self) -> usize {
        self.new_versions.len()
    }

    pub(super) fn access(&self, peer: &Peer) -> Result<Access> {
        match peer.stacked {
            true => Ok(Access::ReadWrite),
            false => self.replica.with_roster(|roster| roster.access(&peer.host)),
        }
    }

    /// Whether this replica reads the peer's log, and whether the peer reads this one's.
    pub(super) fn flows(&self, peer: &Peer) -> Result<(bool, bool)> {
        let (own, theirs) = (self.replica.access(), self.access(peer)?);
        Ok((own.pulls_from(theirs), theirs.pulls_from(own)))
    }

    pub(in crate::logical) fn notified(&self, notification: &Notification) -> Result {
        let peer = self.peer(&notification.host).ok_or(Error::ENOTCONN)?;
        self.replica.stats.notifications_received.add(1);
        trace::notified(&self.replica, notification);
        peer.notified(notification);
        self.replica.wait_queue.signal();
        if !notification.versions.is_empty() && self.access(&peer)? == Access::ReadWrite {
            self.new_versions.add(peer.host, notification.progress.head, &notification.versions)?;
            self.replica.invalidate();
        }
        Ok(())
    }

    /// Publishes what it can, and says where this replica stands for the one that asks.
    #[inline(never)]
    pub(in crate::logical) fn progress_for(&self, asker: ReplicaId) -> Result<Progress> {
        // What cannot be published is counted in the answer.
        let _ = physical::publish_all(&self.replica);
        let host = self.replica.with_roster(|roster| roster.member(asker).map(|it| it.host.key))?;
        self.sampled_progress(&host.unwrap_or_default())
    }

    /// As [`Replica::progress`], with the watermarks.
    #[inline(never)]
    pub(super) fn sampled_progress(&self, host: &HostKey) -> Result<Progress> {
        let caught_up = self.peer(host).map_or(Dot::ZERO, |peer| peer.view().caught_up);
        // The head is read after the sample, so that it covers what that found published.
        let (sample, published) = self.replica.sample_unpublished()?;
        let watermarks =
            Watermarks { sample, published, edits: self.replica.news.announcements().1, caught_up };
        Ok(Progress { watermarks, ..self.replica.progress(host)? })
    }

    /// Returns whether there was anything to wait for.
    pub(in crate::logical) fn await_new_version(&self, inode: &Inode) -> Result<bool> {
        let mut limit = None;
        while self.new_versions.any_awaited() {
            let seen = self.replica.wait_queue.count();
            let Some(deadline) = physical::version_of(&self.replica, inode)?
                .and_then(|held| self.new_versions.deadline(held))
            else {
                break;
            };
            let left = limit.get_or_insert(deadline).saturating_sub(now_ms());
            if left == 0 {
                break;
            }
            self.replica.wait_queue.wait(seen, left)?;
        }
        Ok(limit.is_some())
    }

    /// Whether the peer is the next reachable one in the ring of replicas.
    pub(super) fn is_successor(&self, peer: &Peer) -> Result<bool> {
        let own = self.replica.identity.replica;
        self.replica.with_roster(|roster| {
            let ring = roster
                .active()
                .filter(|it| it.replica > own)
                .chain(roster.active().filter(|it| it.replica < own));
            let mut writable =
                ring.filter(|member| roster.access(&member.host.key) == Access::ReadWrite);
            let next = writable
                .find(|member| self.peer(&member.host.key).is_some_and(|it| it.is_answering()));
            next.is_none_or(|member| member.host.key == peer.host)
        })
    }

    /// The other replicas whose contents this one would take.
    pub fn scrub_peers(&self) -> Result<Vec<ScrubPeer>> {
        let (roster, mut scrub_peers) = (self.replica.roster()?, Vec::new());
        for member in roster.writers().filter(|it| it.host.key != self.replica.host.key) {
            let peer = self.peer(&member.host.key).filter(|peer| peer.is_answering());
            scrub_peers.push(ScrubPeer {
                host: member.host.name,
                layer: peer.map(|it| it.layer.clone()),
            })?;
        }
        Ok(scrub_peers)
    }

    /// As [`Group::standing`], but in sync only by the answer to a question that was put after
    /// `since`, in nanoseconds. It waits for one until the deadline.
    pub fn confirmed_standing(
        &self,
        member: &Member,
        since: u64,
        deadline: u64,
    ) -> Result<Standing> {
        loop {
            let (seen, peer) = (self.replica.wait_queue.count(), self.peer(&member.host.key));
            let unconfirmed = peer.filter(|peer| peer.view().confirmed < since);
            let standing = self.standing(member)?;
            let Some(peer) = unconfirmed.filter(|_| standing.state == State::InSync) else {
                return Ok(standing);
            };
            if peer.want_confirmation(since) {
                self.replica.wait_queue.signal();
            }
            self.check_open()?;
            match deadline.saturating_sub(now_ms()) {
                0 => return Ok(Standing { state: State::Silent, ..standing }),
                left => self.replica.wait_queue.wait(seen, left)?,
            }
        }
    }

    /// It never waits for the disk.
    pub fn standing(&self, member: &Member) -> Result<Standing> {
        let blank = |state| Standing {
            state,
            incoming: None,
            outgoing: None,
            unsent_from: None,
            stalled: None,
            heard_seconds: None,
            error: None,
        };
        let peer = match self.peer(&member.host.key) {
            _ if member.forgotten => return Ok(blank(State::Forgotten)),
            _ if member.replica == self.replica.identity.replica => return Ok(blank(State::Local)),
            None => return Ok(blank(State::Unreachable)),
            Some(peer) => peer,
        };
        let (view, ours) = (peer.view(), self.replica.progress(&peer.host)?);
        let heard_seconds = view.heard.map(|then| now_ms().saturating_sub(then) / 1000);
        let Some(theirs) = view.theirs.filter(|theirs| theirs.replica == member.replica) else {
            return Ok(Standing { error: view.error, ..blank(State::Unreachable) });
        };
        let (pulls, is_pulled) = self.flows(&peer)?;
        let behind =
            view.stale || theirs.unpublished > 0 || (pulls && ours.followed != theirs.head);
        let incoming = view.remaining.max(behind.into());
        let lacks_some = is_pulled && self.replica.position_of(theirs.followed) < ours.head.counter;
        let outgoing = u64::from(lacks_some);
        let state = match incoming | outgoing | ours.unpublished {
            _ if !peer.is_answering() => State::Unreachable,
            0 if view.error.is_none() => State::InSync,
            _ => State::Syncing,
        };
        Ok(Standing {
            state,
            incoming: Some(incoming),
            outgoing: Some(outgoing),
            unsent_from: lacks_some.then_some(theirs.followed),
            stalled: Some(view.stalled),
            heard_seconds,
            error: view.error,
        })
    }
}
