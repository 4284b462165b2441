// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/peers`: the hosts that this host trusts.

use std::ffi::OsString;

use anyhow::{bail, ensure, Result};

use crate::address::Address;
use crate::key::Key;
use crate::name::Name;
use crate::table::{Entry, Table};

pub type Peers = Table<Peer>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub host: Name,
    pub key: Key,
    /// `None` for a host that is never dialed.
    pub address: Option<Address>,
}

impl Entry for Peer {
    type Name = Name;
    const PATH: &'static str = "/etc/ficus/peers";
    const HEADING: &'static str = "# HOST KEY [ADDRESS[:PORT]]";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let (host, key, address) = match fields {
            [host, key] => (host, key, None),
            [host, key, address] => (host, key, Some(address).filter(|address| *address != "-")),
            [_] => bail!("there is only one field; write HOST KEY [ADDRESS[:PORT]]"),
            _ => bail!("there are {} fields; write HOST KEY [ADDRESS[:PORT]]", fields.len()),
        };
        Ok(Self {
            host: host.to_string_lossy().parse()?,
            key: key.to_string_lossy().parse()?,
            address: address.map(|address| address.to_string_lossy().parse()).transpose()?,
        })
    }

    fn format(&self) -> String {
        let address = self.address.as_ref().map_or("-".to_owned(), Address::to_string);
        format!("{} {} {address}", self.host, self.key)
    }

    fn name(&self) -> &Name {
        &self.host
    }

    fn check_against(&self, other: &Self) -> Result<()> {
        ensure!(
            self.key != other.key,
            "{} has the same key as {}; run `ficus host key` on each and use what it prints",
            self.host,
            other.host
        );
        Ok(())
    }
}
