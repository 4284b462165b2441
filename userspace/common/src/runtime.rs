// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the command and the daemon tell each other, through files under `/run/ficus`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{bail, Context, Result};
use nix::fcntl::{fcntl, FcntlArg, Flock, FlockArg};
use nix::libc;

use crate::edit::{failure, open_lock};
use crate::name::Name;

/// Each network namespace is a host of its own, though several may share `/run`.
pub fn directory() -> Result<PathBuf> {
    let namespace = fs::metadata("/proc/self/ns/net").context("cannot read /proc; mount it")?;
    Ok(PathBuf::from(format!("/run/ficus/net-{}", namespace.ino())))
}

fn daemon_lock() -> Result<(File, libc::flock)> {
    let path = directory()?.join("graftd.lock");
    let file = open_lock(&path).map_err(|error| failure("open", &path, error))?;
    // Unlike flock(2), a record lock can be tested without taking it from a starting daemon.
    let l_type = libc::F_WRLCK as libc::c_short;
    Ok((file, libc::flock { l_type, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 }))
}

/// Makes this process the host's one daemon, for as long as it keeps the result.
pub fn claim_daemon() -> Result<File> {
    let (file, whole) = daemon_lock()?;
    match fcntl(&file, FcntlArg::F_OFD_SETLK(&whole)) {
        Err(nix::Error::EAGAIN) => bail!("another ficus-graftd runs on this host; stop it first"),
        other => other.map(|_| file).context("cannot take the daemon's lock in /run/ficus"),
    }
}

pub fn daemon_runs() -> Result<bool> {
    let (file, mut whole) = daemon_lock()?;
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut whole))
        .context("cannot test the daemon's lock in /run/ficus")?;
    Ok(i32::from(whole.l_type) != libc::F_UNLCK)
}

/// Keeps the host's key from being replaced between its being read and the module's being told.
pub fn lock_identity(to_change: bool) -> Result<Flock<File>> {
    let path = directory()?.join("identity.lock");
    let kind = if to_change { FlockArg::LockExclusive } else { FlockArg::LockShared };
    open_lock(&path)
        .and_then(|file| Flock::lock(file, kind).map_err(|(_, errno)| errno.into()))
        .map_err(|error| failure("lock", &path, error))
}

/// The file that lists the failures of a volume's resolvers, opened for appending, and its path.
pub fn resolver_failures(volume: &Name) -> Result<(File, PathBuf)> {
    let path = directory()?.join("resolvers").join(volume.as_str());
    Ok((open_lock(&path).map_err(|error| failure("open", &path, error))?, path))
}

/// The volumes that an administrator detached, which the daemon leaves alone.
pub struct Holds(PathBuf);

impl Holds {
    pub fn open() -> Result<Self> {
        Ok(Self(directory()?.join("detached")))
    }

    pub fn contains(&self, volume: &Name) -> bool {
        self.0.join(volume.as_str()).exists()
    }

    pub fn add(&self, volume: &Name) -> Result<()> {
        let path = self.0.join(volume.as_str());
        open_lock(&path).map(drop).map_err(|error| failure("make", &path, error))
    }

    pub fn remove(&self, volume: &Name) -> Result<()> {
        self.removed(fs::remove_file(self.0.join(volume.as_str())))
    }

    pub fn clear(&self) -> Result<()> {
        self.removed(fs::remove_dir_all(&self.0))
    }

    fn removed(&self, outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.map_err(|error| failure("change", &self.0, error)),
        }
    }
}
