// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The threads that answer other hosts' requests, and the order in which they do.
//!
//! A connection's work for one volume waits in a *lane*, which may occupy only a few threads. The
//! pool grows whenever all its threads are busy. So a volume whose disk has stalled blocks its own
//! lanes and nothing else. A lane outlives its connection until the work under way has ended and
//! the peer's files are closed; the next connection's lane for that volume starts only then.

use super::window::volume_of;
use super::Connection;
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result};
use crate::base::platform::{
    now_ms, share, Arc, Event, EventOps, Map, Mutex, Rank, Thread, ThreadOps, Vec,
};
use crate::model::ids::VolumeId;
use crate::transport::message::{Operation, FIRST_OF_USERS};
use crate::transport::outbox::{Frame, POST, REPLY};
use crate::transport::{answer, Exports, Link};

/// Requests that need no reply are dropped beyond these numbers.
const MAX_QUEUED_IN_LANE: usize = 128;
const MAX_QUEUED_BY_CONNECTION: usize = 1024;
const MAX_THREADS: usize = 1024;
const THREADS_PER_LANE: usize = 4;

/// The kinds of work, which have different shares of a lane's threads.
#[derive(Clone, Copy)]
enum Class {
    Post,
    Bulk,
    User,
    Other,
}

impl Class {
    fn of(request: &Frame) -> Class {
        match request.body.first() {
            _ if request.kind == POST => Class::Post,
            Some(&first) if Operation::is_bulk(first) => Class::Bulk,
            Some(FIRST_OF_USERS..) => Class::User,
            _ => Class::Other,
        }
    }

    fn threads(self) -> usize {
        match self {
            // One at a time keeps their order.
            Class::Post => 1,
            Class::Bulk => 2,
            // A user's request may wait for one of the peer's own, which must find a thread.
            Class::User => THREADS_PER_LANE - 1,
            Class::Other => THREADS_PER_LANE,
        }
    }
}

enum Work {
    Request(Frame),
    /// Closes the file with this handle.
    Release(u64),
    /// Closes all that an ended connection has open in the volume.
    Leave,
}

struct Job {
    connection: Arc<Connection>,
    volume: VolumeId,
    class: Class,
    work: Work,
}

struct Lane {
    connection: Arc<Connection>,
    volume: VolumeId,
    queue: Vec<Frame>,
    released: Map<u64, ()>,
    /// The jobs under way, by class.
    running: [usize; 4],
    /// The peer may have files open, so the lane stays while it is idle.
    has_entered: bool,
}

impl Lane {
    fn is(&self, connection: &Connection, volume: VolumeId) -> bool {
        self.volume == volume && self.connection.id == connection.id
    }

    fn busy_threads(&self) -> usize {
        self.running.iter().sum()
    }

    fn next_request(&self) -> Option<usize> {
        self.queue.iter().map(Class::of).position(|it| self.running[it as usize] < it.threads())
    }

    /// `earlier` are the lanes that were made before it.
    fn can_start(&self, earlier: &[Lane]) -> bool {
        if !self.connection.is_up() {
            return self.busy_threads() == 0;
        }
        let is_predecessor = |it: &Lane| {
            it.volume == self.volume && it.connection.peer.key == self.connection.peer.key
        };
        (!self.released.is_empty() || self.next_request().is_some())
            && self.busy_threads() < THREADS_PER_LANE
            && !earlier.iter().any(is_predecessor)
    }

    fn start(&mut self) -> Option<Job> {
        let (class, work) = if !self.connection.is_up() {
            // The connection may have ended only just now.
            (self.busy_threads() == 0).then_some((Class::Other, Work::Leave))?
        } else if let Some((handle, ())) = self.released.pop_first() {
            (Class::Other, Work::Release(handle))
        } else {
            let request = self.queue.remove(self.next_request()?)?;
            (Class::of(&request), Work::Request(request))
        };
        self.running[class as usize] += 1;
        Some(Job { connection: self.connection.clone(), volume: self.volume, class, work })
    }
}

#[derive(Default)]
struct Pool {
    /// Oldest first.
    lanes: Vec<Lane>,
    threads: Vec<Thread>,
    /// The threads that exist or are being made, and how many of them have a job.
    size: usize,
    busy: usize,
    stopping: bool,
}

impl Pool {
    fn ready_lane(&self) -> Option<usize> {
        let mut lanes = self.lanes.iter().enumerate();
        lanes.position(|(index, lane)| lane.can_start(self.lanes.get(..index).unwrap_or_default()))
    }

    fn lane(
        &mut self,
        connection: &Arc<Connection>,
        volume: VolumeId,
    ) -> Result<Option<&mut Lane>> {
        if !self.lanes.iter().any(|lane| lane.is(connection, volume)) {
            let (connection, queue, released) = (connection.clone(), Vec::new(), Map::new());
            self.lanes.push(Lane {
                connection,
                volume,
                queue,
                released,
                running: [0; 4],
                has_entered: false,
            })?;
        }
        Ok(self.lanes.iter_mut().find(|lane| lane.is(connection, volume)))
    }
}

/// One host's. Its owner calls [`Servers::stop`] before dropping it.
pub struct Servers {
    exports: Arc<dyn Exports>,
    pool: Mutex<Pool>,
    arrived: Event,
    /// Signalled when a lane has gone.
    left: Event,
}

impl Servers {
    pub fn new(exports: Arc<dyn Exports>) -> Result<Arc<Servers>> {
        let pool = Mutex::new(Pool::default(), Rank::Leaf)?;
        share(Servers { exports, pool, arrived: Event::new()?, left: Event::new()? })
    }

