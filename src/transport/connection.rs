// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One socket to one host, carrying many requests at once in both directions.
//!
//! A reader thread hands replies to the callers who wait for them and queues requests for the
//! server threads. It never sends, so two hosts cannot block each other.

use super::{answer, Exports, Link};
use crate::codec::{Decoder, Encoder, Preamble};
use crate::error::{Error, Result};
use crate::platform::{
    log, now_ms, share, Arc, Event, EventOps, Map, Mutex, Rank, Socket, SocketOps, Thread,
    ThreadOps, Vec,
};
use crate::replication::ids::HostId;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const MAGIC: &[u8; 8] = b"FICUSNET";
/// Both sides speak the lower of their versions.
const PROTOCOL: Preamble = Preamble { version: 1, required: 0, optional: 0 };
const HEADER: usize = 16;
const MAX_FRAME: usize = 8 << 20;
/// Requests that one side may have unanswered.
const WINDOW: usize = 16;
/// Queued requests beyond which those that need no reply are dropped.
const MAX_QUEUED_POSTS: usize = 256;
const MAX_POST: usize = 8 << 10;
const SERVERS: usize = 3;
/// TCP notices a dead link much sooner; this is for a live peer that never answers.
const REPLY_TIMEOUT_MS: u64 = 120_000;

const REQUEST: u32 = 1;
const REPLY: u32 = 2;
const POST: u32 = 3;

enum Slot {
    Waiting,
    Abandoned,
    Answered(Vec<u8>),
}

#[derive(Default)]
struct Inbox {
    /// With the number to reply under, if a reply is wanted.
    queue: Vec<(Option<u64>, Vec<u8>)>,
    calls: usize,
    posting: bool,
}

pub struct Connection {
    pub peer: HostId,
    pub dialed: bool,
    pub since: u64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// `None` once closed, so that a dead connection keeps nothing alive.
    socket: Mutex<Option<Arc<Socket>>>,
    up: AtomicBool,
    sending: Mutex<()>,
    numbers: AtomicU64,
    slots: Mutex<Map<u64, Slot>>,
    answered: Event,
    inbox: Mutex<Inbox>,
    arrived: Event,
}

/// A connection and its threads. Dropping it closes the one and waits for the others.
pub struct Session {
    pub connection: Arc<Connection>,
    threads: Vec<Thread>,
}

impl Session {
    pub fn start(
        socket: Socket,
        peer: HostId,
        dialed: bool,
        exports: &Arc<dyn Exports>,
    ) -> Result<Session> {
        let mut hello = Encoder::default();
        PROTOCOL.write(MAGIC, &mut hello)?;
        socket.send(&[&hello.bytes]).map_err(|_| Error::ENOTCONN)?;
        let connection = share(Connection {
            peer,
            dialed,
            since: now_ms(),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            socket: Mutex::new(Some(share(socket)?), Rank::Leaf)?,
            up: AtomicBool::new(true),
            sending: Mutex::new((), Rank::Sending)?,
            numbers: AtomicU64::new(0),
            slots: Mutex::new(Map::new(), Rank::Leaf)?,
            answered: Event::new()?,
            inbox: Mutex::new(Inbox::default(), Rank::Leaf)?,
            arrived: Event::new()?,
        })?;
        let mut session = Session { connection, threads: Vec::with_capacity(SERVERS + 1)? };
        let connection = session.connection.clone();
        session.threads.push(Thread::spawn("ficus-receive", move || connection.run_reader())?)?;
        for _ in 0..SERVERS {
            let (connection, exports) = (session.connection.clone(), exports.clone());
            session
                .threads
                .push(Thread::spawn("ficus-serve", move || connection.run_server(&*exports))?)?;
        }
        Ok(session)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.connection.close();
    }
}

impl Connection {
    pub fn close(&self) {
        self.up.store(false, SeqCst);
        let socket = self.socket.lock().take();
        if let Some(socket) = socket {
            socket.shut_down();
        }
        self.answered.signal();
        self.arrived.signal();
    }

    fn socket(&self) -> Result<Arc<Socket>> {
        self.socket.lock().clone().ok_or(Error::ENOTCONN)
    }

    fn send(&self, kind: u32, number: u64, body: &[u8]) -> Result {
        if body.len() > MAX_FRAME {
            return Err(Error::EMSGSIZE);
        }
        let header = ((u128::from(number) << 64) | (u128::from(kind) << 32) | body.len() as u128)
            .to_le_bytes();
        let socket = self.socket()?;
        let turn = self.sending.lock();
        let sent = socket.send(&[&header, body]);
        // Nothing may follow a frame that is cut short.
        if sent.is_err() {
            self.close();
        }
        drop(turn);
        self.sent.fetch_add((HEADER + body.len()) as u64, SeqCst);
        sent.map_err(|_| Error::ENOTCONN)
    }

    fn run_reader(&self) {
        let name = self.peer.name;
        match self.read_frames() {
            Err(Error::EPROTONOSUPPORT) => log(format_args!(
                "{name} needs a newer wire protocol than this module's; upgrade Ficus here"
            )),
            Err(error @ (Error::EBADMSG | Error::EMSGSIZE | Error::EPROTO)) => log(format_args!(
                "closing the connection to {name}, which broke the protocol ({error})"
            )),
            _ => {}
        }
        self.close();
    }

