// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides when to pull from one peer and when to notify it.
//!
//! News that began here is announced to every peer at once. What was merged from others, and the
//! changes to the ledger, goes at once only to the next replica in the ring, and to the rest a
//! little later, which covers chains and stars. Under `write-safety`, chosen replicas pull each
//! file when it is flushed. In a burst of such flushes, announcements are spaced out so that the
//! other replicas pull in batches.

use super::follower::Follower;
use super::group::Group;
use super::trace;
use crate::api::layer::Layer;
use crate::base::error::{Error, Result};
use crate::base::platform::{
    boxed, log, now_ms, now_ns, share, Arc, Box, EventOps, Mutex, Rank, Vec,
};
use crate::base::worker::Stop;
use crate::model::exchange::{Notification, Progress};
use crate::model::ids::{Dot, HostKey};
use crate::model::roster::Access;
use crate::physical;

/// Between passes when nothing is announced, in case a notification was lost.
const PERIOD_MS: u64 = 300_000;
/// The same for a replica stacked by hand, which announces nothing.
const STACKED_PERIOD_MS: u64 = 1000;
const FIRST_RETRY_MS: u64 = 500;
const LAST_RETRY_MS: u64 = 60_000;
const OFF_RING_DELAY_MS: u64 = 700;
/// Between announcements to one peer, in a burst of `write-safety` flushes.
const BURST_SPACING_MS: u64 = 700;

/// What is known of a peer, and the requests for its thread.
#[derive(Clone, Copy, Default)]
pub(super) struct View {
    pub(super) theirs: Option<Progress>,
    pub(super) heard: Option<u64>,
    pub(super) error: Option<Error>,
    pub(super) remaining: u64,
    pub(super) stalled: u64,
    /// It has said nothing since the connection was made.
    pub(super) stale: bool,
    pull_wanted: bool,
    greeting_wanted: bool,
    answer_wanted: bool,
    /// Counts the pulls that have been asked for; those that have been made since; and those that
    /// brought every strict file.
    demands: u64,
    pub(super) demands_met: u64,
    pub(super) demands_met_whole: u64,
    probes_wanted: u64,
    pub(super) probes_done: u64,
    /// As [`Follower::caught_up`].
    pub(super) caught_up: Dot,
    /// Files that have failed should be tried again at once.
    retry_wanted: bool,
    /// In nanoseconds: the time after which it should be asked where it stands; when it last was;
    /// and when it was asked the last question that it answered.
    confirmation_wanted: u64,
    asked: u64,
    pub(super) confirmed: u64,
}

impl View {
    /// Replies and notifications can overtake each other.
    fn learn(&mut self, progress: Progress) {
        let is_newer = |old: Progress| {
            old.head.writer != progress.head.writer
                || (old.head, old.followed) <= (progress.head, progress.followed)
        };
        if self.theirs.is_none_or(is_newer) {
            self.theirs = Some(progress);
        }
        self.heard = Some(now_ms());
    }
}

/// The result of comparing this replica with a peer.
#[derive(Clone, Copy)]
pub(super) struct Comparison {
    pub(super) theirs: Progress,
    /// Where this replica stood, if the two held the same.
    pub(super) agreed: Option<Progress>,
}

pub(in crate::logical) struct Peer {
    pub(super) host: HostKey,
    pub(super) stacked: bool,
    pub(super) layer: Arc<dyn Layer>,
    view: Mutex<View>,
    /// From the last probe, if the peer answered it.
    comparison: Mutex<Option<Comparison>>,
}

impl Peer {
    pub(in crate::logical) fn new(
        host: HostKey,
        layer: Arc<dyn Layer>,
        stacked: bool,
    ) -> Result<Arc<Peer>> {
        let view =
            View { stale: true, pull_wanted: true, greeting_wanted: true, ..View::default() };
        share(Peer {
            host,
            stacked,
            layer,
            view: Mutex::new(view, Rank::Leaf)?,
            comparison: Mutex::new(None, Rank::Leaf)?,
        })
    }

    pub(super) fn view(&self) -> View {
        *self.view.lock()
    }

    pub(in crate::logical) fn is_answering(&self) -> bool {
        self.layer.peer().is_reachable()
            && !matches!(self.view().error, Some(Error::ENODEV | Error::ENOTCONN))
    }

    pub(in crate::logical) fn reconnected(&self) {
        let mut view = self.view.lock();
        (view.stale, view.pull_wanted, view.greeting_wanted) = (true, true, true);
        view.asked = view.confirmed;
    }

