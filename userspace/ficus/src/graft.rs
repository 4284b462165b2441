// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus graft`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::Path;
use std::str::FromStr;
use std::time::Instant;

use anyhow::{anyhow, Context, Error, Result};
use ficus_common::control;
use ficus_common::name::Name;
use ficus_common::peers::Peers;
use ficus_common::text::show as shown;
use ficus_common::{identity, voltab::Voltab};
use serde_json::{json, Value};

use crate::{deep, mounts, output, peer, replica, volume};

/// `NAME` or `HOST:NAME`.
#[derive(Clone)]
pub struct Source {
    host: Option<Name>,
    volume: Name,
}

impl FromStr for Source {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.split_once(':') {
            Some((host, volume)) => Self { host: Some(host.parse()?), volume: volume.parse()? },
            None => Self { host: None, volume: text.parse()? },
        })
    }
}

/// The directory that `path` is in, and its name there.
fn entry(path: &Path) -> Result<(File, &OsStr)> {
    let name = path.file_name().context("the path must end in a name")?;
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    mounts::entered(dir)?;
    Ok((mounts::enter(dir)?, name))
}

pub fn add(path: &Path, Source { host, volume }: &Source) -> Result<()> {
    let attempt = || {
        let (dir, name) = entry(path)?;
        let own = identity::host_name()?;
        let source = match host.as_ref().filter(|host| **host != own) {
            Some(host) => {
                peer::find(&Peers::load()?, host)?;
                replica::await_connection(host, Instant::now())?;
                format!("{host}:{volume}")
            }
            None if Voltab::load()?.get(volume).is_some() => {
                volume::attach(volume).map(|()| volume.to_string())?
            }
            None => volume.to_string(),
        };
        control::graft(dir.as_fd(), name, &source)
    };
    attempt().with_context(|| format!("cannot graft {volume} at {}", shown(path)))
}

pub fn remove(path: &Path) -> Result<()> {
    let attempt = || {
        let (dir, name) = entry(path)?;
        control::graft_point(dir.as_fd(), name)?;
        fs::remove_dir(&*deep::near(path)?).map_err(|error| match error.raw_os_error() {
            Some(nix::libc::EBUSY) => {
                anyhow!("its volume is in use there; `fuser -vm` shows by whom")
            }
            _ => error.into(),
        })
    };
    attempt().with_context(|| format!("cannot remove the graft point {}", shown(path)))
}

pub fn show(path: &Path, json: bool) -> Result<()> {
    let point = entry(path).and_then(|(dir, name)| control::graft_point(dir.as_fd(), name));
    let mut point =
        point.with_context(|| format!("cannot read the graft point {}", shown(path)))?;
    point.entries.sort_by(|a, b| (&a.1, &a.0).cmp(&(&b.1, &b.0)));
    let entries = point.entries.iter();
    if json {
        let replicas =
            entries.map(|(replica, host)| json!({"replica": replica, "host": host.as_str()}));
        let replicas: Value = replicas.collect();
        return output::json(
            &json!({"volume": point.volume.as_str(), "id": point.id, "replicas": replicas}),
        );
    }
    let rows = entries
        .map(|(replica, host)| [point.volume.to_string(), replica.clone(), host.to_string()]);
    output::table(["VOLUME", "REPLICA", "HOST"], rows.collect())
}
