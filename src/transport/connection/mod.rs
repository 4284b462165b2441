// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One socket to one host, carrying many requests at once in both directions.
//!
//! A reader thread hands replies to the callers who wait for them and queues requests for the
//! host's [`Servers`]. It never sends, so two hosts cannot block each other. A sender thread
//! empties the outbox, and shows that this host is there for as long as it is receiving or owes a
//! reply. It also gives up on a peer that stops in the middle of a frame.

mod calling;
mod serving;
mod window;

pub use serving::Servers;

use super::outbox::{Frame, Outbox, HEADER, PING, PONG, POST, RELEASE, REPLY, REQUEST};
use super::stall::Stall;
use super::{ClientSession, Link};
use crate::base::codec::{Decoder, Encoder, Preamble};
use crate::base::error::{Error, Result};
use crate::base::platform::{
    log, now_ms, random, share, Arc, Event, EventOps, Map, Mutex, Rank, Socket, SocketOps, Thread,
    ThreadOps, Vec,
};
use crate::model::ids::{HostId, VolumeId};
use crate::model::roster::Access;
use calling::Slot;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use window::{Cost, WINDOW};

const MAGIC: &[u8; 8] = b"FICUSNET";
/// An older peer is refused. A newer one speaks this version, or refuses this host.
const PROTOCOL: Preamble = Preamble { version: 2, required: 0, optional: 0 };
const MAX_REPLY: usize = 8 << 20;
/// Less, since any peer can send a window of them unasked. The longest is a write.
const MAX_REQUEST: usize = 2 << 20;
const MAX_POST: usize = 8 << 10;
const HEARTBEAT_MS: u64 = 250;
/// By then what was sent has been acknowledged, or TCP has given up.
const REST_AFTER_MS: u64 = 10_000;
const RELEASE_DELAY_MS: u64 = 2;
/// Receiving this much counts as hearing from the peer, even within a frame.
const HEARING: usize = 16 << 10;

fn longest_body(kind: u32) -> usize {
    match kind {
        REPLY => MAX_REPLY,
        REQUEST => MAX_REQUEST,
        POST => MAX_POST,
        _ => 0,
    }
}

pub struct Connection {
    pub peer: HostId,
    pub dialed: bool,
    pub since: u64,
    id: u64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// `None` once closed, so that a dead connection keeps nothing alive.
    socket: Mutex<Option<Arc<Socket>>>,
    up: AtomicBool,
    pub client_session: ClientSession,
    outbox: Mutex<Outbox>,
    /// Signalled for the sender, and for those who wait for room in the outbox.
    unsent: Event,
    /// The peer's requests whose replies are not on their way yet.
    owed: Mutex<Vec<(u64, Cost)>>,
    /// Data has come that may keep the peer waiting, so a heartbeat is due.
    listening: AtomicBool,
    /// The reader is in the middle of the preamble or of a frame.
    midway: AtomicBool,
    /// The time of the last ping that was answered, and how long that took.
    pong: Mutex<Option<(u64, u64)>>,
    /// The host's, signalled for each pong and reply.
    wait_queue: Arc<Event>,
    numbers: AtomicU64,
    slots: Mutex<Map<u64, Slot>>,
    answered: Event,
    servers: Arc<Servers>,
}

/// A connection and its two threads. Dropping it closes the connection and waits for the threads,
/// which never wait for a disk.
pub struct Session {
    pub connection: Arc<Connection>,
    threads: Vec<Thread>,
}

impl Session {
    pub fn start(
        socket: Socket,
        peer: HostId,
        dialed: bool,
        servers: &Arc<Servers>,
        wait_queue: Arc<Event>,
    ) -> Result<Session> {
        let connection = share(Connection {
            peer,
            dialed,
            since: now_ms(),
            id: random() | 1,
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
            socket: Mutex::new(Some(share(socket)?), Rank::Leaf)?,
            up: AtomicBool::new(true),
            client_session: ClientSession::new(peer.key)?,
            outbox: Mutex::new(Outbox::default(), Rank::Leaf)?,
            unsent: Event::new()?,
            owed: Mutex::new(Vec::new(), Rank::Leaf)?,
            listening: AtomicBool::new(false),
            midway: AtomicBool::new(true),
            pong: Mutex::new(None, Rank::Leaf)?,
            wait_queue,
            // They serve as handles, which must not mean another file on a later connection.
            numbers: AtomicU64::new(random() >> 8),
            slots: Mutex::new(Map::new(), Rank::Leaf)?,
            answered: Event::new()?,
            servers: servers.clone(),
        })?;
        Servers::keep_one_idle(servers)?;
        let mut session = Session { connection, threads: Vec::with_capacity(2)? };
        session.connection.ping();
        let connection = session.connection.clone();
        session.threads.push(Thread::spawn("ficus-send", move || connection.run_sender())?)?;
        let connection = session.connection.clone();
        session
            .threads
            .push(Thread::spawn("ficus-receive", move || Connection::run_reader(&connection))?)?;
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
        self.servers.wake();
        self.unsent.signal();
        self.wait_queue.signal();
    }

