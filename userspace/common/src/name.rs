// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The names of volumes and hosts.

use std::fmt;
use std::str::FromStr;

use anyhow::{ensure, Error, Result};

use crate::text::{serialize_as_text, show};

/// A name that the module accepts. It is safe as a field and as a file name.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(pub(crate) String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(
            text.len() <= 64
                && text.starts_with(|c: char| c.is_ascii_alphanumeric())
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)),
            "'{}' is not a name; use 1 to 64 of A-Z a-z 0-9 . _ - and start with a letter or digit",
            show(text)
        );
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serialize_as_text!(Name);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_modules_rule() {
        for good in ["a", "9", "Home_2.example-net", &"x".repeat(64)] {
            assert_eq!(good.parse::<Name>().unwrap().as_str(), good);
        }
        for bad in ["", "..", "-a", "a/b", "a b", "a:b", "é", &"x".repeat(65)] {
            assert!(bad.parse::<Name>().is_err(), "{bad}");
        }
    }
}
