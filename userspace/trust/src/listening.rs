// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where this host's daemon can be reached, as far as the host itself can tell.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{ensure, Context, Result};
use ficus_common::address::{is_remote, Address};
use ficus_common::edit::{self, failure};
use ficus_common::identity::host_name;
use ficus_common::runtime;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use serde::{Deserialize, Serialize};

/// The most that a host gives for itself, or is believed about another.
pub const MOST_ADDRESSES: usize = 6;

#[derive(Serialize, Deserialize)]
pub struct Listening {
    pub socket: SocketAddr,
    /// What the administrator gave, in place of the host's own guess.
    pub advertised: Vec<Address>,
}

fn path() -> Result<PathBuf> {
    Ok(runtime::directory()?.join("listening"))
}

/// IPv4 and IPv6 take turns, so that neither crowds the other out.
pub fn interface_addresses() -> Vec<IpAddr> {
    let running = getifaddrs().into_iter().flatten();
    let running = running.filter(|it| it.flags.contains(InterfaceFlags::IFF_RUNNING));
    let ips = running.filter_map(|it| {
        let address = it.address?;
        let four = address.as_sockaddr_in().map(|it| IpAddr::from(it.ip()));
        four.or(address.as_sockaddr_in6().map(|it| it.ip().into()))
    });
    let (four, six): (Vec<_>, Vec<_>) = ips.filter(|ip| is_remote(*ip)).partition(IpAddr::is_ipv4);
    let mut ranked: Vec<_> = [four, six].into_iter().flat_map(|it| (0..).zip(it)).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, ip)| ip).collect()
}

impl Listening {
    /// Tells the `ficus` command.
    pub fn publish(&self) -> Result<()> {
        edit::replace(&path()?, serde_json::to_vec(self)?)
    }

    pub fn load() -> Result<Self> {
        ensure!(
            runtime::daemon_runs()?,
            "ficus-graftd is not running; start it, as with `systemctl start ficus-graftd`"
        );
        let path = path()?;
        let text = fs::read(&path).map_err(|error| failure("read", &path, error))?;
        serde_json::from_slice(&text).context("ficus-graftd is of another release; restart it")
    }

    /// The host's name comes first, since a name outlasts an address.
    pub fn addresses(&self) -> Vec<Address> {
        if !self.advertised.is_empty() {
            return self.advertised.iter().take(MOST_ADDRESSES).cloned().collect();
        }
        let (bound, port) = (self.socket.ip(), self.socket.port());
        if !bound.is_unspecified() {
            return Address::of(bound, port).into_iter().collect();
        }
        let name = host_name().ok().and_then(|name| format!("{name}:{port}").parse().ok());
        let ips = interface_addresses().into_iter().filter(|ip| bound.is_ipv6() || ip.is_ipv4());
        let ips = ips.filter_map(|ip| Address::of(ip, port));
        name.into_iter().chain(ips).take(MOST_ADDRESSES).collect()
    }
}
