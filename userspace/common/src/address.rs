// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where a peer's daemon listens.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{anyhow, ensure, Context, Error, Result};

use crate::text::{serialize_as_text, show};

pub const DEFAULT_PORT: u16 = 7391;

/// A DNS name or IP address, and a port. A name is looked up at each dial, so it may move.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    host: String,
    port: u16,
}

/// Whether `ip` can mean one and the same other host to everybody. Addresses from other hosts must be such.
pub fn is_remote(ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    let is_special = match ip {
        IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast() || ip.octets()[0] == 0,
        IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.is_unspecified(),
    };
    !(is_special || ip.is_loopback() || ip.is_multicast())
}

impl Address {
    /// `None` unless another host could dial it.
    pub fn of(ip: IpAddr, port: u16) -> Option<Self> {
        (is_remote(ip) && port != 0).then(|| Self { host: ip.to_canonical().to_string(), port })
    }

    pub fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let found = (self.host.as_str(), self.port).to_socket_addrs();
        Ok(found.with_context(|| format!("cannot look up {}", self.host))?.collect())
    }
}

fn is_dns_name_or_ipv4(host: &str) -> bool {
    host.len() <= 253
        && host.starts_with(|c: char| c.is_ascii_alphanumeric())
        && host.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn is_ipv6(host: &str) -> bool {
    let (ip, zone) = host.split_once('%').map_or((host, None), |(ip, zone)| (ip, Some(zone)));
    ip.parse::<Ipv6Addr>().is_ok() && zone.is_none_or(is_dns_name_or_ipv4)
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !is_ipv6(text) && !text.ends_with(']') => (host, Some(port)),
            _ => (text, None),
        };
        let (host, valid) = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) => (inner, is_ipv6(inner)),
            None => (host, is_dns_name_or_ipv4(host) || (port.is_none() && is_ipv6(host))),
        };
        ensure!(
            valid,
            "'{}' is not an address; write NAME, IPV4 or [IPV6], with :PORT after it if needed",
            show(text)
        );
        let port = match port {
            None => DEFAULT_PORT,
            Some(port) => port.parse().ok().filter(|&port| port != 0).ok_or_else(|| {
                anyhow!("'{}' is not a port; use a number from 1 to 65535", show(port))
            })?,
        };
        Ok(Self { host: host.to_owned(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.host, self.port) {
            (host, DEFAULT_PORT) => f.write_str(host),
            (host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            (host, port) => write!(f, "{host}:{port}"),
        }
    }
}

serialize_as_text!(Address);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_its_host_and_port() {
        for (text, host, port) in [
            ("beta", "beta", DEFAULT_PORT),
            ("beta.example:80", "beta.example", 80),
            ("192.0.2.1:65535", "192.0.2.1", 65535),
            ("2001:db8::1:80", "2001:db8::1:80", DEFAULT_PORT),
            ("[::1]", "::1", DEFAULT_PORT),
            ("[fe80::1%eth0]:80", "fe80::1%eth0", 80),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.host.as_str(), address.port), (host, port));
            assert_eq!(address.to_string().parse::<Address>().unwrap(), address);
        }
    }

    #[test]
    fn only_addresses_of_other_hosts_are_remote() {
        let remote = |text: &str| is_remote(text.parse().unwrap());
        assert!(["10.0.0.1", "192.0.2.1", "fd00::1", "2001:db8::1"].into_iter().all(remote));
        let local = ["127.0.1.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "::", "169.254.0.9"];
        assert!(!local.into_iter().chain(["fe80::1", "224.0.0.1", "ff02::1"]).any(remote));
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for bad in ["", ":80", "b:", "b:0", "b:65536", "[b]", "[::1", "tcp://b", "a:b:1", "::1%"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
