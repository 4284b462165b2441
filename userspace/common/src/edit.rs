// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes configuration files: one editor at a time, and whole or not at all.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{fchown, DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use tempfile::NamedTempFile;

use crate::table::{Entry, Table};
use crate::text::show;

const LOCK: &str = "/etc/ficus/.lock";

/// Names the action that failed, and the usual cure where permission was lacking.
pub fn failure(action: &str, path: &Path, error: io::Error) -> Error {
    let cure =
        if error.kind() == io::ErrorKind::PermissionDenied { "; run this as root" } else { "" };
    anyhow::anyhow!("cannot {action} {}: {error}{cure}", show(path))
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new("/"))
}

/// Makes the directory that holds `path`, closed to writing by others whatever the umask.
pub(crate) fn make_directory_of(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o755).create(directory_of(path))
}

/// Opens a lock file, which is private because whoever can open it can hold it.
pub(crate) fn open_lock(path: &Path) -> io::Result<File> {
    make_directory_of(path)?;
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

/// The right to edit. Take it before loading the table that is to be changed.
pub struct Editor {
    _lock: Flock<File>,
}

impl Editor {
    pub fn lock() -> Result<Self> {
        let path = Path::new(LOCK);
        let lock = open_lock(path)
            .and_then(|file| Flock::lock(file, FlockArg::LockExclusive).map_err(|(_, e)| e.into()));
        Ok(Self { _lock: lock.map_err(|error| failure("lock", path, error))? })
    }

    /// `None` if another editor is still at work after `patience`.
    pub fn lock_within(patience: Duration) -> Result<Option<Self>> {
        let (path, start) = (Path::new(LOCK), Instant::now());
        let mut file = open_lock(path).map_err(|error| failure("lock", path, error))?;
        loop {
            file = match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
                Ok(lock) => return Ok(Some(Self { _lock: lock })),
                Err((_, Errno::EAGAIN)) if start.elapsed() >= patience => return Ok(None),
                Err((file, Errno::EAGAIN)) => file,
                Err((_, errno)) => return Err(failure("lock", path, errno.into())),
            };
            thread::sleep(patience / 50);
        }
    }

    /// Writes `table` beside its file, so that little can go wrong in committing it.
    pub fn stage<E: Entry>(&self, table: &Table<E>) -> Result<Staged> {
        let path = Path::new(E::PATH);
        Staged::new(path, table.to_bytes()).map_err(|error| failure("write", path, error))
    }
}

/// Replaces a file that has only one writer, and so needs no [`Editor`].
pub fn replace(path: &Path, contents: Vec<u8>) -> Result<()> {
    Staged::new(path, contents).map_err(|error| failure("write", path, error))?.commit()
}

/// A file's next contents. Dropping it leaves the file as it was.
pub struct Staged {
    file: NamedTempFile,
    target: PathBuf,
    contents: Vec<u8>,
}

impl Staged {
    fn new(path: &Path, contents: Vec<u8>) -> io::Result<Self> {
        // A symbolic link stays a link.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let mut file = NamedTempFile::with_prefix_in(".ficus-", directory_of(&target))?;
        file.write_all(&contents)?;
        let mut mode = 0o644;
        if let Ok(old) = fs::metadata(&target) {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            mode = old.mode();
        }
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        Ok(Self { file, target, contents })
    }

    pub fn commit(self) -> Result<()> {
        match self.file.persist(&self.target) {
            Ok(_) => File::open(directory_of(&self.target)).and_then(|dir| dir.sync_all()),
            // A container may have the file as a mount point, which no rename can replace.
            Err(failed) if failed.error.kind() == io::ErrorKind::ResourceBusy => {
                overwrite(&self.target, &self.contents)
            }
            Err(failed) => Err(failed.error),
        }
        .with_context(|| format!("cannot replace {}", show(&self.target)))
    }
}

fn overwrite(path: &Path, contents: &[u8]) -> io::Result<()> {
    // Truncating last means that no reader sees an empty table.
    let mut file = OpenOptions::new().write(true).open(path)?;
    file.write_all(contents)?;
    file.set_len(contents.len() as u64)?;
    file.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_uncommitted_edit_leaves_nothing() {
        let dir = tempfile::tempdir().unwrap();
        drop(Staged::new(&dir.path().join("voltab"), b"new".to_vec()).unwrap());
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    }

    #[test]
    fn a_commit_keeps_the_link_and_the_mode() {
        let dir = tempfile::tempdir().unwrap();
        let (real, link) = (dir.path().join("real"), dir.path().join("link"));
        fs::write(&real, "old").unwrap();
        fs::set_permissions(&real, Permissions::from_mode(0o640)).unwrap();
        std::os::unix::fs::symlink(&real, &link).unwrap();
        Staged::new(&link, b"new".to_vec()).unwrap().commit().unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read(&real).unwrap(), b"new");
        assert_eq!(fs::metadata(&real).unwrap().mode() & 0o777, 0o640);
    }
}
