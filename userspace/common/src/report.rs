// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tables under `/proc/ficus`.
//!
//! Later modules may add columns and values, so extra fields are ignored and states stay words.

use std::ffi::OsString;
use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};

use crate::control;
use crate::escape::unescape;
use crate::key::Key;
use crate::name::Name;
use crate::rate::{Limits, Rate};
use crate::text::one_line;

/// The fields of one row that have not been taken yet.
struct Fields<'a>(std::str::Split<'a, char>);

impl Fields<'_> {
    fn path(&mut self) -> Option<PathBuf> {
        Some(OsString::from_vec(unescape(self.0.next()?.as_bytes()).ok()?).into())
    }

    fn value<T: FromStr>(&mut self) -> Option<T> {
        self.0.next()?.parse().ok()
    }

    fn is(&mut self, word: &str) -> Option<bool> {
        Some(self.0.next()? == word)
    }

    fn optional<T: FromStr>(&mut self) -> Option<Option<T>> {
        match self.0.next()? {
            "-" => Some(None),
            field => field.parse().ok().map(Some),
        }
    }
}

type Row<T> = fn(&mut Fields<'_>) -> Option<T>;

fn parse<T>(report: &str, text: &[u8], row: Row<T>) -> Result<Vec<T>> {
    let lines = text.split(|&byte| byte == b'\n').map(one_line);
    let rows = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    rows.map(|line| {
        row(&mut Fields(line.split(' '))).with_context(|| {
            format!(
                "the module's {report} report has the row '{line}', which makes no sense here; \
                 install programs that match its release"
            )
        })
    })
    .collect()
}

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

pub fn replicas() -> Result<Vec<Replica>> {
    read("replicas", |row| {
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
    })
}

#[derive(Clone, PartialEq)]
pub struct Share {
    pub volume: Name,
    pub host: Name,
    pub key: Key,
    pub access: String,
    pub root_squash: bool,
}

pub fn shares() -> Result<Vec<Share>> {
    read("shares", |row| {
        Some(Share {
            volume: row.value()?,
            host: row.value()?,
            key: row.value()?,
            access: row.value()?,
            root_squash: row.is("squashed")?,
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

/// The store that is being made or opened, and the names that its scan has met.
pub fn opening() -> Result<Option<(Name, u64)>> {
    Ok(read("opening", |row| Some((row.value()?, row.value()?)))?.pop())
}

pub struct Conflict {
    pub kind: String,
    /// Where the version is kept, from the volume's root.
    pub path: PathBuf,
    /// A name in the same directory or, if it starts with `/`, a path from the volume's root.
    /// It is `-` for a move to a place that is closed to the caller.
    pub original: PathBuf,
}

pub(crate) fn parse_conflicts(text: &[u8]) -> Result<Vec<Conflict>> {
    parse("conflicts", text, |row| {
        Some(Conflict { kind: row.value()?, path: row.path()?, original: row.path()? })
    })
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

/// Every volume's patterns.
pub fn ignored() -> Result<Vec<(Name, PathBuf)>> {
    read("ignored", |row| Some((row.value()?, row.path()?)))
}

/// What a pin or an eviction did.
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    /// The files that no other replica within reach has.
    pub unmatched: u64,
    pub busy: u64,
    pub ignored: u64,
    /// Those that `min-replicas` needs here.
    pub needed: u64,
}

pub(crate) fn parse_tally(text: &[u8]) -> Result<Tally> {
    let row: Row<Tally> = |row| {
        let (files, bytes, unmatched) = (row.value()?, row.value()?, row.value()?);
        let (busy, ignored) = (row.value()?, row.value()?);
        Some(Tally { files, bytes, unmatched, busy, ignored, needed: row.value()? })
    };
    parse("pin", text, row)?.pop().context("the module's reply is empty")
}

/// What one replica has of a file.
pub struct Whereabouts {
    pub replica: String,
    pub host: Name,
    pub state: String,
    pub version: Option<String>,
}

pub(crate) fn parse_whereabouts(text: &[u8]) -> Result<Vec<Whereabouts>> {
    parse("where", text, |row| {
        Some(Whereabouts {
            replica: row.value()?,
            host: row.value()?,
            state: row.value()?,
            version: row.optional()?,
        })
    })
}

/// A superseded or removed version of a file.
pub struct KeptVersion {
    pub number: u64,
    pub fate: String,
    pub size: u64,
    /// In seconds since 1970.
    pub modified: i64,
    /// In octal.
    pub mode: String,
    pub uid: u32,
    pub gid: u32,
    pub inode: u64,
}

pub(crate) fn parse_versions(text: &[u8]) -> Result<Vec<KeptVersion>> {
    parse("versions", text, |row| {
        Some(KeptVersion {
            number: row.value()?,
            fate: row.value()?,
            size: row.value()?,
            modified: row.value()?,
            mode: row.value()?,
            uid: row.value()?,
            gid: row.value()?,
            inode: row.value()?,
        })
    })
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

/// One key of a file's policy.
pub struct Parameter {
    pub key: String,
    pub value: String,
    /// `own`, `inherited` or `default`.
    pub origin: String,
}

pub(crate) fn parse_policy(text: &[u8]) -> Result<Vec<Parameter>> {
    parse("policy", text, |row| {
        Some(Parameter { key: row.value()?, value: row.value()?, origin: row.value()? })
    })
}

pub struct Finding {
    pub kind: String,
    /// From the volume's root.
    pub path: Option<PathBuf>,
    pub host: Option<Name>,
}

#[derive(Default)]
pub struct Check {
    /// The first of `total` findings.
    pub findings: Vec<Finding>,
    pub total: u64,
    pub files: u64,
    pub compared: Vec<Name>,
    pub unreached: Vec<Name>,
}

pub(crate) fn parse_check(text: &[u8]) -> Result<Check> {
    let mut check = Check::default();
    let row =
        |row: &mut Fields<'_>| Some((row.value::<String>()?, row.path()?, row.value::<String>()?));
    for (kind, path, last) in parse("check", text, row)? {
        let host = last.parse().ok();
        match kind.as_str() {
            "compared" => check.compared.extend(host),
            "unreached" => check.unreached.extend(host),
            "total" => {
                (check.files, check.total) = (path.to_string_lossy().parse()?, last.parse()?)
            }
            _ => check.findings.push(Finding {
                kind,
                path: Some(path).filter(|it| it.is_absolute()),
                host,
            }),
        }
    }
    Ok(check)
}

pub struct GraftPoint {
    pub id: String,
    pub volume: Name,
    /// The replicas that it lists, with their hosts.
    pub entries: Vec<(String, Name)>,
}

pub(crate) fn parse_graft_point(text: &[u8]) -> Result<GraftPoint> {
    let mut rows = parse("hints", text, |row| Some((row.value()?, row.value()?)))?.into_iter();
    let (id, volume) = rows.next().context("the module's reply is empty")?;
    Ok(GraftPoint { id, volume, entries: rows.collect() })
}

pub struct Errand {
    pub number: u64,
    pub verb: String,
    pub volume: Option<Name>,
}

pub(crate) fn parse_errands(text: &[u8]) -> Result<Vec<Errand>> {
    parse("errand", text, |row| {
        Some(Errand { number: row.value()?, verb: row.value()?, volume: row.value() })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_and_later_columns_are_passed_over() {
        let rows = parse_conflicts(b"# kind path original\nnovel /a\\040b\\012 - 7 8\n").unwrap();
        let [row] = &rows[..] else { panic!("expected one row") };
        assert_eq!(row.kind, "novel");
        assert_eq!((row.path.to_str(), row.original.to_str()), (Some("/a b\n"), Some("-")));
    }

    #[test]
    fn a_short_row_is_an_error() {
        assert!(parse_conflicts(b"update /a\n").is_err());
    }
}