    /// Closes the peer's files of `volume` that `access` does not allow. If it loses locks by that,
    /// the connection ends, which is how it learns of it.
    pub fn restrict(&self, volume: VolumeId, access: Access) {
        if self.client_session.restrict(volume, access) {
            self.close();
        }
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
        let (mut hello, mut last_sent) = (Encoder::default(), last);
        PROTOCOL.write(MAGIC, &mut hello)?;
        socket.send(&[&hello.bytes], false).map_err(|_| Error::ENOTCONN)?;
        while self.is_up() {
            let position = self.midway.load(SeqCst).then(|| self.received.load(SeqCst));
            let pause = stall.check(now_ms(), position)?;
            let seen = self.unsent.count();
            let frame = self.outbox.lock().take();
            let expected = self.listening.load(SeqCst) || !self.owed.lock().is_empty();
            let frame = match (frame, (last + HEARTBEAT_MS).saturating_sub(now_ms())) {
                (Some(frame), _) => frame,
                (None, 0) if expected => {
                    self.listening.store(false, SeqCst);
                    Frame::bare(PONG, 0)
                }
                (None, left) => {
                    if now_ms() >= last_sent + REST_AFTER_MS {
                        socket.rest();
                    }
                    self.unsent.wait(seen, if expected { left } else { pause })?;
                    last = if expected { last } else { now_ms() };
                    continue;
                }
            };
            match frame.kind {
                REPLY => self.release_window(frame.number),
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
            last_sent = last;
        }
        Ok(())
    }

    /// Counts one of the peer's requests against its window.
    fn charge_window(&self, number: u64, request: &[u8]) -> Result {
        let (mut owed, cost) = (self.owed.lock(), Cost::of(request));
        match cost.fits(owed.iter().map(|it| it.1), WINDOW) {
            true => owed.push((number, cost)),
            false => Err(Error::EPROTO),
        }
    }

    fn release_window(&self, number: u64) {
        let mut owed = self.owed.lock();
        if let Some(index) = owed.iter().position(|it| it.0 == number) {
            owed.remove(index);
        }
    }

    fn run_reader(connection: &Arc<Connection>) {
        let name = connection.peer.name;
        if let Err(error @ (Error::EBADMSG | Error::EMSGSIZE | Error::EPROTO)) =
            connection.read_frames(connection)
        {
            log(format_args!(
                "closing the connection to {name}, which broke the protocol ({error})"
            ));
        }
        connection.close();
    }

    #[inline(never)]
    fn check_protocol(&self, theirs: &Preamble) -> Result {
        let name = self.peer.name;
        if theirs.version < PROTOCOL.version {
            log(format_args!(
                "refusing {name}, which speaks version {} of the wire protocol and not {}; upgrade Ficus there",
                theirs.version, PROTOCOL.version
            ));
        } else if theirs.required & !PROTOCOL.required != 0 {
            log(format_args!(
                "{name} needs a newer wire protocol than this module's; upgrade Ficus here"
            ));
        } else {
            return Ok(());
        }
        Err(Error::EPROTONOSUPPORT)
    }

    /// `shared` is this connection.
    fn read_frames(&self, shared: &Arc<Connection>) -> Result {
        let socket = self.socket()?;
        let receive = |buffer: &mut [u8]| socket.receive(buffer).map_err(|_| Error::ENOTCONN);
        let mut hello = [0; Preamble::LENGTH];
        receive(&mut hello)?;
        let theirs = Preamble::read(MAGIC, &mut Decoder::new(&hello))?;
        self.check_protocol(&theirs)?;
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
            if kind == REPLY && self.slots.lock().get(&number).is_none() {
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
                REQUEST => {
                    self.charge_window(number, &body)?;
                    // The sender shows that this host is there for as long as a reply is owed.
                    self.hear(0, true);
                    self.servers.enqueue(shared, Frame { kind, number, body })?;
                }
                POST => self.servers.enqueue(shared, Frame { kind, number, body })?,
                PING => {
                    self.outbox.lock().pong = Some(number);
                    self.unsent.signal();
                }
                PONG if number == 0 => {}
                PONG => {
                    let sent = (number - 1).min(now_ms());
                    *self.pong.lock() = Some((sent, now_ms() - sent));
                    self.wait_queue.signal();
                }
                RELEASE => self.servers.release(shared, number)?,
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
}
