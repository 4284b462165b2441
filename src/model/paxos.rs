// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The values of the Paxos log: the agreed sequence of changes to a volume's strict files.

use super::exchange::Change;
use super::ids::{Dot, FileId, ReplicaId};
use super::locks::{Locker, MAX_LOCKS};
use super::mark::Version;
use super::roster::{Roster, MAX_MEMBERS};
use super::version::VersionVector;
use crate::base::codec::{coded_struct, coded_variants, TryClone};
use crate::base::error::{Error, Result};
use crate::base::platform::{Box, Vec};
use crate::base::posix::Time;

/// The most data in one entry.
pub const MAX_AMENDED: usize = 1 << 20;
/// A rename changes two files and two directories.
const MAX_RECORDS: usize = 4;

/// How far a replica has got in the sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub count: u64,
    /// The id of the last entry.
    pub last: Dot,
}
coded_struct!(Position { count, last });

/// Makes one version of a file's contents into the next.
#[derive(Debug)]
pub struct Amendment {
    pub file: FileId,
    pub base: Dot,
    pub version: Version,
    pub size: u64,
    pub modified: Time,
    pub offset: u64,
    pub length: u64,
    /// Empty for a hole.
    pub data: Vec<u8>,
}
coded_struct!(Amendment { file, base, version, size, modified, offset, length, data });

#[derive(Debug)]
pub enum Command {
    Nothing(()),
    /// To be merged in order. One that has no history changes attributes alone.
    Merge(Vec<Change>),
    Amend(Box<Amendment>),
    /// Whose votes count from now on.
    Appoint(Vec<ReplicaId>),
    /// Replaces these hosts' locks.
    Lock(Vec<Locker>),
    /// Until the next entry, nothing at or below this file changes optimistically.
    Close(FileId),
}
coded_variants!(Command { Nothing = 0, Merge = 1, Amend = 2, Appoint = 3, Lock = 4, Close = 5 });

#[derive(Debug)]
pub struct Entry {
    pub id: Dot,
    pub author: ReplicaId,
    pub after: Position,
    pub command: Command,
}
coded_struct!(Entry { id, author, after, command });

impl Entry {
    pub fn position(&self) -> Position {
        Position { count: self.after.count.saturating_add(1), last: self.id }
    }

    pub fn records(&self) -> &[Change] {
        match &self.command {
            Command::Merge(changes) => changes,
            _ => &[],
        }
    }

    /// About how much memory it takes.
    pub fn footprint(&self) -> usize {
        match &self.command {
            Command::Amend(amendment) => amendment.data.len(),
            Command::Lock(lockers) => lockers.iter().map(|it| size_of_val(&*it.locks.0)).sum(),
            _ => self.records().iter().map(|change| change.record.footprint()).sum(),
        }
    }

    /// The highest counter in it.
    pub fn clock(&self) -> u64 {
        let version = match &self.command {
            Command::Amend(it) => it.version.dot.max(it.version.vector.latest()),
            _ => Dot::ZERO,
        };
        let marks = self.records().iter().map(|change| change.record.mark.clock());
        marks.fold(self.id.max(version).counter, u64::max)
    }

    /// Refuses what no replica would propose.
    pub fn validate(&self) -> Result {
        self.records().iter().try_for_each(|change| change.record.validate())?;
        let sound = match &self.command {
            Command::Nothing(()) | Command::Close(_) => true,
            Command::Merge(changes) => changes.len() <= MAX_RECORDS,
            Command::Amend(it) => {
                it.version.dot == self.id
                    && it.base < self.id
                    && it.version.vector.dots().len() <= VersionVector::MAX_RECEIVED
                    && it.size < 1 << 62
                    && it.offset.checked_add(it.length).is_some_and(|end| end <= it.size)
                    && it.data.len() <= MAX_AMENDED
                    && [0, it.length].contains(&(it.data.len() as u64))
            }
            Command::Appoint(voters) => are_sound_voters(voters),
            Command::Lock(lockers) => are_sound_lockers(lockers),
        };
        let counted = self.after.count < Dot::MAX_COUNTER && self.id.writer.0 != 0;
        (sound && counted).then_some(()).ok_or(Error::EBADMSG)
    }
}

fn are_sound_voters(voters: &[ReplicaId]) -> bool {
    voters.len() <= MAX_MEMBERS && voters.is_sorted_by(|a, b| a < b)
}

fn are_sound_lockers(lockers: &[Locker]) -> bool {
    lockers.len() <= MAX_MEMBERS && lockers.iter().all(|it| it.locks.0.len() <= 2 * MAX_LOCKS)
}

/// A replica's latest entry to have been chosen.
#[derive(Clone, Copy, Debug)]
struct Authorship {
    replica: ReplicaId,
    entry: Dot,
}
coded_struct!(Authorship { replica, entry });

/// What the entries so far have decided, besides what is in the files.
#[derive(Debug, Default)]
pub struct Agreed {
    pub position: Position,
    pub voters: Vec<ReplicaId>,
    pub closing: Option<FileId>,
    pub lockers: Vec<Locker>,
    authors: Vec<Authorship>,
}
coded_struct!(Agreed { position, voters, closing, lockers, authors });

impl Agreed {
    pub fn after(&self, entry: &Entry) -> Result<Agreed> {
        let mut next = self.try_clone()?;
        (next.position, next.closing) = (entry.position(), None);
        next.authors.retain(|it| it.replica != entry.author);
        next.authors.push(Authorship { replica: entry.author, entry: entry.id })?;
        match &entry.command {
            Command::Appoint(voters) => next.voters = voters.try_clone()?,
            Command::Close(file) => next.closing = Some(*file),
            Command::Lock(lockers) => {
                next.lockers.retain(|old| lockers.iter().all(|new| new.replica != old.replica));
                for locker in lockers.iter().filter(|it| !it.locks.0.is_empty()) {
                    next.lockers.push(locker.try_clone()?)?;
                }
            }
            _ => {}
        }
        next.validate().map(|()| next)
    }

    pub fn validate(&self) -> Result {
        let sound = are_sound_voters(&self.voters)
            && are_sound_lockers(&self.lockers)
            && self.authors.len() <= MAX_MEMBERS
            && self.position.count <= Dot::MAX_COUNTER;
        sound.then_some(()).ok_or(Error::EBADMSG)
    }

    /// Whether the entry was chosen, for an author that has made none since.
    pub fn has_chosen(&self, entry: Dot) -> bool {
        self.authors.iter().any(|it| it.entry == entry)
    }

    /// The replicas whose votes count. A voter that is forgotten or may no longer write cannot be
    /// asked. If that leaves no majority, all the rest must agree; and with no voter left, or none
    /// yet, every writable replica.
    pub fn electorate(&self, roster: &Roster) -> Result<Electorate> {
        let mut voters = self.voters.try_clone()?;
        voters.retain(|&id| {
            roster.member(id).is_none() || roster.writers().any(|it| it.replica == id)
        });
        let appointed = !voters.is_empty();
        if !appointed {
            roster.writers().try_for_each(|member| voters.push(member.replica))?;
        }
        let needed =
            if appointed { self.voters.len() / 2 + 1 } else { usize::MAX }.min(voters.len().max(1));
        Ok(Electorate { voters, needed, appointed })
    }
}

pub struct Electorate {
    pub voters: Vec<ReplicaId>,
    pub needed: usize,
    pub appointed: bool,
}

impl Electorate {
    pub fn is_quorum(&self, agrees: impl Fn(ReplicaId) -> bool) -> bool {
        self.voters.iter().filter(|&&voter| agrees(voter)).count() >= self.needed
    }
}
