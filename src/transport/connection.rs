// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One socket to one host, carrying many requests at once in both directions.
//!
//! A reader thread hands replies to the callers who wait for them and queues requests for the
//! server threads. It never sends, so two hosts cannot block each other. A sender thread empties
//! the outbox, and shows that this host is there for as long as it is receiving or owes a reply.
//! It also gives up on a peer that stops in the middle of a frame.

use super::message::{Operation, FIRST_OF_USERS};
use super::outbox::{Frame, Outbox, HEADER, PING, PONG, POST, RELEASE, REPLY, REQUEST};
use super::stall::Stall;
use super::{answer, Awaited, Exports, Link, Visitor};
use crate::codec::{copy_of, Decoder, Encoder, Preamble};
use crate::error::{Error, Result};
use crate::platform::{
    log, now_ms, random, share, Arc, Event, EventOps, Map, Mutex, Rank, Socket, SocketOps, Thread,
    ThreadOps, Vec,
};
use crate::replication::ids::HostId;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

const MAGIC: &[u8; 8] = b"FICUSNET";
/// Both sides speak the lower of their versions.
const PROTOCOL: Preamble = Preamble { version: 1, required: 0, optional: 0 };
const MAX_REPLY: usize = 8 << 20;
/// Less, since any peer can send a window of them unasked. The longest is a write.
const MAX_REQUEST: usize = 2 << 20;
/// Requests that one side may have unanswered.
const WINDOW: usize = 16;
/// Of those, how many users may take. Their requests can wait for replicas' own.
const USERS_WINDOW: usize = 12;
/// A request is sent early only while fewer than this are unanswered, so others always find room.
const EARLY_WINDOW: usize = 6;
/// The same for an appeal that may take long. Users wait for those, and for the votes that they leave room for.
const SLOW_APPEAL_WINDOW: usize = 9;
/// Queued requests beyond which those that need no reply are dropped.
const MAX_QUEUED_POSTS: usize = 256;
const MAX_POST: usize = 8 << 10;
/// Posts in the outbox beyond which their senders wait.
const MAX_UNSENT_POSTS: usize = 64;
/// One is kept from users' requests, which may be waiting for the peer's own servers.
const SERVERS: usize = 4;
/// How many of them may be busy with contents for replicas.
const BULK_SERVERS: usize = 2;
/// TCP notices a dead link much sooner; this is for a live peer that never answers.
const REPLY_TIMEOUT_MS: u64 = 120_000;
const HEARTBEAT_MS: u64 = 250;
const RELEASE_DELAY_MS: u64 = 2;
/// Receiving this much counts as hearing from the peer, even within a frame.
const HEARING: usize = 16 << 10;

enum Slot {
    Waiting,
    Abandoned,
    Answered(Vec<u8>),
}

fn longest_body(kind: u32) -> usize {
    match kind {
        REPLY => MAX_REPLY,
        REQUEST => MAX_REQUEST,
        POST => MAX_POST,
        _ => 0,
    }
}

#[derive(Default)]
struct Inbox {
    queue: Vec<Frame>,
    released: Map<u64, ()>,
    posting: bool,
    serving_users: usize,
    serving_bulk: usize,
}

fn is_users(request: &Frame) -> bool {
    request.kind == REQUEST && request.body.first() >= Some(&FIRST_OF_USERS)
}

