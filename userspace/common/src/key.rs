// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The pinned form of a host's public key.

use std::fmt;
use std::str::FromStr;

use anyhow::{ensure, Error, Result};
use ring::digest::{digest, SHA256};

use crate::name::Name;
use crate::text::{serialize_as_text, show};

/// The SHA-256 of a SubjectPublicKeyInfo, in lower-case hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(String);

impl Key {
    pub fn of(subject_public_key_info: &[u8]) -> Self {
        Self::spell(digest(&SHA256, subject_public_key_info).as_ref())
    }

    pub fn from_bytes(hash: &[u8; 32]) -> Self {
        Self::spell(hash)
    }

    fn spell(hash: &[u8]) -> Self {
        let nibbles = hash.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        Self(nibbles.filter_map(|nibble| char::from_digit(nibble.into(), 16)).collect())
    }

    pub fn to_bytes(&self) -> [u8; 32] {
        let byte =
            |index: usize| u8::from_str_radix(self.0.get(2 * index..2 * index + 2)?, 16).ok();
        std::array::from_fn(|index| byte(index).unwrap_or_default())
    }

    /// For the tables that have a line for each key. Any key is spelt as a name may be.
    pub fn to_name(&self) -> Name {
        Name(self.0.clone())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(
            text.len() == 64 && text.chars().all(|c| c.is_ascii_hexdigit()),
            "'{}' is not a key; use the 64 hexadecimal digits that `ficus host key` prints on \
             that host",
            show(text)
        );
        Ok(Self(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serialize_as_text!(Key);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_a_sha256_in_either_case() {
        let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Key::of(b"abc").as_str(), abc);
        assert_eq!(abc.to_uppercase().parse::<Key>().unwrap(), Key::of(b"abc"));
        assert!(abc[1..].parse::<Key>().is_err());
        assert!(abc.replace('b', "g").parse::<Key>().is_err());
    }
}
