// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a replica asks of the others for the sake of a policy.

use super::ids::{Dot, FileId, ReplicaId};
use super::locks::Locks;
use super::paxos::{Agreed, Entry, Position};
use super::roster::Roster;
use crate::base::codec::{coded_enum, coded_struct, coded_variants};
use crate::base::platform::{Box, Vec};

/// A Paxos proposal: an entry, under the ballot of the token's holder.
#[derive(Debug)]
pub struct Proposal {
    pub ballot: Dot,
    pub entry: Entry,
}
coded_struct!(Proposal { ballot, entry });

/// What must be on stable storage at another replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlushPoint {
    /// With `None`, it covers all names up to the log position `latest`.
    pub file: Option<FileId>,
    pub version: Dot,
    /// The last events of its names, and of any kind.
    pub names: Dot,
    pub latest: Dot,
}
coded_struct!(FlushPoint { file, version, names, latest });

#[derive(Debug)]
pub enum Ask {
    /// Asks only for a reply.
    Greet(()),
    /// Asks what has been chosen since the asker's position.
    Poll(()),
    /// As `Poll`, and asks for a promise to accept nothing under a lower ballot.
    Promise(Dot),
    Accept(Box<Proposal>),
    /// Asks which locks the host has.
    ListLocks(()),
    /// Asks the holder to finish its current change and give up the token.
    Yield(()),
    /// Asks it to exchange all changes at and below the closed file, and to sum them up.
    Drain(FileId),
    Secure(FlushPoint),
}
coded_variants!(Ask {
    Greet = 0, Poll = 1, Promise = 2, Accept = 3, ListLocks = 4, Yield = 5, Drain = 6, Secure = 7,
});

impl Ask {
    /// Whether a host that has no writable replica may make it.
    pub fn is_harmless(&self) -> bool {
        matches!(self, Ask::Poll(()) | Ask::ListLocks(()))
    }

    /// Whether answering may wait for further hosts.
    pub fn waits(&self) -> bool {
        matches!(self, Ask::Yield(()) | Ask::Drain(_) | Ask::Secure(_))
    }
}

#[derive(Debug)]
pub struct PolicyRequest {
    pub asker: ReplicaId,
    pub roster_digest: u64,
    pub position: Position,
    pub ask: Ask,
}
coded_struct!(PolicyRequest { asker, roster_digest, position, ask });

/// Why files cannot be made strict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// They have not all come, or been published, yet.
    Unsettled,
    Writer,
    Conflict,
    OutsideLink,
    GraftPoint,
    Ignored,
}
coded_enum!(Obstacle {
    Unsettled = 0, Writer = 1, Conflict = 2, OutsideLink = 3, GraftPoint = 4, Ignored = 5,
});

/// The answer to a request that is not a vote.
#[derive(Debug)]
pub enum Finding {
    Nothing(()),
    Locks(Locks),
    Drained(u64),
    Hindered(Obstacle),
    Secured(()),
}
coded_variants!(Finding { Nothing = 0, Locks = 1, Drained = 2, Hindered = 3, Secured = 4 });

impl Default for Finding {
    fn default() -> Finding {
        Finding::Nothing(())
    }
}

#[derive(Debug, Default)]
pub struct Answer {
    pub replica: ReplicaId,
    pub promised: Dot,
    /// It has the token under that ballot, and has applied all that was chosen before.
    pub holds_token: bool,
    pub position: Position,
    /// The ballot under which it has accepted an entry after that position.
    pub accepted: Option<Dot>,
    /// That entry, if a promise was asked for.
    pub entry: Option<Box<Entry>>,
    /// For an asker that is behind: all that is decided, and the entries since, if still in memory.
    pub agreed: Option<Box<Agreed>>,
    pub since: Vec<Entry>,
    /// Present if it differs from that of an asker that polls.
    pub roster: Option<Box<Roster>>,
    pub finding: Finding,
}
coded_struct!(Answer {
    replica,
    promised,
    holds_token,
    position,
    accepted,
    entry,
    agreed,
    since,
    roster,
    finding
});