    fn read_frames(&self) -> Result {
        let socket = self.socket()?;
        let receive = |buffer: &mut [u8]| socket.receive(buffer).map_err(|_| Error::ENOTCONN);
        let mut hello = [0; Preamble::LENGTH];
        receive(&mut hello)?;
        let theirs = Preamble::read(MAGIC, &mut Decoder::new(&hello))?;
        if theirs.version == 0 || theirs.required & !PROTOCOL.required != 0 {
            return Err(Error::EPROTONOSUPPORT);
        }
        loop {
            let mut header = [0; HEADER];
            receive(&mut header)?;
            let header = u128::from_le_bytes(header);
            let (length, kind, number) =
                (header as u32 as usize, (header >> 32) as u32, (header >> 64) as u64);
            if length > if kind == POST { MAX_POST } else { MAX_FRAME } {
                return Err(Error::EMSGSIZE);
            }
            let mut body = Vec::with_capacity(length)?;
            body.resize(length, 0)?;
            receive(&mut body)?;
            self.received.fetch_add((HEADER + length) as u64, SeqCst);
            match kind {
                REPLY => self.deliver(number, body)?,
                REQUEST => self.enqueue(Some(number), body)?,
                POST => self.enqueue(None, body)?,
                _ => return Err(Error::EPROTO),
            }
        }
    }

    fn deliver(&self, number: u64, body: Vec<u8>) -> Result {
        let mut slots = self.slots.lock();
        match slots.get_mut(&number) {
            Some(slot @ Slot::Waiting) => *slot = Slot::Answered(body),
            Some(Slot::Abandoned) => drop(slots.remove(&number)),
            _ => return Err(Error::EPROTO),
        }
        self.answered.signal();
        Ok(())
    }

    fn enqueue(&self, number: Option<u64>, body: Vec<u8>) -> Result {
        let mut inbox = self.inbox.lock();
        match number {
            Some(_) if inbox.calls >= WINDOW => return Err(Error::EPROTO),
            Some(_) => inbox.calls += 1,
            None if inbox.queue.len() >= MAX_QUEUED_POSTS => return Ok(()),
            None => {}
        }
        inbox.queue.push((number, body))?;
        self.arrived.signal();
        Ok(())
    }

    /// The oldest request that may start. Posts are served one at a time, to keep their order.
    fn next_request(&self) -> Option<(Option<u64>, Vec<u8>)> {
        let mut inbox = self.inbox.lock();
        let index =
            inbox.queue.iter().position(|(number, _)| number.is_some() || !inbox.posting)?;
        let request = inbox.queue.remove(index)?;
        match request.0 {
            Some(_) => inbox.calls -= 1,
            None => inbox.posting = true,
        }
        Some(request)
    }

    fn run_server(&self, exports: &dyn Exports) {
        loop {
            let seen = self.arrived.count();
            if !self.is_up() {
                return;
            }
            let Some((number, request)) = self.next_request() else {
                let _ = self.arrived.wait(seen, u64::MAX);
                continue;
            };
            let reply = answer(exports, &self.peer.key, &request);
            let Some(number) = number else {
                self.inbox.lock().posting = false;
                continue;
            };
            let sent = reply.and_then(|reply| self.send(REPLY, number, &reply));
            // The errors that get here are below 128, and so are their own encoding.
            if sent.or_else(|error| self.send(REPLY, number, &[error.errno() as u8])).is_err() {
                self.close();
            }
        }
    }

    /// Waits until `look` has a result.
    fn await_slots<T>(
        &self,
        deadline: u64,
        mut look: impl FnMut(&mut Map<u64, Slot>) -> Option<T>,
    ) -> Result<T> {
        loop {
            let seen = self.answered.count();
            if let Some(found) = look(&mut self.slots.lock()) {
                return Ok(found);
            }
            match deadline.saturating_sub(now_ms()) {
                _ if !self.is_up() => return Err(Error::ENOTCONN),
                0 => {
                    self.close();
                    return Err(Error::ETIMEDOUT);
                }
                left => self.answered.wait(seen, left)?,
            }
        }
    }
}

impl Link for Connection {
    fn call(&self, request: &[u8]) -> Result<Vec<u8>> {
        let (number, deadline) = (self.numbers.fetch_add(1, SeqCst), now_ms() + REPLY_TIMEOUT_MS);
        self.await_slots(deadline, |slots| {
            (slots.len() < WINDOW).then(|| slots.insert(number, Slot::Waiting))
        })??;
        let sent = self.send(REQUEST, number, request);
        let is_answered = |slots: &mut Map<u64, Slot>| {
            matches!(slots.get(&number), Some(Slot::Answered(_))).then_some(())
        };
        let outcome = sent.and_then(|()| self.await_slots(deadline, is_answered));

        let mut slots = self.slots.lock();
        let slot = match slots.get_mut(&number) {
            // It counts against the window until the peer is done with it.
            Some(slot @ Slot::Waiting) if sent.is_ok() => {
                Some(core::mem::replace(slot, Slot::Abandoned))
            }
            _ => slots.remove(&number),
        };
        if slots.len() + 1 >= WINDOW {
            self.answered.signal();
        }
        match slot {
            Some(Slot::Answered(reply)) => Ok(reply),
            _ => outcome.and(Err(Error::ENOTCONN)),
        }
    }

    fn post(&self, request: &[u8]) -> Result {
        self.send(POST, 0, request)
    }

    fn is_up(&self) -> bool {
        self.up.load(SeqCst)
    }
}
