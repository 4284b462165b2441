// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A graft point is a directory that names a volume in an xattr. Each of its entries is a symbolic
//! link `REPLICA@HOST` to `VOLUME:KEY`, so ordinary reconciliation keeps the list of replicas.

use super::ids::{HostId, HostKey, Label, ReplicaId, VolumeId};
use super::roster::Member;
use crate::base::codec::coded_struct;
use crate::base::error::Result;
use crate::base::text::{parse_hex, split_at_last, Text};

/// Hidden from users as a mark is, but replicated as an attribute.
pub const GRAFT_XATTR: &[u8] = b"trusted.ficus.graft";

/// The volume that a graft point stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub volume: VolumeId,
    pub name: Label,
}
coded_struct!(Target { volume, name });

/// Where a replica was last known to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    pub replica: ReplicaId,
    pub host: HostId,
}

impl Hint {
    pub fn of(member: &Member) -> Hint {
        Hint { replica: member.replica, host: member.host }
    }

    pub fn name(&self) -> Result<Text> {
        Text::of(format_args!("{}@{}", self.replica, self.host.name)).whole()
    }

    pub fn link(&self, volume: VolumeId) -> Result<Text> {
        Text::of(format_args!("{volume}:{}", self.host.key)).whole()
    }

    /// `None` unless the entry is one for `volume`.
    pub fn parse(volume: VolumeId, name: &[u8], link: &[u8]) -> Option<Hint> {
        let ((replica, host), (named, key)) =
            (split_at_last(name, b'@')?, split_at_last(link, b':')?);
        let host = HostId { key: HostKey::parse(key)?, name: Label::new(host)? };
        (parse_hex(named)? == volume.0)
            .then_some(Hint { replica: ReplicaId(parse_hex(replica)?), host })
    }
}
