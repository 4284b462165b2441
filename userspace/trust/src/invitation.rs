// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/invitations`: a file for each token that may still be redeemed.
//!
//! A file is named by the hash of its token's secret, and whoever removes it has redeemed it.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use ficus_common::edit::failure;
use ficus_common::name::Name;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::token::Secret;

const DIRECTORY: &str = "/etc/ficus/invitations";
/// Setting the clock back would extend a token, so beyond this much the token expires.
const CLOCK_SLACK: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Invitation {
    pub volume: Name,
    /// The volume's id, so that a later volume with the same name is not shared by mistake.
    pub id: String,
    pub read_only: bool,
    /// The guest's root is not squashed.
    pub root: bool,
    /// Roughly how much the guest will have to copy, for its progress bar.
    pub bytes: Option<u64>,
    pub made: SystemTime,
    pub lifetime: Duration,
}

impl Invitation {
    /// `None` once it has expired.
    pub fn time_left(&self) -> Option<Duration> {
        let age = match self.made.elapsed() {
            Ok(age) => age,
            Err(early) if early.duration() <= CLOCK_SLACK => Duration::ZERO,
            Err(_) => return None,
        };
        self.lifetime.checked_sub(age)
    }
}

pub struct Invitations(PathBuf);

impl Default for Invitations {
    fn default() -> Self {
        Self(DIRECTORY.into())
    }
}

fn read(path: &Path) -> Option<Invitation> {
    let invitation: Invitation = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
    if invitation.time_left().is_none() {
        // If that fails it is still expired.
        let _ = fs::remove_file(path);
        return None;
    }
    Some(invitation)
}

impl Invitations {
    pub fn issue(&self, invitation: &Invitation) -> Result<Secret> {
        let (secret, text) = (Secret::generate()?, serde_json::to_vec(invitation)?);
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let mut file = NamedTempFile::with_prefix_in(".", &self.0)?;
            file.write_all(&text)?;
            file.persist(self.0.join(secret.hash()))?.sync_all()?;
            File::open(&self.0)?.sync_all()
        };
        write().map_err(|error| failure("write in", &self.0, error))?;
        Ok(secret)
    }

    pub fn find(&self, secret: &Secret) -> Option<Invitation> {
        read(&self.0.join(secret.hash()))
    }

    /// Those that may still be redeemed, oldest first, each with its hash.
    pub fn open(&self) -> Result<Vec<(String, Invitation)>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.map_err(|error| failure("read", &self.0, error))?,
        };
        let hashes = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut open: Vec<_> = hashes
            .filter(|hash| !hash.starts_with('.'))
            .filter_map(|hash| read(&self.0.join(&hash)).map(|invitation| (hash, invitation)))
            .collect();
        open.sort_by_key(|(_, invitation)| invitation.made);
        Ok(open)
    }

    /// Ends an invitation for good. Of all who try, only one is told `true`.
    pub fn take(&self, hash: &str) -> Result<bool> {
        match fs::remove_file(self.0.join(hash)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.and_then(|()| File::open(&self.0)?.sync_all()).map(|()| true),
        }
        .map_err(|error| failure("change", &self.0, error))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;
    use std::thread;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn issued(made: SystemTime) -> (tempfile::TempDir, Invitations, Secret) {
        let dir = tempfile::tempdir().unwrap();
        let invitations = Invitations(dir.path().join("invitations"));
        let (volume, id) = ("home".parse().unwrap(), "1".into());
        let invitation = Invitation {
            volume,
            id,
            read_only: false,
            root: false,
            bytes: None,
            made,
            lifetime: HOUR,
        };
        let secret = invitations.issue(&invitation).unwrap();
        (dir, invitations, secret)
    }

    #[test]
    fn only_its_own_secret_finds_an_invitation_and_only_its_owner_can_read_it() {
        let (_dir, invitations, secret) = issued(SystemTime::now());
        assert!(invitations.find(&secret).is_some());
        assert!(invitations.find(&Secret::generate().unwrap()).is_none());
        let mode = |path: &Path| fs::metadata(path).unwrap().mode() & 0o777;
        assert_eq!(
            (mode(&invitations.0), mode(&invitations.0.join(secret.hash()))),
            (0o700, 0o600)
        );
    }

    #[test]
    fn of_those_who_race_for_an_invitation_one_gets_it() {
        let (_dir, invitations, secret) = issued(SystemTime::now());
        let taken = thread::scope(|scope| {
            let racers = [(); 8].map(|()| scope.spawn(|| invitations.take(&secret.hash())));
            racers.map(|racer| racer.join().unwrap().unwrap())
        });
        assert_eq!(taken.iter().filter(|&&won| won).count(), 1);
        assert!(invitations.find(&secret).is_none());
    }

    #[test]
    fn an_invitation_ends_with_its_time_or_when_the_clock_is_set_back() {
        let now = SystemTime::now();
        for (made, good) in [(now - HOUR / 2, true), (now - HOUR * 2, false), (now + HOUR, false)] {
            let (_dir, invitations, secret) = issued(made);
            assert_eq!(invitations.find(&secret).is_some(), good);
            assert_eq!(invitations.open().unwrap().len(), usize::from(good));
        }
    }
}
