// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/revoked`: the keys that no volume's grant introduces to this host.

use std::ffi::OsString;

use anyhow::{bail, Result};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::table::{Entry, Table};

pub type Revoked = Table<Revocation>;

#[derive(Clone)]
pub struct Revocation {
    key: Name,
    /// Only a reminder: a name may pass to another key.
    host: Option<Name>,
}

impl Revocation {
    pub fn new(key: &Key, host: &Name) -> Self {
        Self { key: key.to_name(), host: Some(host.clone()) }
    }
}

impl Entry for Revocation {
    const PATH: &'static str = "/etc/ficus/revoked";
    const HEADING: &'static str = "# KEY [HOST]";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let ([key] | [key, _]) = fields else {
            bail!("there are {} fields; write KEY [HOST]", fields.len())
        };
        Ok(Self {
            key: key.to_string_lossy().parse::<Key>()?.to_name(),
            host: fields.get(1).map(|host| host.to_string_lossy().parse()).transpose()?,
        })
    }

    fn format(&self) -> String {
        self.host.as_ref().map_or(self.key.to_string(), |host| format!("{} {host}", self.key))
    }

    fn name(&self) -> &Name {
        &self.key
    }
}
