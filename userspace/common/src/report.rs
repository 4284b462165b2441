// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tables under `/proc/ficus`.

use std::fs::OpenOptions;
use std::io::Read;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::control;
use crate::key::Key;
use crate::name::Name;
use crate::owners::VolumeOwner;
use crate::rate::{Limits, Rate};
use crate::rows::{parse, Fields, Row};

fn read<T>(report: &str, row: Row<T>) -> Result<Vec<T>> {
    let mut text = Vec::new();
    control::open(report, OpenOptions::new().read(true))?
        .read_to_end(&mut text)
        .with_context(|| format!("cannot read /proc/ficus/{report}"))?;
    parse(report, &text, row)
}

/// A replica that is attached on this host.
#[derive(Clone)]
pub struct Attached {
    pub name: Name,
    pub id: String,
    pub store: PathBuf,
    pub replica: String,
    pub access: String,
    pub mounts: u64,
    pub unpublished: u64,
    pub conflicts: u64,
    pub removed: u64,
    pub error: Option<String>,
    pub skeletal: bool,
    /// The bytes of removed files that are kept until their tombstones go.
    pub retained: u64,
    pub limits: Limits,
    /// On a second-class replica, the files with changes that no writable one is known to have.
    pub unadopted: u64,
}

pub fn volumes() -> Result<Vec<Attached>> {
    read("volumes", |row| {
        Some(Attached {
            name: row.value()?,
            id: row.value()?,
            store: row.path()?,
            replica: row.value()?,
            access: row.value()?,
            mounts: row.value()?,
            unpublished: row.value()?,
            conflicts: row.value()?,
            removed: row.value()?,
            error: row.optional()?,
            skeletal: row.is("skeletal")?,
            retained: row.value()?,
            limits: Limits { send: Rate(row.optional()?), receive: Rate(row.optional()?) },
            unadopted: row.value()?,
        })
    })
}

#[derive(Clone)]
pub struct Replica {
    pub volume: Name,
    pub id: String,
    pub host: Option<String>,
    pub state: String,
    pub incoming: Option<u64>,
    pub outgoing: Option<u64>,
    pub stalled: Option<u64>,
    pub heard: Option<u64>,
    pub error: Option<String>,
    /// Whether tombstones here wait for it to confirm them.
    pub holds: bool,
    pub skeletal: bool,
    pub key: Key,
}

fn replica(row: &mut Fields<'_>) -> Option<Replica> {
    Some(Replica {
        volume: row.value()?,
        id: row.value()?,
        host: row.optional()?,
        state: row.value()?,
        incoming: row.optional()?,
        outgoing: row.optional()?,
        stalled: row.optional()?,
        heard: row.optional()?,
        error: row.optional()?,
        holds: row.is("yes")?,
        skeletal: row.is("skeletal")?,
        key: row.value()?,
    })
}

/// As they were when last heard.
pub fn replicas() -> Result<Vec<Replica>> {
    read("replicas", replica)
}

/// Those of one volume or of all. Each that seems to be in sync is asked, and is `silent` unless
/// it answers within three seconds.
pub fn confirmed_replicas(volume: Option<&Name>) -> Result<Vec<Replica>> {
    const MILLISECONDS: &str = "3000";
    let rows = match volume {
        Some(name) => control::exchange("request", &[&"confirm", &MILLISECONDS, &name.as_str()]),
        None => control::exchange("request", &[&"confirm", &MILLISECONDS]),
    };
    parse("replicas", &rows?, replica)
}

#[derive(Clone, PartialEq)]
pub struct Share {
    pub volume: Name,
    pub host: Name,
    pub key: Key,
    pub access: String,
    pub root_squash: bool,
    /// Names the decision that made the grant. It stays when the grant moves to a new key.
    pub grant: Name,
}

pub fn shares() -> Result<Vec<Share>> {
    read("shares", |row| {
        Some(Share {
            volume: row.value()?,
            host: row.value()?,
            key: row.value()?,
            access: row.value()?,
            root_squash: row.is("squashed")?,
            grant: row.value()?,
        })
    })
}

