// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's requests: the window that they share, and the wait for their replies.

use super::{Connection, HEARTBEAT_MS, WINDOW};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, EventOps, Map, Vec};
use crate::transport::message::{Operation, FIRST_OF_USERS};
use crate::transport::outbox::{POST, RELEASE, REQUEST};
use crate::transport::{Awaited, Link};
use core::sync::atomic::Ordering::SeqCst;

/// How much of the window users may take. Their requests can wait for replicas' own.
const USERS_WINDOW: usize = 12;
/// A request is sent early only while fewer than this are unanswered, so others always find room.
const EARLY_WINDOW: usize = 6;
/// The same for an appeal that may take long. Users wait for those, and for the votes that they leave room for.
const SLOW_POLICY_WINDOW: usize = 9;
/// Posts in the outbox beyond which their senders wait.
const MAX_UNSENT_POSTS: usize = 64;
/// TCP notices a dead link much sooner; this is for a live peer that never answers.
const REPLY_TIMEOUT_MS: u64 = 120_000;

pub(super) enum Slot {
    Waiting,
    Abandoned,
    Answered(Vec<u8>),
}

/// A request whose slot is held until this is dropped.
struct Sent {
    connection: Arc<Connection>,
    number: u64,
}

impl Awaited for Sent {
    fn reply(&self, patience: Option<u64>) -> Result<Vec<u8>> {
        self.connection.collect(self.number, (now_ms() + REPLY_TIMEOUT_MS, patience))
    }

    fn is_ready(&self) -> bool {
        let slots = self.connection.slots.lock();
        matches!(slots.get(&self.number), Some(Slot::Answered(_))) || !self.connection.is_up()
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        self.connection.leave_slot(self.number);
    }
}

impl Connection {
    pub(super) fn deliver(&self, number: u64, body: Vec<u8>) -> Result {
        let mut slots = self.slots.lock();
        match slots.get_mut(&number) {
            Some(slot @ Slot::Waiting) => {
                *slot = Slot::Answered(body);
                drop(slots);
            }
            Some(Slot::Abandoned) => {
                slots.remove(&number);
                drop(slots);
                // It may have opened a file.
                self.release(number);
            }
            _ => return Err(Error::EPROTO),
        }
        self.answered.signal();
        self.wait_queue.signal();
        Ok(())
    }

    /// Waits until `look` has a result. Silence is counted in short waits, so that a stall of
    /// this whole machine is not taken for the peer's.
    fn await_slots<T>(
        &self,
        (deadline, patience): (u64, Option<u64>),
        mut look: impl FnMut(&mut Map<u64, Slot>) -> Option<T>,
    ) -> Result<T> {
        let (mut heard, mut silence) = (self.received.load(SeqCst), 0);
        loop {
            let (seen, began) = (self.answered.count(), now_ms());
            let found = look(&mut self.slots.lock());
            if let Some(found) = found {
                return Ok(found);
            } else if !self.is_up() {
                return Err(Error::ENOTCONN);
            } else if began >= deadline || patience.is_some_and(|patience| silence >= patience) {
                // The request must not be carried out late, after the caller has gone elsewhere.
                self.close();
                return Err(Error::ETIMEDOUT);
            }
            self.answered.wait(seen, patience.map_or(deadline - began, |_| HEARTBEAT_MS / 2))?;
            let received = self.received.load(SeqCst);
            silence = match core::mem::replace(&mut heard, received) == received {
                true => silence + (now_ms() - began).min(HEARTBEAT_MS),
                false => 0,
            };
        }
    }

    /// As [`Link::begin`].
    pub fn begin(connection: Arc<Connection>, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        let (number, request) = (connection.numbers.fetch_add(1, SeqCst), copy_of(request).ok()?);
        let window = match request.first() {
            Some(&first) if first == Operation::PolicyRequest as u8 => USERS_WINDOW,
            Some(&first) if first == Operation::SlowPolicyRequest as u8 => SLOW_POLICY_WINDOW,
            _ => EARLY_WINDOW,
        };
        let sent = share(Sent { connection, number }).ok()?;
        let mut slots = sent.connection.slots.lock();
        (slots.len() < window).then(|| slots.insert(number, Slot::Waiting))?.ok()?;
        drop(slots);
        sent.connection.send_request(number, request).ok()?;
        Some(sent)
    }

    /// It has a slot, which goes if it cannot be sent.
    fn send_request(&self, number: u64, request: Vec<u8>) -> Result {
        self.send(REQUEST, number, request).inspect_err(|_| {
            self.slots.lock().remove(&number);
            self.answered.signal();
        })
    }

    fn collect(&self, number: u64, limits: (u64, Option<u64>)) -> Result<Vec<u8>> {
        let is_answered = |slots: &mut Map<u64, Slot>| {
            matches!(slots.get(&number), Some(Slot::Answered(_))).then_some(())
        };
        let outcome = self.await_slots(limits, is_answered);
        self.leave_slot(number).ok_or(outcome.err().unwrap_or(Error::ENOTCONN))
    }

    /// Returns the reply, if it has come.
    fn leave_slot(&self, number: u64) -> Option<Vec<u8>> {
        let mut slots = self.slots.lock();
        // It counts against the window until the peer is done with it.
        if let slot @ (Slot::Waiting | Slot::Abandoned) = slots.get_mut(&number)? {
            *slot = Slot::Abandoned;
            return None;
        }
        if slots.len() >= EARLY_WINDOW {
            self.wait_queue.signal();
        }
        if slots.len() >= USERS_WINDOW {
            self.answered.signal();
        }
        match slots.remove(&number)? {
            Slot::Answered(reply) => Some(reply),
            _ => None,
        }
    }
}

impl Link for Connection {
    fn call(&self, request: &[u8], patience: Option<u64>) -> Result<Vec<u8>> {
        let (number, limits) =
            (self.numbers.fetch_add(1, SeqCst), (now_ms() + REPLY_TIMEOUT_MS, patience));
        let window = if request.first() >= Some(&FIRST_OF_USERS) { USERS_WINDOW } else { WINDOW };
        let request = copy_of(request)?;
        self.await_slots(limits, |slots| {
            (slots.len() < window).then(|| slots.insert(number, Slot::Waiting))
        })??;
        self.send_request(number, request)?;
        self.collect(number, limits)
    }

    fn post(&self, request: &[u8]) -> Result {
        loop {
            let seen = self.unsent.count();
            if self.outbox.lock().posts < MAX_UNSENT_POSTS || !self.is_up() {
                return self.send(POST, 0, copy_of(request)?);
            }
            self.unsent.wait(seen, u64::MAX)?;
        }
    }

    fn connection_id(&self) -> Option<u64> {
        self.is_up().then_some(self.id)
    }

    fn hang_up(&self) {
        self.close();
    }

    fn await_abandoned(&self, patience: Option<u64>) -> Result {
        self.await_slots((now_ms() + REPLY_TIMEOUT_MS, patience), |slots| {
            slots.values().all(|slot| !matches!(slot, Slot::Abandoned)).then_some(())
        })
    }

    fn release(&self, handle: u64) {
        // Ending the connection closes the file too.
        if self.send(RELEASE, handle, Vec::new()).is_err() {
            self.close();
        }
    }

    fn ping(&self) {
        self.outbox.lock().ping = Some(now_ms() + 1);
        self.unsent.signal();
    }

    fn answered_since(&self, since: u64) -> Option<u64> {
        self.pong.lock().filter(|&(sent, _)| sent >= since && self.is_up()).map(|(_, took)| took)
    }

    fn is_up(&self) -> bool {
        self.up.load(SeqCst)
    }
}
