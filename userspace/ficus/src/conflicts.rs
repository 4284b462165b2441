// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus conflicts`: the module's rows, grouped by the path that they compete for.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use console::Color;
use ficus_common::control;
use ficus_common::name::Name;
use ficus_common::reply::Conflict;
use ficus_common::text::show;
use nix::libc::PATH_MAX;
use nix::unistd::geteuid;
use serde_json::{json, Value};

use crate::difference::Version;
use crate::mounts::{self, Mount};
use crate::{deep, output};

const ORPHANAGE: &str = "/.ficus/orphans";

/// Everything that competes for one path.
#[derive(Debug, PartialEq)]
pub struct Group {
    pub kind: String,
    /// The plain path. Nothing need be there, as when an orphan's former name is still free.
    pub path: PathBuf,
    /// The versions that are kept under other names.
    pub others: Vec<PathBuf>,
    /// For a directory that is at `path` after a move that lost, where that move would put it.
    pub intended: Option<PathBuf>,
}

pub fn exists(path: &Path) -> bool {
    deep::symlink_metadata(path).is_ok()
}

impl Group {
    pub fn versions(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.path].into_iter().filter(|path| exists(path)).chain(&self.others)
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.path].into_iter().chain(&self.others).chain(&self.intended)
    }

    /// The same group as `mount` shows it, if it shows all of it.
    fn seen_from(&self, mount: &Mount) -> Option<Self> {
        Some(Self {
            kind: self.kind.clone(),
            path: mount.locate(&self.path)?,
            others: self.others.iter().map(|path| mount.locate(path)).collect::<Option<_>>()?,
            intended: match &self.intended {
                Some(path) => Some(mount.locate(path)?),
                None => None,
            },
        })
    }

    fn to_json(&self, differences: &[(&PathBuf, Vec<String>)]) -> Value {
        let versions = self.versions().map(|path| {
            let mut version = json!({});
            output::set_path(&mut version, "path", path);
            if let Some((_, lines)) = differences.iter().find(|(other, _)| *other == path) {
                version["diff"] = (lines.join("\n") + "\n").into();
            }
            version
        });
        let mut item = json!({"kind": self.kind, "versions": versions.collect::<Value>()});
        output::set_path(&mut item, "path", &self.path);
        if let Some(intended) = &self.intended {
            output::set_path(&mut item, "intended", intended);
        }
        item
    }

    fn lines(&self) -> Vec<String> {
        let cause = match self.kind.as_str() {
            "update" => "changed on more than one host",
            "name" => "different files were given this name",
            "orphan" => "changed on one host and removed on another",
            "move" => "moved in ways that cannot both hold",
            _ => "in conflict",
        };
        let mut lines = vec![format!("{}: {cause} ({})", show(&self.path), self.kind)];
        lines.extend(self.versions().map(|path| format!("  {}", show(path))));
        lines.extend(self.intended.iter().map(|path| format!("  not moved to {}", show(path))));
        lines
    }
}

/// The caller's conflicts. Only root can do without a `mount` of the volume.
pub fn rows(volume: &Name, mount: Option<&Mount>) -> Result<Vec<Conflict>> {
    let inside = mount.filter(|_| !geteuid().is_root()).map(|mount| mounts::enter(&mount.point));
    let inside = inside.transpose()?;
    control::conflicts(volume, inside.as_ref().map(AsFd::as_fd))
        .with_context(|| format!("cannot list the conflicts of {volume}"))
}

/// Whether the former path of an orphan in `dir` of the orphanage has lost its directories.
fn is_cut_short(original: &Path, dir: &Path) -> bool {
    let is_long = dir.as_os_str().len() + original.as_os_str().len() >= PATH_MAX as usize / 2;
    original.is_relative() || (original.parent() == Some(Path::new("/")) && is_long)
}

/// Groups rows, with paths from the volume's root.
pub fn group(rows: Vec<Conflict>) -> Vec<Group> {
    let mut groups = Vec::new();
    let mut by_path = BTreeMap::new();
    for Conflict { kind, path, original } in rows {
        let kept = Path::new("/").join(path);
        let plain = match kept.parent().and_then(|dir| dir.strip_prefix(ORPHANAGE).ok()) {
            // A mark has room for only the name of a deep orphan, which lies at its former path.
            Some(dir) if kind == "orphan" && is_cut_short(&original, dir) => {
                Path::new("/").join(dir).join(original.file_name().unwrap_or_default())
            }
            // An original that starts with / replaces the whole path.
            _ => kept.parent().unwrap_or(&kept).join(&original),
        };
        if kind == "move" {
            // Whatever has the intended path now is no version of this directory.
            let intended = original.is_absolute().then_some(plain);
            groups.push(Group { kind, path: kept, others: Vec::new(), intended });
        } else {
            let new = Group { kind, path: plain.clone(), others: Vec::new(), intended: None };
            by_path.entry(plain).or_insert(new).others.push(kept);
        }
    }
    groups.extend(by_path.into_values());
    groups.iter_mut().for_each(|group| group.others.sort());
    groups.sort_by(|a, b| a.path.cmp(&b.path));
    groups
}

