// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Accepts peers on the daemon's one TCP port.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use anyhow::{anyhow, Result};
use ficus_common::address::DEFAULT_PORT;
use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use crate::log::Complaints;
use crate::places::Places;
use crate::RETRY;

/// A socket on the daemon's port, which only its own user can bind as well.
pub fn shared_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // The module still holds connections that the last run accepted on this port.
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn bind_to(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = shared_socket(address)?;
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

/// Runs `meet` for each connection, in a thread of its own.
pub fn start(
    listener: TcpListener,
    meet: impl Fn(TcpStream) -> Result<()> + Clone + Send + 'static,
) -> Result<()> {
    let (places, complaints) = (Arc::default(), Arc::new(Complaints::default()));
    crate::spawn(move || loop {
        if let Err(error) = accept(&listener, meet.clone(), &places, &complaints) {
            complaints.note("cannot accept a connection", Err(error));
            // A lack of descriptors or threads would otherwise make this spin.
            thread::sleep(RETRY);
        }
    })
    .map(drop)
}

fn accept(
    listener: &TcpListener,
    meet: impl FnOnce(TcpStream) -> Result<()> + Send + 'static,
    places: &Arc<Places>,
    complaints: &Arc<Complaints>,
) -> Result<()> {
    let (socket, source) = listener.accept()?;
    let source = source.ip().to_canonical();
    let subject = format!("turned away {source}");
    match places.take(source, &socket) {
        Ok(place) => {
            let complaints = complaints.clone();
            crate::spawn(move || {
                let outcome = meet(socket);
                drop(place);
                complaints.note(&subject, outcome);
            })?;
        }
        Err(error) => complaints.note(&subject, Err(error)),
    }
    Ok(())
}

#[cfg(test)]
mod tests;
