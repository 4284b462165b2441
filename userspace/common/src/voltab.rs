// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/voltab`: the replicas that this host stores.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{bail, ensure, Result};

use crate::escape::escape;
use crate::name::Name;
use crate::rate::Limits;
use crate::table::{Entry, Table};
use crate::text::show;

pub type Voltab = Table<Volume>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub name: Name,
    pub store: PathBuf,
    /// Whether it is attached without being asked for by name.
    pub auto: bool,
    pub limits: Limits,
}

const OPTIONS: &str = "defaults, noauto, send=RATE or receive=RATE";
const SPACES: &str = "write a space in a path as \\040, with no quotes";

impl Entry for Volume {
    type Name = Name;
    const PATH: &'static str = "/etc/voltab";
    const HEADING: &'static str = "# NAME DIR [OPTIONS]";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let (name, store, options) = match fields {
            [name, store] => (name, store, "defaults".into()),
            [name, store, options] => (name, store, options.to_string_lossy()),
            [_] => bail!("there is only one field; write NAME DIR [OPTIONS]"),
            _ => bail!("there are {} fields, not NAME DIR [OPTIONS]; {SPACES}", fields.len()),
        };
        let name = name.to_string_lossy().parse()?;
        let store = PathBuf::from(store);
        ensure!(store.is_absolute(), "'{}' must start with /; {SPACES}", show(&store));
        let (mut auto, mut limits) = (true, Limits::default());
        for option in options.split(',') {
            match (option, option.split_once('=')) {
                ("defaults", _) => {}
                ("noauto", _) => auto = false,
                (_, Some(("send", rate))) => limits.send = rate.parse()?,
                (_, Some(("receive", rate))) => limits.receive = rate.parse()?,
                _ => bail!("'{}' is not an option; use {OPTIONS}, and {SPACES}", show(option)),
            }
        }
        Ok(Self { name, store, auto, limits })
    }

    fn format(&self) -> String {
        let limits = [("send", self.limits.send), ("receive", self.limits.receive)];
        let limits = limits.iter().filter(|(_, rate)| rate.0.is_some());
        let noauto = (!self.auto).then(|| "noauto".to_owned());
        let options: Vec<_> =
            noauto.into_iter().chain(limits.map(|(name, rate)| format!("{name}={rate}"))).collect();
        let options = if options.is_empty() { "defaults".to_owned() } else { options.join(",") };
        format!("{} {} {options}", self.name, escape(self.store.as_os_str().as_bytes()))
    }

    fn name(&self) -> &Name {
        &self.name
    }

    fn check_against(&self, other: &Self) -> Result<()> {
        ensure!(
            self.store != other.store,
            "{} is already the store of {}; give each volume a directory of its own",
            show(&self.store),
            other.name
        );
        Ok(())
    }
}
