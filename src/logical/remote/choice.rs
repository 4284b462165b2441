// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which replica a host that has none uses: the nearest that answers, until it stops.

use super::locks::HeldLocks;
use crate::api::layer::{Layer, Peer};
use crate::base::codec::TryClone;
use crate::base::error::{Error, Result};
use crate::base::platform::{log, now_ms, share, Arc, Mutex, Rank, Vec};
use crate::logical::neighbours::{hosts_of, Ending, Neighbours, Search, GRACE_MS};
use crate::logical::turns::Turns;
use crate::model::ids::{HostId, HostKey, Label, ReplicaId};
use crate::transport::{Client, Link};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// How often a mount in use looks for a better replica.
const SURVEY_MS: u64 = 10_000;
/// To be worth a move, a replica must answer in less than half the time, and this much sooner.
const NEARER_MS: u64 = 10;

/// By this long after a change, ext4's journal has committed it by itself.
const COMMITTED_MS: u64 = 30_000;

pub(super) struct Server {
    pub(super) host: HostId,
    pub(super) client: Arc<Client>,
    /// When it was first contacted, it was first-class both by its own claim and by
    /// [`State::writers`].
    pub(super) trusted: bool,
}

impl Server {
    pub(super) fn replica(&self) -> ReplicaId {
        self.client.welcome.identity.replica
    }

    /// Higher for one that takes writes, and then for one that has all contents.
    fn class(&self) -> (bool, bool) {
        (self.client.welcome.writable, !self.client.welcome.skeletal)
    }

    /// Whether it has merged all that `other` has.
    fn has_all_of(&self, other: &Server) -> Result<bool> {
        let theirs = other.client.progress(self.replica())?;
        Ok(theirs.unpublished == 0
            && self.client.progress(other.replica())?.followed == theirs.head)
    }
}

#[derive(Default)]
struct State {
    current: Option<Arc<Server>>,
    /// The server that stopped answering, for as long as it may have changes that the current one
    /// lacks.
    left: Option<Arc<Server>>,
    /// Whether `left` has been looked at since it came back.
    revisited: bool,
    /// The count of changes begun when it was left.
    changes_then: u64,
    listed: Vec<HostKey>,
    /// The hosts that may write. A host's own claim is not believed, so these are the hosts that
    /// the mount or graft point names, until a roster has come from one of them.
    writers: Vec<HostKey>,
    has_roster: bool,
    next_survey: u64,
    /// Until when a crash of the server could take back a change of names or attributes.
    unstable_until: Option<u64>,
    /// Such a change was left with a server that has been lost.
    doubtful: bool,
}

pub(super) struct Choice {
    pub(super) neighbours: Neighbours,
    pub(super) locks: HeldLocks,
    /// The only host to use, if there is one.
    only: Option<Label>,
    choosing: Turns,
    state: Mutex<State>,
    /// When the ping was sent that [`Choice::is_prompt`] last waited for in vain, or zero.
    silent_since: AtomicU64,
    pub(super) moves: AtomicU64,
    pub(super) squashes_root: AtomicBool,
    changes_begun: AtomicU64,
    changes_ended: AtomicU64,
    /// Something has been changed since the last `sync`.
    pub(super) unsynced: AtomicBool,
}

/// What is open, which a move would leave behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Idle,
    Reading,
    Writing,
}

impl Choice {
    pub(super) fn new(neighbours: Neighbours, only: Option<Label>) -> Result<Choice> {
        Ok(Choice {
            neighbours,
            locks: HeldLocks::new()?,
            only,
            choosing: Turns::new()?,
            state: Mutex::new(State::default(), Rank::Leaf)?,
            silent_since: AtomicU64::new(0),
            moves: AtomicU64::new(0),
            squashes_root: AtomicBool::new(false),
            changes_begun: AtomicU64::new(0),
            changes_ended: AtomicU64::new(0),
            unsynced: AtomicBool::new(false),
        })
    }

