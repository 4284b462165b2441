// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus restore`. A version is read as `NAME;N` and brought back by ordinary file operations, with
//! the caller's own rights.

use std::ffi::OsStr;
use std::fs::{DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Seek};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{fchown, DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{bail, ensure, Context, Result};
use ficus_common::reply::KeptVersion;
use ficus_common::text::show;
use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::geteuid;
use rustix::fs::{fremovexattr, fsetxattr, ResolveFlags, XattrFlags, CWD};

use crate::deep::{self, Near};
use crate::output::{self, shell_word};
use crate::versions::{find, none_kept, numbered};
use crate::xattr::{self, ACL};

pub fn run(given: &Path, number: Option<u64>) -> Result<()> {
    ensure!(
        !deep::is_dir(given),
        "{} is a directory; move it away to restore a file there",
        show(given)
    );
    let (path, versions) = find(given)?;
    let Some(version) = versions.iter().rfind(|it| number.is_none_or(|n| n == it.number)) else {
        let Some(number) = number.filter(|_| !versions.is_empty()) else { bail!(none_kept(given)) };
        bail!(
            "{} has no version {number}; see `ficus versions {}`",
            show(given),
            shell_word(given)
        );
    };
    bring_back(&path, version)
        .with_context(|| format!("cannot restore version {} of {}", version.number, show(given)))?;
    output::line(&format!("{}: restored version {}", show(given), version.number))
}

fn open(path: &Path, options: &mut OpenOptions, flags: i32) -> io::Result<File> {
    options.custom_flags(O_NOFOLLOW | O_NONBLOCK | flags).open(path)
}

fn bring_back(path: &Path, version: &KeptVersion) -> Result<()> {
    let (dir, name) = (path.parent().context("it has no directory")?, numbered(path, version));
    let dir = Near::new(make_directories(dir, version)?, "");
    let beside = |path: &Path| dir.join(path.file_name().unwrap_or_default());
    let mut source = open(&beside(&name), File::options().read(true), 0)?;
    let is_it = source.metadata()?.ino() == version.inode;
    ensure!(is_it, "a real file is called {}; rename that first", show(&name));
    put(&mut source, &beside(path), &dir)
}

/// Opens `path`. What its missing directories allowed is not known, so they are made private to the
/// version's owner.
fn make_directories(path: &Path, version: &KeptVersion) -> Result<OwnedFd> {
    let (existing, missing) = deep::resolve(path)?;
    let cannot = || format!("cannot make {}", show(path));
    let mut dir =
        deep::directory(CWD, &existing, ResolveFlags::NO_SYMLINKS).with_context(cannot)?;
    for name in &missing {
        let next = Near::new(dir, name);
        DirBuilder::new().mode(0o700).create(&*next).with_context(cannot)?;
        dir = open(&next, File::options().read(true), O_DIRECTORY)?.into();
        if geteuid().is_root() {
            fchown(&dir, Some(version.uid), Some(version.gid))?;
        }
    }
    Ok(dir)
}

/// All that decides what a file is, and who may use it.
fn gate(file: &File) -> io::Result<impl PartialEq> {
    let metadata = file.metadata()?;
    Ok((metadata.mode(), metadata.uid(), metadata.gid(), xattr::get(file, ACL)))
}

/// Writing in place keeps a file's links and its policy, but must not show the contents to other
/// users than the version did.
fn put(source: &mut File, path: &Path, dir: &Path) -> Result<()> {
    let is_file = path.symlink_metadata().is_ok_and(|it| it.is_file());
    let present = is_file.then(|| open(path, File::options().write(true), 0));
    match present {
        Some(Ok(mut file)) if gate(&file)? == gate(source)? => {
            io::copy(source, &mut file)?;
            let length = file.stream_position()?;
            file.set_len(length)?;
            return Ok(file.sync_all()?);
        }
        Some(Err(error)) if error.kind() != ErrorKind::PermissionDenied => bail!(error),
        _ => {}
    }
    let mut draft = tempfile::Builder::new().prefix(".ficus-restore-").tempfile_in(dir)?;
    io::copy(source, draft.as_file_mut())?;
    dress(draft.as_file(), source)?;
    draft.as_file().sync_all()?;
    draft.persist(path).map(drop).map_err(|failure| failure.error.into())
}

/// Gives a new file the xattrs of `source`, and its owner and permissions as far as the caller may.
pub fn dress(file: &File, source: &File) -> Result<()> {
    let metadata = source.metadata()?;
    let owner = geteuid().is_root().then_some(metadata.uid());
    let has_group = fchown(file, owner, Some(metadata.gid())).is_ok();
    // It may have inherited one from the directory.
    let _ = fremovexattr(file, ACL);
    for name in xattr::names(source)? {
        if let Some(value) = xattr::get(source, &name).filter(|_| has_group || name != ACL) {
            fsetxattr(file, &name, &value, XattrFlags::empty()).with_context(|| {
                format!("cannot set the xattr {}", show(OsStr::from_bytes(&name)))
            })?;
        }
    }
    let special = if metadata.is_dir() { 0o3000 } else { 0 };
    let mode = metadata.mode() & if has_group { special | 0o777 } else { 0o700 };
    Ok(file.set_permissions(Permissions::from_mode(mode))?)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// Puts a version with this mode over a longer file of mode 0644 that has a second name.
    fn restored(mode: u32) -> (String, String, u32) {
        let top = tempfile::tempdir().unwrap();
        let [old, file, twin] = ["old", "file", "twin"].map(|name| top.path().join(name));
        for (path, text, mode) in [(&old, "old", mode), (&file, "present", 0o644)] {
            fs::write(path, text).unwrap();
            fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        }
        fs::hard_link(&file, &twin).unwrap();
        put(&mut File::open(old).unwrap(), &file, top.path()).unwrap();
        assert_eq!(fs::read_dir(&top).unwrap().count(), 3);
        let read = |path| fs::read_to_string(path).unwrap();
        (read(&file), read(&twin), file.metadata().unwrap().mode() & 0o7777)
    }

    #[test]
    fn a_version_is_written_in_place_only_under_its_own_permissions() {
        assert_eq!(restored(0o644), ("old".into(), "old".into(), 0o644));
        assert_eq!(restored(0o600), ("old".into(), "present".into(), 0o600));
    }
}
