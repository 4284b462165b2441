// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The peer's requests: which may start, and the threads that answer them.

use super::Connection;
use crate::base::codec::copy_of;
use crate::base::error::Result;
use crate::base::platform::{EventOps, Map, Vec};
use crate::transport::message::{Operation, FIRST_OF_USERS};
use crate::transport::outbox::{Frame, POST, RELEASE, REPLY, REQUEST};
use crate::transport::{answer, Exports, Link};

/// Queued requests beyond which those that need no reply are dropped.
const MAX_QUEUED_POSTS: usize = 256;
/// One is kept from users' requests, which may be waiting for the peer's own servers.
pub(super) const SERVERS: usize = 4;
/// How many of them may be busy with contents for replicas.
const BULK_SERVERS: usize = 2;

#[derive(Default)]
pub(super) struct Inbox {
    queue: Vec<Frame>,
    pub(super) released: Map<u64, ()>,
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

impl Connection {
    pub(super) fn enqueue(&self, request: Frame) -> Result {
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

    pub(super) fn run_server(&self, exports: &dyn Exports) {
        loop {
            let seen = self.arrived.count();
            if !self.is_up() {
                return self.client_session.leave();
            }
            match self.next_request() {
                Some(request) if request.kind == RELEASE => {
                    self.client_session.release(request.number)
                }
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
                let _ = answer(exports, &self.client_session, number, &request.body);
            }
            self.inbox.lock().posting = false;
            return;
        }
        let reply = answer(exports, &self.client_session, number, &request.body);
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
}
