// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Floods of silent connections, over loopback.

use std::io::Read;
use std::time::Duration;

use ficus_common::identity::HostKey;
use ficus_common::key::Key;
use ficus_trust::handshake::{Admit, Caller, Credentials, Purpose, TIME_LIMIT};

use super::*;
use crate::places::{MOST_FROM_ONE_ADDRESS, MOST_HANDSHAKES};

/// A listener whose handshakes never time out, and the one peer that it trusts.
struct Door {
    address: SocketAddr,
    host: Key,
    friend: Credentials,
}

impl Door {
    fn new() -> Self {
        let [own, friend] =
            [(); 2].map(|()| Credentials::new(&HostKey::generate().unwrap()).unwrap());
        let (host, known) = (own.key.clone(), friend.key.clone());
        let listener = bind(Some((Ipv4Addr::LOCALHOST, 0).into())).unwrap();
        let (address, own) = (listener.local_addr().unwrap(), Arc::new(own));
        let limit = Duration::from_secs(3600);
        let meet =
            move |socket| Caller::hear(socket, limit)?.answer(&own, Admit::one(&known))?.send(&());
        start(listener, meet).unwrap();
        Self { address, host, friend }
    }

    fn knock(&self, from: u8) -> TcpStream {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, from], 0)).into()).unwrap();
        socket.connect(&self.address.into()).unwrap();
        socket.into()
    }

    /// Lets the peer in after the flood, and says which of the flood's connections are still held.
    fn held_after(&self, sources: impl Iterator<Item = u8>) -> Vec<usize> {
        let flood: Vec<_> = sources.map(|from| self.knock(from)).collect();
        let call =
            self.friend.dial(self.knock(1), Purpose::Link, Admit::one(&self.host), TIME_LIMIT);
        call.and_then(|mut channel| channel.receive::<()>()).expect("the peer is kept out");
        let is_held = |mut socket: &TcpStream| {
            socket.set_nonblocking(true).unwrap();
            socket.read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        (0..flood.len()).filter(|&index| is_held(&flood[index])).collect()
    }
}

#[test]
fn a_flood_from_one_address_gets_few_places() {
    let held = Door::new().held_after([2; 100].into_iter());
    assert_eq!(held, Vec::from_iter(0..MOST_FROM_ONE_ADDRESS));
}

#[test]
fn a_flood_from_many_addresses_is_bounded_and_keeps_no_peer_out() {
    let held = Door::new().held_after(2..122);
    assert_eq!(held, Vec::from_iter(120 - (MOST_HANDSHAKES - 1)..120));
}
