// SPDX-License-Identifier: GPL-2.0 OR MIT

//! This host's users and groups, as NSS knows them.

use std::fmt;
use std::str::FromStr;

use anyhow::{bail, Context, Error, Result};
use nix::errno::Errno;
use nix::unistd::{Group, User};

use crate::text::show;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    User,
    Group,
}

impl FromStr for Class {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().as_str() {
            "user" => Ok(Self::User),
            "group" => Ok(Self::Group),
            _ => bail!("'{}' is neither user nor group", show(text)),
        }
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::User => "user",
            Self::Group => "group",
        })
    }
}

/// A directory of accounts. `None` means that it has no such account, and an error that it cannot say.
pub trait Accounts {
    fn id(&self, class: Class, name: &str) -> Result<Option<u32>>;
    fn name(&self, class: Class, id: u32) -> Result<Option<String>>;
}

pub struct Nss;

/// Some of NSS's sources report an absent account as an error; see getpwnam(3).
fn found<T>(outcome: nix::Result<Option<T>>) -> nix::Result<Option<T>> {
    match outcome {
        Err(Errno::ENOENT | Errno::ESRCH) => Ok(None),
        other => other,
    }
}

impl Accounts for Nss {
    fn id(&self, class: Class, name: &str) -> Result<Option<u32>> {
        match class {
            Class::User => found(User::from_name(name)).map(|it| Some(it?.uid.as_raw())),
            Class::Group => found(Group::from_name(name)).map(|it| Some(it?.gid.as_raw())),
        }
        .with_context(|| format!("cannot look up the {class} {}", show(name)))
    }

    fn name(&self, class: Class, id: u32) -> Result<Option<String>> {
        match class {
            Class::User => found(User::from_uid(id.into())).map(|it| Some(it?.name)),
            Class::Group => found(Group::from_gid(id.into())).map(|it| Some(it?.name)),
        }
        .with_context(|| format!("cannot look up the {class} {id}"))
    }
}
