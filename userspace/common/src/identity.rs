// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's name and key pair.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{anyhow, ensure, Context, Result};
use pem::{EncodeConfig, LineEnding, Pem};
use ring::rand::SystemRandom;
use ring::signature::{Ed25519KeyPair, KeyPair, UnparsedPublicKey, ED25519};
use tempfile::NamedTempFile;

use crate::edit::{directory_of, failure, make_directory_of};
use crate::key::Key;
use crate::name::Name;
use crate::text::show;

pub const KEY_PATH: &str = "/etc/ficus/host.key";
/// The key before the last rotation, which serves only to tell peers of the present one.
pub const FORMER_KEY_PATH: &str = "/etc/ficus/host.key.former";
/// The key that a rotation under way will bring in.
const NEXT_KEY_PATH: &str = "/etc/ficus/host.key.next";

/// What precedes the key's 32 bytes in an Ed25519 SubjectPublicKeyInfo (RFC 8410).
const ED25519_INFO: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

pub fn host_name() -> Result<Name> {
    let name = nix::unistd::gethostname().context("cannot read the host name")?;
    name.to_string_lossy().parse().context("change this host's name with hostnamectl")
}

/// `public` is a SubjectPublicKeyInfo.
pub fn has_signed(public: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let verify = |raw| UnparsedPublicKey::new(&ED25519, raw).verify(message, signature).is_ok();
    public.strip_prefix(ED25519_INFO).is_some_and(verify)
}

/// An Ed25519 key pair.
pub struct HostKey {
    /// In PKCS #8.
    pub private: Vec<u8>,
    /// As a SubjectPublicKeyInfo.
    pub public: Vec<u8>,
}

impl HostKey {
    /// Reads this host's key, making it if there is none.
    pub fn load() -> Result<Self> {
        Self::load_from(Path::new(KEY_PATH))
    }

    pub fn former() -> Result<Option<Self>> {
        let path = Path::new(FORMER_KEY_PATH);
        path.exists().then(|| Self::read(path)).transpose()
    }

    /// Reads the key that is to come, making it if there is none.
    pub fn next() -> Result<Self> {
        Self::load_from(Path::new(NEXT_KEY_PATH))
    }

    /// Makes the next key the present one, and that the former. There is a key at every moment.
    pub fn advance() -> Result<()> {
        let path = Path::new(KEY_PATH);
        let advance = || {
            match fs::remove_file(FORMER_KEY_PATH) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => fs::hard_link(path, FORMER_KEY_PATH)?,
            }
            fs::rename(NEXT_KEY_PATH, path)?;
            File::open(directory_of(path))?.sync_all()
        };
        advance().map_err(|error| failure("replace", path, error))
    }

    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(&self.private).ok();
        Ok(pair.context("cannot use the host key")?.sign(message).as_ref().to_vec())
    }

    pub fn generate() -> Result<Self> {
        let private = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).ok();
        private
            .and_then(|private| Self::from_pkcs8(private.as_ref()))
            .context("cannot make a host key: the kernel gave no random bytes")
    }

    /// What peers pin.
    pub fn key(&self) -> Key {
        Key::of(&self.public)
    }

    fn from_pkcs8(private: &[u8]) -> Option<Self> {
        let pair = Ed25519KeyPair::from_pkcs8_maybe_unchecked(private).ok()?;
        let public = [ED25519_INFO, pair.public_key().as_ref()].concat();
        Some(Self { private: private.to_vec(), public })
    }

    fn load_from(path: &Path) -> Result<Self> {
        if !path.try_exists().map_err(|error| failure("read", path, error))? {
            Self::generate()?.publish(path).map_err(|error| failure("make", path, error))?;
        }
        Self::read(path)
    }

    fn read(path: &Path) -> Result<Self> {
        let text = fs::read(path).map_err(|error| failure("read", path, error))?;
        let found = fs::metadata(path).map_err(|error| failure("read", path, error))?;
        ensure!(
            found.mode() & 0o077 == 0 && found.uid() == nix::unistd::geteuid().as_raw(),
            "{} is open to other users, who could pass for this host; mend that with `chown root` \
             and `chmod 600`, or remove it and give peers the new key",
            show(path)
        );
        pem::parse(text).ok().and_then(|pem| Self::from_pkcs8(pem.contents())).ok_or_else(|| {
            anyhow!(
                "{} is not an Ed25519 private key; restore it, or remove it and give peers the \
                 new key",
                show(path)
            )
        })
    }

    /// Stores the key unless another process has just stored one, which then stands.
    fn publish(&self, path: &Path) -> io::Result<()> {
        make_directory_of(path)?;
        let mut file = NamedTempFile::with_prefix_in(".ficus-", directory_of(path))?;
        let unix = EncodeConfig::new().set_line_ending(LineEnding::LF);
        let text = pem::encode_config(&Pem::new("PRIVATE KEY", &*self.private), unix);
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(lost) if lost.error.kind() != io::ErrorKind::AlreadyExists => Err(lost.error),
            _ => File::open(directory_of(path))?.sync_all(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::thread;

    use super::*;

    #[test]
    fn racing_first_starts_agree_on_one_private_key() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("ficus/host.key");
        let keys = thread::scope(|scope| {
            let start = |_| scope.spawn(|| HostKey::load_from(&path).unwrap().key());
            [(); 8].map(start).map(|racer| racer.join().unwrap())
        });
        assert!(keys.iter().all(|key| *key == keys[0]));
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(directory_of(&path)).unwrap().count(), 1);
    }

    #[test]
    fn a_key_that_others_can_read_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("host.key");
        HostKey::load_from(&path).unwrap();
        for (mode, accepted) in [(0o644, false), (0o640, false), (0o602, false), (0o400, true)] {
            fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
            assert_eq!(HostKey::load_from(&path).is_ok(), accepted, "{mode:o}");
        }
    }

    #[test]
    fn a_damaged_key_is_reported_and_not_replaced() {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, "damaged").unwrap();
        assert!(HostKey::load_from(file.path()).is_err());
        assert_eq!(fs::read(&file).unwrap(), b"damaged");
    }
}
