// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands that act on a file of a mounted volume, which the caller names by a descriptor.

use super::Caller;
use crate::api::layer::{Layer, Node};
use crate::base::error::{Error, Result};
use crate::base::platform::{Arc, InodeOps, Vec};
use crate::base::posix::Kind;
use crate::base::text::{refusal, split_at_last, Escaped, OrDash, Refusal, Text};
use crate::host::mount::label;
use crate::host::Host;
use crate::logical::{read_hints, update_hints, Tally};
use crate::model::graft::Target;
use crate::model::policy::{Value, KEYS};
use crate::model::roster::Roster;
use crate::physical;

/// What a descriptor stands for.
pub struct Subject {
    pub layer: Arc<dyn Layer>,
    pub node: Node,
    /// Its mount is not read-only.
    pub writable: bool,
}

impl Subject {
    /// Pins or evicts.
    #[inline(never)]
    pub(super) fn keep(
        &self,
        keep: bool,
        caller: &Caller<'_>,
        reply: &mut Text,
    ) -> Result<(), Refusal> {
        let (Some(contents), Node::Stored(inode)) = (self.layer.contents(), &self.node) else {
            return Err(refusal!(
                EOPNOTSUPP,
                "that needs a mount of type ficus with a replica on this host"
            ));
        };
        if !caller.is_root() && self.layer.attributes(&self.node)?.owner.uid != caller.uid {
            return Err(refusal!(EPERM, "only its owner or root may do that"));
        }
        let tally = if keep { contents.pin(inode) } else { contents.evict(inode) };
        let Tally { files, bytes, unmatched, busy, ignored, needed } =
            tally.map_err(|error| match error {
                Error::EPERM if !keep => refusal!(
                    EPERM,
                    "it is or holds a strict file, and a full replica keeps the contents of those"
                ),
                error => error.into(),
            })?;
        Ok(reply.line(format_args!("{files} {bytes} {unmatched} {busy} {ignored} {needed}"))?)
    }

    /// Whether the file can still be written through any mount, name or mapping on this host.
    #[inline(never)]
    pub(super) fn writers(&self, reply: &mut Text) -> Result<(), Refusal> {
        let Node::Stored(inode) = &self.node else {
            return Err(refusal!(EOPNOTSUPP, "that needs a replica on this host"));
        };
        Ok(reply.line(format_args!("{}", if inode.has_writers() { "yes" } else { "no" }))?)
    }

    /// One row for each key: its value, and where that comes from.
    #[inline(never)]
    pub(super) fn show_policy(&self, reply: &mut Text) -> Result<(), Refusal> {
        // With no majority, the local replica's value is still useful.
        let _ = self.layer.policies().confirm(&self.node);
        let policies = self.layer.policies().policy(&self.node)?;
        let [own, above] = &*policies;
        let mut policy = *own;
        policy.inherit(above);
        for key in KEYS {
            let origin = match (own.has(key) && own.get(key) == policy.get(key), above.has(key)) {
                (true, _) => "own",
                (false, true) => "inherited",
                (false, false) => "default",
            };
            reply.line(format_args!("{} {} {origin}", key.word(), Value(key, policy.get(key))))?;
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn set_policy(&self, text: &[u8], caller: &Caller<'_>) -> Result<(), Refusal> {
        if !self.writable {
            return Err(refusal!(EROFS, "the volume is mounted read-only"));
        } else if !caller.is_root() && self.layer.attributes(&self.node)?.owner.uid != caller.uid {
            return Err(refusal!(EPERM, "only its owner or root may do that"));
        }
        self.layer.policies().set_policy(&self.node, text)
    }

    /// One row for each replica: what it has of the file.
    #[inline(never)]
    pub(super) fn whereabouts(&self, reply: &mut Text) -> Result<(), Refusal> {
        let named_copies = self
            .layer
            .named_copies()
            .ok_or_else(|| refusal!(EOPNOTSUPP, "that needs a mount of type ficus"))?;
        if self.layer.attributes(&self.node)?.kind != Kind::Regular {
            return Err(refusal!(EINVAL, "only a regular file has versions and contents"));
        }
        let mut answered = Vec::new();
        named_copies.survey(&self.node, None, &mut |member, found, _| {
            let state = match found {
                None => "unknown",
                Some(found) if found.absent => "absent",
                Some(found) if !found.settled => "changing",
                Some(_) => "stored",
            };
            let version = OrDash(found.and_then(|it| it.settled_version()));
            reply
                .line(format_args!("{} {} {state} {version}", member.replica, member.host.name))?;
            answered.push(member.replica).map(|()| false)
        })?;
        for member in self.layer.roster()?.active().filter(|it| !answered.contains(&it.replica)) {
            reply.line(format_args!("{} {} unreachable -", member.replica, member.host.name))?;
        }
        Ok(())
    }

    /// The graft point `name` in this directory: a row for its volume, then one for each entry.
    #[inline(never)]
    pub(super) fn hints(&self, name: &[u8], reply: &mut Text) -> Result<(), Refusal> {
        let point = self.layer.lookup(&self.node, name)?;
        let target = self.layer.graft_target(&point)?;
        let target =
            target.ok_or_else(|| refusal!(EINVAL, "{} is not a graft point", Escaped(name)))?;
        reply.line(format_args!("{} {}", target.volume, target.name))?;
        let hints = read_hints(&*self.layer, &point, target.volume)?;
        Ok(hints.iter().try_for_each(|it| {
            reply.line(format_args!("{} {} {}", it.replica, it.host.name, it.host.key))
        })?)
    }
}

#[inline(never)]
fn roster_of(host: &Host, source: &[u8]) -> Result<Roster, Refusal> {
    let own = host.peers.own().map(|own| own.name);
    Ok(match split_at_last(source, b':') {
        Some((peer, name)) if Some(label(peer)?) != own => {
            host.peers.locate(label(peer)?, label(name)?)?.roster()?
        }
        Some((_, name)) => host.volumes.find_or_attach(label(name)?)?.replica.roster()?,
        None => host.volumes.find_or_attach(label(source)?)?.replica.roster()?,
    })
}

/// Makes `name` in a directory a graft point for `source`, which is `NAME` or `HOST:NAME`.
#[inline(never)]
pub(super) fn add_graft_point(
    host: &Host,
    dir: &Subject,
    name: &[u8],
    source: &[u8],
) -> Result<(), Refusal> {
    let roster = roster_of(host, source)?;
    if dir.layer.identity()?.volume == roster.volume {
        return Err(refusal!(ELOOP, "a volume cannot be grafted into itself"));
    }
    let target = Target { volume: roster.volume, name: roster.name };
    let is_first = dir
        .layer
        .replica()
        .is_some_and(|it| physical::has_grafts_of(it, roster.volume) == Ok(false));
    let made = if dir.writable {
        dir.layer.create_graft(&dir.node, name, &target)
    } else {
        Err(Error::EROFS)
    };
    let point = made.map_err(|error| match error {
        Error::EROFS => refusal!(EROFS, "the volume is read-only here"),
        Error::EPERM if dir.layer.squashes_root() => refusal!(
            EPERM,
            "this host's root is squashed in that volume; do it on a host that has a replica"
        ),
        error => error.into(),
    })?;
    update_hints(&*dir.layer, &point, &[], &roster)?;
    // The new list of graft points is still short. Checking it now saves work at the next attach.
    if is_first {
        host.volumes.housekeeping.forget_hints();
    }
    Ok(())
}
