// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/regrants`: the grants that this host's administrator has changed or withdrawn.
//!
//! A grant is to a key. Another host that has heard of a rotation, and not yet of the change, moves
//! the grant as it was to the new key. That copy gets the same change here when it arrives.

use std::ffi::OsString;

use anyhow::{bail, Context, Result};
use ficus_common::control::Access;
use ficus_common::key::Key;
use ficus_common::name::Name;
use ficus_common::report::{self, Share};
use ficus_common::table::{Entry, Table};

use crate::revoked::Revoked;

/// Beyond this many, the oldest change is no longer remembered.
const MOST_KEPT: usize = 1024;

pub type Regrants = Table<Regrant>;

#[derive(Clone)]
pub struct Regrant {
    grant: Name,
    volume: Name,
    /// Which had the grant then.
    key: Key,
    pub access: Access,
    pub root: bool,
}

/// Records that `share`, and each earlier grant of its key, is to get this access.
pub fn note(regrants: &mut Regrants, share: &Share, access: Access, root: bool) -> Result<()> {
    let Share { volume, key, .. } = share;
    let earlier = regrants.entries().filter(|it| it.volume == *volume && it.key == *key);
    let grants: Vec<_> = earlier.map(|it| &it.grant).chain([&share.grant]).cloned().collect();
    for grant in grants {
        regrants.set(Regrant { grant, volume: volume.clone(), key: key.clone(), access, root })?;
    }
    let oldest = regrants.entries().next().map(|it| it.grant.clone());
    if let Some(oldest) = oldest.filter(|_| regrants.entries().count() > MOST_KEPT) {
        regrants.remove(&oldest);
    }
    Ok(())
}

/// The grants in the attached volumes, less those that are to be withdrawn.
pub fn standing_shares() -> Result<Vec<Share>> {
    // The daemon moves a removal from the first file to the second.
    let (mut shares, revoked, regrants) = (report::shares()?, Revoked::load()?, Regrants::load()?);
    shares.retain(|share| {
        regrants.get(&share.grant).is_none_or(|it| it.access != Access::None)
            && !revoked.entries().any(|it| it.awaits(share))
    });
    Ok(shares)
}

impl Entry for Regrant {
    type Name = Name;
    const PATH: &'static str = "/etc/ficus/regrants";
    const HEADING: &'static str = "# GRANT VOLUME KEY ACCESS trusted|squashed, kept by ficus";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let [grant, volume, key, access, root] = fields else {
            bail!("it is not GRANT VOLUME KEY ACCESS trusted|squashed; remove the line")
        };
        let access = Access::ALL.into_iter().find(|it| access == it.word());
        Ok(Self {
            grant: grant.to_string_lossy().parse()?,
            volume: volume.to_string_lossy().parse()?,
            key: key.to_string_lossy().parse()?,
            access: access.context("its access is not rw, second-class, ro or none")?,
            root: root == "trusted",
        })
    }

    fn format(&self) -> String {
        let root = if self.root { "trusted" } else { "squashed" };
        format!("{} {} {} {} {root}", self.grant, self.volume, self.key, self.access.word())
    }

    fn name(&self) -> &Name {
        &self.grant
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_decision_about_a_key_holds_for_every_grant_that_it_has_had() {
        let mut regrants = Regrants::parse(b"").unwrap();
        for (grant, volume, host, access) in [
            ("1", "home", "b", Access::ReadOnly),
            ("2", "home", "c", Access::ReadOnly),
            ("3", "work", "b", Access::ReadOnly),
            ("4", "home", "b", Access::None),
        ] {
            let share = Share {
                volume: volume.parse().unwrap(),
                host: host.parse().unwrap(),
                key: Key::of(host.as_bytes()),
                access: "rw".into(),
                root_squash: true,
                grant: grant.parse().unwrap(),
            };
            note(&mut regrants, &share, access, false).unwrap();
        }
        let saved = Regrants::parse(&regrants.to_bytes()).unwrap();
        assert!(saved.entries().map(|it| it.access.word()).eq(["none", "ro", "ro", "none"]));
    }
}
