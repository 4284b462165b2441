// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus versions` and `ficus restore`. A version is read as `NAME;N` and brought back by ordinary
//! file operations, with the caller's own rights.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Seek};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{fchown, DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use ficus_common::control;
use ficus_common::report::KeptVersion;
use ficus_common::text::show;
use nix::libc::{O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK};
use nix::unistd::{geteuid, Uid, User};
use rustix::fs::{fgetxattr, flistxattr, fremovexattr, fsetxattr, XattrFlags};
use serde_json::json;

use crate::mounts;
use crate::output::{self, shell_word, size};

const ACL: &str = "system.posix_acl_access";
/// The largest xattr, and the largest list of them.
const XATTR_MAX: usize = 65536;

/// The real path, and its versions, oldest first.
fn find(given: &Path) -> Result<(PathBuf, Vec<KeptVersion>)> {
    let path = fs::canonicalize(given).or_else(|_| mounts::real_path(given))?;
    let dir = path.ancestors().skip(1).find(|dir| dir.is_dir()).unwrap_or(&path);
    mounts::entered(dir).map_err(|error| mounts::containing(given).err().unwrap_or(error))?;
    let versions = control::versions(mounts::enter(dir)?.as_fd(), path.strip_prefix(dir)?)
        .with_context(|| format!("cannot list the versions of {}", show(given)))?;
    Ok((path, versions))
}

fn numbered(path: &Path, version: &KeptVersion) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(format!(";{}", version.number));
    name.into()
}

fn none_kept(path: &Path) -> String {
    format!("this host keeps no version of {}; see keep-versions in `ficus policy get`", show(path))
}

fn time(seconds: i64) -> String {
    let time =
        jiff::Timestamp::from_second(seconds).map(|it| it.to_zoned(jiff::tz::TimeZone::system()));
    time.map_or(format!("@{seconds}"), |it| it.strftime("%F %T").to_string())
}

pub fn list(given: &Path, json: bool) -> Result<()> {
    ensure!(!given.is_dir(), "{} is a directory; only files have versions", show(given));
    let (path, versions) = find(given)?;
    if json {
        let items = versions.iter().map(|it| {
            let mut item = json!({
                "number": it.number,
                "fate": it.fate,
                "size": it.size,
                "modified": it.modified,
                "mode": it.mode,
                "uid": it.uid,
                "gid": it.gid,
            });
            output::set_path(&mut item, "path", &numbered(&path, it));
            item
        });
        return output::json(&items.collect());
    } else if versions.is_empty() {
        return output::line(&none_kept(given));
    }
    let rows = versions.into_iter().map(|it| {
        let user = User::from_uid(Uid::from_raw(it.uid)).ok().flatten();
        let owner = user.map_or(it.uid.to_string(), |user| show(Path::new(&user.name)));
        [it.number.to_string(), time(it.modified), size(it.size), it.mode, owner, it.fate]
    });
    output::table(["VERSION", "MODIFIED", "SIZE", "MODE", "OWNER", "FATE"], rows.collect())
}

pub fn restore(given: &Path, number: Option<u64>) -> Result<()> {
    ensure!(
        !given.is_dir(),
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
    make_directories(dir, version)?;
    let mut source = open(&name, File::options().read(true), 0)?;
    let is_it = source.metadata()?.ino() == version.inode;
    ensure!(is_it, "a real file is called {}; rename that first", show(&name));
    put(&mut source, path, dir)
}

/// What they allowed is not known, so they are private to the version's owner.
fn make_directories(dir: &Path, version: &KeptVersion) -> Result<()> {
    let missing: Vec<_> = dir.ancestors().take_while(|dir| !dir.is_dir()).collect();
    for dir in missing.into_iter().rev() {
        let made = DirBuilder::new().mode(0o700).create(dir);
        made.with_context(|| format!("cannot make {}", show(dir)))?;
        if geteuid().is_root() {
            let dir = open(dir, File::options().read(true), O_DIRECTORY)?;
            fchown(dir, Some(version.uid), Some(version.gid))?;
        }
    }
    Ok(())
}

fn xattr(file: &File, name: &OsStr) -> Option<Vec<u8>> {
    let mut value = vec![0; XATTR_MAX];
    fgetxattr(file, name, &mut value[..]).ok().map(|length| value[..length].to_vec())
}

/// All that decides what a file is, and who may use it.
fn gate(file: &File) -> io::Result<impl PartialEq> {
    let metadata = file.metadata()?;
    Ok((metadata.mode(), metadata.uid(), metadata.gid(), xattr(file, ACL.as_ref())))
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

/// Gives a new file the version's xattrs, and its owner and permissions as far as the caller may.
fn dress(file: &File, source: &File) -> Result<()> {
    let metadata = source.metadata()?;
    let owner = geteuid().is_root().then_some(metadata.uid());
    let has_group = fchown(file, owner, Some(metadata.gid())).is_ok();
    // It may have inherited one from the directory.
    let _ = fremovexattr(file, ACL);
    let mut names = vec![0; XATTR_MAX];
    let length = flistxattr(source, &mut names[..])?;
    for name in names[..length].split(|&byte| byte == 0).map(OsStr::from_bytes) {
        if let Some(value) = xattr(source, name).filter(|_| has_group || name != ACL) {
            fsetxattr(file, name, &value, XattrFlags::empty())
                .with_context(|| format!("cannot set the xattr {}", show(Path::new(name))))?;
        }
    }
    let mode = metadata.mode() & if has_group { 0o777 } else { 0o700 };
    Ok(file.set_permissions(Permissions::from_mode(mode))?)
}

#[cfg(test)]
mod tests {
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
