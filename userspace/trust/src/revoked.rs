// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/revoked`: the keys that no volume's grant introduces to this host.

use std::ffi::OsString;

use anyhow::{bail, Result};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::report::Share;
use ficus_common::table::{Entry, Table};

pub type Revoked = Table<Revocation>;

#[derive(Clone)]
pub struct Revocation {
    key: Name,
    host: Option<Name>,
    /// Those that were not attached, from which the host's grants are still to be withdrawn.
    pub volumes: Vec<Name>,
}

impl Revocation {
    pub fn new(key: &Key, host: &Name, volumes: &[Name]) -> Self {
        Self { key: key.to_name(), host: Some(host.clone()), volumes: volumes.to_vec() }
    }

    /// Whether `share` is one of the grants that are still to be withdrawn.
    pub fn awaits(&self, share: &Share) -> bool {
        self.volumes.contains(&share.volume)
            && (self.key == share.key.to_name() || self.host.as_ref() == Some(&share.host))
    }
}

impl Entry for Revocation {
    type Name = Name;
    const PATH: &'static str = "/etc/ficus/revoked";
    const HEADING: &'static str = "# KEY [HOST [VOLUME...]]";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let [key, names @ ..] = fields else { bail!("write KEY [HOST [VOLUME...]]") };
        let mut names = names.iter().map(|name| name.to_string_lossy().parse());
        Ok(Self {
            key: key.to_string_lossy().parse::<Key>()?.to_name(),
            host: names.next().transpose()?,
            volumes: names.collect::<Result<_>>()?,
        })
    }

    fn format(&self) -> String {
        let names = self.host.iter().chain(&self.volumes);
        names.fold(self.key.to_string(), |line, name| format!("{line} {name}"))
    }

    fn name(&self) -> &Name {
        &self.key
    }
}