    pub(super) fn notified(&self, notification: &Notification) {
        let mut view = self.view.lock();
        let returned =
            view.error.take_if(|error| matches!(*error, Error::ENODEV | Error::ENOTCONN)).is_some();
        (view.stale, view.answer_wanted) = (false, view.answer_wanted || notification.greeting);
        view.pull_wanted |= notification.news || returned;
        view.learn(notification.progress);
    }

    /// Returns the value of `demands_met` that answers it.
    pub(super) fn demand_pull(&self) -> u64 {
        let mut view = self.view.lock();
        (view.demands, view.pull_wanted) = (view.demands + 1, true);
        view.demands
    }

    /// Has it asked where it stands, unless it has been since then. Returns whether that is news.
    pub(super) fn want_confirmation(&self, since: u64) -> bool {
        let mut view = self.view.lock();
        let is_news = view.confirmation_wanted < since;
        view.confirmation_wanted = view.confirmation_wanted.max(since);
        is_news
    }

    pub(super) fn comparison(&self) -> Option<Comparison> {
        *self.comparison.lock()
    }

    pub(super) fn want_retry(&self) {
        self.view.lock().retry_wanted = true;
    }

    /// Asks for a fresh comparison, and returns the value of `probes_done` that answers it.
    pub(super) fn probe(&self) -> u64 {
        let mut view = self.view.lock();
        view.probes_wanted += 1;
        view.probes_wanted
    }
}

/// What the peer was last told.
#[derive(Default)]
struct Told {
    announcements: (u64, u64),
    progress: Progress,
    /// When relayed news must be sent, although the peer is not the next in the ring.
    due: Option<u64>,
    /// When it was last told anything, and until when it is now told nothing.
    sent: u64,
    muted_until: Option<u64>,
    /// For a peer that is no writer, a digest of what a pull would have told it.
    news_digest: u64,
}

/// What one step of a peer's thread has to do.
struct Due {
    /// It can be reached, and has a grant.
    usable: bool,
    /// This replica takes its changes.
    pulls: bool,
    is_pull_due: bool,
    is_confirmation_due: bool,
    /// The number of a probe that waits for its answer.
    probe: Option<u64>,
}

struct PeerWorker<'a> {
    group: &'a Group,
    peer: &'a Peer,
    follower: Follower,
    told: Told,
    next_pass: u64,
    retry: u64,
    /// The count of events that can free a stalled file, as of the last step.
    releases: u64,
}

pub(in crate::logical) fn run_worker(group: &Group, peer: &Peer, stop: &Stop) {
    let mut worker = loop {
        match PeerWorker::new(group, peer) {
            Ok(worker) => break worker,
            Err(_) if stop.is_set() => return,
            Err(_) => stop.sleep(FIRST_RETRY_MS),
        }
    };
    loop {
        let seen = group.replica.wait_queue.count();
        if stop.is_set() {
            // The peer will come to pull, and so learn that the volume has gone.
            if peer.layer.peer().is_reachable()
                && group.access(peer).is_ok_and(|access| access != Access::None)
            {
                let _ = tell(group, peer, &mut worker.told, true);
            }
            return;
        }
        let wake = worker.step().unwrap_or(now_ms() + FIRST_RETRY_MS);
        let _ = group
            .replica
            .wait_queue
            .wait(seen, if wake == u64::MAX { wake } else { wake.saturating_sub(now_ms()) });
    }
}

