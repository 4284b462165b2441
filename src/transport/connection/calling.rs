// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's requests: their windows, and the wait for their replies.

use super::window::{Cost, WINDOW};
use super::{Connection, HEARTBEAT_MS};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{now_ms, share, Arc, EventOps, Map, Vec};
use crate::model::ids::VolumeId;
use crate::transport::message::{Operation, FIRST_OF_USERS};
use crate::transport::outbox::{POST, RELEASE, REQUEST};
use crate::transport::{Awaited, Link};
use core::sync::atomic::Ordering::SeqCst;

/// How much of a volume's window users may take. Their requests can wait for replicas' own.
const USERS_WINDOW: usize = 12;
/// A request is sent early only while fewer than this are unanswered, so others always find room.
const EARLY_WINDOW: usize = 6;
/// The same for a policy request that may take long. It leaves room for the votes that it waits
/// for.
const SLOW_POLICY_WINDOW: usize = 9;
/// Posts in the outbox beyond which their senders wait.
const MAX_UNSENT_POSTS: usize = 64;
/// TCP notices a dead link much sooner; this is for a live peer that never answers.
const REPLY_TIMEOUT_MS: u64 = 120_000;

enum Stage {
    Waiting,
    Abandoned,
    Answered(Vec<u8>),
}

/// One request that counts against the window.
pub(super) struct Slot {
    cost: Cost,
    stage: Stage,
}

type Slots = Map<u64, Slot>;

fn is_answered(slots: &Slots, number: u64) -> bool {
    matches!(slots.get(&number), Some(Slot { stage: Stage::Answered(_), .. }))
}

/// `None` if there is no room.
fn take_slot(slots: &mut Slots, number: u64, cost: Cost, window: usize) -> Option<Result> {
    let fits = cost.fits(slots.values().map(|slot| slot.cost), window);
    fits.then(|| slots.insert(number, Slot { cost, stage: Stage::Waiting }))
}

/// How long a caller waits.
#[derive(Clone, Copy)]
struct Limits {
    deadline: u64,
    /// As for [`Link::call`].
    patience: Option<u64>,
    /// It does no harm if the request is carried out after the caller has given up.
    can_be_late: bool,
}

impl Limits {
    fn new(patience: Option<u64>, can_be_late: bool) -> Limits {
        Limits { deadline: now_ms() + REPLY_TIMEOUT_MS, patience, can_be_late }
    }
}

fn can_be_late(request: &[u8]) -> bool {
    request.first().is_some_and(|&first| Operation::is_pull(first))
}

/// A request whose slot is held until this is dropped.
struct Sent {
    connection: Arc<Connection>,
    number: u64,
    can_be_late: bool,
}

impl Awaited for Sent {
    fn reply(&self, patience: Option<u64>) -> Result<Vec<u8>> {
        self.connection.collect(self.number, Limits::new(patience, self.can_be_late))
    }

    fn is_ready(&self) -> bool {
        is_answered(&self.connection.slots.lock(), self.number) || !self.connection.is_up()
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
        match slots.get_mut(&number).map(|slot| &mut slot.stage) {
            Some(stage @ Stage::Waiting) => {
                *stage = Stage::Answered(body);
                drop(slots);
            }
            Some(Stage::Abandoned) => {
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
        Limits { deadline, patience, can_be_late }: Limits,
        mut look: impl FnMut(&mut Slots) -> Option<T>,
    ) -> Result<T> {
        let (mut heard, mut silence) = (self.received.load(SeqCst), 0);
        let first_heard = heard;
        loop {
            let (seen, began) = (self.answered.count(), now_ms());
            let found = look(&mut self.slots.lock());
            if let Some(found) = found {
                return Ok(found);
            } else if !self.is_up() {
                return Err(Error::ENOTCONN);
            } else if began >= deadline && can_be_late && heard != first_heard {
                // The host is there and only this volume is stalled, so the others go on.
                return Err(Error::ETIMEDOUT);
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
        let sent = share(Sent { connection, number, can_be_late: can_be_late(&request) }).ok()?;
        take_slot(&mut sent.connection.slots.lock(), number, Cost::of(&request), window)?.ok()?;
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

    fn collect(&self, number: u64, limits: Limits) -> Result<Vec<u8>> {
        let outcome = self.await_slots(limits, |slots| is_answered(slots, number).then_some(()));
        self.leave_slot(number).ok_or(outcome.err().unwrap_or(Error::ENOTCONN))
    }

    /// Returns the reply, if it has come.
    fn leave_slot(&self, number: u64) -> Option<Vec<u8>> {
        let mut slots = self.slots.lock();
        // It counts against the window until the peer is done with it.
        if let stage @ (Stage::Waiting | Stage::Abandoned) = &mut slots.get_mut(&number)?.stage {
            *stage = Stage::Abandoned;
            return None;
        }
        if slots.len() >= EARLY_WINDOW {
            self.wait_queue.signal();
        }
        if slots.len() >= USERS_WINDOW {
            self.answered.signal();
        }
        match slots.remove(&number)?.stage {
            Stage::Answered(reply) => Some(reply),
            _ => None,
        }
    }
}

impl Link for Connection {
    fn call(&self, request: &[u8], patience: Option<u64>) -> Result<Vec<u8>> {
        let (number, limits) =
            (self.numbers.fetch_add(1, SeqCst), Limits::new(patience, can_be_late(request)));
        let window = if request.first() >= Some(&FIRST_OF_USERS) { USERS_WINDOW } else { WINDOW };
        let request = copy_of(request)?;
        self.await_slots(limits, |slots| take_slot(slots, number, Cost::of(&request), window))??;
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

    fn await_abandoned(&self, volume: VolumeId, patience: Option<u64>) -> Result {
        let is_abandoned =
            |slot: &Slot| slot.cost.volume() == volume && matches!(slot.stage, Stage::Abandoned);
        self.await_slots(Limits::new(patience, false), |slots| {
            (!slots.values().any(is_abandoned)).then_some(())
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
