// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands `conflicts` and `faults`, which tell ordinary users only of names they could find.

use super::{Caller, Subject};
use crate::api::layer::Layer;
use crate::api::rights::{Rights, EXECUTE, READ};
use crate::base::codec::copy_of;
use crate::base::error::{Error, Result, Unless};
use crate::base::platform::{credentials, Vec};
use crate::base::posix::Kind;
use crate::base::text::{refusal, split_at_last, Refusal, Text};
use crate::host::faults;
use crate::host::volumes::Volume;
use crate::model::mark::ConflictKind;
use crate::physical::{self, ConflictRow};

/// A file `inside` the volume shows that the caller can reach a mount of it.
#[inline(never)]
pub(super) fn conflicts(
    volume: &Volume,
    inside: Option<&Subject>,
    caller: &Caller<'_>,
    reply: &mut Text,
) -> Result<(), Refusal> {
    let mut show = |row: &ConflictRow<'_>| reply.line(format_args!("{row}"));
    if caller.is_root() {
        return Ok(physical::list_conflicts(&volume.replica, None, &mut show)?);
    }
    check_inside(volume, inside)?;
    // Rows come under the replica's lock, which the layer may need.
    let mut rows = Vec::new();
    physical::list_conflicts(&volume.replica, Some(caller.uid), &mut |row| {
        rows.push((row.kind, copy_of(row.path)?, copy_of(row.original)?))
    })?;
    let layer = &*volume.physical;
    let rights = Rights::of(layer, credentials()?);
    for (kind, path, original) in &rows {
        if can_find(layer, &rights, path)? {
            // An orphan's former path is guarded as its present one is.
            let hidden = *kind == ConflictKind::Move && !can_find(layer, &rights, original)?;
            let original = if hidden { &b"-"[..] } else { original };
            show(&ConflictRow { kind: *kind, path, original })?;
        }
    }
    Ok(())
}

/// A file `inside` the volume shows that the caller can reach a mount of it.
#[inline(never)]
pub(super) fn faults(
    volume: &Volume,
    inside: &Subject,
    caller: &Caller<'_>,
    reply: &mut Text,
) -> Result<(), Refusal> {
    check_inside(volume, Some(inside))?;
    let layer = &*volume.physical;
    let rights = Rights::of(layer, credentials()?);
    let is_visible = |path: &[u8]| caller.is_root() || can_find(layer, &rights, path) == Ok(true);
    Ok(faults::rows(volume, &is_visible, reply)?)
}

fn check_inside(volume: &Volume, inside: Option<&Subject>) -> Result<(), Refusal> {
    let (name, reached) = (volume.name(), inside.map(|it| it.layer.identity()).transpose()?);
    match reached.map(|it| it.volume) == Some(volume.target().volume) {
        true => Ok(()),
        false => Err(refusal!(EACCES, "that needs a descriptor of a file in a mount of {name}")),
    }
}

/// Whether the user may search and list every directory on the way to `path`. Searching is enough
/// to come to a directory of their own, as in a `/home` of mode 0711.
fn can_find(layer: &dyn Layer, rights: &Rights<'_>, path: &[u8]) -> Result<bool> {
    let (way, _) = split_at_last(path, b'/').unwrap_or_default();
    let mut dir = layer.root()?;
    for name in way.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        // A peer may have given the path.
        let next = match layer.lookup(&dir, name).unless(Error::ENOENT) {
            Ok(Some(next)) if layer.attributes(&next)?.kind == Kind::Directory => next,
            Ok(_) | Err(Error::EINVAL | Error::ENAMETOOLONG) => return Ok(false),
            Err(error) => return Err(error),
        };
        if !rights.has(&dir, EXECUTE)? || !(rights.has(&dir, READ)? || rights.owns(&next)?) {
            return Ok(false);
        }
        dir = next;
    }
    Ok(rights.has(&dir, EXECUTE)? && rights.has(&dir, READ)?)
}