impl<'a> PeerWorker<'a> {
    #[inline(never)]
    fn new(group: &'a Group, peer: &'a Peer) -> Result<Box<PeerWorker<'a>>> {
        let follower = Follower::sharing(peer.host, group.claims.clone());
        boxed(PeerWorker {
            group,
            peer,
            follower,
            told: Told::default(),
            next_pass: 0,
            retry: 0,
            releases: 0,
        })
    }

    /// Does what is due, and returns when to look again at the latest.
    fn step(&mut self) -> Result<u64> {
        let due = self.find_due()?;
        if due.is_pull_due {
            self.pull();
        }
        self.report(&due)
    }

    #[inline(never)]
    fn find_due(&mut self) -> Result<Due> {
        let (group, peer, replica) = (self.group, self.peer, &self.group.replica);
        let access = group.access(peer)?;
        let view = peer.view();
        let probe = (view.probes_wanted != view.probes_done).then_some(view.probes_wanted);
        let usable = peer.layer.peer().is_reachable() && access != Access::None;
        let follows = replica.access().pulls_from(access);
        let pulls = usable && follows;
        if !follows {
            peer.view.lock().remaining = 0;
            self.follower.give_up(replica);
        }

        let releases = replica.tracker.files_closed() + group.claims.deliveries();
        let unstuck =
            core::mem::replace(&mut self.releases, releases) != releases && view.stalled > 0;
        let refill = self.follower.must_start_over(replica) && view.error.is_none();
        let is_wanted = view.pull_wanted || probe.is_some() || unstuck || refill;
        let is_pull_due = pulls && (is_wanted || now_ms() >= self.next_pass);
        let is_confirmation_due = usable && view.asked < view.confirmation_wanted;
        Ok(Due { usable, pulls, is_pull_due, is_confirmation_due, probe })
    }

    /// Tells the peer the news, and answers those who wait to hear where it stands.
    #[inline(never)]
    fn report(
        &mut self,
        &Due { usable, pulls, is_confirmation_due, probe, .. }: &Due,
    ) -> Result<u64> {
        let (group, peer, replica) = (self.group, self.peer, &self.group.replica);
        if usable {
            tell(group, peer, &mut self.told, probe.is_some())?;
        }
        if let Some(probe) = probe {
            self.record_comparison(usable, pulls);
            peer.view.lock().probes_done = probe;
            replica.wait_queue.signal();
        } else if is_confirmation_due {
            self.ask_progress();
            replica.wait_queue.signal();
        }
        let next_pass = if pulls { self.next_pass } else { u64::MAX };
        let due = self.told.muted_until.or(self.told.due).filter(|_| usable);
        Ok(due.map_or(next_pass, |due| due.min(next_pass)))
    }

    #[inline(never)]
    fn pull(&mut self) {
        let (group, peer, replica, told) =
            (self.group, self.peer, &self.group.replica, &mut self.told);
        let demands = {
            let mut view = peer.view.lock();
            view.pull_wanted = false;
            if core::mem::take(&mut view.retry_wanted) {
                self.follower.retry_now();
            }
            view.demands
        };
        trace::pass_begins(replica, &peer.host);
        let outcome = self.follower.pass(replica, peer.layer.peer(), &mut |remaining| {
            let mut view = peer.view.lock();
            (view.remaining, view.heard) = (remaining, Some(now_ms()));
            drop(view);
            // A long pull must not keep the peer from hearing of changes here.
            let _ = tell(group, peer, told, false);
            let shut_out = !group.flows(peer)?.0;
            group.check_open().and(if shut_out { Err(Error::ENODEV) } else { Ok(()) })
        });
        self.end_pull(demands, outcome.map(drop));
    }

    /// Records how a pass has ended, and when the next is due.
    #[inline(never)]
    fn end_pull(&mut self, demands: u64, outcome: Result) {
        let (group, peer, replica) = (self.group, self.peer, &self.group.replica);
        group.new_versions.pulled(&peer.host, self.follower.cursor());
        let mut view = peer.view.lock();
        (view.demands_met, view.caught_up) = (demands, self.follower.caught_up());
        if outcome.is_ok() && self.follower.has_strict_files() {
            view.demands_met_whole = demands;
        }
        drop(view);
        replica.wait_queue.signal();

        let error = outcome.err().or(self.follower.fault());
        trace::pass_ends(replica, &peer.host, &self.follower, error);
        let mut view = peer.view.lock();
        let previous = core::mem::replace(&mut view.error, error);
        view.stalled = self.follower.stalled();
        view.greeting_wanted |= previous.is_some() && error.is_none();
        // The log has grown since the peer last said where it ends.
        if let Some(theirs) =
            view.theirs.as_mut().filter(|it| it.head.writer == self.follower.cursor().writer)
        {
            theirs.head = theirs.head.max(self.follower.cursor());
        }
        drop(view);
        self.schedule(error, outcome.is_ok());
        let routine =
            |error: &Error| matches!(*error, Error::ENODEV | Error::ENOTCONN | Error::EAGAIN);
        match error.filter(|error| previous != Some(*error) && !routine(error)) {
            Some(Error::EIDRM) => log(format_args!(
                "{}: the volume has forgotten this replica; add it again to rejoin",
                replica.identity.name
            )),
            Some(error) => log(format_args!(
                "{}: cannot take all changes from {} ({error})",
                replica.identity.name, peer.host
            )),
            None => {}
        }
    }

    fn schedule(&mut self, error: Option<Error>, completed: bool) {
        let period = if self.peer.stacked { STACKED_PERIOD_MS } else { PERIOD_MS };
        let unfinished = self.follower.stalled() > 0
            || error.is_some_and(|it| it != Error::ENODEV && it != Error::EIDRM);
        self.retry =
            if unfinished { (self.retry * 2).clamp(FIRST_RETRY_MS, LAST_RETRY_MS) } else { 0 };
        let pause = match unfinished {
            _ if completed && self.follower.is_transferring() => 0,
            true => self.retry.min(period),
            false => period,
        };
        self.next_pass = now_ms() + pause;
    }

    /// Asks the peer where it stands.
    #[inline(never)]
    fn ask_progress(&self) -> Option<Progress> {
        let asked = now_ns();
        let theirs = self.peer.layer.peer().progress(self.group.replica.identity.replica);
        let mut view = self.peer.view.lock();
        view.asked = asked;
        match theirs {
            Ok(theirs) => {
                (view.stale, view.confirmed) = (false, asked);
                view.learn(theirs);
            }
            Err(error) => view.error = Some(error),
        }
        theirs.ok()
    }

    #[inline(never)]
    fn record_comparison(&mut self, usable: bool, pulls: bool) {
        let comparison = if usable { self.compare(pulls) } else { None };
        *self.peer.comparison.lock() = comparison;
    }

    fn compare(&mut self, pulls: bool) -> Option<Comparison> {
        let (replica, peer) = (&self.group.replica, self.peer);
        let (theirs, ours) = (self.ask_progress()?, replica.progress(&peer.host).ok()?);
        let is_pulled = self.group.flows(peer).ok()?.1;
        let are_writers =
            replica.is_first_class() && self.group.access(peer) == Ok(Access::ReadWrite);
        let same = theirs.unpublished == 0
            && ours.unpublished == 0
            && (!pulls || ours.followed == theirs.head)
            && (!is_pulled || theirs.followed == ours.head)
            && (!is_pulled || physical::unadopted(replica) == Ok(0))
            && (!are_writers || ours.roster_digest == theirs.roster_digest);
        Some(Comparison { theirs, agreed: same.then_some(ours) })
    }
}

