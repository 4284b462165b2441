// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The bytes of a connection, from the preamble on.

use crate::api::layer::Layer;
use crate::base::codec::Preamble;
use crate::base::platform::{Event, EventOps, SocketOps};
use crate::cluster::host_id;
use crate::model::ids::{Label, VolumeId};
use crate::sys::{Socket, Stream};
use crate::transport::{Exports, Servers, Session};
use crate::wire::{frame, HELLO, PING, PONG, POST, RELEASE, REQUEST};
use std::io::{self, Write};
use std::net::Shutdown;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::Arc;

struct Nothing;

impl Exports for Nothing {
    fn by_id(&self, _: VolumeId) -> Option<Arc<dyn Layer>> {
        None
    }

    fn by_name(&self, _: Label) -> Option<Arc<dyn Layer>> {
        None
    }
}

pub(super) fn samples() -> Vec<Vec<u8>> {
    let requests = [frame(REQUEST, 1, b"\x02volumeid"), frame(POST, 0, b"\x09volumeid\x01v")];
    let bare = [PING, PONG, RELEASE].map(|kind| frame(kind, 1, b""));
    vec![[HELLO, &requests.concat(), &bare.concat()].concat()]
}

/// The connection and its threads must end when the stream does.
pub(super) fn run(input: &[u8]) -> bool {
    let (ours, mut theirs) = Stream::pair();
    let socket = Socket::from_descriptor(Socket::descriptor(ours) as u32).unwrap();
    let (exports, wait_queue): (Arc<dyn Exports>, _) = (Arc::new(Nothing), Event::new().unwrap());
    let servers = Servers::new(exports).unwrap();
    let session =
        Session::start(socket, host_id(1), false, &servers, Arc::new(wait_queue)).unwrap();
    // It may hang up at any point.
    let _ = theirs.write_all(input);
    theirs.shutdown(Shutdown::Write);
    let _ = io::copy(&mut theirs, &mut io::sink());
    let received = session.connection.received.load(SeqCst);
    drop(session);
    servers.stop();
    received as usize + Preamble::LENGTH == input.len()
}
