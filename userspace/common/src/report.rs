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
            holds: row.value::<String>()? == "yes",
        })
    })
}

pub struct Share {
    pub volume: Name,
    pub host: Name,
    pub key: Key,
    pub access: String,
}

pub fn shares() -> Result<Vec<Share>> {
    read("shares", |row| {
        Some(Share {
            volume: row.value()?,
            host: row.value()?,
            key: row.value()?,
            access: row.value()?,
        })
    })
}

pub struct Connection {
    pub host: Name,
    pub key: Key,
    pub direction: String,
    /// In seconds.
    pub age: u64,
}

pub fn connections() -> Result<Vec<Connection>> {
    read("peers", |row| {
        Some(Connection {
            host: row.value()?,
            key: row.value()?,
            direction: row.value()?,
            age: row.value()?,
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

pub struct Conflict {
    pub kind: String,
    /// Where the version is kept, from the volume's root.
    pub path: PathBuf,
    /// A name in the same directory or, if it starts with `/`, a path from the volume's root.
    pub original: PathBuf,
}

pub(crate) fn parse_conflicts(text: &[u8]) -> Result<Vec<Conflict>> {
    parse("conflicts", text, |row| {
        Some(Conflict { kind: row.value()?, path: row.path()?, original: row.path()? })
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
