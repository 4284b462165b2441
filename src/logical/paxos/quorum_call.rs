// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks several replicas at once, and waits only for as many answers as are needed.

use super::Proposer;
use crate::base::error::{Error, Result};
use crate::base::platform::{boxed, now_ms, Arc, Box, EventOps, Vec};
use crate::model::ids::{HostKey, ReplicaId};
use crate::model::policy_request::{Answer, Ask, PolicyRequest};
use crate::model::roster::Member;
use crate::physical;
use crate::transport::{is_lost, Early, Link};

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
    proposer: &'a Proposer,
    policy_request: &'a PolicyRequest,
    callees: Vec<Callee>,
    pub(super) replies: Replies,
}

impl Proposer {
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
            QuorumCall { proposer: self, policy_request, callees, replies: Replies::default() };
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
        let neighbours = &self.proposer.neighbours;
        for callee in self.callees.iter_mut() {
            let silence = self.proposer.silence_on(&callee.host, Some(&*callee.link))?;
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
        let wait_queue = self.proposer.neighbours.wait_queue();
        loop {
            let seen = wait_queue.count();
            self.proposer.group.check_open()?;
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
