// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers the module's upcalls about users and groups.
//!
//! The module asks in the middle of commands, so an answer takes no lock and reads the maps afresh.

use anyhow::{Error, Result};

use crate::accounts::{Class, Nss};
use crate::control::{refusal, Errno};
use crate::name::Name;
use crate::owners::{Maps, Owner, VolumeOwner};
use crate::reply::Upcall;

/// `None` for an upcall of another kind.
pub fn answer(upcall: &Upcall) -> Option<Result<String>> {
    let (volume, (class, owner)) = (upcall.volume.clone()?, upcall.owner.clone()?);
    match (upcall.verb.as_str(), owner) {
        ("name", Owner::Numbered(id)) => Some(name(&volume, class, id)),
        ("number", owner) => Some(number(&VolumeOwner { volume, class, owner })),
        _ => None,
    }
}

fn name(volume: &Name, class: Class, id: u32) -> Result<String> {
    let owner =
        Maps::load_good_lines().and_then(|(maps, _)| maps.owner_of(volume, class, id, &Nss));
    Ok(owner.map_err(cannot_say)?.to_string())
}

fn number(theirs: &VolumeOwner) -> Result<String> {
    let id = Maps::load_good_lines().and_then(|(maps, _)| maps.id_of(theirs, &Nss));
    let missing = || refusal(Errno::ENOENT, format!("this host has no account for {theirs}"));
    Ok(id.map_err(cannot_say)?.ok_or_else(missing)?.to_string())
}

fn cannot_say(error: Error) -> Error {
    refusal(Errno::EIO, format!("{error:#}"))
}