    /// Makes a change, during which the volume does not move to a nearer replica.
    pub(super) fn changing<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.changes_begun.fetch_add(1, SeqCst);
        let outcome = change();
        self.unsynced.store(true, SeqCst);
        self.changes_ended.fetch_add(1, SeqCst);
        outcome
    }

    pub(super) fn current(&self) -> Option<Arc<Server>> {
        self.state.lock().current.clone()
    }

    /// Until when an operation that began at `start`, and has just lost its server, looks for
    /// another.
    pub(super) fn deadline(&self, start: u64) -> u64 {
        (start + self.neighbours.timeout_ms).max(now_ms() + self.neighbours.margin())
    }

    /// The one in use, or the last one that was.
    pub(super) fn latest(&self) -> Option<Arc<Server>> {
        let state = self.state.lock();
        state.current.clone().or_else(|| state.left.clone())
    }

    pub(super) fn suggest(&self, hosts: &[HostKey]) -> Result {
        let add_to = |list: &mut Vec<HostKey>| {
            hosts.iter().try_for_each(|it| if list.contains(it) { Ok(()) } else { list.push(*it) })
        };
        let mut state = self.state.lock();
        if !state.has_roster {
            add_to(&mut state.writers)?;
        }
        add_to(&mut state.listed)
    }

    pub(super) fn is_writer(&self, host: &HostId) -> bool {
        self.state.lock().writers.contains(&host.key)
    }

    pub(super) fn listed(&self) -> Result<Vec<HostKey>> {
        self.state.lock().listed.try_clone()
    }

    /// Fails with `ENODEV` unless the host has this very volume for us, and may be used.
    #[inline(never)]
    pub(super) fn meet(&self, host: &HostId, link: &Arc<dyn Link>) -> Result<Arc<Server>> {
        if self.only.is_some_and(|only| only != host.name) {
            return Err(Error::ENODEV);
        }
        let target = &self.neighbours.target;
        match Client::locate(link.clone(), target.name, self.neighbours.patience()) {
            Ok(client) if client.welcome.identity.volume == target.volume => {
                let trusted = client.welcome.first_class && self.is_writer(host);
                share(Server { host: *host, client, trusted })
            }
            Err(error @ (Error::ENOTCONN | Error::ETIMEDOUT | Error::EINTR | Error::ENOMEM)) => {
                Err(error)
            }
            _ => Err(Error::ENODEV),
        }
    }

    /// Says that a server has stopped answering.
    pub(super) fn abandon(&self, server: &Arc<Server>) {
        let mut state = self.state.lock();
        if state.current.take_if(|current| Arc::ptr_eq(current, server)).is_some() {
            state.revisited = false;
            if state.left.is_none() {
                (state.left, state.changes_then) =
                    (Some(server.clone()), self.changes_begun.load(SeqCst));
            }
        }
    }

    /// Gives the current server, after finding one if there is none.
    #[inline(never)]
    pub(super) fn choose(&self, deadline: u64) -> Result<Arc<Server>> {
        let _turn = self.choosing.take()?;
        if let Some(current) = self.current() {
            return Ok(current);
        }
        let (listed, mut best) = (self.listed()?, None::<Arc<Server>>);
        let brief = deadline.min(now_ms() + GRACE_MS);
        let first = Search { ping_age_ms: 0, deadline: brief, ..self.neighbours.among(&listed) };
        // One that has locks of this host's is kept, even if another is nearer.
        let keeper =
            self.locks.server().filter(|it| it.client.is_reachable()).map(|it| [it.host.key]);
        let listed_first = keeper.as_ref().map_or(&*listed, |it| it);
        self.neighbours.ask(Search { listed: listed_first, ..first }, &mut |host, link| {
            let server = self.meet(host, link)?;
            let class = server.class();
            if best.as_ref().is_none_or(|best| best.class() < class) {
                best = Some(server);
            }
            Ok(class == (true, true))
        })?;
        let mut ending = Ending::Done;
        if best.is_none() {
            let second =
                Search { unlisted: true, lingers: true, ping_age_ms: GRACE_MS, deadline, ..first };
            ending = self.neighbours.ask(second, &mut |host, link| {
                best = Some(self.meet(host, link)?);
                Ok(true)
            })?;
        }
        let never_had_one = self.latest().is_none();
        let server = best.ok_or(if ending == Ending::Declined && never_had_one {
            Error::ENODEV
        } else {
            Error::EHOSTDOWN
        })?;
        if self.latest().is_some_and(|it| it.client.welcome.epoch != server.client.welcome.epoch) {
            let mut state = self.state.lock();
            state.doubtful |= state.unstable_until.take().is_some();
        }
        self.adopt(&server);
        Ok(server)
    }

    /// Says that names or attributes have been changed at the current server.
    pub(super) fn unsettle(&self) {
        self.state.lock().unstable_until = Some(now_ms() + COMMITTED_MS);
    }

    /// Records that the current server was still up at the time `asked`; with `synced`, that it has
    /// made stable all the changes that it had then.
    pub(super) fn settle(&self, asked: u64, synced: bool) {
        let reached = asked + if synced { COMMITTED_MS } else { 0 };
        self.state.lock().unstable_until.take_if(|until| *until <= reached);
    }

    /// Fails, once, if changes were left with a lost server before they were known to be stable.
    pub(super) fn report_lost_changes(&self) -> Result {
        match core::mem::take(&mut self.state.lock().doubtful) {
            true => Err(Error::EIO),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn adopt(&self, server: &Arc<Server>) {
        let previous =
            self.latest().map(|it| it.host.name).filter(|name| *name != server.host.name);
        if let Some(previous) = previous {
            log(format_args!(
                "{}: using the replica on {} instead of {previous}'s",
                self.neighbours.target.name, server.host.name
            ));
        }
        self.locks.move_to(server.replica());
        self.squashes_root.store(server.client.squashes_root(), SeqCst);
        let mut state = self.state.lock();
        state.left.take_if(|left| left.replica() == server.replica());
        (state.current, state.next_survey) = (Some(server.clone()), now_ms() + SURVEY_MS);
        drop(state);
        self.moves.fetch_add(1, SeqCst);
        self.learn_replicas(server);
    }

    /// Failing leaves the lists as they were, until the next survey.
    #[inline(never)]
    fn learn_replicas(&self, server: &Server) {
        let Ok(roster) = server.client.roster() else { return };
        let usable = roster.active().filter(|it| self.only.is_none_or(|only| only == it.host.name));
        if let Ok(listed) = hosts_of(usable) {
            self.state.lock().listed = listed;
        }
        if let (true, Ok(writers)) = (self.is_writer(&server.host), hosts_of(roster.writers())) {
            let mut state = self.state.lock();
            (state.writers, state.has_roster) = (writers, true);
        }
    }

    /// Whether it answers a ping soon. One that has yet to answer the last is not waited for.
    pub(super) fn is_prompt(&self, server: &Server) -> bool {
        let (link, start) = (server.client.carrier(), now_ms());
        link.ping();
        let silent_since = self.silent_since.load(SeqCst);
        if silent_since != 0 && link.answered_since(silent_since).is_none() {
            return false;
        }
        let answered = || link.answered_since(start).is_some();
        let waited = self.neighbours.wait_until(start + GRACE_MS, &|| answered() || !link.is_up());
        self.silent_since.store(if waited == Ok(false) { start } else { 0 }, SeqCst);
        answered()
    }

    pub(super) fn request_survey(&self) {
        self.state.lock().next_survey = 0;
    }

    /// Now and then, moves to a better replica, if that shows nothing older than has been shown.
    pub(super) fn reconsider(&self, current: &Arc<Server>, usage: &dyn Fn() -> Use) {
        let state = self.state.lock();
        let left = state.left.clone();
        let (due, revisited) = (now_ms() >= state.next_survey, state.revisited);
        drop(state);
        let back = left.as_ref().is_some_and(|left| !revisited && left.client.is_reachable());
        let Some(_turn) = (due || back).then(|| self.choosing.try_take()).flatten() else { return };
        self.state.lock().next_survey = now_ms() + SURVEY_MS;
        if let Ok(welcome) = current.client.welcome_again() {
            self.squashes_root.store(welcome.squashes_root, SeqCst);
        }
        let changes = self.changes_ended.load(SeqCst);
        let better = match left.filter(|left| left.client.is_reachable()) {
            Some(left) => {
                self.revisit(current, &left).map(|it| it.filter(|_| usage() != Use::Writing))
            }
            None if usage() == Use::Idle => {
                self.find_nearer(current).map(|it| it.filter(|_| usage() == Use::Idle))
            }
            None => Ok(None),
        };
        match better {
            Ok(Some(server)) if self.changes_begun.load(SeqCst) == changes => self.adopt(&server),
            _ => {}
        }
    }

    /// Gives the server that was left, if it has more than the current one, which we have not
    /// changed.
    #[inline(never)]
    fn revisit(&self, current: &Server, left: &Server) -> Result<Option<Arc<Server>>> {
        self.state.lock().revisited = true;
        let links = self.neighbours.links()?;
        let (host, link) =
            links.iter().find(|(host, _)| host.key == left.host.key).ok_or(Error::ENOTCONN)?;
        let server = self.meet(host, link)?;
        let caught_up = server.replica() != left.replica() || current.has_all_of(&server)?;
        let mut state = self.state.lock();
        if caught_up {
            state.left = None;
        }
        Ok(Some(server)
            .filter(|_| !caught_up && state.changes_then == self.changes_begun.load(SeqCst)))
    }

    #[inline(never)]
    fn find_nearer(&self, current: &Arc<Server>) -> Result<Option<Arc<Server>>> {
        self.learn_replicas(current);
        let (listed, start, mut better) = (self.listed()?, now_ms(), None);
        if listed.len() < 2 {
            return Ok(None);
        }
        let search =
            Search { ping_age_ms: 0, deadline: start + GRACE_MS, ..self.neighbours.among(&listed) };
        self.neighbours.ask(search, &mut |host, link| {
            if host.key == current.host.key {
                return Ok(current.class() == (true, true));
            }
            let bound = 2 * link.answered_since(start).unwrap_or(GRACE_MS) + NEARER_MS;
            let took = || current.client.carrier().answered_since(start);
            self.neighbours.wait_until(start + bound, &|| took().is_some())?;
            let (server, nearer) = (self.meet(host, link)?, took().is_none_or(|took| took > bound));
            if (server.class(), nearer) > (current.class(), false) && server.has_all_of(current)? {
                better = Some(server);
            }
            Ok(better.is_some())
        })?;
        Ok(better)
    }
}
