// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the volume that a path is in, and turns paths in a volume into paths on this host.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind::NotADirectory};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ficus_common::escape::unescape;
use ficus_common::name::Name;
use ficus_common::text::show;
use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_PATH};

use crate::deep::{self, Near};

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    /// The superblock's device number, which the bind mounts of one mount share.
    pub device: String,
    pub volume: Name,
    /// The directory of the volume that is shown at `point`: `/`, except in a bind mount.
    pub root: PathBuf,
    pub point: PathBuf,
}

impl Mount {
    /// Reads one line of mountinfo, if it is that of a Ficus layer.
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [id, _, device, root, point, .., b"-", kind, _, options] = fields[..] else {
            return None;
        };
        if kind != b"ficus" && !kind.starts_with(b"ficus_") {
            return None;
        }
        let text = |field| std::str::from_utf8(field).ok();
        let path = |field| Some(PathBuf::from(OsString::from_vec(unescape(field).ok()?)));
        let volume = options.split(|&byte| byte == b',').find_map(|o| o.strip_prefix(b"volume="));
        Some(Self {
            id: text(id)?.parse().ok()?,
            device: text(device)?.to_owned(),
            volume: text(volume?)?.parse().ok()?,
            root: path(root)?,
            point: path(point)?,
        })
    }

    /// Where this mount shows a path that is given from the volume's root.
    pub fn locate(&self, in_volume: &Path) -> Option<PathBuf> {
        let full = Path::new("/").join(in_volume);
        Some(self.point.iter().chain(full.strip_prefix(&self.root).ok()?).collect())
    }

    /// The path from the volume's root of a real path under this mount.
    pub fn in_volume(&self, path: &Path) -> Option<PathBuf> {
        Some(self.root.iter().chain(path.strip_prefix(&self.point).ok()?).collect())
    }
}

fn table() -> Result<Vec<u8>> {
    fs::read("/proc/self/mountinfo").context("cannot read /proc/self/mountinfo")
}

pub fn all() -> Result<Vec<Mount>> {
    Ok(table()?.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
}

/// A mount of any type that lies inside the real path `dir`.
pub fn any_inside(dir: &Path) -> Result<Option<PathBuf>> {
    let point = |line: &[u8]| unescape(line.split(|&byte| byte == b' ').nth(4)?).ok();
    let points = table()?.split(|&byte| byte == b'\n').filter_map(point).collect::<Vec<_>>();
    let mut points = points.into_iter().map(|point| PathBuf::from(OsString::from_vec(point)));
    Ok(points.find(|point| point.starts_with(dir) && point != dir))
}

/// Opens no contents.
fn hold(path: &Path, flags: i32) -> Result<File> {
    let open = |path: Near| OpenOptions::new().read(true).custom_flags(O_PATH | flags).open(&*path);
    let file = deep::near(path).and_then(open);
    file.with_context(|| format!("cannot reach {}", show(path)))
}

/// A descriptor for `path`. If that is a graft point, it is for the volume grafted there.
///
/// No attributes are read, since a strict file gives none while no majority is in reach.
pub fn enter(path: &Path) -> Result<File> {
    match hold(path, O_DIRECTORY) {
        Err(error) if error.downcast_ref().map(io::Error::kind) == Some(NotADirectory) => {
            hold(path, 0)
        }
        other => other,
    }
}

/// As [`containing`], but a graft point counts as in the volume grafted there.
pub fn entered(path: &Path) -> Result<Mount> {
    let _grafted = if deep::is_dir(path) { Some(enter(path)?) } else { None };
    containing(path)
}

/// The kernel is asked, since comparing prefixes goes wrong where one mount covers another.
fn mount_id(path: &Path, flags: i32) -> Result<u64> {
    let file = hold(path, flags)?;
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    info.ok()
        .and_then(|info| info.lines().find_map(|l| l.strip_prefix("mnt_id:")?.trim().parse().ok()))
        .context("cannot read /proc/self/fdinfo; mount /proc")
}

/// The mount that holds `path` or, if it is a symbolic link from outside, its target.
pub fn containing(path: &Path) -> Result<Mount> {
    for flags in [O_NOFOLLOW, 0] {
        // Walking the path may graft, so the table is read afterwards.
        let id = mount_id(path, flags)?;
        if let Some(mount) = all()?.into_iter().find(|mount| mount.id == id) {
            return Ok(mount);
        }
    }
    anyhow::bail!(
        "{} is not in a mounted Ficus volume; `findmnt -t ficus` lists those that are mounted",
        show(path)
    )
}

/// A path with its directories resolved as far as they exist.
///
/// The last name is not followed, since a link can be in conflict itself, and it may be missing,
/// as an orphan's former path is.
pub fn real_path(path: &Path) -> Result<PathBuf> {
    let cannot = || format!("cannot reach {}", show(path));
    let path = std::path::absolute(path).with_context(cannot)?;
    let (dir, name) = path.parent().zip(path.file_name()).unwrap_or((&path, "".as_ref()));
    let (dir, rest) = deep::resolve(dir).with_context(cannot)?;
    Ok(dir.iter().chain(&rest).chain(Path::new(name)).collect())
}

/// The mount for `path`, which need not exist, and its path from the volume's root.
pub fn place(path: &Path) -> Result<(Mount, PathBuf)> {
    let real = real_path(path)?;
    let existing = match deep::symlink_metadata(&real) {
        Ok(_) => real.clone(),
        Err(_) => deep::resolve(&real)?.0,
    };
    let mount = containing(&existing).or_else(|_| containing(path))?;
    let inside = mount.in_volume(&real).or_else(|| mount.in_volume(&deep::canonicalize(path)?));
    let inside = inside.with_context(|| format!("{} moved just now; try again", show(path)))?;
    Ok((mount, inside))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ficus_layers_with_a_volume_are_found() {
        let line = |kind: &str, options: &str| {
            let line =
                format!(r"41 2 0:9 / /my\040mnt rw shared:1 master:2 - {kind} src {options}");
            Mount::parse(line.as_bytes()).map(|m| (m.id, m.volume.to_string(), m.point))
        };
        for kind in ["ficus", "ficus_phys", "ficus_xport", "ficus_monitor", "ficus_any"] {
            assert_eq!(line(kind, "rw,volume=home,x"), Some((41, "home".into(), "/my mnt".into())));
        }
        assert_eq!(line("ext4", "rw,volume=home"), None);
        assert_eq!(line("ficusfs", "rw,volume=home"), None);
        assert_eq!(line("ficus", "rw"), None);
    }

    #[test]
    fn a_bind_mount_shows_only_its_subtree() {
        let mount = Mount::parse(b"7 2 0:9 /ann /home rw - ficus home rw,volume=home").unwrap();
        assert_eq!(mount.locate(Path::new("ann/a")), Some("/home/a".into()));
        assert_eq!(mount.locate(Path::new("/anne/a")), None);
        assert_eq!(mount.in_volume(Path::new("/home/a")), Some("/ann/a".into()));
    }

    #[test]
    fn a_real_path_follows_directories_but_not_its_last_name() {
        let top = tempfile::tempdir().unwrap();
        let top = fs::canonicalize(&top).unwrap();
        fs::create_dir(top.join("dir")).unwrap();
        std::os::unix::fs::symlink("dir", top.join("link")).unwrap();
        for (given, real) in [("link", "link"), ("link/gone/a", "dir/gone/a"), ("dir/..", "")] {
            assert_eq!(real_path(&top.join(given)).unwrap(), top.join(real));
        }
    }
}