fn is_bulk(request: &Frame) -> bool {
    request.kind == REQUEST && request.body.first().is_some_and(|&it| Operation::is_bulk(it))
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
    pub visitor: Visitor,
    outbox: Mutex<Outbox>,
    /// Signalled for the sender, and for those who wait for room in the outbox.
    unsent: Event,
    /// The peer's requests whose replies are not on their way yet.
    owed: AtomicUsize,
    /// Something has come that the peer may be waiting to hear back about.
    listening: AtomicBool,
    /// The peer owes the rest of its preamble or of a frame.
    midway: AtomicBool,
    /// The time of the last ping that was answered, and how long that took.
    pong: Mutex<Option<(u64, u64)>>,
    /// The host's, signalled for each pong and reply.
    bell: Arc<Event>,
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
        bell: Arc<Event>,
    ) -> Result<Session> {
        let mut hello = Encoder::default();
        PROTOCOL.write(MAGIC, &mut hello)?;
        socket.send(&[&hello.bytes], false).map_err(|_| Error::ENOTCONN)?;
        let connection = share(Connection {
            peer,
            dialed,
            since: now_ms(),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            socket: Mutex::new(Some(share(socket)?), Rank::Leaf)?,
            up: AtomicBool::new(true),
            visitor: Visitor::new(peer.key)?,
            outbox: Mutex::new(Outbox::default(), Rank::Leaf)?,
            unsent: Event::new()?,
            owed: AtomicUsize::new(0),
            listening: AtomicBool::new(false),
            midway: AtomicBool::new(true),
            pong: Mutex::new(None, Rank::Leaf)?,
            bell,
            // They serve as handles, which must not mean another file on a later connection.
            numbers: AtomicU64::new(random() >> 8),
            slots: Mutex::new(Map::new(), Rank::Leaf)?,
            answered: Event::new()?,
            inbox: Mutex::new(Inbox::default(), Rank::Leaf)?,
            arrived: Event::new()?,
        })?;
        let mut session = Session { connection, threads: Vec::with_capacity(SERVERS + 2)? };
        session.connection.ping();
        let connection = session.connection.clone();
        session.threads.push(Thread::spawn("ficus-send", move || connection.run_sender())?)?;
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
        self.unsent.signal();
        self.bell.signal();
    }

    fn socket(&self) -> Result<Arc<Socket>> {
        self.socket.lock().clone().ok_or(Error::ENOTCONN)
    }

    fn send(&self, kind: u32, number: u64, body: Vec<u8>) -> Result {
        if body.len() > longest_body(kind) {
            return Err(Error::EMSGSIZE);
        } else if !self.is_up() {
            return Err(Error::ENOTCONN);
        }
        self.outbox.lock().add(Frame { kind, number, body })?;
        self.unsent.signal();
        Ok(())
    }

    fn run_sender(&self) {
        if self.send_frames() == Err(Error::ETIMEDOUT) {
            log(format_args!("closing the connection to {}, which has stalled", self.peer.name));
        }
        self.close();
    }

    fn send_frames(&self) -> Result {
        let (socket, mut last, mut stall) = (self.socket()?, now_ms(), Stall::default());
        while self.is_up() {
            let position = self.midway.load(SeqCst).then(|| self.received.load(SeqCst));
            let pause = stall.check(now_ms(), position)?;
            let seen = self.unsent.count();
            let frame = self.outbox.lock().take();
            let expected = self.listening.load(SeqCst) || self.owed.load(SeqCst) > 0;
            let frame = match (frame, (last + HEARTBEAT_MS).saturating_sub(now_ms())) {
                (Some(frame), _) => frame,
                (None, 0) if expected => {
                    self.listening.store(false, SeqCst);
                    Frame::bare(PONG, 0)
                }
                (None, left) => {
                    self.unsent.wait(seen, if expected { left } else { pause })?;
                    last = if expected { last } else { now_ms() };
                    continue;
                }
            };
            match frame.kind {
                REPLY => drop(self.owed.fetch_sub(1, SeqCst)),
                POST => self.unsent.signal(),
                // The next file is usually asked for at once, and can share the packet.
                RELEASE if self.outbox.lock().is_empty() => {
                    self.unsent.wait(seen, RELEASE_DELAY_MS)?
                }
                _ => {}
            }
            let more = frame.kind == RELEASE && !self.outbox.lock().is_empty();
            socket.send(&[&frame.header(), &frame.body], more).map_err(|_| Error::ENOTCONN)?;
            self.sent.fetch_add((HEADER + frame.body.len()) as u64, SeqCst);
            last = now_ms();
        }
        Ok(())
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
            self.midway.store(false, SeqCst);
            receive(&mut header)?;
            self.midway.store(true, SeqCst);
            let header = u128::from_le_bytes(header);
            let (length, kind, number) =
                (header as u32 as usize, (header >> 32) as u32, (header >> 64) as u64);
            if length > longest_body(kind) {
                return Err(Error::EMSGSIZE);
            }
            let unwanted = match kind {
                REQUEST => self.owed.fetch_add(1, SeqCst) >= WINDOW,
                REPLY => self.slots.lock().get(&number).is_none(),
                _ => false,
            };
            if unwanted {
                return Err(Error::EPROTO);
            }
            self.hear(HEADER, kind == REQUEST);
            let mut body = Vec::with_capacity(length)?;
            body.resize(length, 0)?;
            for part in body.chunks_mut(HEARING) {
                receive(part)?;
                self.hear(part.len(), length > HEARING);
            }
            match kind {
                REPLY => self.deliver(number, body)?,
                REQUEST | POST => self.enqueue(Frame { kind, number, body })?,
                PING => {
                    self.outbox.lock().pong = Some(number);
                    self.unsent.signal();
                }
                PONG if number == 0 => {}
                PONG => {
                    let sent = (number - 1).min(now_ms());
                    *self.pong.lock() = Some((sent, now_ms() - sent));
                    self.bell.signal();
                }
                RELEASE if self.visitor.has(number) => {
                    self.inbox.lock().released.insert(number, ())?;
                    self.arrived.signal_one();
                }
                RELEASE => {}
                _ => return Err(Error::EPROTO),
            }
        }
    }

    /// Counts bytes received. With `slow`, they may keep the peer waiting for a while.
    fn hear(&self, bytes: usize, slow: bool) {
        self.received.fetch_add(bytes as u64, SeqCst);
        if slow && !self.listening.swap(true, SeqCst) {
            self.unsent.signal();
        }
    }

    fn deliver(&self, number: u64, body: Vec<u8>) -> Result {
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
        self.bell.signal();
        Ok(())
    }

    fn enqueue(&self, request: Frame) -> Result {
        let mut inbox = self.inbox.lock();
        if request.kind == REQUEST || inbox.queue.len() < MAX_QUEUED_POSTS {
            inbox.queue.push(request)?;
            drop(inbox);
            self.arrived.signal_one();
        }
        Ok(())
    }

    /// The oldest work that may start. Posts are served one at a time, to keep their order.
    fn next_request(&self) -> Option<Frame> {
        let mut inbox = self.inbox.lock();
        if let Some((handle, ())) = inbox.released.pop_first() {
            return Some(Frame::bare(RELEASE, handle));
        }
        let index = inbox.queue.iter().position(|request| match request.kind {
            POST => !inbox.posting,
            _ if is_bulk(request) => inbox.serving_bulk < BULK_SERVERS,
            _ => !is_users(request) || inbox.serving_users < SERVERS - 1,
        })?;
        let request = inbox.queue.remove(index)?;
        inbox.posting |= request.kind == POST;
        inbox.serving_users += usize::from(is_users(&request));
        inbox.serving_bulk += usize::from(is_bulk(&request));
        // What had to wait for this server's last request may be able to start too.
        if !inbox.queue.is_empty() {
            self.arrived.signal_one();
        }
        Some(request)
    }

    fn run_server(&self, exports: &dyn Exports) {
        loop {
            let seen = self.arrived.count();
            if !self.is_up() {
                return self.visitor.release_where(&|_| true);
            }
            match self.next_request() {
                Some(request) if request.kind == RELEASE => self.visitor.release(request.number),
                Some(request) => self.serve(exports, &request),
                None => drop(self.arrived.wait(seen, u64::MAX)),
            }
        }
    }

    fn serve(&self, exports: &dyn Exports, request: &Frame) {
        let number = request.number;
        if request.kind == POST {
            // A user's request needs a reply, and counts against the window.
            if request.body.first() < Some(&FIRST_OF_USERS) {
                let _ = answer(exports, &self.visitor, number, &request.body);
            }
            self.inbox.lock().posting = false;
            return;
        }
        let reply = answer(exports, &self.visitor, number, &request.body);
        let mut inbox = self.inbox.lock();
        inbox.serving_users -= usize::from(is_users(request));
        inbox.serving_bulk -= usize::from(is_bulk(request));
        drop(inbox);
        let sent = reply.and_then(|reply| self.send(REPLY, number, reply));
        // The errors that get here are below 128, and so are their own encoding.
        if sent.or_else(|error| self.send(REPLY, number, copy_of(&[error.errno() as u8])?)).is_err()
        {
            self.close();
        }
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
    /// As [`Link::begin`].
    pub fn begin(connection: Arc<Connection>, request: &[u8]) -> Option<Arc<dyn Awaited>> {
        let (number, request) = (connection.numbers.fetch_add(1, SeqCst), copy_of(request).ok()?);
        let window = match request.first() {
            Some(&first) if first == Operation::Appeal as u8 => USERS_WINDOW,
            Some(&first) if first == Operation::SlowAppeal as u8 => SLOW_APPEAL_WINDOW,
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
            self.bell.signal();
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
