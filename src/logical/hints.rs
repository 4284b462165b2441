// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads and updates a graft point's entries, by the ordinary operations of any layer.

use crate::api::layer::{Expected, Layer, Node};
use crate::base::codec::{checksum, copy_of, encode};
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::Vec;
use crate::base::posix::{Kind, NewFile};
use crate::model::graft::Hint;
use crate::model::ids::VolumeId;
use crate::model::roster::{Roster, MAX_MEMBERS};

/// Any replica that answers gives the list of the rest, so a graft point need not list them all.
const MAX_LISTED: usize = 64;

/// Entries that cannot be parsed are skipped.
pub fn read_hints(layer: &dyn Layer, point: &Node, volume: VolumeId) -> Result<Vec<Hint>> {
    let (mut names, mut position, mut outcome, mut listed) = (Vec::new(), 0, Ok(()), true);
    while core::mem::take(&mut listed) && names.len() < MAX_MEMBERS {
        position = layer.read_dir(point, position, &mut |entry| {
            outcome = copy_of(entry.name).and_then(|name| names.push(name));
            listed = true;
            outcome.is_ok() && names.len() < MAX_MEMBERS
        })?;
        outcome?;
    }
    let mut hints = Vec::new();
    for name in names.iter().filter(|name| name.contains(&b'@')) {
        let link = match layer.lookup(point, name).and_then(|node| layer.read_link(&node)) {
            Err(Error::ENOENT | Error::ESTALE | Error::EINVAL) => continue,
            link => link?,
        };
        Hint::parse(volume, name, &link).into_iter().try_for_each(|hint| hints.push(hint))?;
    }
    Ok(hints)
}

/// Changes when the entries that a roster calls for do.
pub fn hints_digest(roster: &Roster) -> Result<u64> {
    roster.members().iter().try_fold(0, |sum, member| {
        let writes = roster.writers().any(|it| it.replica == member.replica);
        Ok(sum ^ checksum(&encode(member)?).wrapping_add(writes.into()))
    })
}

/// Lists the writable replicas that `present` lacks, and unlists those that are no longer writable.
/// One that the roster does not know is left, since the roster may be the older.
pub fn update_hints(layer: &dyn Layer, point: &Node, present: &[Hint], roster: &Roster) -> Result {
    let is_new = |hint: &Hint| present.iter().all(|it| it.replica != hint.replica);
    let is_gone = |hint: &&Hint| {
        roster.member(hint.replica).is_some()
            && roster.writers().all(|it| it.replica != hint.replica)
    };
    let room = MAX_LISTED.saturating_sub(present.iter().filter(|hint| !is_gone(hint)).count());
    for hint in roster.writers().map(Hint::of).filter(is_new).take(room) {
        let link = hint.link(roster.volume)?;
        let new = NewFile {
            permissions: 0o777,
            target: link.as_bytes(),
            ..NewFile::private(Kind::Symlink)
        };
        layer.create(point, hint.name()?.as_bytes(), &new).unless(Error::EEXIST)?;
    }
    for hint in present.iter().filter(is_gone) {
        layer
            .remove(point, hint.name()?.as_bytes(), false, &Expected::Anything)
            .unless(Error::ENOENT)?;
    }
    Ok(())
}
