// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks several replicas at once, and waits only for as many answers as are needed.

use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, share, Arc, Box, EventOps, Map, Mutex, Rank, Vec};
use crate::logical::reconcile::group::Group;
use crate::logical::{Background, Neighbours};
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::policy_request::{Answer, Ask, PolicyRequest};
use crate::model::roster::Member;
use crate::physical::{self, Replica};
use crate::transport::{is_lost, Early, Link};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// An operation that keeps getting answers but makes no progress fails after this many timeouts.
const LONGEST: u64 = 12;
const PING_MS: u64 = 250;
/// A host that has not answered a ping for this long is sent nothing more, which would only pile
/// up.
pub(super) const SUSPECT_MS: u64 = 500;
/// How long an answer that would only help is waited for.
const OPTIONAL_MS: u64 = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Nothing,
    Optional,
    More,
}

impl Need {
    pub(super) fn unless(enough: bool) -> Need {
        if enough {
            Need::Nothing
        } else {
            Need::More
        }
    }
}

#[derive(Default)]
pub(super) struct Replies {
    pub(super) answers: Vec<Box<Answer>>,
    /// Why a replica that was reached gave no answer.
    pub(super) refusal: Option<Error>,
}

impl Replies {
    pub(super) fn of(&self, replica: ReplicaId) -> Option<&Answer> {
        self.answers.iter().find(|answer| answer.replica == replica).map(|answer| &**answer)
    }

    pub(super) fn take(&mut self, answer: Result<Box<Answer>>) -> Result {
        match answer {
            Ok(answer) => self.answers.push(answer)?,
            Err(error) if is_lost(error) => {}
            Err(error) => self.refusal = Some(error),
        }
        Ok(())
    }
}

/// One replica that has not answered yet.
struct Callee {
    replica: ReplicaId,
    host: HostKey,
    link: Arc<dyn Link>,
    asked: Option<Early>,
    done: bool,
}

/// A request that has been sent to several replicas.
pub(super) struct QuorumCall<'a> {
    quorum: &'a Quorum,
    policy_request: &'a PolicyRequest,
    callees: Vec<Callee>,
    pub(super) replies: Replies,
}

/// The time that one operation has left.
pub(super) struct TimeBudget {
    pub(super) deadline: u64,
    /// Answers move the deadline, but not past this.
    pub(super) limit: u64,
    pub(super) attempts: u32,
    /// What to fail with.
    pub(super) error: Error,
}

/// The other writable replicas, and what is known of whether they answer.
pub(in crate::logical) struct Quorum {
    pub(super) group: Arc<Group>,
    pub(super) neighbours: Neighbours,
    pub(super) background: Arc<dyn Background>,
    /// For each host: when it was last pinged (true), or when it was first found unconnected
    /// (false).
    pinged: Mutex<Map<HostKey, (u64, bool)>>,
    /// The last operation found no majority, so the next does not wait as long.
    failing: AtomicBool,
}

impl Quorum {
    pub(super) fn new(
        group: Arc<Group>,
        neighbours: Neighbours,
        background: Arc<dyn Background>,
    ) -> Result<Arc<Quorum>> {
        let (pinged, failing) = (Mutex::new(Map::new(), Rank::Leaf)?, AtomicBool::new(false));
        share(Quorum { group, neighbours, background, pinged, failing })
    }

    pub(in crate::logical) fn replica(&self) -> &Replica {
        &self.group.replica
    }

    pub(super) fn timeout(&self) -> u64 {
        self.neighbours.timeout_ms
    }

    /// The other writable replicas.
    #[inline(never)]
    pub(super) fn other_writers(&self) -> Result<Vec<Member>> {
        let (own, mut members) = (self.replica().identity.replica, Vec::new());
        self.replica().with_roster(|roster| {
            roster.writers().filter(|it| it.replica != own).try_for_each(|it| members.push(*it))
        })??;
        Ok(members)
    }

    /// Whether others take this replica's changes.
    pub(super) fn is_writer(&self) -> Result<bool> {
        let own = self.replica().identity.replica;
        self.replica().with_roster(|roster| roster.writers().any(|it| it.replica == own))
    }

    pub(super) fn budget(&self) -> TimeBudget {
        let (now, timeout) = (now_ms(), self.timeout());
        let deadline = now + if self.failing.load(SeqCst) { timeout / 5 } else { timeout };
        TimeBudget {
            deadline,
            limit: now + LONGEST * timeout,
            attempts: 0,
            error: Error::EHOSTDOWN,
        }
    }

    /// Says that enough replicas are answering.
    pub(super) fn extend_deadline(&self, budget: &mut TimeBudget) {
        self.failing.store(false, SeqCst);
        budget.deadline = budget.limit.min(now_ms() + self.timeout());
    }

    /// Pauses before another attempt, or fails if the time is up.
    #[inline(never)]
    pub(super) fn back_off(&self, budget: &mut TimeBudget) -> Result {
        budget.attempts = budget.attempts.saturating_add(1);
        if self.background.pause(budget.attempts, budget.deadline)? {
            return Ok(());
        }
        self.failing.store(true, SeqCst);
        Err(budget.error)
    }