/// The caller's conflicts that involve a path which `wanted` accepts, given from the volume's
/// root. Each comes with paths on this host, and the mount that they are under.
pub fn find(mount: &Mount, wanted: impl Fn(&Path) -> bool) -> Result<Vec<(Group, Mount)>> {
    let rows = rows(&mount.volume, Some(mount))?;
    // A bind mount of a subdirectory does not show the orphanage, but its source may.
    let mut views = mounts::all()?;
    views.retain(|other| other.device == mount.device);
    views.insert(0, mount.clone());
    let groups = group(rows).into_iter().filter(|group| group.paths().any(|path| wanted(path)));
    groups
        .map(|group| {
            views.iter().find_map(|view| Some((group.seen_from(view)?, view.clone()))).with_context(
                || {
                    format!(
                    "a version of {} is outside this mount; mount the whole of {} and look there",
                    show(&group.path),
                    mount.volume
                )
                },
            )
        })
        .collect()
}

/// Each version but the first, with how it differs from the first.
fn differences<'a>(group: &'a Group, mount: &Mount) -> Vec<(&'a PathBuf, Vec<String>)> {
    let read = |path: &Path| {
        Version::read(path, Some(mount))
            .map_err(|error| format!("cannot read {}: {error:#}", show(path)))
    };
    let mut versions = group.versions();
    let Some(first) = versions.next().map(|path| read(path)) else { return Vec::new() };
    let compare = |path: &'a PathBuf| match (&first, &read(path)) {
        (Ok(first), Ok(other)) => (path, first.compare(other)),
        (Err(complaint), _) | (_, Err(complaint)) => (path, vec![complaint.clone()]),
    };
    versions.map(compare).collect()
}

fn painted(line: &str) -> String {
    match line.chars().next() {
        Some('+') => output::paint(line, Color::Green),
        Some('-') => output::paint(line, Color::Red),
        Some('@') => output::paint(line, Color::Cyan),
        _ => line.to_owned(),
    }
}

pub fn list(path: &Path, diff: bool, json: bool) -> Result<()> {
    let (mount, top) = mounts::place(path)?;
    let groups = find(&mount, |path| path.starts_with(&top))?;
    if groups.is_empty() {
        // A misspelt path must not pass for one that is free of conflicts.
        deep::symlink_metadata(path).with_context(|| format!("cannot reach {}", show(path)))?;
    }
    let compared = groups
        .iter()
        .map(|(group, mount)| (group, if diff { differences(group, mount) } else { Vec::new() }));
    if json {
        return output::json(&compared.map(|(group, found)| group.to_json(&found)).collect());
    }
    compared.into_iter().try_for_each(|(group, found)| {
        let found = found.iter().flat_map(|(_, lines)| lines).map(|line| painted(line));
        group.lines().into_iter().chain(found).try_for_each(|line| output::line(&line))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deep_orphan_belongs_at_its_former_path_and_not_at_the_top() {
        let former = format!("{}/x", "/d".repeat(3000));
        for original in ["/x", "x"] {
            let path = format!("{ORPHANAGE}{former}").into();
            let row = Conflict { kind: "orphan".into(), path, original: original.into() };
            assert_eq!(group(vec![row])[0].path, Path::new(&former));
        }
    }

    #[test]
    fn rows_gather_under_their_plain_path_and_moves_stand_alone() {
        let rows = [
            ("update", "/d/a.c.txt", "a.txt"),
            ("orphan", "/.ficus/orphans/7", "/gone/x"),
            ("move", "/e", "/d/a.txt"),
            ("move", "/f", "-"),
            ("update", "d/a.b.txt", "a.txt"),
        ];
        let rows = rows.map(|(kind, path, original)| Conflict {
            kind: kind.into(),
            path: path.into(),
            original: original.into(),
        });
        let expect = |kind: &str, path: &str, others: &[&str], intended: Option<&str>| Group {
            kind: kind.into(),
            path: path.into(),
            others: others.iter().map(PathBuf::from).collect(),
            intended: intended.map(PathBuf::from),
        };
        let expected = [
            expect("update", "/d/a.txt", &["/d/a.b.txt", "/d/a.c.txt"], None),
            expect("move", "/e", &[], Some("/d/a.txt")),
            expect("move", "/f", &[], None),
            expect("orphan", "/gone/x", &["/.ficus/orphans/7"], None),
        ];
        assert_eq!(group(rows.into()), expected);
    }
}
