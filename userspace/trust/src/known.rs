// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/known`: what the daemon remembers of other hosts. It alone writes the file.

use std::ffi::OsString;

use anyhow::{bail, Result};
use ficus_common::address::Address;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::table::{Entry, Table};

pub type Known = Table<Acquaintance>;

#[derive(Clone, PartialEq)]
pub struct Acquaintance {
    key: Name,
    /// It has been in the peers file while it had a grant. If it is not there now, then somebody
    /// took it out, and the grant must not bring it back.
    pub listed: bool,
    /// Where it last was, and where it said that it could be reached.
    pub addresses: Vec<Address>,
}

impl Acquaintance {
    /// The entry that `known` has for `key`, or else a blank one.
    pub fn of(known: &Known, key: &Key) -> Self {
        let key = key.to_name();
        known.get(&key).cloned().unwrap_or(Self { key, listed: false, addresses: Vec::new() })
    }
}

impl Entry for Acquaintance {
    type Name = Name;
    const PATH: &'static str = "/etc/ficus/known";
    const HEADING: &'static str = "# KEY listed|- [ADDRESS...], kept by ficus-graftd";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let (key, listed, addresses) = match fields {
            [key, mark, rest @ ..] if mark == "listed" || mark == "-" => (key, mark != "-", rest),
            _ => bail!("it is not KEY listed|- [ADDRESS...]; remove the line"),
        };
        let addresses = addresses.iter().map(|address| address.to_string_lossy().parse());
        Ok(Self {
            key: key.to_string_lossy().parse::<Key>()?.to_name(),
            listed,
            addresses: addresses.collect::<Result<_>>()?,
        })
    }

    fn format(&self) -> String {
        let start = format!("{} {}", self.key, if self.listed { "listed" } else { "-" });
        self.addresses.iter().fold(start, |line, address| format!("{line} {address}"))
    }

    fn name(&self) -> &Name {
        &self.key
    }
}
