// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives this host a new replica: its directory, its attachment and its voltab line, or none.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure, Result};
use ficus_common::edit::{failure, Editor};
use ficus_common::name::Name;
use ficus_common::runtime::Holds;
use ficus_common::table::Entry;
use ficus_common::text::show;
use ficus_common::voltab::{Voltab, Volume};
use nix::sys::statfs::{statfs, EXT4_SUPER_MAGIC};
use rustix::fs::{statx, AtFlags, StatxAttributes, StatxFlags, CWD};

use crate::{deep, host, mounts};

/// Directories made for a store, outermost first. Dropping this removes those still empty.
#[derive(Default)]
struct Made(Vec<PathBuf>);

impl Made {
    fn directories(dir: &Path) -> Result<Self> {
        let mut made = Self::default();
        let mut path = PathBuf::new();
        for part in dir.components() {
            path.push(part);
            if !path.is_dir() {
                ensure!(!path.exists(), "{} is not a directory; choose another", show(&path));
                // A closed parent keeps users from going round the mount.
                let mode = if path == dir { 0o777 } else { 0o700 };
                let outcome = DirBuilder::new().mode(mode).create(&path);
                outcome.map_err(|error| failure("make", &path, error))?;
                made.0.push(path.clone());
            }
        }
        Ok(made)
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        for dir in self.0.iter().rev() {
            let _ = fs::remove_dir(dir);
        }
    }
}

/// Fails where the module is sure to refuse `dir`, for those who cannot simply try again.
pub fn check_place(dir: &Path) -> Result<()> {
    let _made = Made::directories(dir)?;
    ensure!(is_on_ext4(dir)?, "{} is not on ext4; choose a directory that is", show(dir));
    check_contents(&fs::canonicalize(dir).map_err(|error| failure("find", dir, error))?)
}

/// Fails if peers would not get what users see in the real path `store`.
fn check_contents(store: &Path) -> Result<()> {
    if let Some(point) = mounts::any_inside(store)? {
        bail!("{} is another mount, which a replica cannot hold; unmount it first", show(point));
    }
    let mut waiting = vec![store.to_owned()];
    while let Some(dir) = waiting.pop() {
        match plain_subdirectories(&dir) {
            Ok(Some(below)) => waiting.extend(below),
            Ok(None) => bail!(
                "{} is encrypted with fscrypt, and peers would get its files in the clear or not \
                 at all; keep encrypted directories out of the store, or encrypt the whole disk",
                show(dir)
            ),
            // It has been removed meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failure("list", &dir, error)),
        }
    }
    Ok(())
}

/// The directories in `dir`, or `None` if it is encrypted.
fn plain_subdirectories(dir: &Path) -> io::Result<Option<Vec<PathBuf>>> {
    let near = deep::near(dir)?;
    let found = statx(CWD, &*near, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty())?;
    if found.stx_attributes.contains(StatxAttributes::ENCRYPTED) {
        return Ok(None);
    }
    let mut below = Vec::new();
    for entry in fs::read_dir(&*near)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            below.push(dir.join(entry.file_name()));
        }
    }
    Ok(Some(below))
}

pub fn is_on_ext4(dir: &Path) -> Result<bool> {
    let found = statfs(dir).map_err(|errno| failure("find", dir, errno.into()))?;
    Ok(found.filesystem_type() == EXT4_SUPER_MAGIC)
}

/// Reads voltab, and fails if it is bad or has `name` already.
pub fn voltab_without(name: &Name) -> Result<Voltab> {
    let voltab = Voltab::load()?;
    if let Some(old) = voltab.get(name) {
        bail!(
            "{} has {name} already, in {}; remove that line if it is stale",
            Volume::PATH,
            show(&old.store)
        );
    }
    Ok(voltab)
}

/// `make` is the module's command that writes the store. It cannot be undone, so it comes last.
pub fn establish(name: &Name, dir: &Path, make: impl FnOnce(&Volume) -> Result<()>) -> Result<()> {
    let editor = Editor::lock()?;
    let mut voltab = voltab_without(name)?;
    host::identify()?;
    let mut made = Made::directories(dir)?;
    let store = fs::canonicalize(dir).map_err(|error| failure("find", dir, error))?;
    // The module says what is wrong with any other place.
    if is_on_ext4(&store)? {
        check_contents(&store)?;
    }
    let volume = Volume { name: name.clone(), store, auto: true, limits: Default::default() };
    voltab.set(volume.clone())?;
    let staged = editor.stage(&voltab)?;
    Holds::open()?.remove(name)?;
    make(&volume)?;
    made.0.clear();
    staged.commit().map_err(|error| {
        anyhow!("{error:#}; the store is made, so add the line '{}' yourself", volume.format())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_removes_only_the_directories_that_were_made() {
        let top = tempfile::tempdir().unwrap();
        let old = top.path().join("old");
        fs::create_dir(&old).unwrap();
        let made = Made::directories(&old.join("a/b")).unwrap();
        assert!(old.join("a/b").is_dir());
        drop(made);
        assert_eq!(fs::read_dir(&old).unwrap().count(), 0);
    }
}
