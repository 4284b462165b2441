// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ficus's own mount options; see Documentation/reference/mounting.md.

use super::mount::label;
use crate::base::text::{refusal, Escaped, Refusal};
use crate::logical::DEFAULT_TIMEOUT_MS;
use crate::model::ids::Label;
use core::fmt::{self, Display, Formatter};
use core::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MountOptions {
    pub block_conflicts: bool,
    /// The only host whose replica is used.
    pub(super) replica: Option<Label>,
    /// In seconds. Zero for never.
    prune: u32,
    timeout: u32,
}

impl Default for MountOptions {
    fn default() -> MountOptions {
        MountOptions {
            block_conflicts: false,
            replica: None,
            prune: 300,
            timeout: (DEFAULT_TIMEOUT_MS / 1000) as u32,
        }
    }
}

fn seconds(key: &str, value: Option<&[u8]>, range: RangeInclusive<u32>) -> Result<u32, Refusal> {
    let number = value.and_then(|value| core::str::from_utf8(value).ok()?.parse().ok());
    number.filter(|number| range.contains(number)).ok_or_else(|| {
        refusal!(
            EINVAL,
            "the mount option {key} takes {} to {} seconds",
            range.start(),
            range.end()
        )
    })
}

impl MountOptions {
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), Refusal> {
        match (key, value) {
            (b"conflicts", Some(b"block")) => self.block_conflicts = true,
            (b"conflicts", Some(b"beside")) => self.block_conflicts = false,
            (b"conflicts", _) => {
                return Err(refusal!(EINVAL, "the mount option conflicts takes beside or block"))
            }
            (b"replica", _) => self.replica = Some(label(value.unwrap_or_default())?),
            (b"prune", _) => self.prune = seconds("prune", value, 0..=31_536_000)?,
            (b"timeout", _) => self.timeout = seconds("timeout", value, 2..=180)?,
            // The mount table shows it, so a remount passes it back.
            (b"volume", Some(_)) => {}
            _ => return Err(refusal!(EINVAL, "unknown mount option {}", Escaped(key))),
        }
        Ok(())
    }

    /// Whether it has none of the options that only the type `ficus` takes.
    pub(super) fn is_plain(self) -> bool {
        self.replica.is_none() && !self.block_conflicts
    }

    /// Those of a graft within a mount that has these.
    pub fn inherited(self) -> MountOptions {
        MountOptions { replica: None, ..self }
    }

    /// Those of a mounted volume once a mount that asks for `new` has joined it. What that leaves
    /// at its default stays, and so does the timeout of a volume that `is_remote`.
    pub fn joined_by(self, new: MountOptions, is_remote: bool) -> MountOptions {
        let usual = MountOptions::default();
        MountOptions {
            block_conflicts: self.block_conflicts || new.block_conflicts,
            replica: self.replica,
            prune: if new.prune == usual.prune { self.prune } else { new.prune },
            timeout: if new.timeout == usual.timeout || is_remote {
                self.timeout
            } else {
                new.timeout
            },
        }
    }

    /// Fails unless a remount can change these to `new`.
    pub fn check_change(self, new: MountOptions, is_remote: bool) -> Result<(), Refusal> {
        if new.replica != self.replica || (is_remote && new.timeout != self.timeout) {
            return Err(refusal!(
                EINVAL,
                "replica=, and timeout= of a remote volume, cannot change; unmount first"
            ));
        }
        new.check_conflicts(is_remote && !self.block_conflicts)
    }

    pub(super) fn check_conflicts(self, is_remote: bool) -> Result<(), Refusal> {
        match self.block_conflicts && is_remote {
            true => Err(refusal!(EINVAL, "conflicts=block needs a local replica")),
            false => Ok(()),
        }
    }

    pub fn prune_ms(&self) -> u64 {
        u64::from(self.prune) * 1000
    }

    pub(super) fn timeout_ms(&self) -> u64 {
        u64::from(self.timeout) * 1000
    }
}

impl Display for MountOptions {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let usual = MountOptions::default();
        if self.block_conflicts {
            f.write_str(",conflicts=block")?;
        }
        self.replica.iter().try_for_each(|host| write!(f, ",replica={host}"))?;
        let numbers =
            [("prune", self.prune, usual.prune), ("timeout", self.timeout, usual.timeout)];
        numbers
            .iter()
            .filter(|(_, value, usual)| value != usual)
            .try_for_each(|(key, value, _)| write!(f, ",{key}={value}"))
    }
}
