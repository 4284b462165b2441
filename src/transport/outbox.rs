// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The frames that wait to be sent on one connection. Only its own thread waits for the socket,
//! so a dead link holds no caller in a wait that cannot be timed or killed.

use crate::base::error::Result;
use crate::base::platform::Vec;

pub(super) const REQUEST: u32 = 1;
pub(super) const REPLY: u32 = 2;
pub(super) const POST: u32 = 3;
/// Its number is the sender's time, and comes back in a pong.
pub(super) const PING: u32 = 4;
/// With the number 0 it answers no ping, and only shows that the sender is there.
pub(super) const PONG: u32 = 5;
/// Closes the file that the request with this number opened.
pub(super) const RELEASE: u32 = 6;

pub(super) const HEADER: usize = 16;

pub(super) struct Frame {
    pub(super) kind: u32,
    pub(super) number: u64,
    pub(super) body: Vec<u8>,
}

impl Frame {
    pub(super) fn bare(kind: u32, number: u64) -> Frame {
        Frame { kind, number, body: Vec::new() }
    }

    pub(super) fn header(&self) -> [u8; HEADER] {
        ((u128::from(self.number) << 64) | (u128::from(self.kind) << 32) | self.body.len() as u128)
            .to_le_bytes()
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: Vec<Frame>,
    pub(super) ping: Option<u64>,
    pub(super) pong: Option<u64>,
    pub(super) posts: usize,
}

impl Outbox {
    pub(super) fn add(&mut self, frame: Frame) -> Result {
        let is_post = frame.kind == POST;
        self.queue.push(frame).map(|()| self.posts += usize::from(is_post))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.ping.or(self.pong).is_none()
    }

    pub(super) fn take(&mut self) -> Option<Frame> {
        let pong = self.pong.take().map(|number| Frame::bare(PONG, number));
        let frame = pong
            .or_else(|| Some(Frame::bare(PING, self.ping.take()?)))
            .or_else(|| self.queue.remove(0))?;
        self.posts -= usize::from(frame.kind == POST);
        Some(frame)
    }
}