#[derive(Clone)]
pub struct Connection {
    pub host: Name,
    pub key: Key,
    pub direction: String,
    /// In seconds.
    pub age: u64,
    /// In bytes.
    pub sent: u64,
    pub received: u64,
}

pub fn connections() -> Result<Vec<Connection>> {
    read("peers", |row| {
        Some(Connection {
            host: row.value()?,
            key: row.value()?,
            direction: row.value()?,
            age: row.value()?,
            sent: row.value()?,
            received: row.value()?,
        })
    })
}

pub struct Counter {
    pub volume: Name,
    pub name: String,
    pub value: u64,
}

pub fn stats() -> Result<Vec<Counter>> {
    read("stats", |row| {
        Some(Counter { volume: row.value()?, name: row.value()?, value: row.value()? })
    })
}

/// A file that cannot be marked, read, stored or merged.
#[derive(Clone)]
pub struct Fault {
    pub volume: Name,
    /// As the kernel log names it.
    pub file: String,
    pub action: String,
    pub error: String,
    /// From the volume's root, if it is known and the reader may see it.
    pub path: Option<PathBuf>,
    /// The cause and the cure, to follow the file's name.
    pub advice: String,
}

fn fault(row: &mut Fields<'_>) -> Option<Fault> {
    Some(Fault {
        volume: row.value()?,
        file: row.value()?,
        action: row.value()?,
        error: row.value()?,
        path: Some(row.path()?).filter(|path| path.is_absolute()),
        advice: row.sentence()?,
    })
}

/// Only root gets the paths.
pub fn faults() -> Result<Vec<Fault>> {
    read("faults", fault)
}

/// One volume's, with the paths that the caller could find from a file `inside` it.
pub fn faults_for_user(volume: &Name, inside: BorrowedFd<'_>) -> Result<Vec<Fault>> {
    let inside = inside.as_raw_fd().to_string();
    parse("faults", &control::exchange("request", &[&"faults", &volume.as_str(), &inside])?, fault)
}

/// If the volume's store is being made or opened, the names that its scan has met.
pub fn opening(volume: &Name) -> Result<Option<u64>> {
    let rows: Vec<(Name, u64)> = read("opening", |row| Some((row.value()?, row.value()?)))?;
    Ok(rows.into_iter().find(|(name, _)| name == volume).map(|(_, files)| files))
}

/// A volume that is mounted here through another host's replica.
pub struct Remote {
    pub volume: Name,
    pub id: String,
    pub replica: Option<String>,
    pub host: Option<String>,
}

pub fn remotes() -> Result<Vec<Remote>> {
    read("remotes", |row| {
        Some(Remote {
            volume: row.value()?,
            id: row.value()?,
            replica: row.optional()?,
            host: row.optional()?,
        })
    })
}

/// How a volume's user or group appears on this host.
#[derive(Clone)]
pub struct Ownership {
    pub theirs: VolumeOwner,
    pub id: u32,
    /// This host lacks the account, so `id` is a placeholder that nobody has.
    pub is_missing: bool,
}

pub fn owners() -> Result<Vec<Ownership>> {
    read("owners", |row| {
        let theirs = VolumeOwner { volume: row.value()?, class: row.value()?, owner: row.value()? };
        Some(Ownership { theirs, id: row.value()?, is_missing: row.is("missing")? })
    })
}

/// Every volume's patterns.
pub fn ignored() -> Result<Vec<(Name, PathBuf)>> {
    read("ignored", |row| Some((row.value()?, row.path()?)))
}

/// A file that fewer replicas store than its `min-replicas`.
#[derive(Clone)]
pub struct Short {
    pub volume: Name,
    pub path: PathBuf,
    pub copies: u64,
    pub wanted: u64,
}

/// Only root may ask.
pub fn short() -> Result<Vec<Short>> {
    read("short", |row| {
        Some(Short {
            volume: row.value()?,
            path: row.path()?,
            copies: row.value()?,
            wanted: row.value()?,
        })
    })
}
