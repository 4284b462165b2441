// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands that change who has a volume, and what it holds.

use super::{host_id, host_key};
use crate::base::error::{Error, Unless};
use crate::base::text::{refusal, Escaped, Refusal};
use crate::host::housekeeper::refresh_graft_points;
use crate::host::mount::label;
use crate::host::Host;
use crate::logical::DEFAULT_TIMEOUT_MS;
use crate::model::ids::Label;
use crate::model::pattern::{is_pattern, MAX_PATTERNS};
use crate::model::roster::Access;
use crate::physical;
use crate::transport::Client;

/// One volume's failure holds up no other.
pub(super) fn review_owners(host: &Host, only: Option<&[u8]>) -> Result<(), Refusal> {
    host.volumes.accounts.end_silence();
    let mut outcome = Ok(());
    let volumes = host.volumes.all()?;
    for volume in volumes.iter().filter(|it| only.is_none_or(|name| name == it.name().as_bytes())) {
        if let Err(error) = physical::review_owners(&volume.replica).unless(Error::ENODEV) {
            let name = volume.name();
            outcome = Err(refusal!(
                EIO,
                "not every file of {name} could be given to its owner's account ({error})"
            ));
        }
    }
    outcome
}

pub(super) fn share(
    host: &Host,
    [name, peer, key, word]: [&[u8]; 4],
    root: bool,
) -> Result<(), Refusal> {
    let (name, peer) = (label(name)?, host_id(peer, key)?);
    let volume = host.volumes.named(name)?;
    let replica = &volume.replica;
    let access = [Access::None, Access::ReadOnly, Access::SecondClass, Access::ReadWrite]
        .into_iter()
        .find(|it| it.word().as_bytes() == word);
    let access =
        access.ok_or_else(|| refusal!(EINVAL, "access is rw, second-class, ro or none"))?;
    if peer.key == replica.host.key && access != Access::ReadWrite {
        return Err(refusal!(EINVAL, "a host cannot take away its own access; do it from another"));
    }
    if access == Access::SecondClass && replica.with_roster(|it| it.has_slot(&peer.key))? {
        return Err(refusal!(EBUSY, "the replica on {} has been writable, and cannot become second-class; remove it first, and add it again afterwards", peer.name));
    }
    physical::grant(replica, peer, access, root)
        .map_err(|error| administration_refused(name, error))?;
    Ok(host.peers.enforce_grants(&volume)?)
}

pub(super) fn succeed(host: &Host, name: &[u8], old: &[u8], new: &[u8]) -> Result<(), Refusal> {
    let (old, new) = (host_key(old)?, host_key(new)?);
    if old == new {
        return Err(refusal!(EINVAL, "a key cannot succeed itself"));
    }
    let volume = host.volumes.named(label(name)?)?;
    physical::follow_key(&volume.replica, &old, new)?;
    Ok(host.peers.enforce_grants(&volume)?)
}

pub(super) fn ignore(
    host: &Host,
    name: Label,
    pattern: &[u8],
    active: bool,
) -> Result<(), Refusal> {
    let (replica, shown) = (&host.volumes.named(name)?.replica, Escaped(pattern));
    if !is_pattern(pattern) {
        return Err(refusal!(EINVAL, "\"{shown}\" is no pattern: use up to 255 bytes, with no . or .. for a name and no ! in front"));
    } else if !active
        && !replica.with_roster(|roster| roster.ignored.active().any(|it| it == pattern))?
    {
        return Err(refusal!(ENOENT, "{shown} is not one of the patterns of {name}"));
    }
    physical::set_pattern(replica, pattern, active).map_err(|error| match error {
        Error::EOVERFLOW => {
            refusal!(EOVERFLOW, "a volume can have had only {MAX_PATTERNS} patterns")
        }
        Error::EXDEV => {
            refusal!(EXDEV, "{shown} matches strict files, which every replica must have")
        }
        error => administration_refused(name, error),
    })
}

/// Has `peer` remove its replica. `EINPROGRESS` means to ask again.
pub(super) fn recall(host: &Host, name: Label, peer: Label) -> Result<(), Refusal> {
    let target = host.volumes.named(name)?.target();
    Client::new(host.peers.route(peer)?, &target, Some(DEFAULT_TIMEOUT_MS))?.remove_replica()
}

pub(super) fn forget(host: &Host, name: Label, peer: Label) -> Result<(), Refusal> {
    let replica = &host.volumes.named(name)?.replica;
    let roster = replica.roster()?;
    let mut members = roster
        .active()
        .filter(|it| it.host.name == peer && it.replica != replica.identity.replica)
        .peekable();
    if members.peek().is_none() {
        return Err(refusal!(ENOENT, "{peer} has no other replica of the volume {name}"));
    }
    members
        .try_for_each(|member| physical::forget_replica(replica, *member))
        .map_err(|error| administration_refused(name, error))?;
    // Failing that, the housekeeper tries again.
    let _ = refresh_graft_points(&host.volumes);
    Ok(())
}

fn administration_refused(volume: Label, error: Error) -> Refusal {
    match error {
        Error::EROFS => refusal!(EROFS, "the volume {volume} is read-only or second-class on this host; do this on a writable replica"),
        error => error.into(),
    }
}