    /// Makes sure that some thread is free for the next request.
    #[inline(never)]
    pub(super) fn keep_one_idle(servers: &Arc<Servers>) -> Result {
        let mut pool = servers.pool.lock();
        if pool.busy < pool.size || pool.size >= MAX_THREADS {
            return Ok(());
        }
        // Room is made first, since a running thread cannot be dropped.
        if pool.threads.capacity() <= pool.size {
            let mut larger = Vec::with_capacity(2 * pool.size + 4)?;
            core::mem::take(&mut pool.threads).into_iter().try_for_each(|it| larger.push(it))?;
            pool.threads = larger;
        }
        pool.size += 1;
        drop(pool);
        let shared = servers.clone();
        let thread = Thread::spawn("ficus-serve", move || Servers::run(&shared));
        let mut pool = servers.pool.lock();
        pool.size -= usize::from(thread.is_err());
        pool.threads.push(thread?)
    }

    pub(super) fn enqueue(&self, connection: &Arc<Connection>, request: Frame) -> Result {
        let (mut pool, volume) = (self.pool.lock(), volume_of(&request.body));
        if request.kind == POST {
            let (mut in_lane, mut in_all) = (0, 0);
            for lane in pool.lanes.iter().filter(|lane| lane.connection.id == connection.id) {
                in_all += lane.queue.len();
                in_lane += if lane.volume == volume { lane.queue.len() } else { 0 };
            }
            if in_lane >= MAX_QUEUED_IN_LANE || in_all >= MAX_QUEUED_BY_CONNECTION {
                return Ok(());
            }
        }
        pool.lane(connection, volume)?.map_or(Ok(()), |lane| lane.queue.push(request))?;
        drop(pool);
        self.wake();
        Ok(())
    }

    pub(super) fn release(&self, connection: &Arc<Connection>, handle: u64) -> Result {
        let Some(volume) = connection.client_session.volume_of(handle) else { return Ok(()) };
        let mut pool = self.pool.lock();
        pool.lane(connection, volume)?.map_or(Ok(()), |lane| lane.released.insert(handle, ()))?;
        drop(pool);
        self.wake();
        Ok(())
    }

    /// There may be work. Whoever finds some wakes the next thread.
    pub(super) fn wake(&self) {
        self.arrived.signal_one();
    }

    fn run(servers: &Arc<Servers>) {
        while let Some(job) = servers.next_job() {
            // Without another thread, other lanes wait for this job, and the next tries again.
            let _ = Servers::keep_one_idle(servers);
            match &job.work {
                Work::Request(request) => serve(&*servers.exports, &job.connection, request),
                Work::Release(handle) => job.connection.client_session.release(*handle),
                Work::Leave => job.connection.client_session.leave(job.volume),
            }
            servers.finish(&job);
        }
    }

    /// Waits for one. `None` means that the thread should end.
    #[inline(never)]
    fn next_job(&self) -> Option<Job> {
        loop {
            let (seen, mut pool) = (self.arrived.count(), self.pool.lock());
            if let Some(index) = pool.ready_lane() {
                let Some(job) = pool.lanes.get_mut(index).and_then(Lane::start) else { continue };
                pool.busy += 1;
                if pool.ready_lane().is_some() {
                    self.wake();
                }
                return Some(job);
            } else if pool.stopping && pool.lanes.is_empty() {
                self.arrived.signal();
                return None;
            }
            drop(pool);
            let _ = self.arrived.wait(seen, u64::MAX);
        }
    }

    #[inline(never)]
    fn finish(&self, Job { connection, volume, class, work }: &Job) {
        let (has_left, has_entered) =
            (matches!(work, Work::Leave), connection.client_session.has_entered(*volume));
        let mut pool = self.pool.lock();
        pool.busy -= 1;
        let Some(lane) = pool.lanes.iter_mut().find(|it| it.is(connection, *volume)) else {
            return;
        };
        lane.running[*class as usize] -= 1;
        lane.has_entered |= has_entered;
        if has_left || (!lane.has_entered && lane.busy_threads() == 0 && lane.queue.is_empty()) {
            pool.lanes.retain(|it| !it.is(connection, *volume));
            self.left.signal();
        }
    }

    /// Waits until ended connections have nothing under way or open in `volume`, or in any.
    pub fn await_closed_files(&self, volume: Option<VolumeId>, milliseconds: u64) -> Result {
        let deadline = now_ms().saturating_add(milliseconds);
        let is_leaving =
            |it: &Lane| !it.connection.is_up() && volume.is_none_or(|volume| volume == it.volume);
        loop {
            let (seen, now) = (self.left.count(), now_ms());
            if now >= deadline || !self.pool.lock().lanes.iter().any(is_leaving) {
                return Ok(());
            }
            self.left.wait(seen, if deadline == u64::MAX { deadline } else { deadline - now })?;
        }
    }

    /// Waits for all work and all threads to end. Every session must have been dropped.
    pub fn stop(&self) {
        self.pool.lock().stopping = true;
        self.arrived.signal();
        loop {
            // A thread that makes another is in the list until it has added that one.
            let thread = self.pool.lock().threads.pop();
            if thread.is_none() {
                return;
            }
        }
    }
}

fn serve(exports: &dyn Exports, connection: &Connection, request: &Frame) {
    let (number, session) = (request.number, &connection.client_session);
    if request.kind == POST {
        // A user's request needs a reply, and counts against the window.
        if request.body.first() < Some(&FIRST_OF_USERS) {
            let _ = answer(exports, session, number, &request.body);
        }
        return;
    }
    let reply = answer(exports, session, number, &request.body);
    let sent = reply.and_then(|reply| connection.send(REPLY, number, reply));
    // The errors that get here are below 128, and so are their own encoding.
    let send_error =
        |error: Error| connection.send(REPLY, number, copy_of(&[error.errno() as u8])?);
    if sent.or_else(send_error).is_err() {
        connection.close();
    }
}