/// Notifies the peer if there is news, or if what it knows of this replica's progress is out of
/// date.
#[inline(never)]
fn tell(group: &Group, peer: &Peer, told: &mut Told, urgent: bool) -> Result {
    let (replica, view) = (&group.replica, peer.view());
    let may_wait = !urgent && !view.greeting_wanted && !view.answer_wanted;
    told.muted_until = Some(group.burst_end().min(told.sent + BURST_SPACING_MS))
        .filter(|&until| may_wait && now_ms() < until);
    if told.muted_until.is_some() {
        return Ok(());
    }
    if peer.stacked || (view.error == Some(Error::ENODEV) && !view.greeting_wanted && !urgent) {
        told.due = None;
        return Ok(());
    }
    let announcements = replica.news.announcements();
    let mut news = urgent || view.greeting_wanted || announcements.1 != told.announcements.1;
    if !news && announcements.0 != told.announcements.0 {
        news = now_ms() >= *told.due.get_or_insert(now_ms() + OFF_RING_DELAY_MS)
            || group.is_successor(peer)?;
    }
    let (progress, access) = (replica.progress(&peer.host)?, group.access(peer)?);
    // It learns by pulling how much of its work has been adopted.
    news |= access == Access::SecondClass && progress.followed != told.progress.followed;
    if news && access != Access::ReadWrite && replica.is_first_class() {
        // Most ledger changes concern other non-writers. Announcing those to each would be
        // quadratic.
        let news_digest = physical::news_digest(replica, &peer.host)?;
        news = core::mem::replace(&mut told.news_digest, news_digest) != news_digest
            || urgent
            || view.greeting_wanted;
        (told.announcements, told.due) = (announcements, None);
    }
    let settled = |progress: &Progress| (progress.followed, progress.unpublished == 0);
    if !news && !view.answer_wanted && settled(&progress) == settled(&told.progress) {
        return Ok(());
    }
    let mut latest = peer.view.lock();
    latest.greeting_wanted &= !view.greeting_wanted;
    latest.answer_wanted &= !view.answer_wanted;
    drop(latest);
    let versions = if news && !view.greeting_wanted {
        replica.news.versions_after(told.progress.head)?
    } else {
        Vec::new()
    };
    if news {
        (told.announcements, told.due) = (announcements, None);
    }
    told.progress =
        Progress { head: if news { progress.head } else { told.progress.head }, ..progress };
    told.sent = now_ms();
    replica.stats.notifications_sent.add(1);
    peer.layer.peer().notify(&Notification {
        host: replica.host.key,
        progress,
        news,
        greeting: view.greeting_wanted,
        versions,
    })
}
