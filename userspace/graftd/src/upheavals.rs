// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Detects what may have cut connections silently: a suspend, or a change of network.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use ficus_trust::listening::interface_addresses;
use nix::errno::Errno;
use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};

use crate::log;

/// Checks come a tick apart, unless the host was suspended in between.
const LONGEST_GAP: Duration = Duration::from_secs(3);

pub struct Upheavals {
    /// Has a message whenever a link or an address changes.
    netlink: Option<OwnedFd>,
    addresses: Vec<IpAddr>,
    /// Unlike the monotonic clock, this one runs on during a suspend.
    last_look: SystemTime,
}

fn subscribe() -> Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let netlink =
        socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)?;
    let groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR;
    socket::bind(netlink.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
    Ok(netlink)
}

impl Upheavals {
    pub fn new() -> Self {
        let netlink = subscribe().context("cannot follow changes of network");
        let netlink = netlink.inspect_err(|error| log::line(&format!("{error:#}"))).ok();
        Self { netlink, addresses: interface_addresses(), last_look: SystemTime::now() }
    }

    /// Whether there has been one since the last call.
    pub fn any(&mut self) -> bool {
        let last_look = std::mem::replace(&mut self.last_look, SystemTime::now());
        let has_slept = last_look.elapsed().is_ok_and(|gap| gap > LONGEST_GAP);
        self.has_other_addresses() || has_slept
    }

    fn has_other_addresses(&mut self) -> bool {
        let Some(netlink) = &self.netlink else { return false };
        let next = || socket::recv(netlink.as_raw_fd(), &mut [0], MsgFlags::empty());
        let messages =
            std::iter::repeat_with(next).take_while(|it| matches!(it, Ok(_) | Err(Errno::ENOBUFS)));
        // Most messages, such as those of a wireless scan, change nothing.
        messages.count() > 0
            && std::mem::replace(&mut self.addresses, interface_addresses()) != self.addresses
    }
}
