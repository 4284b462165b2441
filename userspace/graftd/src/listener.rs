// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Accepts peers on the daemon's one TCP port.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use anyhow::{anyhow, Context, Result};
use ficus_common::address::DEFAULT_PORT;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use crate::host::Host;
use crate::log::Complaints;
use crate::TICK;

const MOST_HANDSHAKES: usize = 64;
/// Keeps one address from taking every place.
const MOST_FROM_ONE_ADDRESS: usize = 8;

fn bind_to(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // The module still holds connections that the last run accepted on this port.
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    Ok(socket.into())
}

pub fn bind(chosen: Option<SocketAddr>) -> Result<TcpListener> {
    let address = chosen.unwrap_or((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into());
    match bind_to(address) {
        Err(e) if chosen.is_none() && e.raw_os_error() == Some(Errno::EAFNOSUPPORT as i32) => {
            bind_to((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into())
        }
        other => other,
    }
    .map_err(|error| anyhow!("cannot listen on {address}: {error}; choose another with --listen"))
}

/// The source address of each handshake in progress.
#[derive(Clone, Default)]
struct Places(Arc<Mutex<Vec<IpAddr>>>);

struct Place(Places, IpAddr);

impl Places {
    fn take(&self, source: IpAddr) -> Option<Place> {
        let mut taken = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let same = taken.iter().filter(|&&other| other == source).count();
        (taken.len() < MOST_HANDSHAKES && same < MOST_FROM_ONE_ADDRESS).then(|| {
            taken.push(source);
            Place(self.clone(), source)
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Self(Places(taken), source) = self;
        let mut taken = taken.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = taken.iter().position(|other| other == source) {
            taken.swap_remove(index);
        }
    }
}

pub fn start(listener: TcpListener, host: Arc<Host>) -> Result<()> {
    let (places, complaints) = (Places::default(), Arc::new(Complaints::default()));
    crate::spawn(move || loop {
        if let Err(error) = accept(&listener, &host, &places, &complaints) {
            complaints.note("cannot accept a connection", Err(error));
            // A lack of descriptors or threads would otherwise make this spin.
            thread::sleep(TICK);
        }
    })
    .map(drop)
}

fn accept(
    listener: &TcpListener,
    host: &Arc<Host>,
    places: &Places,
    complaints: &Arc<Complaints>,
) -> Result<()> {
    let (socket, source) = listener.accept()?;
    let source = source.ip().to_canonical();
    let subject = format!("turned away {source}");
    match places.take(source).context("too many handshakes are in progress") {
        Ok(place) => {
            let (host, complaints) = (host.clone(), complaints.clone());
            crate::spawn(move || {
                complaints.note(&subject, host.meet_accepted(socket));
                drop(place);
            })?;
        }
        Err(error) => complaints.note(&subject, Err(error)),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handshakes_are_bounded_by_address_and_in_all() {
        let places = Places::default();
        let take = |last: u8| places.take([192, 0, 2, last].into());
        let greedy: Vec<_> = (0..100).filter_map(|_| take(0)).collect();
        let others: Vec<_> = (1..100).filter_map(take).collect();
        assert_eq!(greedy.len(), MOST_FROM_ONE_ADDRESS);
        assert_eq!(greedy.len() + others.len(), MOST_HANDSHAKES);
        drop(greedy);
        assert!(take(0).is_some());
    }
}
