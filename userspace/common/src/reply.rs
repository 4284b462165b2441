// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the module says in reply to commands.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::accounts::Class;
use crate::name::Name;
use crate::owners::Owner;
use crate::rows::{parse, Fields, Row};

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
    /// For a file that is stuck, the cause and the cure.
    pub advice: Option<String>,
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
    let row = |row: &mut Fields<'_>| {
        Some((row.value::<String>()?, row.path()?, row.value::<String>()?, row.sentence()))
    };
    for (kind, path, last, advice) in parse("check", text, row)? {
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
                advice,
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

pub struct Upcall {
    pub number: u64,
    pub verb: String,
    pub volume: Option<Name>,
    /// The user or group that it asks about.
    pub owner: Option<(Class, Owner)>,
}

pub(crate) fn parse_upcalls(text: &[u8]) -> Result<Vec<Upcall>> {
    parse("errand", text, |row| {
        Some(Upcall {
            number: row.value()?,
            verb: row.value()?,
            volume: row.value(),
            owner: row.value().zip(row.value()),
        })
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
