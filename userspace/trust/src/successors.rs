// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/successors`: peers' changes of key, kept for the volumes that were not attached then.

use std::ffi::OsString;

use anyhow::{bail, Result};
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::report::{self, Attached};
use ficus_common::table::{Entry, Table};

pub type Successors = Table<Successor>;

#[derive(Clone, PartialEq)]
pub struct Successor {
    name: Name,
    pub old: Key,
    pub new: Key,
}

impl Successor {
    pub fn new(old: Key, new: Key) -> Self {
        Self { name: old.to_name(), old, new }
    }

    /// The attached volumes in which this host has something left to do about it.
    pub fn unfinished(&self) -> Result<Vec<Name>> {
        let (shares, mut replicas) = (report::shares()?, report::replicas()?);
        replicas.retain(|replica| replica.state != "forgotten");
        let is_unfinished = |Attached { name, access, .. }: &Attached| {
            let has_grant =
                |key: &Key| shares.iter().any(|it| it.volume == *name && it.key == *key);
            let has_replica =
                |key: &Key| replicas.iter().any(|it| it.volume == *name && it.key == *key);
            match access.as_str() {
                "rw" => has_grant(&self.old) || (has_replica(&self.old) && has_replica(&self.new)),
                _ => has_grant(&self.old) && !has_grant(&self.new),
            }
        };
        Ok(report::volumes()?.into_iter().filter(is_unfinished).map(|row| row.name).collect())
    }
}

impl Entry for Successor {
    type Name = Name;
    const PATH: &'static str = "/etc/ficus/successors";
    const HEADING: &'static str = "# OLD NEW, kept by ficus-graftd";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let [old, new] = fields else { bail!("it is not OLD NEW; remove the line") };
        Ok(Self::new(old.to_string_lossy().parse()?, new.to_string_lossy().parse()?))
    }

    fn format(&self) -> String {
        format!("{} {}", self.old, self.new)
    }

    fn name(&self) -> &Name {
        &self.name
    }
}