    #[inline(never)]
    pub(super) fn policy_request(&self, ask: Ask) -> Result<Box<PolicyRequest>> {
        let (asker, position) =
            (self.replica().identity.replica, physical::lock_acceptor(self.replica()).position());
        boxed(PolicyRequest {
            asker,
            roster_digest: self.replica().membership.digest(),
            position,
            ask,
        })
    }

    /// For how long a host has given no sign of life when asked for one.
    pub(super) fn silence(&self, host: &HostKey) -> Result<u64> {
        let link = self.neighbours.link_to(host)?;
        self.silence_on(host, link.as_deref())
    }

    /// Ends the connection to a host that has been asked for a sign of life for too long.
    pub(in crate::logical) fn hang_up_if_silent(&self, host: &HostKey) -> Result {
        let Some(link) = self.neighbours.link_to(host)? else { return Ok(()) };
        if self.silence_on(host, Some(&*link))? > self.timeout() {
            link.hang_up();
            // The next connection has yet to be asked.
            self.pinged.lock().remove(host);
        }
        Ok(())
    }

    fn silence_on(&self, host: &HostKey, link: Option<&dyn Link>) -> Result<u64> {
        let (now, pinged) = (now_ms(), self.pinged.lock().get(host).copied());
        match (pinged, link) {
            (Some((then, false)), None) => return Ok(now.saturating_sub(then)),
            (Some((then, true)), Some(link)) => match link.answered_since(then) {
                None => return Ok(now.saturating_sub(then)),
                Some(_) if now < then + PING_MS => return Ok(0),
                Some(_) => {}
            },
            _ => {}
        }
        self.pinged.lock().insert(*host, (now, link.is_some()))?;
        link.iter().for_each(|link| link.ping());
        Ok(0)
    }

    /// Sends a request to those of `members` that are connected.
    #[inline(never)]
    pub(super) fn quorum_call<'a>(
        &'a self,
        members: &[Member],
        policy_request: &'a PolicyRequest,
    ) -> Result<QuorumCall<'a>> {
        let (mut callees, links) = (Vec::new(), self.neighbours.links()?);
        for &Member { replica, ref host, .. } in members {
            match links.iter().find(|it| it.0.key == host.key) {
                Some((_, link)) => {
                    let (host, link) = (host.key, link.clone());
                    callees.push(Callee { replica, host, link, asked: None, done: false })?
                }
                None => drop(self.silence_on(&host.key, None)?),
            }
        }
        let mut quorum_call =
            QuorumCall { quorum: self, policy_request, callees, replies: Replies::default() };
        quorum_call.send().map(|()| quorum_call)
    }

    /// Makes a quorum call, and waits for its answers.
    #[inline(never)]
    pub(super) fn ask(
        &self,
        members: &[Member],
        ask: Ask,
        limit: u64,
        need: &dyn Fn(&Replies) -> Need,
    ) -> Result<Replies> {
        self.quorum_call(members, &*self.policy_request(ask)?)?.gather(limit, need)
    }
}

impl QuorumCall<'_> {
    /// Asks those that can be asked now, and gives up on those that have been silent for too long.
    #[inline(never)]
    fn send(&mut self) -> Result {
        let neighbours = &self.quorum.neighbours;
        for callee in self.callees.iter_mut() {
            let silence = self.quorum.silence_on(&callee.host, Some(&*callee.link))?;
            if callee.asked.is_none() && silence < SUSPECT_MS {
                callee.asked =
                    neighbours.client(&callee.link)?.begin_policy_request(self.policy_request)?;
            }
            let is_answered = callee.asked.as_ref().is_some_and(Early::is_ready);
            callee.done |= !is_answered
                && (!callee.link.is_up() || silence > neighbours.patience().unwrap_or(0));
        }
        Ok(())
    }

    /// Waits until no more is needed, no more can come, or the time is `limit`.
    #[inline(never)]
    pub(super) fn gather(
        mut self,
        mut limit: u64,
        need: &dyn Fn(&Replies) -> Need,
    ) -> Result<Replies> {
        let wait_queue = self.quorum.neighbours.wait_queue();
        loop {
            let seen = wait_queue.count();
            self.quorum.group.check_open()?;
            for callee in self.callees.iter_mut() {
                if let Some(early) = callee.asked.take_if(|it| it.is_ready()) {
                    let answer = early.answer().and_then(|answer: Box<Answer>| {
                        (answer.replica == callee.replica).then_some(answer).ok_or(Error::ENODEV)
                    });
                    self.replies.take(answer)?;
                    callee.done = true;
                }
            }
            self.callees.retain(|callee| !callee.done);
            match need(&self.replies) {
                Need::Nothing => limit = 0,
                Need::Optional => limit = limit.min(now_ms() + OPTIONAL_MS),
                Need::More => {}
            }
            let left = limit.saturating_sub(now_ms());
            if left == 0 || self.callees.is_empty() {
                return Ok(self.replies);
            }
            wait_queue.wait(seen, left.min(PING_MS))?;
            self.send()?;
        }
    }
}
