// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Frames as Documentation/internals/formats.md gives them, for tests that play a peer.

pub const HELLO: &[u8] = b"FICUSNET\x02\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
pub const REQUEST: u32 = 1;
pub const REPLY: u32 = 2;
pub const POST: u32 = 3;
pub const PING: u32 = 4;
pub const PONG: u32 = 5;
pub const RELEASE: u32 = 6;

pub fn header(kind: u32, number: u64, length: u32) -> Vec<u8> {
    [&length.to_le_bytes()[..], &kind.to_le_bytes(), &number.to_le_bytes()].concat()
}

pub fn frame(kind: u32, number: u64, body: &[u8]) -> Vec<u8> {
    [&header(kind, number, body.len() as u32), body].concat()
}
